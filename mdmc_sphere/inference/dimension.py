"""Choose the dimension of a subspace: the smallest whose model fits the spectra.

Maps need no such choice, since their weights find in each band how many emissions the data show.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import MARGINAL
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.separation.checks import absorbed_signal
from mdmc_sphere.separation.sky import Target
from mdmc_sphere.separation.teams import Teams
from mdmc_sphere.spectra.matrices import SpectralMatrices

_FITS = 0.05  # the p-value at which no further dimension is tried
_WITHIN_REACH = 1.5  # restarts might mend a mismatch up to this many times the expected one
_LUCK = 3.0  # standard deviations by which a mismatch may fall below the expected one


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One dimension that was tried.

    Attributes
    ----------
    dim
    cost
        On the scale of a chi-squared, less that of the best candidate.
    excess, chance, miscalibration
        Its parts: before the best is subtracted, it is excess + 2 chance + miscalibration. They
        are the mismatch, the number of fitted parameters, and the chi-squared of the power that
        the subspace took from components of known law, as errors of gain let it.
    mismatch, dof, p_value, converged
        Of the fit. For a dimension that cannot win, the fit is only a rough one, and if it is far
        from matching the data, its `miscalibration` is left at 0.
    """

    dim: int
    cost: float
    excess: float
    chance: float
    miscalibration: float
    mismatch: float
    dof: int
    p_value: float
    converged: bool


@dataclass(frozen=True, kw_only=True)
class DimensionChoice:
    """How `dim="auto"` was settled for `component`, beside the known laws `targets`, and why."""

    component: str
    dim: int
    targets: tuple[str, ...]
    candidates: tuple[Candidate, ...]
    reason: str


def choose_dimension(
    spectra: SpectralMatrices,
    model: Model,
    solve: Callable[[Model], Fit],
    sketch: Callable[[Model], Fit] | None = None,
) -> Fit:
    """Fit the component that has `dim="auto"` with growing dimensions, until the model fits.

    Of those tried, the one of least cost is kept. That is Akaike's criterion, with a penalty on a
    subspace that takes the power of a known component. The search also ends at a dimension
    whose parameters alone would cost more than it can gain.

    Parameters
    ----------
    spectra, model
    solve
        Fits a model of fixed dimensions to `spectra`, or raises InputError if it is too large.
    sketch
        The same, quickly and with no restarts. It is enough to reject a hopeless dimension.

    Returns
    -------
    Fit
        With a `DimensionChoice` as its `dimension_choice`.
    """
    subspace = next(part for part in model.components if part.dim == "auto")
    targets = tuple(part.name for part in model.components if _has_known_law(part))

    def of_dim(dim: int) -> Model:
        parts = [replace(part, dim=dim) if part is subspace else part for part in model.components]
        return replace(model, components=parts)

    solved: dict[int, Fit] = {}
    tried: list[Candidate] = []
    for dim in range(1, max(spectra.n_channels, 2)):
        try:
            fit = (sketch or solve)(of_dim(dim))
        except InputError:
            if not tried:
                raise
            break
        if tried and _least_cost(fit) > min(each.cost for each in tried):
            tried.append(_judge(fit, dim, targets))
            break
        if sketch is None or fit.mismatch < _WITHIN_REACH * fit.expected_mismatch:
            fit = solved[dim] = fit if sketch is None else solve(of_dim(dim))
        # A hopeless dimension loses without its penalty, or else is solved and judged below.
        tried.append(_judge(fit, dim, targets if dim in solved else ()))
        if fit.p_value > _FITS:
            break
    while True:
        best = min(tried, key=lambda candidate: candidate.cost)
        dim = best.dim
        if dim in solved and any(note.code == "undetected" for note in solved[dim].warnings):
            dim -= 1  # a dimension too many shows that the sketch before it got stuck
        if dim in solved or not dim:
            break
        solved[dim] = solve(of_dim(dim))
        tried[dim - 1] = _judge(solved[dim], dim, targets)
    choice = DimensionChoice(
        component=subspace.name,
        dim=best.dim,
        targets=targets,
        candidates=tuple(replace(each, cost=each.cost - best.cost) for each in tried),
        reason=_reason(best, tried),
    )
    return replace(solved[best.dim], dimension_choice=choice)


def _has_known_law(part: Component) -> bool:
    if part.dim != 1 or (part.law is None and part.mixing is None):
        return False
    has_free_entry = part.mixing is not None and np.isnan(part.mixing).any()
    return not has_free_entry and (part.law is None or not part.law.free)


def _count_parameters(fit: Fit) -> float:
    present = fit.spectra.active.sum(axis=1)
    return float(present @ (present + 1) / 2 - fit.dof)


def _least_cost(fit: Fit) -> float:
    """What this dimension, or any larger, would cost if restarts made it fit luckily well."""
    mismatch = min(fit.mismatch, fit.expected_mismatch)
    return float(mismatch - _LUCK * np.sqrt(2 * max(mismatch, 0)) + 2 * _count_parameters(fit))


def _judge(fit: Fit, dim: int, targets: tuple[str, ...]) -> Candidate:
    parameters, teams = _count_parameters(fit), Teams(fit)
    absorbed = sum(absorbed_signal(teams, Target(name)) for name in targets)
    return Candidate(
        dim=dim,
        cost=float(fit.mismatch + 2 * parameters + absorbed),
        excess=float(fit.mismatch),
        chance=parameters,
        miscalibration=float(absorbed),
        mismatch=float(fit.mismatch),
        dof=int(fit.dof),
        p_value=float(fit.p_value),
        converged=bool(fit.converged),
    )


def _reason(best: Candidate, tried: list[Candidate]) -> str:
    if best is tried[-1] and best.p_value > MARGINAL:
        return f"Dimension {best.dim} is the smallest that fits the spectra well."
    reason = f"Dimension {best.dim} has the least cost of the {len(tried)} that were tried."
    if tried[-1].miscalibration > best.miscalibration and best is not tried[-1]:
        reason += (
            " A larger one takes power from a component of known law, which points to errors of "
            "gain or beam: set `calibrate`."
        )
    elif max(each.p_value for each in tried) < MARGINAL:
        reason += " None of them fits well: mask more of the brightest sky."
    return reason
