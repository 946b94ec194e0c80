"""A flat patch on finer or coarser grids, by padding or cutting its Fourier plane."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats, Ints
from mdmc_sphere.geometry.canvas import Canvas, Shape
from mdmc_sphere.geometry.patch.patch import Patch


@dataclass(frozen=True)
class PatchCanvas(Canvas):
    """The `Canvas` of a patch's Fourier modes."""

    patch: Patch
    is_torus = True

    @property
    def sides(self) -> tuple[float, float]:
        (rows, columns), (height, width) = self.patch.shape, self.patch.pixel_rad
        return rows * height, columns * width

    def centres(self, shape: Shape) -> Floats:
        return (np.indices(shape).reshape(2, -1).T + 0.5) * np.divide(self.sides, shape)

    def areas(self, shape: Shape) -> Floats:
        return np.full(math.prod(shape), math.prod(self.sides) / math.prod(shape))

    def to_map(self, modes: Complexes, lmax: int, shape: Shape, nthreads: int) -> Floats:
        import ducc0

        plane = np.zeros((shape[0], shape[1] // 2 + 1), modes.dtype)
        plane[self._places(lmax)] = modes / math.sqrt(math.prod(self.sides))
        return ducc0.fft.c2r(plane, lastsize=shape[1], forward=False, nthreads=nthreads)

    def to_modes(self, values: Floats, lmax: int, nthreads: int) -> Complexes:
        import ducc0

        plane = ducc0.fft.r2c(values, nthreads=nthreads)
        return plane[self._places(lmax)] * (math.sqrt(math.prod(self.sides)) / values.size)

    def _places(self, lmax: int) -> tuple[Ints, Ints]:
        """The signed wave numbers of the modes, which are their places on any large enough grid."""
        rows, columns = self.patch.shape
        y, x = np.divmod(self.patch.layout(lmax).index, columns // 2 + 1)
        return np.where(2 * y < rows, y, y - rows), x
