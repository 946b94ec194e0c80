"""What a fit minimises: the mismatch, or the chi-squared under a released covariance.

The solvers know only mismatches. So a released likelihood is replaced, step by step, by the
mismatch that has the same gradient, until the two have the same optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.mismatch import Problem, evaluate
from mdmc_sphere.fitting.solvers.scoring import TOLERANCE, Descent, descend, refit_bands
from mdmc_sphere.inference.likelihoods.hamimeche_lewis import HamimecheLewis
from mdmc_sphere.model.layout import Point
from mdmc_sphere.spectra.matrices import SpectralMatrices

# Many models are fitted to the same spectra, and a covariance is costly to invert.
_LIKELIHOODS: WeakKeyDictionary[SpectralMatrices, HamimecheLewis] = WeakKeyDictionary()
_MOST_STEPS = 300
_MOST_REFITS = 30
_LEFT = 0.03  # of the chi-squared, which a refit of the bands may leave


class Objective:
    """-2 ln(posterior) over the points of a problem. `released` is None for the mismatch."""

    def __init__(self, spectra: SpectralMatrices, problem: Problem) -> None:
        self.problem, self.released = problem, released_likelihood(spectra)
        self._leakage = 0.0 if spectra.leakage is None else spectra.leakage
        self._units = np.outer(problem.layout.scale, problem.layout.scale)
        if self.released is not None and problem.layout.noise.measured is not None:
            raise InputError(
                "A released covariance already holds the noise's uncertainty. Give the noise as "
                "known, not as measured."
            )

    def matrices(self, point: Point) -> Floats:
        """(Q, D, D): the model of `SpectralMatrices.observed`."""
        return self.problem.layout.matrices(point) * self._units + self._leakage

    def value(self, point: Point) -> float:
        if self.released is None:
            return evaluate(self.problem, point).mismatch
        prior = self.problem.layout.priors.chi_squared(point.shared)
        return self.released.chi_squared(self.matrices(point)) + prior

    def descend(self, point: Point, *, frozen: Bools | None = None) -> Descent:
        """Go down to an optimum. The last entry of the history is its value."""

        def solve(problem: Problem, start: Point, steps: int = 4) -> Descent:
            return descend(problem, evaluate(problem, start), max_steps=steps, frozen=frozen)

        if self.released is None:
            return solve(self.problem, point, _MOST_STEPS)
        point, history, converged = self._follow(
            point, lambda problem, start: solve(problem, start).state.point, TOLERANCE / 10
        )
        return Descent(evaluate(self.problem, point), tuple(history), converged)

    def least_over_bands(self, point: Point) -> float:
        """The least value at a point's shared parameters, to a few hundredths."""
        if not point.local.size:
            return self.value(point)
        if self.released is not None:
            return self._follow(point, _refitted, 3 * _LEFT)[1][-1]
        state = evaluate(self.problem, point)
        # A Fisher step leaves a share of its gain that falls with the number of modes.
        small = _LEFT * np.clip(self.problem.weights.min(), 10, 150)
        for _ in range(_MOST_REFITS if np.isfinite(state.mismatch) else 0):
            before, state = state.mismatch, refit_bands(self.problem, state)
            if before - state.mismatch < small:
                break
        return state.mismatch

    def _follow(
        self, point: Point, improve: Callable[[Problem, Point], Point], tolerance: float
    ) -> tuple[Point, list[float], bool]:
        """Improve on one stand-in after another. Their stiffness is raised if a step overshoots."""
        history, stiffness = [self.value(point)], 1.0
        for _ in range(_MOST_STEPS if np.isfinite(history[0]) else 0):
            stand_in = self._stand_in(point, stiffness)
            trial = improve(stand_in, point)
            promise = evaluate(stand_in, point).mismatch - evaluate(stand_in, trial).mismatch
            if (fall := history[-1] - (value := self.value(trial))) > 0:
                point = trial
                history.append(value)
            if promise * max(stiffness, 1) < max(tolerance, self.problem.rounding):
                return point, history, True
            # For a quadratic, the true curvature along the step is 2 - fall / promise of ours.
            stiffness *= float(np.clip(2 - fall / promise, 0.5, 4))
        return point, history, False

    def _stand_in(self, point: Point, stiffness: float) -> Problem:
        """A mismatch with the released likelihood's gradient at a point."""
        assert self.released is not None
        problem = self.problem
        gradient = self.released.gradient(self.matrices(point)) * self._units
        pairs = problem.active[:, :, None] & problem.active[:, None, :]
        model = problem.layout.matrices(point) * pairs
        whole = model if problem.offset is None else model + problem.offset
        weights, root = problem.weights * stiffness, np.linalg.cholesky(whole)
        misfit = root.mT @ gradient @ root / weights[:, None, None]
        # Power added to data and model alike keeps the data positive, and more modes offset it.
        lift = np.maximum(1.1 * np.linalg.eigvalsh(misfit)[:, -1:, None], 1.0)
        data_root = root @ np.linalg.cholesky(lift * np.eye(len(pairs[0])) - misfit)
        return replace(
            problem,
            weights=weights * lift[:, 0, 0] ** 2,
            observed=data_root @ data_root.mT,
            root=data_root,
            offset=lift * whole - model,
        )


def released_likelihood(spectra: SpectralMatrices) -> HamimecheLewis | None:
    """The likelihood of spectra that have a covariance."""
    if spectra.covariance is None:
        return None
    if (likelihood := _LIKELIHOODS.get(spectra)) is None:
        likelihood = _LIKELIHOODS[spectra] = HamimecheLewis(
            spectra.observed, spectra.covariance, fiducial=spectra.fiducial, active=spectra.active
        )
    return likelihood


def _refitted(problem: Problem, point: Point) -> Point:
    return refit_bands(problem, evaluate(problem, point)).point
