"""Pixels that lie on rings of equal latitude, whose modes are a_lm."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry, Modes, Transform
from mdmc_sphere.geometry.coupling import Coupling, Footprint
from mdmc_sphere.geometry.frames import rotate_directions, rotate_modes
from mdmc_sphere.geometry.pixels import G, Pixels, pixels_of
from mdmc_sphere.geometry.spherical import coupling
from mdmc_sphere.geometry.spherical.canvas import SphericalCanvas
from mdmc_sphere.geometry.spherical.precision import CHEAP_PIXELS
from mdmc_sphere.geometry.spherical.resampling import resample
from mdmc_sphere.geometry.spherical.ring_sums import sum_to_alm, sum_to_maps
from mdmc_sphere.threads import count_threads


class SphericalPixels(Pixels[G]):
    """The members that HEALPix and any other rings share."""

    spherical = True

    @abstractmethod
    def rings(self) -> dict[str, Any]:
        """Return the arguments that describe the result of `to_rings` to `ducc0.sht`."""

    def to_rings(self, maps: Floats) -> Floats:
        """Return maps, (n, *shape), as whole rings one after another."""
        return maps.reshape(len(maps), -1)

    def from_rings(self, values: Floats) -> Floats:
        """Undo `to_rings`."""
        return values.reshape(-1, *self.geometry.shape)

    @property
    def whole_area(self) -> float:
        return 4 * np.pi

    def integrate(
        self,
        maps: Floats,
        lmax: int,
        *,
        spin: int = 0,
        nthreads: int | None = None,
    ) -> Complexes:
        """Sum one map, or the two of a spin, times the harmonics and the pixels' areas.

        This plain sum is how weights act on a map. It gives a_lm, (1 or 2, size): of a spin the
        gradient (E) and the curl (B).
        """
        rings, threads = self.rings(), count_threads(nthreads)
        maps = maps.astype(float, copy=False) if maps[0].size <= CHEAP_PIXELS else maps
        areas = self.areas.ravel() * np.ones(len(rings["theta"]))
        return sum_to_alm(self.to_rings(maps), rings, areas, lmax=lmax, spin=spin, nthreads=threads)

    def evaluate(
        self, alm: Complexes, lmax: int, *, spin: int = 0, nthreads: int | None = None
    ) -> Floats:
        """Return the maps of a_lm, (1 or 2, *shape): with a spin, of a gradient and a curl."""
        maps = sum_to_maps(
            alm, self.rings(), lmax=lmax, spin=spin, nthreads=count_threads(nthreads)
        )
        return self.from_rings(maps)

    @abstractmethod
    def locate(self, directions: Floats) -> Ints:
        """Return the pixel of a flattened map under each unit vector, (3, ...), or else -1."""

    def centres(self, pixels: Ints) -> Floats:
        """Return unit vectors to some pixels of a flattened map, (3, n)."""
        return self.geometry.directions().reshape(3, -1)[:, pixels]

    def interpolate(self, values: np.ndarray, directions: Floats) -> Floats:
        """Return a map's values at unit vectors, (3, n), and 0 where it has no pixels."""
        pixels = self.locate(directions)
        return np.where(pixels >= 0, values.take(pixels), 0)

    def resample(self, values: np.ndarray, source: Geometry) -> np.ndarray:
        other = pixels_of(pixels_of(source).curved())
        if not isinstance(other, SphericalPixels) or other.geometry == self.geometry:
            return super().resample(values, other.geometry)
        return resample(values, other, self)

    def view(self, width: int) -> Floats:
        """Return unit vectors to the points of a picture, (3, rows, columns), or NaN."""
        return self.geometry.directions()

    def project(self, values: Floats, width: int, source: Geometry | None = None) -> Floats:
        source = source or self.geometry
        pixels = _pictured(self, pixels_of(source), width)
        planes = values.reshape(*values.shape[: -len(source.shape)], -1)
        return np.where(pixels >= 0, planes.take(pixels, axis=-1), np.nan)

    def unaliased_lmax(self, fwhm_arcmin: float, *, polarised: bool) -> int:
        # The pixels fold down the power beyond their own scale, which a beam under two pixels
        # wide lets through. B is the first to suffer, from the far brighter E.
        geometry = self.geometry
        narrow = math.radians(fwhm_arcmin / 60) < 2 * math.sqrt(geometry.pixel_area)
        return min((5 - narrow - polarised) * (geometry.lmax + 1) // 6, geometry.safe_lmax)

    def adopt(self, modes: Modes) -> Modes:
        return rotate_modes(modes, self.geometry.frame)

    def canvas(self) -> SphericalCanvas:
        return SphericalCanvas()

    def coupling_reach(self, lmax: int) -> int:
        # A taper half a degree wide spreads power over some 400 multipoles. That matters less at
        # high l, where spectra change slowly over such a distance and further multipoles cost most.
        return min(max(min(lmax + 400, 1100), lmax + 200), self.geometry.lmax)

    def shares_modes(self, other: Geometry) -> bool:
        return pixels_of(other).spherical

    def coupling(self, weights: Floats, lmax: int, nthreads: int | None) -> Coupling:
        return coupling.sphere_coupling(self, weights, lmax, count_threads(nthreads))

    def footprint(self, patterns: Iterable[Floats], nthreads: int | None) -> Footprint:
        return coupling.sphere_footprint(self, patterns, count_threads(nthreads))

    def spin_factor(self, ell: Floats, spin: int) -> Floats:
        return coupling.spin_factor(ell, spin)

    def derivative(self, modes: Modes, spin: int, nthreads: int | None) -> Floats:
        factor = (-1) ** spin * self.spin_factor(np.arange(modes.lmax + 1.0), spin)
        alm = _times(modes.values.copy(), factor)
        return self.evaluate(np.stack([alm, 0 * alm]), modes.lmax, spin=spin, nthreads=nthreads)

    def curl(self, maps: Floats, spin: int, lmax: int, transform: Transform) -> Complexes:
        maps = maps if spin else maps[1:]
        maps = maps.astype(float, copy=False) if transform.precise else maps
        alm = self.integrate(maps, lmax, spin=spin, nthreads=transform.nthreads)[-1].copy()
        ell = np.arange(lmax + 1.0)
        whole = np.where(ell < 2, np.inf, self.spin_factor(ell, 2))
        return _times(alm, self.spin_factor(ell, spin) / whole)

    def e_and_b(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        maps = maps.astype(float, copy=False) if transform.precise else maps
        return self.integrate(maps, lmax, spin=2, nthreads=transform.nthreads)

    def curl_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        alm = np.stack([np.zeros_like(modes), modes])
        return self.evaluate(alm, lmax, spin=2, nthreads=transform.nthreads)

    def pure_coupling(
        self, weights: Modes, lmax: int, footprint: Footprint, nthreads: int | None
    ) -> Coupling:
        return coupling.pure_coupling(weights, lmax, footprint)


def _times(alm: Complexes, factor: Floats) -> Complexes:
    """Multiply a_lm, in place, by a factor for each l."""
    alm *= np.concatenate([factor[m:] for m in range(len(factor))], dtype=alm.real.dtype)
    return alm


@lru_cache(maxsize=4)
def _pictured(shown: SphericalPixels[Any], source: SphericalPixels[Any], width: int) -> Ints:
    """The pixel of `source` under each point of the picture of `shown`, or -1."""
    view = rotate_directions(shown.view(width), shown.geometry.frame, source.geometry.frame)
    return np.where(np.isnan(view[0]), -1, source.locate(np.nan_to_num(view, nan=1.0)))
