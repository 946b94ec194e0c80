"""The pixels of the HEALPix sphere: their masks, offsets and pictures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry, Transform
from mdmc_sphere.geometry.frames import differ
from mdmc_sphere.geometry.grids import Grid, TorusGrid, index_type
from mdmc_sphere.geometry.healpix import rings
from mdmc_sphere.geometry.healpix.dipole import dipole_basis
from mdmc_sphere.geometry.healpix.sht import CHEAP_NSIDE, map_to_alm
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.pixels import Offsets
from mdmc_sphere.geometry.spherical.dipole import Dipole
from mdmc_sphere.geometry.spherical.pixels import SphericalPixels
from mdmc_sphere.threads import count_threads

# Distance varies smoothly, so on a large map it is found on a coarser grid and interpolated. That
# grid keeps this many pixels within the reach, and at least this nside.
_PIXELS_PER_REACH = 4
_COARSEST_NSIDE = 256


class HealpixPixels(SphericalPixels[Sphere]):
    """The `Pixels` of a `Sphere`."""

    def describe(self) -> str:
        return f"HEALPix nside {self.geometry.nside}"

    def view(self, width: int) -> Floats:
        # Averaging a few samples in each image pixel calms the noise of a much finer map.
        samples = 2 if 4 * self.geometry.nside > width else 1
        return _mollweide(samples * max(width // 2, 1), samples * width)

    def to_modes(self, maps: Floats, lmax: int, wanted: int, transform: Transform) -> Complexes:
        return map_to_alm(maps, self.geometry.nside, lmax, transform, wanted=wanted)

    def coupling_reach(self, lmax: int) -> int:
        # Transforms cost more beyond 2.25 nside and again beyond 2.5: only near bands go there.
        limits = 9 * self.geometry.nside // 4, 5 * self.geometry.nside // 2
        limit = next((each for each in limits if each >= lmax + 200), self.geometry.lmax)
        return min(super().coupling_reach(lmax), max(limit, lmax))

    def distance(self, kept: Bools, reach: float, nthreads: int | None) -> Floats:
        return _distance(kept, self.geometry.nside, reach, count_threads(nthreads))

    def resample(self, values: np.ndarray, source: Geometry) -> np.ndarray:
        if not isinstance(source, Sphere) or differ(source.frame, self.geometry.frame):
            return super().resample(values, source)
        if values.dtype != bool and self.geometry.nside > source.nside:
            return rings.interpolate(values, source.nside, self.geometry.nside)
        return rings.change_nside(values, source.nside, self.geometry.nside)

    def offsets(self, weights: Floats) -> Offsets:
        return Dipole(weights, *dipole_basis(self.geometry.nside)).remove

    def graph(self) -> tuple[Geometry, Grid]:
        return self.geometry, HealpixGrid(self.geometry.nside)

    def rings(self) -> dict[str, Any]:
        nside = self.geometry.nside
        return {**rings.rings(nside), "theta_interpol": nside > CHEAP_NSIDE}

    def centres(self, pixels: Ints) -> Floats:
        return rings.pixelisation(self.geometry.nside).pix2vec(pixels).T

    def interpolate(self, values: np.ndarray, directions: Floats) -> Floats:
        from healpy import get_interp_weights

        x, y, z = directions
        angles = np.arccos(z.clip(-1, 1)), np.arctan2(y, x)
        pixels, shares = get_interp_weights(self.geometry.nside, *angles)
        return np.einsum("ij,ij->j", shares, values.take(pixels))

    def locate(self, directions: Floats) -> Ints:
        return rings.pixelisation(self.geometry.nside).vec2pix(np.moveaxis(directions, 0, -1))


@dataclass(frozen=True)
class HealpixGrid:
    """The pixels of a sphere, in RING order."""

    nside: int

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    def neighbours(self, pixels: Ints) -> Ints:
        return rings.neighbours(pixels, self.nside)

    def edge(self, kept: Bools) -> Ints:
        return rings.edge_pixels(kept, self.nside)

    def coarsen(self) -> tuple[Grid, Ints]:
        if self.nside == 1:
            return TorusGrid(1, 1), np.zeros(12, int)
        coarse = HealpixGrid(self.nside // 2)
        if self.nside % 2:
            return coarse, rings.containing(np.arange(self.size), self.nside, coarse.nside)
        numbers = np.arange(coarse.size, dtype=index_type(coarse.size))
        return coarse, rings.double(numbers, coarse.nside)


def _distance(kept: Bools, nside: int, reach: float, nthreads: int) -> Floats:
    from scipy.spatial import KDTree

    edge = rings.pixelisation(nside).pix2vec(rings.edge_pixels(kept, nside))
    tree = KDTree(edge, leafsize=32, balanced_tree=False)

    def measure(grid: int, wanted: Bools, limit: float) -> Floats:
        points = rings.pixelisation(grid).pix2vec(np.flatnonzero(wanted))
        bound = 2 * math.sin(min(limit, math.pi) / 2)
        chord = tree.query(points, distance_upper_bound=bound, workers=nthreads)[0]
        return np.where(np.isfinite(chord), 2 * np.arcsin(np.minimum(chord / 2, 1)), limit)

    grid = nside
    while grid // 2 >= _COARSEST_NSIDE and _PIXELS_PER_REACH * _spacing(grid // 2) <= reach:
        grid //= 2
    limit = reach + _spacing(grid)
    near = kept.copy() if grid == nside else _sample(kept, nside, grid)
    distance = np.where(near, np.float32(limit), np.float32(0))
    if grid % 4 == 0:
        # Most of the sky is far from any edge: rule it out sixteen pixels at a time.
        wide = limit + rings.pixelisation(grid // 4).max_pixrad()
        close = measure(grid // 4, np.ones(12 * (grid // 4) ** 2, bool), wide) < wide
        near &= rings.double(rings.double(close, grid // 4), grid // 2)
    distance[near] = measure(grid, near, limit)
    return distance if grid == nside else rings.interpolate(distance, grid, nside)


def _sample(kept: Bools, nside: int, grid: int) -> Bools:
    return kept[rings.containing(np.arange(12 * grid**2), grid, nside)]


def _spacing(nside: int) -> float:
    return math.sqrt(math.pi / 3) / nside


def _mollweide(rows: int, columns: int) -> Floats:
    """Unit vectors to the points of the image, and NaN off the sky."""
    y, x = ((2 * np.arange(n) + 1) / n - 1 for n in (rows, columns))
    half_width = np.sqrt(1 - y**2)[:, None]
    z = 2 / np.pi * (np.arcsin(y[:, None]) + y[:, None] * half_width)
    phi = np.where(np.abs(x) <= half_width, -np.pi * x / half_width, np.nan)
    radius = np.sqrt(1 - z**2)
    return np.array(np.broadcast_arrays(radius * np.cos(phi), radius * np.sin(phi), z))
