"""Pixels that lie on rings of equal latitude, whose modes are a_lm."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.coupling import Coupling
from mdmc_sphere.geometry.pixels import G, Pixels, pixels_of
from mdmc_sphere.geometry.spherical.coupling import sphere_coupling
from mdmc_sphere.threads import count_threads


class SphericalPixels(Pixels[G]):
    """The members that HEALPix and any other rings share."""

    spherical = True

    @abstractmethod
    def rings(self) -> dict[str, Any]:
        """Return the arguments that describe the rings of a flattened map to `ducc0.sht`."""

    @abstractmethod
    def integrate(
        self, maps: Floats, lmax: int, *, spin: int = 0, nthreads: int | None = None
    ) -> Complexes:
        """Sum one map, or the two of a spin, times the harmonics and the pixels' areas.

        This plain sum is how weights act on a map. It gives a_lm, (1 or 2, size).
        """

    def evaluate(
        self, alm: Complexes, lmax: int, *, spin: int = 0, nthreads: int | None = None
    ) -> Floats:
        """Return the map of one set of a_lm, or the two of a spin, (1 or 2, *shape)."""
        import ducc0

        maps = ducc0.sht.synthesis(
            alm=alm, lmax=lmax, spin=spin, nthreads=count_threads(nthreads), **self.rings()
        )
        return np.reshape(maps, (len(alm), *self.geometry.shape))

    @abstractmethod
    def mean(self, values: Floats) -> float:
        """Return the mean over the whole sphere of a map that is 0 where it has no pixels."""

    @abstractmethod
    def locate(self, directions: Floats) -> Ints:
        """Return the pixel of a flattened map under each unit vector, (3, ...)."""

    def coupling_reach(self, lmax: int) -> int:
        # A taper half a degree wide spreads power over some 400 multipoles. That matters less at
        # high l, where spectra change slowly over such a distance and further multipoles cost most.
        return min(max(min(lmax + 400, 1100), lmax + 200), self.geometry.lmax)

    def shares_modes(self, other: Geometry) -> bool:
        return pixels_of(other).spherical

    def coupling(
        self, weights: Floats, lmax: int, *, polarised: bool, nthreads: int | None
    ) -> Coupling:
        return sphere_coupling(self, weights, lmax, count_threads(nthreads))
