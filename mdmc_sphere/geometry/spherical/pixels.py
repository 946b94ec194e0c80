"""Pixels that lie on rings of equal latitude, whose modes are a_lm."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry, Modes, Transform
from mdmc_sphere.geometry.coupling import Coupling, Footprint
from mdmc_sphere.geometry.pixels import G, Pixels, pixels_of
from mdmc_sphere.geometry.spherical import coupling
from mdmc_sphere.threads import count_threads

_CHEAP_PIXELS = 12 * 256**2  # up to this size, a sum in float64 costs little


class SphericalPixels(Pixels[G]):
    """The members that HEALPix and any other rings share."""

    spherical = True

    @abstractmethod
    def rings(self) -> dict[str, Any]:
        """Return the arguments that describe the rings of a flattened map to `ducc0.sht`."""

    @property
    def whole_area(self) -> float:
        return 4 * np.pi

    def integrate(
        self,
        maps: Floats,
        lmax: int,
        *,
        spin: int = 0,
        gradient_only: bool = False,
        nthreads: int | None = None,
    ) -> Complexes:
        """Sum one map, or the two of a spin, times the harmonics and the pixels' areas.

        This plain sum is how weights act on a map. It gives a_lm, (1 or 2, size): of a spin the
        gradient (E) and the curl (B), or at less cost the first alone.
        """
        import ducc0

        rings = self.rings()
        maps = maps.astype(float, copy=False) if maps[0].size <= _CHEAP_PIXELS else maps
        return ducc0.sht.adjoint_synthesis(
            map=maps.reshape(len(maps), -1),
            lmax=lmax,
            spin=spin,
            mode="GRAD_ONLY" if gradient_only else "STANDARD",
            ringfactor=self.areas.ravel() * np.ones(len(rings["theta"])),
            nthreads=count_threads(nthreads),
            **rings,
        )

    def evaluate(
        self, alm: Complexes, lmax: int, *, spin: int = 0, nthreads: int | None = None
    ) -> Floats:
        """Return the maps of a_lm, (1 or 2, *shape). One set with a spin is a gradient."""
        import ducc0

        maps = ducc0.sht.synthesis(
            alm=alm,
            lmax=lmax,
            spin=spin,
            mode="GRAD_ONLY" if spin and len(alm) == 1 else "STANDARD",
            nthreads=count_threads(nthreads),
            **self.rings(),
        )
        return np.reshape(maps, (-1, *self.geometry.shape))

    @abstractmethod
    def locate(self, directions: Floats) -> Ints:
        """Return the pixel of a flattened map under each unit vector, (3, ...)."""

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
        return self.evaluate(alm[None], modes.lmax, spin=spin, nthreads=nthreads)

    def curl(self, maps: Floats, spin: int, lmax: int, transform: Transform) -> Complexes:
        # A quarter turn of the phase makes the curl a gradient, which alone costs half as much.
        turned = np.stack([maps[1], -maps[0]]) if spin else maps[1:]
        turned = turned.astype(float, copy=False) if transform.precise else turned
        [alm] = self.integrate(
            turned, lmax, spin=spin, gradient_only=spin > 0, nthreads=transform.nthreads
        )
        ell = np.arange(lmax + 1.0)
        whole = np.where(ell < 2, np.inf, self.spin_factor(ell, 2))
        return _times(alm, self.spin_factor(ell, spin) / whole)

    def pure_coupling(
        self, weights: Modes, lmax: int, footprint: Footprint, nthreads: int | None
    ) -> Coupling:
        return coupling.pure_coupling(weights, lmax, footprint)


def _times(alm: Complexes, factor: Floats) -> Complexes:
    """Multiply a_lm, in place, by a factor for each l."""
    alm *= np.concatenate([factor[m:] for m in range(len(factor))], dtype=alm.real.dtype)
    return alm
