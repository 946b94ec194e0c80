"""The posterior of one vector in each band, which changes little from a band to the next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats

# The variance that the v of an e-fold away in l adds, in units of the output's least noise.
DRIFTS = (0.5, 50.0)
# The noise and known emission that nulling one unknown emission lets in, in the same units.
REACHES = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)
# Errors of the channels' gains, and of their beams at their last multipoles.
GAIN_ERRORS = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_JITTER = 1e-14


@dataclass(frozen=True)
class Chain:
    """The objective of the estimator, for offsets x of v in Q bands and errors of gain g.

        |columns (1, -g) + design x|^2  +  dx' stiffness dx / drift  +  |x|^2 / reach  +  |g / s|^2

    Attributes
    ----------
    design : (Q, M, M)
    columns : (Q, M, 1 + G)
        The correlations at x = 0, and those that unit errors of gain make, over their chance error.
    stiffness : (Q - 1, M, M)
    """

    design: Floats
    columns: Floats
    stiffness: Floats

    def pooled(self) -> Floats:
        """The offsets with no prior but that on their change along l."""
        information, pull = (self.design.mT @ each for each in (self.design, self.columns[..., :1]))
        return -_solve_chain(information, self.stiffness / DRIFTS[0], pull)[0][..., 0]

    def posterior(
        self,
        drifts: Sequence[float] = DRIFTS,
        reaches: Sequence[float | Floats] = REACHES,
        gain_errors: Sequence[float] = GAIN_ERRORS,
    ) -> tuple[Floats, Floats]:
        """The mean offsets and errors of gain, over every choice of the scales."""
        costs, *found = zip(*self._solutions(drifts, reaches, gain_errors), strict=True)
        odds = np.exp((min(costs) - np.array(costs)) / 2)
        offset, gains = (np.average(each, axis=0, weights=odds) for each in found)
        return offset, gains

    def cost(self) -> float:
        """-2 log(evidence), up to a constant that depends on the chain's size."""
        from scipy.special import logsumexp

        solutions = self._solutions(DRIFTS[:1], REACHES[::2], GAIN_ERRORS)
        return -2 * float(logsumexp([-cost / 2 for cost, _, _ in solutions]))

    def _solutions(
        self,
        drifts: Sequence[float],
        reaches: Sequence[float | Floats],
        gain_errors: Sequence[float],
    ) -> Iterator[tuple[float, Floats, Floats]]:
        """For each choice: -2 log(evidence), the offsets and the errors of gain."""
        design, columns, (count, _, size) = self.design, self.columns, self.design.shape
        information, pull = design.mT @ design, design.mT @ columns
        for drift in drifts:
            for reach in reaches:
                anchored = information.copy()
                anchored[0] += np.eye(size) / reach
                fitted, cost = _solve_chain(anchored, self.stiffness / drift, pull)
                cost += np.sum(np.log(reach * np.ones(size)) + (count - 1) * np.log(drift))
                left, steps = columns - design @ fitted, np.diff(fitted, axis=0)
                gram = np.sum(left.mT @ left, axis=0) + fitted[0].T / reach @ fitted[0]
                gram += np.sum(steps.mT @ self.stiffness @ steps, axis=0) / drift
                values, vectors = np.linalg.eigh(gram[1:, 1:])
                values, along = np.maximum(values, 0.0), gram[0, 1:] @ vectors
                for error in gain_errors:
                    gains = vectors @ (along / (values + error**-2))
                    change = np.sum(np.log1p(values * error**2)) - gram[0, 1:] @ gains
                    offset = fitted[..., 1:] @ gains - fitted[..., 0]
                    yield float(cost + gram[0, 0] + change), offset, gains


def stiffness(effect: Floats, ell: Floats) -> Floats:
    """That of a `Chain` whose offsets change the output by `effect`, (Q, M, M), times its noise."""
    steps = np.diff(np.log(ell + 0.5))[:, None, None]
    return (effect[:-1].mT @ effect[:-1] + np.eye(effect.shape[-1])) / steps


def _solve_chain(own: Floats, links: Floats, pull: Floats) -> tuple[Floats, float]:
    """Minimise the sum of x' own x + dx' links dx - 2 pull' x along a chain of Q vectors.

    `own` is (Q, M, M), `links` (Q - 1, M, M) and `pull` (Q, M, N), for N problems at once. Returns
    the solutions, and the logarithm of the system's determinant.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    count, size = own.shape[:2]
    columns = np.zeros((count, 3 * size, size))
    columns[:, :size] = own
    columns[1:, :size] += links
    columns[:-1, :size] += links
    columns[:-1, size : 2 * size] = -links
    index = np.arange(size)
    bands = columns[:, np.arange(2 * size)[:, None] + index, index].swapaxes(0, 1)
    bands = bands.reshape(2 * size, -1)
    bands[0] *= 1 + _JITTER
    factor = cholesky_banded(bands, lower=True, check_finite=False)
    solved = cho_solve_banded((factor, True), pull.reshape(count * size, -1), check_finite=False)
    return solved.reshape(pull.shape), 2 * float(np.log(factor[0]).sum())
