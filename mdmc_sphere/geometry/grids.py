"""Pixels as a graph that can be made coarser: what a multigrid solver needs of a geometry."""

from __future__ import annotations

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
    """The pixels of an image whose opposite edges join, row by row."""

    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def neighbours(self, pixels: Ints) -> Ints:
        row, column = np.divmod(pixels, self.columns)
        across = [row * self.columns + (column + step) % self.columns for step in (-1, 1)]
        along = [(row + step) % self.rows * self.columns + column for step in (-1, 1)]
        return np.array(across + along, index_type(self.size))

    def edge(self, kept: Bools) -> Ints:
        image = kept.reshape(self.rows, self.columns)
        shifted = [np.roll(image, step, axis) for step in (-1, 1) for axis in (0, 1)]
        return np.flatnonzero(~image & np.logical_or.reduce(shifted))

    def coarsen(self) -> tuple[Grid, Ints]:
        coarse = TorusGrid(math.ceil(self.rows / 2), math.ceil(self.columns / 2))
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
