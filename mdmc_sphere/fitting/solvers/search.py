"""The default solver: one descent, then restarts for as long as its optimum is in doubt."""

from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools
from mdmc_sphere.fitting.derivatives import Arrow, frame_at, information
from mdmc_sphere.fitting.detection import significances
from mdmc_sphere.fitting.gains import gains_are_far
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.restarts import Restarts, calibrating_block, gain_starts
from mdmc_sphere.fitting.solvers.scoring import Descent, descend
from mdmc_sphere.fitting.solvers.starts import first_start
from mdmc_sphere.model.counting import count_data
from mdmc_sphere.model.gauge import interchangeable, power_shares
from mdmc_sphere.model.layout import Layout, Point
from mdmc_sphere.model.noise.base import autos

MAX_STEPS = 300
_TRIAL_STEPS = 50  # of a restart; one that leads by then is carried on
_SAME = 0.01  # two optima this close in mismatch are one
_AGREEING = 6  # descents that must find one optimum and no other, to end the search
_MAX_RESTARTS = 36
_WORK = 0.9  # what the restarts may cost, in the units of `_step_cost`
_DEAR = 0.01  # the cost of a step above which a few restarts use all of that
_STRONG = 4.0  # a free law is safe once its chi-squared is this many times that of noise


def search(
    problem: Problem, start: Point | None, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """The best optimum found. A given `start` is trusted, unless the mixing is `frozen`."""
    if start is None and (found := _from_stiffer_noise(problem)) is not None:
        return found
    state = evaluate(problem, start or first_start(problem))
    best = descend(problem, state, max_steps=MAX_STEPS, frozen=frozen)
    if (start is not None and frozen is None) or not _in_doubt(problem, best):
        return best
    layout, restarts = problem.layout, Restarts(problem, rng)
    if frozen is None and layout.gain_rows.size:
        for point in gain_starts(problem):
            best = _better(problem, best, _trial(problem, point, best))
            if not _in_doubt(problem, best):
                return best
    if frozen is None and layout.n_mixing:
        best = _restart(problem, restarts, best)
    if layout.n_local > 1 and _fits_poorly(problem, best.state):
        best = _settle_bands(problem, restarts, best, frozen)
    return best


def _from_stiffer_noise(problem: Problem) -> Descent | None:
    """Where restarts are dear, the descent from a fit with stiffer noise that leaves no doubt.

    Free noise lets a dimension trade places with one channel's noise, which restarts are to undo.
    White noise does not, so where it fits the data it has found the right laws.
    """
    layout = problem.layout
    if layout.noise.stiffer is None or not layout.n_mixing or _step_cost(problem) < _DEAR:
        return None
    parts = layout.model, layout.channels, layout.scale, layout.theory.windows
    stiff = replace(problem, layout=Layout(*parts, layout.noise.stiffer))
    state = evaluate(stiff, first_start(stiff))
    first = descend(stiff, state, max_steps=_TRIAL_STEPS, rival=2 * _freedom(stiff))
    if _in_doubt(stiff, first):
        return None
    state = first.state
    point = layout.point(state.point.shared[: layout.n_shared], state.powers, state.noise)
    found = descend(problem, evaluate(problem, point), max_steps=MAX_STEPS)
    return found if found.converged else None


def _restart(problem: Problem, restarts: Restarts, best: Descent) -> Descent:
    work, agreeing, rugged = 0.0, 1, False
    for number in range(_MAX_RESTARTS):
        found = _trial(problem, restarts.draw(number, best.state), best)
        difference = found.state.mismatch - best.state.mismatch
        rugged |= abs(difference) > _SAME
        agreeing = 1 if difference < -_SAME else agreeing + (difference < _SAME)
        best = _better(problem, best, found)
        work += len(found.history) * _step_cost(problem)
        # Large problems get three tries, if any can; a poor fit among rivals gets a longer search.
        allowed = _WORK * (20 if number < 2 else 1 + (rugged and _fits_poorly(problem, best.state)))
        if work > allowed or agreeing >= _AGREEING * (1 + rugged):
            break
    return best


def _trial(problem: Problem, point: Point, best: Descent) -> Descent:
    """A rough descent, which is finished only if it is to take the place of `best`."""
    rival = best.state.mismatch * (2 if problem.layout.gain_rows.size else 1)
    state = evaluate(problem, point)
    found = descend(problem, state, max_steps=_TRIAL_STEPS, rival=rival, tolerance=_SAME)
    if _better(problem, best, found) is best:
        return found
    return _joined(found, descend(problem, found.state, max_steps=MAX_STEPS))


def _settle_bands(
    problem: Problem, restarts: Restarts, best: Descent, frozen: Bools | None
) -> Descent:
    """Look for better optima inside single bands, until three tries in a row find none."""
    idle = 0
    for _ in range(max(2, min(12, int(_WORK / _step_cost(problem) / 10)))):
        shaken = restarts.shake_bands(best.state)
        idle += 1
        if shaken.mismatch < best.state.mismatch - _SAME:
            idle = 0
            best = _joined(best, descend(problem, shaken, max_steps=MAX_STEPS, frozen=frozen))
        if idle == 3:
            break
    return best


def _joined(first: Descent, second: Descent) -> Descent:
    return replace(second, history=first.history + second.history[1:])


def _better(problem: Problem, best: Descent, found: Descent) -> Descent:
    """The earlier of two descents, unless the later is lower, or as low and alone converged."""
    if not np.isfinite(found.state.mismatch):
        return best
    difference = _merit(problem, found.state) - _merit(problem, best.state)
    margin = -_SAME if found.converged and not best.converged else _SAME
    return found if difference < -margin else best


def _merit(problem: Problem, state: State) -> float:
    """The mismatch, with a handicap on gains that make the wrong emission the known one.

    Free gains can turn any law into any other, so such optima can be as low as the right one.
    """
    layout = problem.layout
    if layout.calibrator is None or not gains_are_far(layout, state.point.shared):
        return state.mismatch
    modes = problem.weights[:, None] * problem.active
    shares = power_shares(layout, state.mixing, state.powers, state.noise, modes)
    leads = layout.blocks[int(np.argmax(shares[:, layout.calibrator]))] is calibrating_block(layout)
    chance = 4 * np.sqrt(2 * _freedom(problem))
    return 2 * (state.mismatch + chance * (1 if leads else 2))


def _in_doubt(problem: Problem, descent: Descent) -> bool:
    """Whether an optimum has any of the marks that local optima bear."""
    layout, state = problem.layout, descent.state
    if not descent.converged or _fits_poorly(problem, state):
        return True
    if not layout.n_mixing:
        return False
    above = autos(state.noise) - layout.noise_floor
    noisy = np.einsum("qid,qid->qd", state.whiten, state.whiten) * above
    if layout.noise.given is None and ((np.abs(noisy) < 1e-7) & problem.active).any():
        return True
    if gains_are_far(layout, state.point.shared):
        return True
    unknown = sum(layout.free[:, block.columns].any() for block in layout.blocks)
    if unknown > max(map(len, interchangeable(layout)), default=1):
        return True  # emissions may have been dealt to the wrong components
    frame = frame_at(problem, state)
    curvature, kept = information(frame, problem.weights), ~layout.priors.is_fixed
    curvature = Arrow(curvature.local, curvature.cross[..., kept], curvature.shared[kept][:, kept])
    found = significances(frame, curvature)
    return any(
        chi_squared < _STRONG * (layout.n_bands + layout.n_channels)
        for block, chi_squared in zip(layout.blocks, found, strict=True)
        if layout.free[:, block.columns].any() or block.indices.stop > block.indices.start
    )


def _fits_poorly(problem: Problem, state: State) -> bool:
    freedom = _freedom(problem)
    return not state.mismatch < freedom + 4 * np.sqrt(2 * freedom)


def _freedom(problem: Problem) -> float:
    """Roughly the mean mismatch of a true model, before any fit."""
    layout, present = problem.layout, problem.active.sum(axis=1)
    local = layout.noise_terms.start + layout.noise.count(problem.active)
    left = np.maximum(count_data(layout, problem.active) - local, 0)
    total = float(left @ (1 + present / (2 * problem.weights)))
    return max(total - layout.n_free_shared, 1.0)


def _step_cost(problem: Problem) -> float:
    """The work of one step, scaled to be about its seconds. A clock would make fits vary."""
    layout = problem.layout
    terms, size = len(layout.u), layout.free.size
    per_band = 30.0 * layout.n_channels**2 + 30 * terms * (terms + size)
    per_band += 0.3 * layout.n_local * (layout.n_local + layout.n_shared) ** 2
    return 1.5e-3 * (1 + len(layout.subspaces)) + 1.5e-9 * layout.n_bands * per_band
