"""The sphere as rings of equal spacing, on which Fejer's rule makes the transforms exact."""

from __future__ import annotations

import math

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.canvas import Canvas, Shape


class SphericalCanvas(Canvas):
    """The `Canvas` of a_lm, north first."""

    sides = (math.pi, 2 * math.pi)
    is_torus = False

    def centres(self, shape: Shape) -> Floats:
        theta, phi = (
            (place.ravel() + 0.5) * side / size
            for place, side, size in zip(np.indices(shape), self.sides, shape, strict=True)
        )
        return np.stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1
        )

    def areas(self, shape: Shape) -> Floats:
        heights = -np.diff(np.cos(np.linspace(0, np.pi, shape[0] + 1)))
        return np.repeat(heights * 2 * np.pi / shape[1], shape[1])

    def to_map(self, modes: Complexes, lmax: int, shape: Shape, nthreads: int) -> Floats:
        import ducc0

        rings = {"ntheta": shape[0], "nphi": shape[1], "phi0": np.pi / shape[1]}
        return ducc0.sht.synthesis_2d(
            alm=modes[None], spin=0, lmax=lmax, geometry="F1", nthreads=nthreads, **rings
        )[0]

    def to_modes(self, values: Floats, lmax: int, nthreads: int) -> Complexes:
        import ducc0

        phi0 = np.pi / values.shape[1]
        return ducc0.sht.analysis_2d(
            map=values[None], spin=0, lmax=lmax, geometry="F1", phi0=phi0, nthreads=nthreads
        )[0]
