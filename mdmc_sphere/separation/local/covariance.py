"""The covariance of needlet maps from place to place, and the emission that it shows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.separation.estimator import split_power
from mdmc_sphere.separation.local.cells import Cells
from mdmc_sphere.separation.sky import chance_excess

_FEWEST_MODES = 12  # in a kernel
_WIDEST_KERNEL = 0.75  # in the coarsest cells
_JITTER = 1e-9


def width_holding(n_modes: float, density: float) -> float:
    """The standard deviation of the Gaussian whose area holds `n_modes`."""
    return math.sqrt(n_modes / (2 * math.pi * density))


@dataclass(frozen=True)
class Kernel:
    """A Gaussian that holds `n_modes` of needlet maps with `density` modes in a steradian."""

    cells: Cells
    density: float
    n_modes: float

    @property
    def width(self) -> float:
        widest = _WIDEST_KERNEL * Cells(self.cells.canvas, 0).spacing
        width = width_holding(max(self.n_modes, _FEWEST_MODES), self.density)
        return min(max(width, 0.8 * self.cells.spacing), widest)

    @property
    def coarse(self) -> Cells:
        """Cells that resolve it."""
        found = Cells.no_wider_than(self.cells.canvas, 1.2 * self.width)
        return min(found, self.cells, key=lambda cells: cells.level)

    def means(self, values: Floats) -> tuple[Floats, Floats]:
        """The means around the coarse cells, and the modes that each is taken over."""
        coarse = self.coarse
        means, areas = coarse.smooth(self.cells.regrid(values, coarse), self.width, coarse)
        return means, 2 * areas * self.density  # a Gaussian averages twice what its area holds


def local_emission(
    cells: Cells, measured: Floats, noise: Floats, mean_noise: Floats, density: float, area: float
) -> tuple[Floats, Cells]:
    """The covariance of M templates that noise does not explain, on cells that resolve it.

    It is sought only in the combinations that show emission over the whole `area`, and on as many
    modes as their covariance has entries. `measured` and `noise` are (cells, M, M), but `noise`
    may have one entry for all cells. `mean_noise` is its mean over that area.
    """
    from scipy.linalg import eigh

    mean = regular(np.tensordot(cells.areas / area, measured, 1))
    share, turn = eigh(mean_noise, mean)
    count = max(int(np.sum(share * chance_excess(len(share), density * area) < 1)), 1)
    turn, kernel = turn[:, :count], Kernel(cells, density, count**2)
    measured, n_modes = kernel.means(turn.T @ measured @ turn)
    noise = turn.T @ noise @ turn
    noise = noise if len(noise) == 1 else kernel.means(noise)[0]
    found = excess_covariance(measured, noise, n_modes)
    return mean @ turn @ found @ turn.T @ mean, kernel.coarse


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
