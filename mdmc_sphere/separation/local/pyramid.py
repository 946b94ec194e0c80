"""A field of regression coefficients over the sky, resolved only as finely as the data demand.

The prior is a sum of independent fields on ever finer cells, all with the same variance for one
coefficient. Information passes up the levels, where that variance saturates it, so that bright sky
cannot rule its surroundings; the posterior then passes down. On a tree this would be exact. Here
the cells overlap, which keeps the field smooth. The variances are those of greatest evidence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.separation.local.cells import Cells

WIDTH = 0.55  # of a level's kernel, in its cells
_ROUNDS = 6
_LARGEST_STEP = 10.0  # of a variance in one round
# The levels' counts overlap. Reversing a sky's signal shows that this share of their sum is lost.
_COUNTED = 0.3


@dataclass(frozen=True)
class _Level:
    """With its parents' field at t, a level's own is t + `step` - `learnt` @ t."""

    cells: Cells
    step: Floats
    learnt: Floats
    count: Floats  # the independent kernels that each cell stands for


def fit_field(
    cells: Cells, evidence: Floats, guess: Floats, most: float, mean: float
) -> tuple[Floats, Floats, float]:
    """Return the posterior mean, (cells, M), the modes that each coefficient costs, and the gain.

    The gain is the fall in chi-squared, less twice the cost.

    Parameters
    ----------
    cells
        Not the coarsest.
    evidence : (cells, M, M + 1)
        The information J beside the pull h. In a steradian, -2 log(likelihood) is t'J t - 2 h't.
    guess : (M,)
        The prior variances to start from.
    most
        The variances are lowered as needed to cost no more modes than this.
    mean
        The variance of the field's mean over the sky, over that of one level.
    """
    leaves = Cells(cells.canvas, cells.level - 1)
    density, areas = cells.smooth(evidence, WIDTH * leaves.spacing, leaves)
    variances = guess
    for _ in range(_ROUNDS):
        _, squares, learnt = _posterior(leaves, density, areas, variances, mean)
        # MacKay's rule. Overlapping kernels share their chance errors, which halves their scatter.
        change = (squares / variances + 1e-9) / (learnt / 2 + 1e-9)
        variances = variances * np.clip(change, 1 / _LARGEST_STEP, _LARGEST_STEP)
    most = most / _COUNTED
    field, _, learnt = _posterior(leaves, density, areas, variances, mean)
    for _ in range(_ROUNDS):
        if learnt.sum() <= most:
            break
        variances = variances * max((0.9 * most / learnt.sum()) ** 2, 1 / _LARGEST_STEP)
        field, _, learnt = _posterior(leaves, density, areas, variances, mean)
    field, cost = leaves.smooth(field, WIDTH * leaves.spacing, cells)[0], _COUNTED * learnt
    pulled = 2 * evidence[..., -1] - np.einsum("kij,kj->ki", evidence[..., :-1], field)
    return field, cost, float(cells.areas @ np.sum(field * pulled, axis=1) - 2 * cost.sum())


def gain_of_mean(cells: Cells, evidence: Floats, field: Floats) -> float:
    """The fall in chi-squared that a field owes to its mean, weighted by the information."""
    whole = np.tensordot(cells.areas, evidence, 1)
    scale = np.sqrt(np.diagonal(whole)).clip(1e-150)
    information, pull = whole[:, :-1] / np.outer(scale, scale), whole[:, -1] / scale
    weighted = cells.areas @ (evidence[..., :-1] @ field[..., None])[..., 0]
    mean = np.linalg.lstsq(information, weighted / scale)[0]
    return max(float(mean @ (2 * pull - information @ mean)), 0.0)


def _posterior(
    cells: Cells, density: Floats, areas: Floats, variances: Floats, mean: float
) -> tuple[Floats, Floats, Floats]:
    """The field, and for each coefficient the sum of its squared steps and the number learnt."""
    levels, prior = [], np.diag(1 / variances)
    while True:
        within = density * areas[:, None, None]
        solved = np.linalg.solve(within[..., :-1] + prior, within)
        levels.append(_Level(cells, solved[..., -1], solved[..., :-1], cells.areas / areas))
        density = solved / (variances[:, None] * areas[:, None, None])
        if cells.level == 0:
            break
        parents = Cells(cells.canvas, cells.level - 1)
        density, areas = cells.smooth(density, WIDTH * parents.spacing, parents)
        cells = parents
    whole = np.tensordot(cells.areas, density, 1)
    field = np.tile(np.linalg.solve(whole[:, :-1] + prior / mean, whole[:, -1]), (len(density), 1))
    squares, learnt = np.zeros((2, len(variances)))
    for level in reversed(levels):
        if level.cells != cells:
            field, cells = cells.smooth(field, WIDTH * cells.spacing, level.cells)[0], level.cells
        step = level.step - (level.learnt @ field[..., None])[..., 0]
        field = field + step
        squares += level.count @ step**2
        learnt += level.count @ np.diagonal(level.learnt, axis1=1, axis2=2)
    return field, squares, learnt
