"""The rows of a CAR image as parts of whole rings, and spherical harmonic transforms on them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.spherical.precision import (
    CHEAP_PIXELS,
    FLOAT32_CONTRAST,
    INTERPOLATION_CONTRAST,
    survey,
)
from mdmc_sphere.threads import count_threads


@dataclass(frozen=True)
class Rings:
    """Where the pixels of a `Car` lie. The fields are its own."""

    shape: tuple[int, int]
    step_deg: tuple[float, float]
    first_deg: tuple[float, float]

    @property
    def n_around(self) -> int:
        """The pixels of a whole ring."""
        return round(360 / abs(self.step_deg[1]))

    @property
    def wraps(self) -> bool:
        """Whether the first and last columns join."""
        return self.shape[1] == self.n_around

    @property
    def spare_rows(self) -> tuple[int, int]:
        """The rows that would fit between the first one and its pole, and the last and its."""
        lat, dy = self.first_deg[0], self.step_deg[0]
        before = math.floor((90 + math.copysign(1, dy) * lat) / abs(dy) + 1e-6)
        after = math.floor((90 - math.copysign(1, dy) * lat) / abs(dy) + 1e-6)
        return before, after + 1 - self.shape[0]

    @property
    def rule(self) -> str | None:
        """The quadrature rule of the whole sky's rings: Fejer's first, Clenshaw-Curtis or none."""
        halves = np.array([90 + self.first_deg[0], 90 - self.first_deg[0]]) * 2 / self.step_deg[0]
        if np.abs(halves - np.rint(halves)).max() > 1e-6:
            return None
        return {0: "CC", 2: "F1"}.get(int(np.sum(np.rint(halves) % 2)))

    @property
    def areas(self) -> Floats:
        """The solid angle to give a pixel of each row, (ny,)."""
        return _areas(self)

    def latitudes(self, rows: Any = None) -> Floats:
        """Return the latitudes of rows, by default of all, in radians."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        return np.radians(np.clip(self.first_deg[0] + self.step_deg[0] * rows, -90, 90))

    def longitudes(self, columns: Any) -> Floats:
        """Return the longitudes of columns, in radians."""
        return np.radians(self.first_deg[1] + self.step_deg[1] * columns)

    def directions(self, rows: Any, columns: Any) -> Floats:
        """Return unit vectors to places given in pixels, (3, ...)."""
        lat, lon = self.latitudes(rows), self.longitudes(columns)
        parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.array(np.broadcast_arrays(*parts))

    def places(self, directions: Floats) -> tuple[Floats, Floats]:
        """Return the rows and columns of unit vectors, within half a turn of the middle."""
        x, y, z = directions
        rows = (np.degrees(np.arcsin(z.clip(-1, 1))) - self.first_deg[0]) / self.step_deg[0]
        columns = (np.degrees(np.arctan2(y, x)) - self.first_deg[1]) / self.step_deg[1]
        start = (self.shape[1] - 1 - self.n_around) / 2
        return rows, (columns - start) % self.n_around + start

    def arguments(self) -> dict[str, Any]:
        """Return what describes the flattened result of `whole` to `ducc0.sht`."""
        rows, size = self.shape[0], self.n_around
        stride = 1 if self.step_deg[1] > 0 else -1
        western = 0 if stride > 0 else size - 1
        return {
            "theta": np.pi / 2 - self.latitudes(),
            "nphi": np.full(rows, size, np.uint64),
            "phi0": np.full(rows, self.longitudes(western) % math.tau),
            "ringstart": (np.arange(rows) * size + western).astype(np.uint64),
            "pixstride": stride,
        }

    def whole(self, maps: Floats) -> Floats:
        """Return maps, (n, ny, nx), with zeros that complete their rings."""
        if self.wraps:
            return maps
        return np.pad(maps, ((0, 0), (0, 0), (0, self.n_around - self.shape[1])))

    def cut(self, rings: Floats) -> Floats:
        """Return the image's part of flattened whole rings, (n, ny, nx)."""
        return np.ascontiguousarray(
            rings.reshape(len(rings), self.shape[0], -1)[..., : self.shape[1]]
        )

    def analyse(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T or Q and U, which are 0 outside the image, into a_lm."""
        import ducc0

        if len(maps) == 2 and lmax < 2:
            return np.zeros((2, (lmax + 1) * (lmax + 2) // 2), complex)
        # A weighted sum over rings errs only at the poles. There, ducc0 first doubles the rings.
        at_pole = self.rule is not None and 0 in self.spare_rows
        single = maps.dtype == np.float32 and not transform.precise and maps[0].size > CHEAP_PIXELS
        offset, contrast = survey(maps.reshape(len(maps), -1))
        if (
            not single
            or offset
            or contrast > (INTERPOLATION_CONTRAST if at_pole else FLOAT32_CONTRAST)
        ):
            maps = maps.astype(float, copy=False)
        rings, maps = self.arguments(), self.whole(maps)
        options = {
            "lmax": lmax,
            "spin": 2 * (len(maps) - 1),
            "nthreads": count_threads(transform.nthreads),
        }
        if at_pole:
            if any(self.spare_rows):
                maps = np.pad(maps, ((0, 0), self.spare_rows, (0, 0)))
            north_first = maps[:, :: -1 if self.step_deg[0] > 0 else 1, :: rings["pixstride"]]
            alm = ducc0.sht.analysis_2d(
                map=north_first, geometry=self.rule, phi0=rings["phi0"][0], **options
            )
        else:
            alm = ducc0.sht.adjoint_synthesis(
                map=maps.reshape(len(maps), -1), ringfactor=self.areas, **rings, **options
            )
        return alm.astype(np.complex64 if single else complex, copy=False)

    def synthesise(self, alm: Complexes, lmax: int, transform: Transform) -> Floats:
        """Turn the a_lm of T, or of E and B, into maps."""
        import ducc0

        alm = alm.astype(complex, copy=False) if transform.precise else alm
        if len(alm) == 2 and lmax < 2:
            return np.zeros((2, *self.shape), alm.real.dtype)
        spin, nthreads = 2 * (len(alm) - 1), count_threads(transform.nthreads)
        return self.cut(
            ducc0.sht.synthesis(
                alm=alm, lmax=lmax, spin=spin, nthreads=nthreads, **self.arguments()
            )
        )


@lru_cache(maxsize=32)
def _areas(rings: Rings) -> Floats:
    import ducc0

    if rings.rule is None:
        height, width = np.radians(np.abs(rings.step_deg))
        # A ring on a pole gets Euler and Maclaurin's term for the end of a sum.
        return np.maximum(np.cos(rings.latitudes()), height / 12) * height * width
    (before, after), rows = rings.spare_rows, rings.shape[0]
    weights = ducc0.sht.get_gridweights(rings.rule, before + rows + after)
    return weights[before : before + rows] / rings.n_around
