"""The pixels of the HEALPix sphere: their masks, offsets and pictures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry, Transform
from mdmc_sphere.geometry.frames import differ
from mdmc_sphere.geometry.grids import Grid, TorusGrid, index_type
from mdmc_sphere.geometry.healpix import edges, rings
from mdmc_sphere.geometry.healpix.dipole import dipole_basis
from mdmc_sphere.geometry.healpix.sht import CHEAP_NSIDE, map_to_alm
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.pixels import Offsets
from mdmc_sphere.geometry.spherical.dipole import Dipole
from mdmc_sphere.geometry.spherical.pixels import SphericalPixels
from mdmc_sphere.threads import count_threads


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
        return edges.distance(kept, self.geometry.nside, reach, count_threads(nthreads))

    def beyond(self, kept: Bools, margin: float, nthreads: int | None) -> Bools:
        return edges.beyond(kept, self.geometry.nside, margin)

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
        return edges.edge_pixels(kept, self.nside)

    def coarsen(self) -> tuple[Grid, Ints]:
        if self.nside == 1:
            return TorusGrid(1, 1), np.zeros(12, int)
        coarse = HealpixGrid(self.nside // 2)
        if self.nside % 2:
            return coarse, rings.containing(np.arange(self.size), self.nside, coarse.nside)
        numbers = np.arange(coarse.size, dtype=index_type(coarse.size))
        return coarse, rings.double(numbers, coarse.nside)


def _mollweide(rows: int, columns: int) -> Floats:
    """Unit vectors to the points of the image, and NaN off the sky."""
    y, x = ((2 * np.arange(n) + 1) / n - 1 for n in (rows, columns))
    half_width = np.sqrt(1 - y**2)[:, None]
    z = 2 / np.pi * (np.arcsin(y[:, None]) + y[:, None] * half_width)
    phi = np.where(np.abs(x) <= half_width, -np.pi * x / half_width, np.nan)
    radius = np.sqrt(1 - z**2)
    return np.array(np.broadcast_arrays(radius * np.cos(phi), radius * np.sin(phi), z))
