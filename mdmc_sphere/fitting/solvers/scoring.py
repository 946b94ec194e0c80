"""Descent to an optimum by damped second-order steps.

Far from the optimum a step uses the Fisher matrix, which is always positive. Near it the step uses
the Hessian, since Fisher scoring crawls wherever a component is faint or the model is wrong.
"""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.derivatives import (
    Arrow,
    Frame,
    bending,
    frame_at,
    information,
    mixing_metric,
    with_priors,
)
from mdmc_sphere.fitting.mismatch import Problem, State, cholesky_factors, evaluate
from mdmc_sphere.fitting.solvers.step import AT_ZERO, Restraint, Step, solve_step, take_step
from mdmc_sphere.model.layout import Point

TOLERANCE = 1e-4  # of the mismatch; a change of 1 is one standard deviation
_LEAST_DAMPING = 1e-11
_NEWTON_BELOW = 100.0  # the last fall in the mismatch, below which the Hessian takes over
_HOPELESS = 0.01  # a step that promises this part of the gap to a rival will never close it
_EXACT_AFTER = 4  # Newton steps, after which the Hessian's costlier last term is included


@dataclass(frozen=True)
class Descent:
    """Where a solver ended, and how."""

    state: State
    history: tuple[float, ...]
    converged: bool
    warnings: tuple[Notice, ...] = ()


def descend(
    problem: Problem,
    state: State,
    *,
    max_steps: int,
    frozen: Bools | None = None,
    rival: float = np.inf,
    tolerance: float = TOLERANCE,
) -> Descent:
    """Go down from a state until a further step promises less than `tolerance`.

    `frozen` marks shared parameters to leave alone. A descent gives up early once its pace shows
    that it will not pass the mismatch `rival`, and is the rougher the further it is above that.
    """
    least = max(tolerance, problem.rounding)
    history, damping, fall, newton_steps = [state.mismatch], 1e-3, np.inf, 0
    for _ in range(max_steps if np.isfinite(state.mismatch) else 0):
        frame = frame_at(problem, state)
        tolerance = max(least, _HOPELESS * (state.mismatch - rival))
        if fall < _NEWTON_BELOW:
            newton_steps += 1
            curvature = hessian(frame, exact=newton_steps > _EXACT_AFTER)
        else:
            curvature = information(frame, problem.weights)
        curvature = with_priors(problem.layout, curvature)
        trial, gain, damping = _advance(frame, curvature, frozen, damping, tolerance)
        fall = state.mismatch - trial.mismatch
        state = trial if fall > 0 else state
        history.append(state.mismatch)
        if gain < tolerance:
            # A promise that is small only under heavy damping is no proof of an optimum.
            return Descent(state, tuple(history), damping < 0.05)
        if newton_steps and _is_last(problem, gain, fall, damping):
            return Descent(state, tuple(history), True)
        if fall > 0.7 * gain:
            damping = max(damping / (100 if abs(fall / gain - 1) < 0.1 else 10), _LEAST_DAMPING)
        elif fall < 0.3 * gain:
            damping *= 3
        if len(history) > 5 and state.mismatch - 10 * (history[-5] - history[-1]) > rival + 1:
            break
    return Descent(state, tuple(history), False)


def _is_last(problem: Problem, gain: float, fall: float, damping: float) -> bool:
    """Whether a small Newton step went so exactly as promised that nothing can be left.

    A subspace's bound is curved, and a step follows it only roughly, so this does not hold there.
    """
    undamped = damping < 2e-9 and not problem.layout.subspaces
    return undamped and gain < 100 * TOLERANCE and abs(fall - gain) < 0.02 * gain


def _advance(
    frame: Frame, curvature: Arrow, frozen: Bools | None, damping: float, tolerance: float
) -> tuple[State, float, float]:
    """Raise the damping until a step goes down. Returns its end, its promise and the damping."""
    restraint, probed = restrain(frame, curvature.shared, frozen), False
    while damping < 1e8:
        step = solve_step(frame, curvature, damping, restraint)
        if step is not None and step.gain > -tolerance:
            if step.gain < tolerance and damping > 2e-9 and not probed:
                # A small promise may be the damping's doing: ask again with next to none.
                probed, damping = True, _LEAST_DAMPING
                continue
            trial = _try_step(frame, step, tolerance)
            if step.gain < tolerance or frame.state.mismatch - trial.mismatch > 1e-3 * step.gain:
                return trial, step.gain, damping
            # Damping tells only once it matches the curvature along the step.
            damping = max(damping * 4, min(step.gain / step.size, 1.0))
        else:
            damping *= 100
    return frame.state, 0.0, damping


def hessian(frame: Frame, *, exact: bool) -> Arrow:
    """The mismatch's second derivatives, to first order in the misfit or exactly.

    The last term is left out in any band whose own block it would make indefinite.
    """
    layout, weights, misfit = frame.problem.layout, frame.problem.weights, frame.state.misfit
    total = information(frame, weights, np.eye(layout.n_channels) - misfit) + bending(frame)
    if not exact:
        return total
    if layout.n_local:
        local = total.local - information(frame, weights, misfit, shared=False).local
        held = layout.bounded & (frame.values < AT_ZERO) & (frame.local_gradient > 0)
        lift = (1e4 * held + 1e-10)[:, None] * np.eye(layout.n_local)
        weights = weights * ~cholesky_factors(local / weights[:, None, None] + lift)[1]
    return total + information(frame, -weights, misfit)


def is_optimum(problem: Problem, state: State, frozen: Bools | None = None) -> bool:
    """Whether second-order steps from another solver's last state gain less than 0.01."""
    descent = descend(problem, state, max_steps=4, frozen=frozen)
    return descent.converged and state.mismatch - descent.state.mismatch < 100 * TOLERANCE


def _try_step(frame: Frame, step: Step, tolerance: float) -> State:
    """The state after a step. If that disappoints, the bands are refitted to the new mixing."""
    problem, state = frame.problem, frame.state
    trial = evaluate(problem, take_step(frame, step))
    if step.gain < tolerance or state.mismatch - trial.mismatch > 0.7 * step.gain:
        return trial
    if (trial.bands > state.bands).any():
        trial = better_bands(trial, evaluate(problem, take_step(frame, step, 0.5)))
    if np.isfinite(trial.mismatch):
        trial = refit_bands(problem, trial)
    return trial


def restrain(frame: Frame, curvature: Floats, frozen: Bools | None) -> Restraint:
    """The size of a step in the shared parameters, and a penalty on moves that alter nothing."""
    layout = frame.problem.layout
    m = layout.n_mixing
    size = np.diag(np.diagonal(curvature))
    metric = mixing_metric(frame)
    size[:m, :m] = metric + np.diag(2 * layout.priors.precision[:m])
    diagonal = np.diagonal(size)
    # A parameter that does nothing, such as the law of a component with no power, stays put.
    still = diagonal <= 0 if frozen is None else (diagonal <= 0) | frozen
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    size += np.diag(np.where(still, 1e20, 1e-14) * diagonal)
    penalty = np.diag(np.where(still, 1e20, 1e-15) * diagonal)
    if layout.gauge_columns.size and (frozen is None or not frozen[layout.entries].any()):
        directions = layout.gauge_directions(frame.state.mixing)
        pulls = metric @ directions
        gram = directions.T @ pulls
        gram += np.diag(1e-12 * np.abs(np.diagonal(gram)) + 1e-300)
        penalty[:m, :m] += pulls @ np.linalg.solve(gram, pulls.T)
    return Restraint(size, penalty)


def refit_bands(problem: Problem, state: State, *, damping: float = 1e-9) -> State:
    """One Fisher step in each band's own parameters. No band gets worse."""
    frame = frame_at(problem, state)
    curvature = information(frame, problem.weights, shared=False)
    step = solve_step(frame, curvature, damping)
    if step is None:
        return state
    trial = evaluate(problem, take_step(frame, step))
    if (trial.bands > state.bands + TOLERANCE).any():
        trial = better_bands(trial, evaluate(problem, take_step(frame, step, 0.4)))
    return better_bands(state, trial)


def better_bands(first: State, second: State) -> State:
    """Band by band, the better of two states that have the same shared parameters."""
    wins = second.bands < first.bands

    def pick(one: Floats, other: Floats) -> Floats:
        return np.where(wins.reshape((-1,) + (1,) * (one.ndim - 1)), other, one)

    return State(
        Point(first.point.shared, pick(first.point.local, second.point.local)),
        first.mixing,
        pick(first.powers, second.powers),
        pick(first.noise, second.noise),
        pick(first.whiten, second.whiten),
        pick(first.misfit, second.misfit),
        pick(first.bands, second.bands),
        first.prior,
    )
