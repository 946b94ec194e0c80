"""A problem with neighbouring bands merged, on which the laws are searched for at less cost.

R(q) is linear in the powers, so a mean over bands obeys the same model with the same laws. It has
far fewer powers with which to fit chance, and so fewer local optima too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import refit_bands
from mdmc_sphere.fitting.solvers.starts import complete, guess_noise
from mdmc_sphere.model.layout import Layout, Point
from mdmc_sphere.model.noise.base import autos

WIDE_BANDS = 16


@dataclass(frozen=True)
class Merged:
    """The `narrow` problem in `wide` bands."""

    narrow: Problem
    wide: Problem
    group: Ints  # (Q,) the wide band that holds each narrow one

    def unmerge(self, state: State) -> Point:
        """A start in the narrow bands, with the shared parameters of a state in the wide ones."""
        problem, layout, shared = self.narrow, self.narrow.layout, state.point.shared
        noise = guess_noise(problem)
        rms = np.sqrt(noise / guess_noise(self.wide)[self.group])
        matrices = state.noise[self.group] * rms[:, :, None] * rms[:, None, :]
        found = evaluate(problem, layout.point(shared, state.powers[self.group], matrices))
        if not np.isfinite(found.mismatch):  # as negative powers can make it
            return complete(problem, shared, state.mixing, noise)
        return refit_bands(problem, found).point


def merge_bands(problem: Problem) -> Merged:
    """About `WIDE_BANDS` bands, narrowest at first, where the powers fall fastest."""
    layout, terms, windows = problem.layout, problem.layout.noise, problem.layout.theory.windows
    present = np.hstack([problem.active, terms.is_measured(problem.active)])
    is_first = np.r_[True, (present[1:] != present[:-1]).any(axis=1)]
    is_first[layout.n_bands * np.arange(WIDE_BANDS) ** 2 // WIDE_BANDS**2] = True
    firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    # Each band counts by its modes, however bright it is.
    shares = problem.weights / np.exp(2 * np.log(autos(problem.root)).mean(axis=1))
    shares /= np.add.reduceat(shares, firsts)[group]

    def mean(values: Floats) -> Floats:
        return np.add.reduceat((values.T * shares).T, firsts)

    def means(owner: object, *names: str) -> dict[str, Any]:
        values = {name: getattr(owner, name) for name in names}
        return {name: mean(each) for name, each in values.items() if isinstance(each, np.ndarray)}

    observed = mean(problem.observed)
    components = [replace(item, **means(item, "spectrum")) for item in layout.model.components]
    terms = replace(
        terms,
        shapes={name: mean(shape) for name, shape in terms.shapes.items()},
        modes=None if terms.modes is None else np.add.reduceat(terms.modes, firsts),
        ceiling=1 / autos(np.linalg.inv(observed)),
        **means(terms, "known", "measured", "leakage"),
    )
    windows = replace(windows, **means(windows, "mean", "departures"))
    model = replace(layout.model, components=components)
    wide = replace(
        problem,
        layout=Layout(model, layout.channels, layout.scale, windows, terms),
        weights=np.add.reduceat(problem.weights, firsts),
        active=problem.active[firsts],
        observed=observed,
        root=np.linalg.cholesky(observed),
        **means(problem, "offset"),
    )
    return Merged(problem, wide, group)
