"""Choose the dimension of a subspace, for the best map and not for the best fit.

Each added dimension lets the weights remove more foreground. It also lets them cancel more of the
wanted component, through chance correlations and through errors of calibration. The cost of a
dimension adds three things: the excess power that its output is measured to hold; twice the chance
error, since by that much the measure flatters it (Stein's unbiased estimate of the risk); and the
error that a likely miscalibration would cause.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Bools, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.separation.residual_correlations import (
    band_stretch,
    gather,
    susceptibility,
    unexplained,
)
from mdmc_sphere.separation.unit_response import UnitResponse
from mdmc_sphere.separation.weights import band_sky
from mdmc_sphere.spectra.matrices import SpectralMatrices

# Costs closer than this are a tie, which goes to the smaller dimension.
_TIE = 2.0
# The search ends when this many dimensions in a row bring nothing, or when one brings nothing to a
# model that fits.
_PATIENCE = 2
_POOR_FIT = 0.01


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One dimension that was tried.

    Attributes
    ----------
    dim
    cost
        The sum over modes of the estimated error of the maps, as a share of their power, less that
        of the best candidate. It is on the scale of a chi-squared.
    excess, chance, miscalibration
        Its parts: before the best is subtracted, it is excess + 2 chance + miscalibration. With no
        component of known law, `excess` is the Bayesian information criterion.
    mismatch, dof, p_value, converged
        Of the fit.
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
    """How `dim="auto"` was settled for `component`, for the maps of `targets`, and why."""

    component: str
    dim: int
    targets: tuple[str, ...]
    candidates: tuple[Candidate, ...]
    reason: str


def choose_dimension(spectra: SpectralMatrices, model: Model, solve: Callable[[Model], Fit]) -> Fit:
    """Fit the component that has `dim="auto"` with growing dimensions, and keep the best fit.

    The aim is the maps of the components of known law. Without one there is no map to judge, and
    the Bayesian information criterion decides.

    Parameters
    ----------
    spectra, model
    solve
        Fits a model of fixed dimensions to `spectra`, or raises InputError if it is too large.

    Returns
    -------
    Fit
        With a `DimensionChoice` as its `dimension_choice`.
    """
    subspace = next(part for part in model.components if part.dim == "auto")
    targets = tuple(part.name for part in model.components if _has_known_law(part))
    fits: list[Fit] = []
    tried: list[Candidate] = []
    for dim in range(1, max(spectra.n_channels, 2)):
        parts = [replace(part, dim=dim) if part is subspace else part for part in model.components]
        try:
            fits.append(solve(replace(model, components=parts)))
        except InputError:
            if not fits:
                raise
            break
        tried.append(_judge(fits[-1], dim, targets))
        best = _best(tried)
        if dim - best.dim >= (1 if best.p_value > _POOR_FIT else _PATIENCE):
            break
    lowest = min(candidate.cost for candidate in tried)
    tried = [replace(candidate, cost=candidate.cost - lowest) for candidate in tried]
    best = _best(tried)
    choice = DimensionChoice(
        component=subspace.name,
        dim=best.dim,
        targets=targets,
        candidates=tuple(tried),
        reason=_reason(best, tried, targets),
    )
    return replace(fits[best.dim - 1], dimension_choice=choice)


def _has_known_law(part: Component) -> bool:
    if part.dim != 1 or (part.law is None and part.mixing is None):
        return False
    has_free_entry = part.mixing is not None and np.isnan(part.mixing).any()
    return not has_free_entry and (part.law is None or not part.law.free)


def _judge(fit: Fit, dim: int, targets: tuple[str, ...]) -> Candidate:
    if targets:
        excess, chance, miscalibration = np.sum(
            [map_errors(fit, target) for target in targets], axis=0
        )
    else:
        excess = fit.mismatch - fit.dof * np.log(fit.spectra.n_modes.mean())
        chance = miscalibration = 0.0
    return Candidate(
        dim=dim,
        cost=float(excess + 2 * chance + miscalibration),
        excess=float(excess),
        chance=float(chance),
        miscalibration=float(miscalibration),
        mismatch=float(fit.mismatch),
        dof=int(fit.dof),
        p_value=float(fit.p_value),
        converged=bool(fit.converged),
    )


def _best(tried: list[Candidate]) -> Candidate:
    lowest = min(candidate.cost for candidate in tried)
    tied = [candidate for candidate in tried if candidate.cost <= lowest + _TIE]
    return min(tied, key=lambda candidate: (not candidate.converged, candidate.dim))


def _reason(best: Candidate, tried: list[Candidate], targets: tuple[str, ...]) -> str:
    if len(tried) == 1:
        return "The channels allow no dimension above 1."
    costs = ", ".join(f"{candidate.cost:.1f} at {candidate.dim}" for candidate in tried)
    if targets:
        aim = f"the least estimated error in the map of {' and '.join(targets)}"
    else:
        aim = "the least Bayesian information criterion (no component has a known law to map)"
    reason = f"Dimension {best.dim} has {aim}"
    if best.cost > 0:
        reason += f", to within {_TIE:g}, and ties go to the smallest that converged"
    reason += f". Costs above the lowest: {costs}."
    closest = min(tried, key=lambda candidate: candidate.mismatch)
    if targets and closest.dim > best.dim and best.p_value < _POOR_FIT:
        reason += f" Dimension {closest.dim} fits the spectra better, but gives no better map."
    return reason


def map_errors(fit: Fit, target: str) -> tuple[float, float, float]:
    """The excess power, chance error and miscalibration of the unbiased map of `target`.

    Errors count as a share of the map's power in their band, so every scale has its say.
    """
    sky, evidence, chance, miscalibration = band_sky(fit), [], 0.0, 0.0
    for team, bands in _teams(fit.spectra.active):
        problem = UnitResponse(band_stretch(fit, sky, team, bands, loose=False), target)
        if problem.is_possible:
            estimate = problem.pool_modelled()
            evidence.append(gather(fit, problem, team, estimate.values))
            chance += float(problem.stretch.n_modes @ (estimate.uncertainty / problem.power))
            miscalibration += susceptibility(fit, problem, team)
    # Each fitted emission law also learns one number from the target: how much of it to take in.
    chance += sum(np.any(error, axis=0).sum() for error in fit.mixing_error.values())
    return unexplained(evidence) if evidence else 0.0, chance, miscalibration


def _teams(active: Bools) -> Iterator[tuple[Bools, Ints]]:
    """Each set of channels, and the bands that have just that set."""
    for team in np.unique(active, axis=0):
        yield team, np.flatnonzero((active == team).all(axis=1))
