"""Nested grids of cells on a canvas: sums over them, smoothing among them and interpolation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.canvas import Canvas, Shape

FINEST = 5  # 96 x 192 cells on the sphere
_COARSEST_SIDE = 3  # cells
_MOST_ELONGATED = 4
_KERNEL_REACH = 3.0  # standard deviations


@dataclass(frozen=True)
class Cells:
    """A grid that has twice the rows and columns of the `level` before. Arrays are (cells, ...)."""

    canvas: Canvas
    level: int

    @classmethod
    def no_wider_than(cls, canvas: Canvas, spacing: float) -> Cells:
        """The coarsest grid whose cells are within `spacing`, or else the finest."""
        grids = (cls(canvas, level) for level in range(FINEST))
        return next((each for each in grids if each.spacing <= spacing), cls(canvas, FINEST))

    @property
    def shape(self) -> Shape:
        sides = self.canvas.sides
        unit = max(min(sides), max(sides) / _MOST_ELONGATED) / _COARSEST_SIDE
        rows, columns = (max(round(side / unit), 1) << self.level for side in sides)
        return rows, columns

    @property
    def spacing(self) -> float:
        """The longest side of a cell, in radians."""
        return float(np.max(np.divide(self.canvas.sides, self.shape)))

    @property
    def areas(self) -> Floats:
        return self.canvas.areas(self.shape)

    def pixels(self, lmax: int) -> Shape:
        """The shape of maps that hold `lmax`, with a whole number of pixels in each cell."""
        from scipy.fft import next_fast_len

        pairs = zip(self.canvas.least_shape(lmax), self.shape, strict=True)
        rows, columns = (size * next_fast_len(-(-least // size)) for least, size in pairs)
        return rows, columns

    def products(self, left: Floats, right: Floats) -> Floats:
        """(cells, A, B): the mean products in each cell of maps (A, ...) and (B, ...)."""
        rows, columns = self.shape
        height, width = left.shape[1] // rows, left.shape[2] // columns

        def by_cell(maps: Floats, row: int) -> Floats:
            strip = maps[:, row * height : (row + 1) * height].reshape(-1, height, columns, width)
            return (
                strip.transpose(2, 0, 1, 3).astype(float, order="C").reshape(columns, len(maps), -1)
            )

        total = np.empty((rows, columns, len(left), len(right)))
        for row in range(rows):
            first = by_cell(left, row)
            np.matmul(first, (first if right is left else by_cell(right, row)).mT, out=total[row])
        return total.reshape(-1, len(left), len(right)) / (height * width)

    def means(self, maps: Floats) -> Floats:
        """(cells, A): the mean in each cell of maps (A, ...) on a grid that these cells divide."""
        rows, columns = self.shape
        blocks = maps.reshape(len(maps), rows, maps.shape[1] // rows, columns, -1)
        return blocks.mean(axis=(2, 4), dtype=float).reshape(len(maps), -1).T

    def smooth(self, values: Floats, width: float, onto: Cells) -> tuple[Floats, Floats]:
        """Gaussian means around the cells of `onto`, and the solid angle that each takes in.

        The kernel is positive and has a finite reach, so bright sky cannot ring into faint.
        """
        kernel, areas = _kernel(self, onto, float(width))
        return (kernel @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:]), areas

    def regrid(self, values: Floats, onto: Cells) -> Floats:
        """Interpolate to finer cells, or average over coarser ones."""
        if onto == self:
            return values
        maps = values.reshape(len(values), -1).T.reshape(-1, *self.shape)
        if onto.level > self.level:
            maps = interpolate(self.canvas, maps, onto.shape)
        return onto.means(maps).reshape(-1, *values.shape[1:])


def interpolate(canvas: Canvas, maps: Floats, shape: Shape) -> Floats:
    """Take maps, (..., rows, columns), to a finer grid, linearly between the cells' centres."""
    for axis, size, wraps in ((-1, shape[1], True), (-2, shape[0], canvas.is_torus)):
        count = maps.shape[axis]
        place = (np.arange(size) + 0.5) * count / size - 0.5
        below = np.floor(place).astype(int)
        low, high = (maps.take(below + i, axis, mode="wrap" if wraps else "clip") for i in (0, 1))
        high -= low
        high *= (place - below).astype(maps.dtype).reshape((-1,) + (1,) * (-1 - axis))
        maps = np.add(high, low, out=high)
    return maps


@lru_cache(maxsize=32)
def _kernel(source: Cells, target: Cells, width: float) -> tuple[Any, Floats]:
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    canvas = source.canvas
    box = canvas.sides if canvas.is_torus else None
    rows, columns = (KDTree(canvas.centres(each.shape), boxsize=box) for each in (target, source))
    pairs = rows.sparse_distance_matrix(columns, _KERNEL_REACH * width, output_type="ndarray")
    weights = np.exp(-((pairs["v"] / width) ** 2) / 2) * source.areas[pairs["j"]]
    areas = np.bincount(pairs["i"], weights, rows.n).astype(float)
    entries = weights / areas[pairs["i"]], (pairs["i"], pairs["j"])
    return coo_array(entries, shape=(rows.n, columns.n)).tocsr(), areas
