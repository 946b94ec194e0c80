"""The pixels of a CAR map: their edges, masks, offsets and pictures."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.car.car import Car, rings_of
from mdmc_sphere.geometry.car.distance import distance_to_mask
from mdmc_sphere.geometry.car.window import exchange_width, filter_columns
from mdmc_sphere.geometry.grids import Grid, TorusGrid
from mdmc_sphere.geometry.pixels import Offsets
from mdmc_sphere.geometry.spherical.dipole import Block, Dipole, Waves
from mdmc_sphere.geometry.spherical.pixels import SphericalPixels
from mdmc_sphere.threads import slices

# The edges of a cut-out are tapered over this width, which is also that of the border of a fill.
_EDGE_DEG, _EDGE_PIXELS = 2.0, 6
_BLOCK_PIXELS = 1 << 15


class CarPixels(SphericalPixels[Car]):
    """The `Pixels` of a `Car`."""

    def describe(self) -> str:
        (rows, columns), (height, width) = self.geometry.shape, self.sides_deg
        return f"CAR of {columns} x {rows} pixels, {width:.3g} x {height:.3g} deg"

    @property
    def sides_deg(self) -> tuple[float, float]:
        height, width = np.abs(np.multiply(self.geometry.shape, self.geometry.step_deg)).tolist()
        return height, width

    def view(self, width: int) -> Floats:
        car = self.geometry
        samples = min(2 * width / max(car.shape), 1)
        rows, columns = (
            ((np.arange(n) + 0.5) * size / n - 0.5)[:: int(np.sign(step))]
            for size, step in zip(car.shape, (car.step_deg[0], -car.step_deg[1]), strict=True)
            for n in [max(round(size * samples), 1)]
        )
        return rings_of(car).directions(np.rint(rows)[:, None], np.rint(columns))

    def even_maps(self, maps: Floats, power: int, nthreads: int | None) -> Floats:
        return filter_columns(maps, rings_of(self.geometry), power, nthreads) if power else maps

    def even_modes(self, modes: Complexes, lmax: int, power: int) -> Complexes:
        return exchange_width(modes, rings_of(self.geometry), lmax, power) if power else modes

    @property
    def taper_deg(self) -> float:
        return max(0.5, 3 * max(map(abs, self.geometry.step_deg)))

    @property
    def _edge_deg(self) -> float:
        return max(_EDGE_DEG, _EDGE_PIXELS * max(map(abs, self.geometry.step_deg)))

    def edges(self) -> list[tuple[Floats, float]]:
        rings, (rows, columns) = rings_of(self.geometry), self.geometry.shape
        height, width = np.radians(np.abs(rings.step_deg))
        across, along = (math.radians(min(self._edge_deg, side / 8)) for side in self.sides_deg)
        steps = np.arange(1.0, rows + 1)[:, None], np.arange(rows, 0.0, -1)[:, None]
        ends = zip(steps, rings.spare_rows, strict=True)
        edges = [(step * height, across) for step, spare in ends if spare]
        if not rings.wraps:
            apart = np.minimum(np.arange(1, columns + 1), np.arange(columns, 0, -1)) * width
            sines = np.cos(rings.latitudes()), np.sin(apart.clip(max=np.pi / 2))
            edges.append((np.arcsin(np.outer(*(each.astype(np.float32) for each in sines))), along))
        return edges

    def distance(self, kept: Bools, reach: float, nthreads: int | None) -> Floats:
        return distance_to_mask(kept, rings_of(self.geometry), reach, nthreads)

    def offsets(self, weights: Floats) -> Offsets:
        rings, (rows, columns) = rings_of(self.geometry), self.geometry.shape
        lat, lon = rings.latitudes(), rings.longitudes(np.arange(columns))
        waves = Waves(np.stack([np.ones(columns), np.cos(lon), np.sin(lon)]))
        blocks = [
            Block(slice(part.start * columns, part.stop * columns), part, waves)
            for part in slices(rows, 1 + _BLOCK_PIXELS // columns)
        ]
        basis = np.zeros((rows, 4, 3))
        basis[:, 0, 0], basis[:, 3, 0] = 1, np.sin(lat)
        basis[:, 1, 1] = basis[:, 2, 2] = np.cos(lat)
        return Dipole(weights, blocks, basis, rings.areas[:, None, None]).remove

    def graph(self) -> tuple[Geometry, Grid]:
        car, rings = self.geometry, rings_of(self.geometry)
        (dy, dx), (lat, lon) = car.step_deg, car.first_deg
        before, after = (min(n, math.ceil(self._edge_deg / abs(dy))) for n in rings.spare_rows)
        narrowest = abs(dx) * np.cos(rings.latitudes()).min()
        extra = min(2 * math.ceil(self._edge_deg / narrowest), rings.n_around - car.shape[1])
        shape = car.shape[0] + before + after, car.shape[1] + extra
        if shape != car.shape:
            first = lat - before * dy, lon - extra // 2 * dx
            car = replace(car, shape=shape, first_deg=first, wcs=None)
        return car, TorusGrid(*shape, joins=(False, rings_of(car).wraps))

    def corner(self, padded: Any) -> tuple[int, ...]:
        car, n_around = self.geometry, rings_of(self.geometry).n_around
        row, column = np.rint(np.subtract(car.first_deg, padded.first_deg) / car.step_deg)
        return int(row), int(column) % n_around

    def rings(self) -> dict[str, Any]:
        return rings_of(self.geometry).arguments()

    def to_rings(self, maps: Floats) -> Floats:
        return rings_of(self.geometry).whole(maps).reshape(len(maps), -1)

    def from_rings(self, values: Floats) -> Floats:
        return rings_of(self.geometry).cut(values)

    @property
    def areas(self) -> Floats:
        return rings_of(self.geometry).areas[:, None]

    def centres(self, pixels: Ints) -> Floats:
        return rings_of(self.geometry).directions(*np.divmod(pixels, self.geometry.shape[1]))

    def locate(self, directions: Floats) -> Ints:
        places = rings_of(self.geometry).places(directions)
        return self._numbers(*(np.floor(each + 0.5).astype(np.int64) for each in places))

    def interpolate(self, values: np.ndarray, directions: Floats) -> Floats:
        places = np.round(rings_of(self.geometry).places(directions), 6)
        (row, column), (up, right) = np.floor(places).astype(np.int64), places % 1
        total = np.zeros(row.shape)
        for i, j in np.ndindex(2, 2):
            pixels = self._numbers(row + i, column + j)
            share = (up if i else 1 - up) * (right if j else 1 - right)
            total += np.where(pixels >= 0, share * values.take(pixels), 0)
        return total

    def _numbers(self, row: Ints, column: Ints) -> Ints:
        """Places in the flattened map, or -1 outside it. The last ring stands for its pole."""
        rings, (rows, columns) = rings_of(self.geometry), self.geometry.shape
        before, after = rings.spare_rows
        row, column = row.clip(-before, rows - 1 + after), column % rings.n_around
        return np.where((row >= 0) & (row < rows) & (column < columns), row * columns + column, -1)
