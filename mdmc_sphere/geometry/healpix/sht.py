"""Spherical harmonic transforms of HEALPix maps, by ducc0 or healpy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.healpix import quadrature
from mdmc_sphere.geometry.healpix.rings import rings
from mdmc_sphere.geometry.spherical.precision import (
    FLOAT32_CONTRAST,
    INTERPOLATION_CONTRAST,
    survey,
)
from mdmc_sphere.geometry.spherical.ring_sums import sum_to_alm, sum_to_maps
from mdmc_sphere.threads import count_threads

# Up to this nside transforms cost so little that they are all made in float64.
CHEAP_NSIDE = 256
# Past this many times nside, the rings of the caps alias and one pass no longer suffices.
_ONE_PASS_REACH = 2.25


def iterated_lmax(nside: int) -> int:
    """Return the last multipole that iterating can tell from all those below it."""
    return 5 * nside // 2


def map_to_alm(
    maps: Floats, nside: int, lmax: int, transform: Transform, *, wanted: int | None = None
) -> Complexes:
    """Turn T, (1, npix), or Q and U, (2, npix), into T or E and B a_lm, (1 or 2, size).

    No iteration is spent on the multipoles past `wanted`.
    """
    if len(maps) == 2 and lmax < 2:
        return np.zeros((2, (lmax + 1) * (lmax + 2) // 2), complex)
    offset, contrast = survey(maps)
    single = maps.dtype == np.float32 and not transform.precise and nside > CHEAP_NSIDE
    if not single or contrast > FLOAT32_CONTRAST:
        maps = maps.astype(float, copy=False)
    if offset:
        maps = maps - offset
    interpolate = maps.dtype == np.float64 or contrast <= INTERPOLATION_CONTRAST
    engine = _Engine(nside, transform, interpolate)

    solved = min(lmax, iterated_lmax(nside))
    iterations = _count_iterations(nside, min(solved, wanted or solved), transform)
    solved = solved if iterations else lmax
    alm = engine.analyse(maps, solved, iterations)
    if lmax > solved:
        # Higher modes look, on the pixels, like some lower ones. Solved for together they would
        # share out the lower ones' power, so they get only what those leave.
        low, alm = alm, engine.analyse(engine.residual(maps, alm, solved), lmax, 0)
        alm[:, np.concatenate([np.arange(m, lmax + 1) <= solved for m in range(lmax + 1)])] = low
    alm[0, 0] += offset * math.sqrt(4 * math.pi)
    return alm.astype(np.complex64 if single else complex, copy=False)


def alm_to_map(alm: Complexes, nside: int, lmax: int, transform: Transform) -> Floats:
    """Turn T, (1, size), or E and B, (2, size), into T or Q and U maps, (1 or 2, npix)."""
    if transform.precise:
        alm = alm.astype(complex, copy=False)
    if len(alm) == 2 and lmax < 2:
        return np.zeros((2, 12 * nside**2), alm.real.dtype)
    return _Engine(nside, transform, interpolate=True).synthesise(alm, lmax)


@dataclass(frozen=True)
class _Engine:
    """The transforms of one map; `interpolate` lets ducc0 save time by resampling its rings."""

    nside: int
    transform: Transform
    interpolate: bool

    def analyse(self, maps: Floats, lmax: int, iterations: int) -> Complexes:
        if self.transform.backend == "healpy":
            return _analyse_by_healpy(maps, lmax, iterations)
        alm = self._one_pass(maps, lmax)
        for _ in range(iterations):
            alm += self._one_pass(self.residual(maps, alm, lmax), lmax)
        return alm

    def synthesise(self, alm: Complexes, lmax: int) -> Floats:
        if self.transform.backend == "healpy":
            return _synthesise_by_healpy(alm, self.nside, lmax)
        return sum_to_maps(alm, **self._options(len(alm), lmax))

    def residual(self, maps: Floats, alm: Complexes, lmax: int) -> Floats:
        fitted = self.synthesise(alm, lmax)
        return np.subtract(maps, fitted, out=fitted)

    def _one_pass(self, maps: Floats, lmax: int) -> Complexes:
        weights, options = quadrature.ring_weights(self.nside), self._options(len(maps), lmax)
        alm = sum_to_alm(maps, weights=weights, **options)
        quadrature.correct_poles(alm, self.nside, lmax, count_threads(self.transform.nthreads))
        return alm

    def _options(self, n_maps: int, lmax: int) -> dict[str, Any]:
        interpolate = self.interpolate and self.nside > CHEAP_NSIDE
        return {
            "lmax": lmax,
            "spin": 2 * (n_maps - 1),
            "rings": {**rings(self.nside), "theta_interpol": interpolate},
            "nthreads": count_threads(self.transform.nthreads),
        }


def _count_iterations(nside: int, lmax: int, transform: Transform) -> int:
    if nside < quadrature.SMALLEST_NSIDE:
        return 10
    if transform.backend == "healpy":
        return 8 if transform.precise or nside <= CHEAP_NSIDE else 3
    if transform.precise:
        return 3
    return 0 if lmax <= _ONE_PASS_REACH * nside else 2


def _analyse_by_healpy(maps: Floats, lmax: int, iterations: int) -> Complexes:
    import healpy

    if len(maps) == 1:
        return healpy.map2alm(maps[0].astype(float), lmax=lmax, iter=iterations)[None]
    # healpy's spin transform does not iterate.
    stokes = np.concatenate([np.zeros((1, maps.shape[1])), maps])
    return healpy.map2alm(stokes, lmax=lmax, iter=iterations, pol=True)[1:]


def _synthesise_by_healpy(alm: Complexes, nside: int, lmax: int) -> Floats:
    import healpy

    if len(alm) == 1:
        maps = [healpy.alm2map(alm[0].astype(complex), nside, lmax=lmax)]
    else:
        maps = healpy.alm2map_spin(list(alm.astype(complex)), nside, 2, lmax)
    return np.array(maps, alm.real.dtype)
