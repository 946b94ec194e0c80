"""Pixels as a graph that can be made coarser: what a multigrid solver needs of a geometry."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mdmc_sphere.arrays import Bools, Ints


class Grid(Protocol):
    """Pixels numbered from 0, each with four neighbours."""

    @property
    def size(self) -> int:
        """The number of pixels."""

    def neighbours(self, pixels: Ints) -> Ints:
        """Return the pixels that share a side with each of `pixels`, (4, n)."""

    def edge(self, kept: Bools) -> Ints:
        """Return the pixels that are not kept but have a kept neighbour."""

    def coarsen(self) -> tuple[Grid, Ints]:
        """Return the next coarser grid, and for each pixel the one there that holds it."""


@dataclass(frozen=True)
class TorusGrid:
    """The pixels of an image, row by row. `joins` tells of each axis whether its ends meet."""

    rows: int
    columns: int
    joins: tuple[bool, bool] = (True, True)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def neighbours(self, pixels: Ints) -> Ints:
        row, column = np.divmod(pixels, self.columns)
        across = [row * self.columns + self._step(column, step, 1) for step in (-1, 1)]
        along = [self._step(row, step, 0) * self.columns + column for step in (-1, 1)]
        return np.array(across + along, index_type(self.size))

    def edge(self, kept: Bools) -> Ints:
        image = kept.reshape(self.rows, self.columns)
        near = np.zeros_like(image)
        for axis, step in itertools.product((0, 1), (-1, 1)):
            shifted = np.roll(image, step, axis)
            if not self.joins[axis]:
                shifted.swapaxes(0, axis)[min(step, 0)] = False
            near |= shifted
        return np.flatnonzero(near & ~image)

    def _step(self, places: Ints, step: int, axis: int) -> Ints:
        size = (self.rows, self.columns)[axis]
        return (places + step) % size if self.joins[axis] else (places + step).clip(0, size - 1)

    def coarsen(self) -> tuple[Grid, Ints]:
        coarse = TorusGrid(math.ceil(self.rows / 2), math.ceil(self.columns / 2), self.joins)
        dtype = index_type(self.size)
        row, column = (np.arange(n, dtype=dtype) // 2 for n in (self.rows, self.columns))
        return coarse, (row[:, None] * coarse.columns + column).ravel()


def index_type(size: int) -> type[np.signedinteger[Any]]:
    """Return the smallest usual integer type that can index `size` pixels."""
    return np.int32 if size < 2**31 else np.int64


def distinct(pixels: Ints) -> Ints:
    """Return the sorted distinct values; `numpy.unique` hashes, which is far slower here."""
    pixels = np.sort(pixels, axis=None)
    return pixels[np.diff(pixels, prepend=-1) > 0]
