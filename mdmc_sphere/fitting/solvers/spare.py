"""Finding the dimensions of free components that the data do not need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.fitting.detection import chance_limit
from mdmc_sphere.fitting.gains import gains_are_far
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import descend
from mdmc_sphere.fitting.solvers.starts import first_start, guess_noise, nominal_shared, typical_rms
from mdmc_sphere.model.checks import mixing_pattern
from mdmc_sphere.model.layout import Block, Layout

_STEPS = 100


@dataclass(frozen=True)
class Lean:
    """The fit of a smaller model, as a state of the whole one whose spare columns have no power."""

    state: State
    spare: list[str]  # the component of each spare column; they are its last
    converged: bool


def leanest(problem: Problem, mismatch: float) -> Lean | None:
    """The smallest model that comes within chance of `mismatch`, if any smaller one does."""
    chain: list[tuple[Problem, Block]] = []
    current, state, depth = problem, None, 0
    # A model that still has room to spare can wander too, so one failure does not end the search.
    while len(chain) < depth + 2:
        trials = [(b, p, _fit_within(p, problem, mismatch)) for b, p in _smaller_problems(current)]
        if not trials:
            break
        block, smaller, trial = next((each for each in trials if each[2] is not None), trials[0])
        chain.append((current, block))
        current = smaller
        if trial is not None:
            state, depth, smallest = trial, len(chain), smaller
    if state is None:
        return None
    current, chain = smallest, chain[:depth]
    converged = descend(current, state, max_steps=1).converged
    for larger, block in reversed(chain):
        state = _with_idle_column(larger, block, current.layout, state)
        current = larger
    return Lean(state, [block.component.name for _, block in chain], converged)


def _fit_within(smaller: Problem, problem: Problem, mismatch: float) -> State | None:
    """A fit of the smaller model with gains near 1, if it comes within chance of `mismatch`."""
    limit = mismatch + chance_limit(_count(problem.layout) - _count(smaller.layout))
    first = evaluate(smaller, first_start(smaller))
    state = descend(smaller, first, max_steps=_STEPS, rival=limit).state
    is_good = state.mismatch < limit and not gains_are_far(smaller.layout, state.point.shared)
    return state if is_good else None


def _count(layout: Layout) -> int:
    return layout.n_bands * layout.n_local + layout.n_free_shared


def _smaller_problems(problem: Problem) -> Iterator[tuple[Block, Problem]]:
    """Each free component, and the problem without its last column."""
    layout, tried = problem.layout, set()
    for block in reversed(layout.blocks):
        item, free = block.component, layout.free[:, block.columns]
        is_free = item.law is None and any(each.columns == block.columns for each in layout.groups)
        if not is_free or layout.fixed[:, block.columns.stop - 1].any() or free.tobytes() in tried:
            continue
        tried.add(free.tobytes())
        parts = list(layout.model.components)
        if len(parts) == block.dim == 1:
            continue
        if block.dim == 1:
            parts.remove(item)
        else:
            mixing = mixing_pattern(item, layout.n_channels)[:, :-1]
            parts[parts.index(item)] = replace(item, dim=block.dim - 1, mixing=mixing)
        model = replace(layout.model, components=parts)
        smaller = Layout(model, layout.channels, layout.scale, layout.theory.windows, layout.noise)
        yield block, replace(problem, layout=smaller)


def _with_idle_column(problem: Problem, block: Block, smaller: Layout, state: State) -> State:
    """A smaller model's state in `problem`. The block's last column is new, and has no power.

    It is the direction of greatest misfit among those that are at right angles to the others.
    """
    layout, k = problem.layout, block.columns.stop - 1
    rows, rms = layout.free[:, k], typical_rms(problem, guess_noise(problem))
    others = (state.mixing / rms[:, None])[rows]
    rest = np.linalg.svd(others)[0][:, min(others.shape[1], len(others) - 1) :] * rms[rows, None]
    seen = state.whiten[:, :, rows] @ rest
    misfit = np.tensordot(problem.weights, seen.mT @ state.misfit @ seen, 1)
    column = np.zeros(layout.n_channels)
    column[rows] = rest @ np.linalg.eigh(misfit)[1][:, 0]
    shared = nominal_shared(layout)
    shared[layout.entries] = np.insert(state.mixing, k, column, axis=1)[layout.free]
    shared[layout.entries.stop :] = state.point.shared[smaller.entries.stop :]
    powers = np.insert(np.insert(state.powers, k, 0.0, axis=1), k, 0.0, axis=2)
    return evaluate(problem, layout.point(shared, powers, state.noise))
