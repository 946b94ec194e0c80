"""Keeping the components of known law in their place while gains are fitted.

Free gains can turn a known law into any other. If the free components have room to spare, they can
then take over its emission and leave it to fit the noise, which lowers the mismatch a little. So a
solver's optimum is set against points at which that has not happened, and loses to one that fits
as well to within chance.
"""

from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.detection import chance_limit
from mdmc_sphere.fitting.gains import gains_are_far
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import Descent, descend
from mdmc_sphere.fitting.solvers.spare import leanest
from mdmc_sphere.fitting.solvers.starts import first_start
from mdmc_sphere.model.layout import Layout, Point

_STEPS = 100
_NEAR = 0.05  # gains this close to 1 need no rival
_DISPLACED = 0.3  # the part of the known components that must differ between two rivals
_HELD = Notice(
    "The data hardly tell the gains from an exchange of power between components, so the gains "
    "were left at their starting values. Remove `calibrate`, lower dim or fix more laws.",
    "gains_held",
)


def anchor(problem: Problem, found: Descent, start: Point | None) -> Descent:
    """`found`, or a point as good to within chance whose known components are in their place."""
    layout = problem.layout
    if not (layout.gain_rows.size and layout.entry_rows.size and np.isfinite(found.state.mismatch)):
        return found
    if start is None and (lean := _without_spare_room(problem, found.state.mismatch)):
        change = _known_part(layout, found.state, lean.state) - _known_part(layout, lean.state)
        chi_squared = problem.weights @ (change**2).sum(axis=(1, 2)) / 2
        return lean if chi_squared > layout.n_bands + layout.gain_rows.size else found
    home = evaluate(problem, start or first_start(problem))
    if _distance(layout, found.state, home) < _NEAR:
        return found
    limit, best = found.state.mismatch + chance_limit(layout.gain_rows.size), found
    gains = np.zeros(layout.n_shared, dtype=bool)
    gains[layout.gains] = True
    for frozen in (None, gains):
        rival = descend(problem, home, max_steps=_STEPS, frozen=frozen, rival=limit)
        if (
            rival.converged
            and rival.state.mismatch < limit
            and _distance(layout, rival.state, home) < min(_distance(layout, best.state, home), 1)
            and _is_displaced(problem, best.state, rival.state)
        ):
            best = rival if frozen is None else replace(rival, warnings=(_HELD,))
    return best


def _distance(layout: Layout, state: State, home: State) -> float:
    """The largest relative change of a gain."""
    return float(
        np.abs(state.point.shared[layout.gains] / home.point.shared[layout.gains] - 1).max()
    )


def _known_part(layout: Layout, state: State, measure: State | None = None) -> Floats:
    """(Q, D, D): what the columns with known entries add to R, whitened as in `measure`."""
    columns = (measure or state).whiten @ (state.mixing * layout.fixed.any(axis=0))
    return columns @ state.powers @ columns.mT


def _is_displaced(problem: Problem, state: State, home: State) -> bool:
    """Whether the known components differ from those of `home`, in its favour."""
    known = _known_part(problem.layout, home)
    change = _known_part(problem.layout, state, home) - known
    moved, whole, own = (
        problem.weights @ (part**2).sum(axis=(1, 2))
        for part in (change, known, _known_part(problem.layout, state))
    )
    # Where `home` has the fainter ones it may be the one astray, unless the other's gains are far.
    is_safe = 2 * whole > own or gains_are_far(problem.layout, state.point.shared)
    return bool(moved > _DISPLACED**2 * whole and is_safe)


def _without_spare_room(problem: Problem, mismatch: float) -> Descent | None:
    """The mixing and gains of the smallest model that fits as well, with the powers refitted."""
    if (lean := leanest(problem, mismatch)) is None:
        return None
    frozen = np.arange(problem.layout.n_shared) < problem.layout.n_mixing
    descent = descend(problem, lean.state, max_steps=_STEPS, frozen=frozen)
    names = " and ".join(map(repr, dict.fromkeys(lean.spare)))
    warning = (
        f"The data need less than the model gives to {names}, and with free gains the spare room "
        "can take over a component of known law. The gains and laws are therefore those of the "
        "smaller model. Lower dim, or remove a free component."
    )
    return replace(
        descent,
        converged=lean.converged and descent.converged,
        warnings=(Notice(warning, "spare_dimension"),),
    )
