"""Thermal SZ from a population of galaxy clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import combine
from mdmc_sphere.simulation.sky.fields import Canvas

_CORE_ARCMIN = np.array([0.7, 1.4, 2.8, 5.6, 11.2])
_CORE_RAD = np.radians(_CORE_ARCMIN / 60)
_PER_STERADIAN = 10 * _CORE_ARCMIN**-3 * math.degrees(1) ** 2
_LOG_SCATTER = 0.4


@dataclass(frozen=True)
class Clusters:
    """Clusters at random places, each with the profile y0 (1 + r^2 / core^2)^(-3/2).

    There are 10 (core / 1')^-3 to the square degree in each of five sizes, and y0 is lognormal
    with the rms `central_y`. The default gives l(l+1) C_l / 2 pi of about 1e-12 at l = 2000.
    """

    central_y: float = 1.1e-5

    def spectrum(self, ell: Floats) -> Floats:
        """The ensemble's C_l, which is the sum of its clusters' shot noise."""
        profiles = np.array([self._profile(core, ell) for core in _CORE_RAD])
        return _PER_STERADIAN @ profiles**2

    def draw(self, canvas: Canvas, rng: np.random.Generator) -> Modes:
        """The modes of one population's Compton y."""

        def profile(core_rad: float, ell: Floats) -> Floats:
            return self._profile(core_rad, ell) * canvas.fade(ell)

        terms = (
            (_scatter_points(canvas, density, rng), partial(profile, core))
            for core, density in zip(_CORE_RAD, _PER_STERADIAN, strict=True)
        )
        return combine(terms, geometry=canvas.geometry, lmax=canvas.lmax, pixel_window=False)

    def _profile(self, core_rad: float, ell: Floats) -> Floats:
        """The Fourier transform of a cluster of rms strength."""
        return 2 * np.pi * core_rad**2 * self.central_y * np.exp(-ell * core_rad)


def _scatter_points(canvas: Canvas, per_steradian: float, rng: np.random.Generator) -> Modes:
    """The modes of a Poisson process whose strengths have a mean square of 1."""
    geometry = canvas.geometry
    points = np.zeros(math.prod(geometry.shape), np.float32)
    count = rng.poisson(per_steradian * geometry.pixel_area * points.size)
    strengths = rng.lognormal(-(_LOG_SCATTER**2), _LOG_SCATTER, count) / geometry.pixel_area
    np.add.at(points, rng.integers(points.size, size=count), strengths.astype(np.float32))
    return canvas.modes_of(points.reshape(geometry.shape))["T"]
