"""The covariance of needlet maps from place to place, and the emission that it shows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.separation.estimator import split_power
from mdmc_sphere.separation.local.cells import Cells

_KERNEL_MODES = 60  # on which a local covariance is measured
_WIDEST_KERNEL = 0.75  # in the coarsest cells
_JITTER = 1e-9


@dataclass(frozen=True)
class Covariance:
    """The covariance of N needlet maps in each cell.

    Attributes
    ----------
    cells
    measured, noise : (cells, N, N)
        `noise` may have one entry for all cells.
    density
        The independent modes in a steradian.
    """

    cells: Cells
    measured: Floats
    noise: Floats
    density: float

    @cached_property
    def width(self) -> float:
        """That of the kernel in which there are enough modes to tell emission from noise."""
        widest = _WIDEST_KERNEL * Cells(self.cells.canvas, 0).spacing
        width = math.sqrt(_KERNEL_MODES / (2 * math.pi * self.density))
        return min(max(width, 0.8 * self.cells.spacing), widest)

    @cached_property
    def coarse(self) -> Cells:
        """Cells that resolve that kernel."""
        found = Cells.no_wider_than(self.cells.canvas, 1.2 * self.width)
        return min(found, self.cells, key=lambda cells: cells.level)

    def emission(self, templates: Floats) -> Floats:
        """(coarse, M, M): the covariance of `templates`, (N, M), that noise does not explain."""

        def around(values: Floats) -> tuple[Floats, Floats]:
            values = self.cells.regrid(values, self.coarse)
            return self.coarse.smooth(templates.T @ values @ templates, self.width, self.coarse)

        measured, areas = around(self.measured)
        noise = (
            around(self.noise)[0] if len(self.noise) > 1 else templates.T @ self.noise @ templates
        )
        # A Gaussian kernel averages twice the modes that its area holds.
        return excess_covariance(measured, noise, 2 * areas * self.density)


def excess_covariance(measured: Floats, noise: Floats, n_modes: Floats) -> Floats:
    """The part of matrices, (K, M, M), that stands significantly above `noise`."""
    colour = np.linalg.cholesky(regular(measured))
    whiten = np.linalg.inv(colour)
    unknown, _, turn = split_power(whiten @ noise @ whiten.mT, n_modes)
    root = colour @ turn * np.sqrt(unknown)[:, None, :]
    return root @ root.mT


def regular(matrices: Floats) -> Floats:
    """Covariances of maps of about unit power, kept invertible where the maps are empty."""
    identity = np.eye(matrices.shape[-1])
    return matrices + _JITTER * identity * (matrices + _JITTER)
