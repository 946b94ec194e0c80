"""From a solver's last point to a `Fit`, in the channels' own units."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress, permutations
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.derivatives import frame_at
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.gains import doubtful_gains
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import Descent
from mdmc_sphere.fitting.solvers.warm_start import pivot_channels
from mdmc_sphere.inference.diagnostics import diagnose
from mdmc_sphere.inference.errors import Errors, estimate_errors, staging
from mdmc_sphere.inference.goodness import assess
from mdmc_sphere.inference.likelihoods.objective import Objective
from mdmc_sphere.inference.likelihoods.released import released_errors, with_released_goodness
from mdmc_sphere.model.gauge import Gauge, fix_gauge, reported_jacobian
from mdmc_sphere.model.layout import Block, Layout
from mdmc_sphere.model.moments import MomentLaw
from mdmc_sphere.model.noise.base import as_matrices, autos
from mdmc_sphere.model.priors import Shared
from mdmc_sphere.spectra.matrices import SpectralMatrices


def summarise(
    spectra: SpectralMatrices,
    problem: Problem,
    descent: Descent,
    *,
    solver: str,
    first_stage: Bools | None,
    start: Fit | None,
) -> Fit:
    """Fix the gauge, then work out the errors, the goodness of fit and the warnings."""
    modes = problem.weights[:, None] * problem.active
    earlier = pivot_channels(start) if start else None
    gauge = fix_gauge(problem.layout, descent.state.point, modes, earlier=earlier)
    fit = _in_gauge(spectra, problem, descent, gauge, solver, first_stage)
    # The gains' errors are the same in every gauge, but it takes one to find them.
    doubtful = doubtful_gains(fit.gains, fit.gain_error)
    if any(row is not None and doubtful[row] for row in gauge.references):
        other = fix_gauge(
            problem.layout, descent.state.point, modes, earlier=earlier, avoid=doubtful
        )
        if other.references != gauge.references:
            return _in_gauge(spectra, problem, descent, other, solver, first_stage)
    return fit


def _in_gauge(
    spectra: SpectralMatrices,
    problem: Problem,
    descent: Descent,
    gauge: Gauge,
    solver: str,
    first_stage: Bools | None,
) -> Fit:
    layout, active = problem.layout, problem.active
    state = evaluate(problem, gauge.point)
    if not np.isfinite(state.mismatch):
        raise InputError(
            "The fitted laws are so nearly dependent that the model cannot be evaluated. "
            "Lower dim, remove a free component or choose another `reference`."
        )
    # A change of gauge leaves the mismatch alone, unless rounding has spoilt the point.
    intact = state.mismatch < descent.state.mismatch + 1 + 10 * problem.rounding
    frame = frame_at(problem, state)
    jacobian, reported = reported_jacobian(layout, gauge)
    errors = estimate_errors(frame, spectra, jacobian, staging(frame, reported, first_stage))
    objective = Objective(spectra, problem)
    if objective.released is not None:
        errors = released_errors(objective, state.point, jacobian, errors)
    covariance = errors.shared * np.outer(*[~errors.shared_unknown] * 2)
    np.fill_diagonal(covariance, np.where(errors.shared_unknown, np.inf, np.diagonal(covariance)))
    whole = np.zeros((layout.n_shared, layout.n_shared))
    whole[np.ix_(reported, reported)] = covariance
    shared_error = np.sqrt(np.abs(np.diagonal(whole)))
    gain_error = np.zeros(layout.n_channels)
    gain_error[layout.gain_rows] = shared_error[layout.gains]
    units = (layout.scale * active)[:, :, None] * (layout.scale * active)[:, None, :]
    fit = Fit(
        spectra=spectra,
        matrices=layout.matrices(state.point) * units,
        mismatch=float(state.bands.sum()),
        converged=descent.converged and intact,
        solver=solver,
        history=np.array(descent.history),
        warnings=(),
        gains=layout.all_gains(state.point.shared),
        gain_error=gain_error,
        parameters=tuple(map(_label, compress(layout.parameters, reported))),
        parameter_value=_by_name(layout, state.point.shared * layout.units),
        parameter_error=_by_name(layout, shared_error),
        covariance=covariance,
        **_laws(layout, gauge, state, shared_error, whole),
        **_spectra(layout, state, errors, whole),
        **_noise(problem, state, errors, shared_error, whole),
        **vars(assess(frame, errors, spectra.correlation)),
    )
    if objective.released is not None:
        fit = with_released_goodness(fit, objective, state.point)
    return replace(fit, warnings=descent.warnings + diagnose(fit, frame, errors))


def _laws(
    layout: Layout, gauge: Gauge, state: State, error: Floats, covariance: Floats
) -> dict[str, Any]:
    shared, scale = state.point.shared, layout.scale[:, None]
    gains = layout.all_gains(shared)[:, None]
    mixing = np.where(layout.free, state.mixing / gains, layout.laws(shared)) * scale
    mixing[gauge.pivots] = np.round(mixing[gauge.pivots]) + 0.0
    mixing_error = np.zeros(mixing.shape)
    mixing_error[layout.free] = error[layout.entries]
    fields: dict[str, Any] = {
        key: {} for key in ("mixing", "mixing_error", "indices", "index_error", "reference", "unit")
    }
    fields["mixing_slopes"] = {}
    for block, reference in zip(layout.blocks, gauge.references, strict=True):
        item, law, k = block.component, block.component.law, block.columns.start
        values = shared[block.indices]
        if law is not None and not isinstance(law, MomentLaw):
            fitted = dict(zip(law.free, values.tolist(), strict=True))
            spread = dict(zip(law.free, error[block.indices].tolist(), strict=True))
            fields["indices"][item.name] = law.indices | fitted
            fields["index_error"][item.name] = dict.fromkeys(law.indices, 0.0) | spread
            for index, slope in _index_slopes(law, law.indices | fitted).items():
                fields["mixing_slopes"][f"{item.name}.{index}"] = slope * (mixing[:, k] != 0)
        if law is not None:
            slopes = law.jacobian(values) * layout.fixed[:, k, None] * scale
            mixing_error[:, k] += _tied(slopes, covariance[block.indices, block.indices])[0]
        columns = k if block.dim == 1 else block.columns
        fields["mixing"][item.name] = mixing[:, columns].copy()
        fields["mixing_error"][item.name] = mixing_error[:, columns].copy()
        fields["reference"][item.name] = reference
        fields["unit"][item.name] = item.unit or (None if law is None else law.unit)
    return fields


def _index_slopes(law: Any, indices: dict[str, float]) -> dict[str, Floats]:
    """The derivatives of a law by every index that can be set free, at these values."""
    with suppress(TypeError):
        law = replace(law, free=tuple(indices))
    if not law.free:
        return {}
    return dict(zip(law.free, law.jacobian([indices[key] for key in law.free]).T, strict=True))


def _spectra(layout: Layout, state: State, errors: Errors, covariance: Floats) -> dict[str, Any]:
    shared, theory = state.point.shared, layout.theory
    slopes = theory.slopes(shared)

    def between(one: Block, other: Block) -> tuple[Floats, Floats, Floats]:
        """The powers between two components' columns, their errors and their coupling."""
        powers = state.powers[:, one.columns, other.columns].copy()
        if one.dim == other.dim == 1:
            powers = powers[:, 0, 0]
        if (terms := layout.cross_block(one, other)) is not None:
            first, terms = terms.min(), terms.reshape(powers.shape[1:])
            spread, coupling = errors.of_terms(slice(first, terms.max() + 1))
            return powers, spread[:, terms - first], coupling[:, :, terms - first]
        entry = one.columns.start, other.columns.start
        own = [n for n, term in enumerate(theory.terms) if term[:2] == entry]
        if not own:
            return powers, np.zeros(powers.shape), np.zeros((2, *powers.shape, 1))
        places = [theory.terms[n][2] for n in own]
        return powers, *_tied(slopes[:, own], covariance[np.ix_(places, places)])

    keys = ("spectrum", "spectrum_error", "spectrum_coupling", "amplitude", "amplitude_error")
    fields: dict[str, Any] = {key: {} for key in (*keys, "cross_spectrum", "cross_spectrum_error")}
    for block in layout.blocks:
        name = block.component.name
        for key, values in zip(keys, between(block, block), strict=False):
            fields[key][name] = values
        if (place := block.amplitude) is not None:
            fields["amplitude"][name] = float(shared[place])
            fields["amplitude_error"][name] = float(np.sqrt(np.abs(covariance[place, place])))
    for one, other in permutations(layout.blocks, 2):
        pair, entry = (
            (one.component.name, other.component.name),
            (one.columns.start, other.columns.start),
        )
        is_free = entry[0] < entry[1] and layout.cross_block(one, other) is not None
        if is_free or entry in theory.correlations:
            fields["cross_spectrum"][pair], fields["cross_spectrum_error"][pair], _ = between(
                one, other
            )
    return fields


def _noise(
    problem: Problem, state: State, errors: Errors, error: Floats, covariance: Floats
) -> dict[str, Any]:
    layout, active, terms = problem.layout, problem.active, problem.layout.noise
    units = layout.scale * active
    matrices = state.noise * units[:, :, None] * units[:, None, :]
    levels = state.point.shared[layout.levels].reshape(-1, layout.n_channels) * layout.scale**2
    if terms.free:
        own = [terms.free.index((d, d)) for d in range(layout.n_channels)]
        spread, coupling = errors.of_terms(layout.noise_terms)
        spread = np.where(active, spread[:, own], 0.0) * units**2
        coupling = coupling[:, :, own] * units[:, :, None] ** 2
    else:
        at = np.arange(layout.n_shared)[layout.levels].reshape(levels.shape).T
        shapes = np.reshape(list(terms.shapes.values()), (-1, *active.shape)) * active
        blocks = covariance[at[:, :, None], at[:, None, :]]
        spread, coupling = _tied(np.moveaxis(shapes, 0, 2), blocks)
    level = dict(zip(terms.shapes, levels, strict=True))
    level_error = dict(zip(terms.shapes, error[layout.levels].reshape(levels.shape), strict=True))
    cross = matrices - as_matrices(autos(matrices))
    return {
        "noise_model": layout.model.noise_model,
        "noise": autos(matrices).copy(),
        "cross_noise": cross if cross.any() else None,
        "noise_error": spread,
        "noise_coupling": coupling,
        "white_level": level.get("white_level"),
        "white_level_error": level_error.get("white_level"),
    }


def _tied(slopes: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The errors and coupling of powers that follow n shared parameters with slopes (..., n)."""
    is_known = np.isfinite(covariance)
    unknown = ((slopes != 0) & ~is_known.all(axis=-1)).any(axis=-1)
    slopes = slopes * ~unknown[..., None]
    half = (slopes[..., None] * np.where(is_known, covariance, 0.0)).sum(axis=-2) / 2
    spread = np.sqrt(np.abs((2 * half * slopes).sum(axis=-1)))
    return np.where(unknown, np.inf, spread), np.stack([half, slopes])


def _by_name(layout: Layout, values: Floats) -> dict[str, float]:
    """Every shared parameter but the entries of free laws."""
    return dict(list(zip(layout.names, values.tolist(), strict=True))[layout.entries.stop :])


def _label(parameter: Shared) -> str:
    """Such as "beta[dust]" or "mixing[dust][217]"."""
    key, bracket, place = parameter.key.partition("[")
    return f"{key}[{parameter.owner}]{bracket}{place}"
