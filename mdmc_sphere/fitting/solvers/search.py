"""The default solver: one descent, then restarts for as long as its optimum is in doubt."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.fitting.derivatives import Arrow, frame_at, information
from mdmc_sphere.fitting.detection import significances
from mdmc_sphere.fitting.gains import gains_are_far
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.merging import WIDE_BANDS, Merged, merge_bands
from mdmc_sphere.fitting.solvers.restarts import Restarts, calibrating_block, gain_starts
from mdmc_sphere.fitting.solvers.scoring import Descent, descend
from mdmc_sphere.fitting.solvers.starts import first_start
from mdmc_sphere.model.counting import count_data
from mdmc_sphere.model.gauge import interchangeable, power_shares
from mdmc_sphere.model.layout import Point
from mdmc_sphere.model.noise.base import autos

MAX_STEPS = 300
_TRIAL_STEPS = 50  # of a restart; one that leads by then is carried on
_ROUGH_STEPS = 15  # of a descent that need only show where it leads
_SAME = 0.01  # two optima this close in mismatch are one
_AGREEING = 6  # descents that must find one optimum and no other, to end the search
_MAX_RESTARTS = 36
_WORK = 0.9  # what the restarts may cost, in the units of `_step_cost`
_WIDE_AGREEING = 4  # in merged bands, which have fewer optima
_WIDE_WORK = 0.3  # for the restarts there, and again for unmerging the runners-up
_SAVING = 2 / 3  # bands are merged if a step then costs less than this part
_STRONG = 4.0  # a free law is safe once its chi-squared is this many times that of noise


class _Optima:
    """The descents that were tried on one problem, the best of them, and their cost.

    The first descent, and the finish of each later winner, take at most `max_steps`.
    """

    def __init__(self, problem: Problem, start: Point, max_steps: int) -> None:
        self.problem, self.max_steps, self.work = problem, max_steps, 0.0
        self.best = descend(problem, evaluate(problem, start), max_steps=max_steps)
        self.ends = [self.best.state]

    def attempt(self, start: Point) -> float:
        """Descend roughly, and finish only a winner. Returns its excess over the last best."""
        problem, before = self.problem, self.best.state.mismatch
        rival = before * (2 if problem.layout.gain_rows.size else 1)
        state = evaluate(problem, start)
        found = descend(problem, state, max_steps=_TRIAL_STEPS, rival=rival, tolerance=_SAME)
        if _is_better(problem, found, self.best):
            found = _joined(found, descend(problem, found.state, max_steps=self.max_steps))
            self.best = found if _is_better(problem, found, self.best) else self.best
        self.ends.append(found.state)
        self.work += len(found.history) * _step_cost(problem)
        return found.state.mismatch - before

    def runners_up(self) -> Iterator[State]:
        """The other distinct optima that chance could have put behind the best, lowest first."""
        last = least = _merit(self.problem, self.best.state)
        finite = (state for state in self.ends if np.isfinite(state.mismatch))
        for state in sorted(finite, key=partial(_merit, self.problem)):
            merit = _merit(self.problem, state)
            if last + 10 * _SAME < merit < least + _chance(self.problem):
                last = merit
                yield state


def search(
    problem: Problem, start: Point | None, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """The best optimum found. A given `start` is trusted, unless the mixing is `frozen`."""
    if start is not None:
        best = descend(problem, evaluate(problem, start), max_steps=MAX_STEPS, frozen=frozen)
        if frozen is None:
            return best
    elif merged := _worth_merging(problem):
        best = _search_merged(merged, rng)
    else:
        best = _restart(_Optima(problem, first_start(problem), MAX_STEPS), rng, _WORK, _AGREEING)
    if problem.layout.n_local > 1 and _fits_poorly(problem, best.state):
        best = _settle_bands(problem, best, frozen, rng)
    return best


def sketch(
    problem: Problem, start: Point | None, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """One rough descent, which is enough to show that a model is hopeless."""

    def roughly(problem: Problem, start: Point) -> Descent:
        state, chance = evaluate(problem, start), _chance(problem)
        return descend(
            problem,
            state,
            max_steps=_ROUGH_STEPS,
            frozen=frozen,
            rival=2 * (_freedom(problem) + chance),
            tolerance=chance / 20,
        )

    if start is None and (merged := _worth_merging(problem)):
        start = merged.unmerge(roughly(merged.wide, first_start(merged.wide)).state)
    return roughly(problem, start or first_start(problem))


def _worth_merging(problem: Problem) -> Merged | None:
    is_dear = _step_cost(problem, n_bands=WIDE_BANDS) < _SAVING * _step_cost(problem)
    return merge_bands(problem) if problem.layout.n_mixing and is_dear else None


def _restart(optima: _Optima, rng: np.random.Generator, work: float, enough: int) -> Descent:
    """If the best optimum is in doubt, restart until `enough` descents agree or cost `work`."""
    problem, layout = optima.problem, optima.problem.layout
    if not layout.n_mixing or not _in_doubt(problem, optima.best):
        return optima.best
    for point in gain_starts(problem) if layout.gain_rows.size else ():
        optima.attempt(point)
        if not _in_doubt(problem, optima.best):
            return optima.best
    restarts, spent, agreeing, rugged = Restarts(problem, rng), optima.work, 1, False
    for number in range(_MAX_RESTARTS):
        difference = optima.attempt(restarts.draw(number, optima.best.state))
        rugged |= abs(difference) > _SAME
        agreeing = 1 if difference < -_SAME else agreeing + (difference < _SAME)
        # Large problems get three tries, if any can; a poor fit among rivals gets a longer search.
        is_hard = rugged and _fits_poorly(problem, optima.best.state)
        allowed = 20 * work if number < 2 else work + _WORK * is_hard
        if optima.work - spent > allowed or agreeing >= enough * (1 + rugged):
            break
    return optima.best


def _search_merged(merged: Merged, rng: np.random.Generator) -> Descent:
    """Search in the wide bands, and let the narrow ones choose among the optima found there."""
    problem, wide = merged.narrow, _Optima(merged.wide, first_start(merged.wide), _ROUGH_STEPS)
    leader = _restart(wide, rng, _WIDE_WORK, _WIDE_AGREEING)
    optima = _Optima(problem, merged.unmerge(leader.state), _ROUGH_STEPS)
    for state in wide.runners_up():
        if optima.work < _WIDE_WORK:
            optima.attempt(merged.unmerge(state))
    if _fits_poorly(problem, optima.best.state):
        optima.attempt(first_start(problem))  # merging may have hidden what tells the laws apart
    if optima.best.converged:
        return optima.best
    return _joined(optima.best, descend(problem, optima.best.state, max_steps=MAX_STEPS))


def _settle_bands(
    problem: Problem, best: Descent, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """Look for better optima inside the poor bands, until three tries in a row find none."""
    freedom, idle = _band_freedom(problem), 0
    poor = best.state.bands > freedom + np.sqrt(2 * freedom)
    if not poor.any():
        return best
    part = problem.within(poor)
    restarts = Restarts(part, rng)
    for _ in range(max(2, min(12, int(_WORK / _step_cost(problem) / 10)))):
        shared, local = best.state.point.shared, best.state.point.local.copy()
        local[poor] = restarts.shake_bands(evaluate(part, Point(shared, local[poor]))).point.local
        shaken = evaluate(problem, Point(shared, local))
        idle += 1
        if shaken.mismatch < best.state.mismatch - _SAME:
            idle = 0
            best = _joined(best, descend(problem, shaken, max_steps=MAX_STEPS, frozen=frozen))
        if idle == 3:
            break
    return best


def _joined(first: Descent, second: Descent) -> Descent:
    return replace(second, history=first.history + second.history[1:])


def _is_better(problem: Problem, found: Descent, best: Descent) -> bool:
    """Whether a descent is lower than the best, or as low and alone converged."""
    if not np.isfinite(found.state.mismatch):
        return False
    margin = -_SAME if found.converged and not best.converged else _SAME
    return _merit(problem, found.state) - _merit(problem, best.state) < -margin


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
    return 2 * (state.mismatch + _chance(problem) * (1 if leads else 2))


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
    return not state.mismatch < _freedom(problem) + _chance(problem)


def _chance(problem: Problem) -> float:
    """Four standard deviations of the mismatch."""
    return float(4 * np.sqrt(2 * _freedom(problem)))


def _freedom(problem: Problem) -> float:
    """Roughly the mean mismatch of a true model, before any fit."""
    return max(float(_band_freedom(problem).sum()) - problem.layout.n_free_shared, 1.0)


def _band_freedom(problem: Problem) -> Floats:
    """(Q,): the same in each band, if the shared parameters were known."""
    layout, present = problem.layout, problem.active.sum(axis=1)
    local = layout.noise_terms.start + layout.noise.count(problem.active)
    left = np.maximum(count_data(layout, problem.active) - local, 0)
    return left * (1 + present / (2 * problem.weights))


def _step_cost(problem: Problem, n_bands: int | None = None) -> float:
    """The work of one step, scaled to be about its seconds. A clock would make fits vary."""
    layout = problem.layout
    terms, size = len(layout.u), layout.free.size
    per_band = 30.0 * layout.n_channels**2 + 30 * terms * (terms + size)
    per_band += 0.3 * layout.n_local * (layout.n_local + layout.n_shared) ** 2
    return 1.5e-3 * (1 + len(layout.subspaces)) + 1.5e-9 * (n_bands or layout.n_bands) * per_band
