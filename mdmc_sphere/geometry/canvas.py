"""Rectangular grids on which modes can be multiplied by weights that vary over the sky."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

from mdmc_sphere.arrays import Complexes, Floats

Shape: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Canvas(ABC):
    """The whole domain of a geometry's modes, divided into any numbers of rows and columns.

    Columns wrap round. The grids need not match the geometry's own pixels, so large scales can be
    worked on few of them.
    """

    @property
    @abstractmethod
    def sides(self) -> tuple[float, float]:
        """The height and the greatest width, in radians."""

    @property
    @abstractmethod
    def is_torus(self) -> bool:
        """Whether rows wrap round too. If so, `centres` lie in a box of size `sides`."""

    @abstractmethod
    def centres(self, shape: Shape) -> Floats:
        """Return points, (rows x columns, 2 or 3), that are as far apart as the cells are."""

    @abstractmethod
    def areas(self, shape: Shape) -> Floats:
        """Return the solid angle of each cell, (rows x columns,)."""

    @abstractmethod
    def to_map(self, modes: Complexes, lmax: int, shape: Shape, nthreads: int) -> Floats:
        """Return the map of one scalar's modes, in their precision."""

    @abstractmethod
    def to_modes(self, values: Floats, lmax: int, nthreads: int) -> Complexes:
        """Undo `to_map`, on a grid no smaller than `least_shape`."""

    def least_shape(self, lmax: int) -> Shape:
        """Return the smallest grid that holds every mode up to `lmax`."""
        rows, columns = (math.ceil((lmax + 1) * side / math.pi) + 1 for side in self.sides)
        return rows, columns
