"""The paper's linear estimate for known mixing.

It minimises the sum of n_q tr(R_hat^-1 (R_hat - R) R_hat^-1 (R_hat - R)) / 2, which is the
mismatch to second order. Since the data weight themselves, powers come out low by a few parts in
n_q / D. The powers obey the same bounds as in the other solvers.
"""

import numpy as np

from mdmc_sphere.arrays import Bools
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.derivatives import Frame, frame_at, information, with_priors
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import TOLERANCE, Descent, restrain
from mdmc_sphere.fitting.solvers.starts import first_start
from mdmc_sphere.fitting.solvers.step import solve_step, take_step
from mdmc_sphere.model.layout import Point

_MAX_STEPS = 100


def solve_quadratic(
    problem: Problem, start: Point | None, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """One linear solve; more only where a subspace's matrix meets its bound."""
    layout = problem.layout
    if layout.n_mixing or layout.noise.measured is not None:
        raise InputError(
            'solver = "quadratic" fits powers alone: it needs known mixing, fixed indices, no '
            'gains and no measured noise. Use solver = "auto".'
        )
    point, converged, damping = start or first_start(problem), False, 1e-12
    criterion, frame = _expand(problem, point)
    for _ in range(_MAX_STEPS):
        curvature = with_priors(layout, information(frame, problem.weights))
        step = solve_step(frame, curvature, damping, restrain(frame, curvature.shared, None))
        if step is not None and abs(step.gain) < max(TOLERANCE, problem.rounding):
            converged = damping < 1e-3
            break
        if step is not None:
            value, trial = _expand(problem, take_step(frame, step))
            if value < criterion:
                criterion, frame, damping = value, trial, max(damping / 10, 1e-12)
                continue
        damping = max(damping * 10, 1e-4)
    state = evaluate(problem, frame.state.point)
    if not np.isfinite(state.mismatch):
        raise InputError(
            f"The quadratic estimate is not a positive matrix in band "
            f'{int(np.argmax(state.bands))}, which has too few modes for it. Use solver = "auto".'
        )
    return Descent(state, (state.mismatch,), converged)


def _expand(problem: Problem, point: Point) -> tuple[float, Frame]:
    """The quadratic criterion, and a frame whose gradient and information are that criterion's."""
    layout = problem.layout
    whiten = np.linalg.inv(problem.root) * problem.active[:, None, :]
    misfit = whiten @ (layout.matrices(point) - problem.signal) @ whiten.mT
    bands = problem.weights * (misfit**2).sum(axis=(1, 2)) / 2
    state = State(
        point,
        layout.mixing(point.shared),
        *layout.powers(point),
        whiten,
        misfit,
        bands,
        layout.priors.chi_squared(point.shared),
    )
    return state.mismatch, frame_at(problem, state)
