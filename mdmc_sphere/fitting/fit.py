"""The outcome of a fit, as plain data and as it is printed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.printing import (
    MARGINAL,
    POOR,
    Listing,
    counted,
    escaped,
    first_entry,
    p_value_text,
    with_error,
)
from mdmc_sphere.model.noise.base import as_matrices
from mdmc_sphere.spectra.matrices import SpectralMatrices

_DETECTED = 3  # standard deviations


@dataclass(frozen=True)
class Rung:
    """r under one foreground model. `shift` is its move from the first rung, over chance."""

    model: str
    r: float
    error: float
    p_value: float
    shift: float


_EXACT = 0.05  # of the expected mismatch


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Fitted parameters, their errors and the quality of the fit, for Q bands and D channels.

    Errors are one standard deviation, marginalised over every other parameter. The error of a
    fixed quantity is 0, and that of a quantity which the data do not determine is infinite.
    Dictionaries are keyed by component name, in the model's order.

    Attributes
    ----------
    spectra
        The data that were fitted.
    matrices : (Q, D, D)
        The model's R(q), gains included and leakage left out; 0 where a channel is absent.
    mismatch, dof
        The sum of n_q D(R_hat, R), and the number of data less that of determined parameters.
        Priors have no part in either.
    expected_mismatch, p_value
        The mean mismatch of a true model (`dof`, raised for bands of few modes and for powers
        held at zero), and the chance that a true model does worse than `mismatch`.
    converged, solver, history
        Whether an optimum was reached, by which solver, and the mismatch after each step.
    warnings
        What limits the result, each with a mend.
    mixing, mixing_error : dict of (D,) or (D, dim)
        Emission laws, without the gains.
    mixing_slopes : dict of (D,)
        Their derivatives by each index, under names such as "dust.beta".
    spectrum, spectrum_error : dict of (Q,) or (Q, dim, dim)
        Band powers.
    spectrum_covariance : dict of (Q, Q) or (Q, Q, dim, dim)
        The band-to-band covariance of each entry of `spectrum`, built on each access.
    cross_spectrum, cross_spectrum_error : dict of (Q,) or (Q, dim, dim')
        The band powers between correlated components, by the pair of their names.
    parameter_value, parameter_error
        By name: "cmb.r", "dust.beta", "synchrotron.dust.correlation", "93.gain" and so on.
    indices, index_error
        By component with a law, then by index.
    amplitude, amplitude_error
        The factor on a known spectrum, for the components that fit one.
    reference, unit
        The channel at which a component's mixing is 1, and its unit; None if there is none.
    noise_model
        Its name, such as "free", "white", "known" or "measured".
    noise, noise_error : (Q, D)
        Noise powers, free of beams.
    cross_noise, noise_matrices : (Q, D, D)
        The noise's cross-spectra, or None if it has none, and the same with `noise` between them.
    noise_covariance : (Q, Q, D)
        The powers' band-to-band covariance, built on each access.
    spectrum_coupling, noise_coupling : (2, Q, ..., rank)
        The compact form from which those two are built; it grows only linearly with Q.
    white_level, white_level_error : (D,) or None
        The C_l of white noise in each map.
    gains, gain_error : (D,)
        data = gain x sky + noise. Ones if they were not fitted.
    parameters, covariance
        The names and the covariance of the parameters that all bands share: mixing entries,
        gains, indices, those of spectra, and noise levels.
    band_mismatch, band_dof, band_p_value : (Q,)
        The goodness of fit in each band. A p-value is nan where nothing is left to test.
    pair_mismatch, pair_dof, pair_p_value : (D, D)
        The chi-squared, over bands, of power that a pair of channels shares and the model lacks.
    held_mixing
        For a component with dimensions to spare, the `mixing` that fixed their laws.
    ladder
        r under other foreground models, from a run or from `with_ladder`.
    dimension_choice
        How `dim="auto"` was settled, or None.
    """

    spectra: SpectralMatrices
    matrices: Floats
    mismatch: float
    dof: int
    expected_mismatch: float
    p_value: float
    converged: bool
    solver: str
    history: Floats
    warnings: tuple[Notice, ...]
    mixing: dict[str, Floats]
    mixing_error: dict[str, Floats]
    spectrum: dict[str, Floats]
    spectrum_error: dict[str, Floats]
    spectrum_coupling: dict[str, Floats]
    indices: dict[str, dict[str, float]]
    index_error: dict[str, dict[str, float]]
    amplitude: dict[str, float]
    amplitude_error: dict[str, float]
    reference: dict[str, int | None]
    unit: dict[str, str | None]
    noise_model: str
    noise: Floats
    noise_error: Floats
    noise_coupling: Floats
    white_level: Floats | None
    white_level_error: Floats | None
    gains: Floats
    gain_error: Floats
    parameters: tuple[str, ...]
    covariance: Floats
    band_mismatch: Floats
    band_dof: Floats
    band_p_value: Floats
    pair_mismatch: Floats
    pair_dof: Floats
    pair_p_value: Floats
    dimension_choice: Any = None
    cross_noise: Floats | None = None
    cross_spectrum: dict[tuple[str, str], Floats] = field(default_factory=dict)
    cross_spectrum_error: dict[tuple[str, str], Floats] = field(default_factory=dict)
    parameter_value: dict[str, float] = field(default_factory=dict)
    parameter_error: dict[str, float] = field(default_factory=dict)
    held_mixing: dict[str, Floats] = field(default_factory=dict)
    mixing_slopes: dict[str, Floats] = field(default_factory=dict)
    ladder: tuple[Rung, ...] = ()

    @property
    def noise_matrices(self) -> Floats:
        return as_matrices(self.noise) + (0.0 if self.cross_noise is None else self.cross_noise)

    @property
    def spectrum_covariance(self) -> dict[str, Floats]:
        return {
            name: _between_bands(error, self.spectrum_coupling[name], self.spectra.correlation)
            for name, error in self.spectrum_error.items()
        }

    @property
    def noise_covariance(self) -> Floats:
        return _between_bands(self.noise_error, self.noise_coupling, self.spectra.correlation)

    def __repr__(self) -> str:
        return (
            f"Fit(components={list(self.mixing)}, mismatch={self.mismatch:.2f}, dof={self.dof}, "
            f"p_value={self.p_value:.3g}, converged={self.converged})"
        )

    def __str__(self) -> str:
        notes = "".join(f"\n\nwarning: {text}" for text in self.warnings)
        return as_text(describe_data({"": self}), {"": self}) + notes

    def _repr_html_(self) -> str:
        return as_html(describe_data({"": self}), {"": self}, self.warnings)


def _between_bands(error: Floats, coupling: Floats, correlation: Floats | None) -> Floats:
    """(Q, Q, ...): H F' + F H' from the shared parameters, plus what a mask correlates."""
    left, right = np.moveaxis(coupling, 1, -2)
    variance, bands = np.moveaxis(error, 0, -1) ** 2, np.arange(len(error))
    total = left @ right.mT
    total = total + total.mT
    if correlation is not None:
        own = np.where(np.isfinite(variance), variance - total[..., bands, bands], 0.0)
        own = np.sqrt(np.maximum(own, 0.0))
        total += correlation * own[..., :, None] * own[..., None, :]
    total[..., bands, bands] = variance
    return np.moveaxis(total, (-2, -1), (0, 1))


def quality(fit: Fit) -> str:
    """One of "good", "marginal", "poor", "too good", "untestable" and "not converged"."""
    if not fit.converged:
        return "not converged"
    if math.isnan(fit.p_value):
        return "untestable"
    # Matrices that were computed from a model, as for a forecast, match it exactly.
    if fit.p_value > 1 - MARGINAL and fit.mismatch > _EXACT * fit.expected_mismatch:
        return "too good"
    return "poor" if fit.p_value < POOR else "marginal" if fit.p_value < MARGINAL else "good"


def verdict_listing(fits: Mapping[str, Fit]) -> Listing:
    """One row for each field's fit. The expected mismatch is shown if `dof` would mislead."""
    is_far = any(
        abs(fit.expected_mismatch - fit.dof) > math.sqrt(2 * max(fit.dof, 1))
        for fit in fits.values()
    )
    rows = [
        (
            field,
            "yes" if fit.converged else "NO",
            f"{fit.mismatch:.1f}",
            f"{fit.expected_mismatch:.1f}" if is_far else "",
            str(fit.dof),
            p_value_text(fit.p_value),
            quality(fit) if fit.converged else "",
            fit.noise_model,
            "fitted" if fit.gain_error.any() else "",
        )
        for field, fit in fits.items()
    ]
    head = ("field", "converged", "mismatch", "expected", "dof", "p-value", "fit", "noise", "gains")
    return Listing(head, rows, numeric=head[2:6])


def component_listing(fits: Mapping[str, Fit]) -> Listing:
    """One row for each component of each field."""
    rows = [
        (
            field if len(fits) > 1 else "",
            name,
            _law(fit, name),
            fit.unit[name] or "",
            "" if (row := fit.reference[name]) is None else fit.spectra.channels[row],
            _spectrum(fit, name, shows_r=field == "B" or not _fits_r(fits.get("B"), name)),
        )
        for field, fit in fits.items()
        for name in fit.mixing
    ]
    return Listing(("field", "component", "law", "unit", "at channel", "spectrum"), rows)


def ladder_listing(fits: Mapping[str, Fit]) -> Listing:
    """r under each foreground model; empty if there is no ladder."""
    rows = [
        (
            rung.model,
            with_error(rung.r, rung.error),
            f"{rung.shift:+.1f}" * (n > 0),
            p_value_text(rung.p_value),
        )
        for fit in fits.values()
        for n, rung in enumerate(fit.ladder)
    ]
    head = ("foreground model", "r", "move / chance", "p-value")
    return Listing(head, rows, numeric=head[1:])


def _listings(fits: Mapping[str, Fit]) -> list[Listing]:
    every = verdict_listing(fits), component_listing(fits), ladder_listing(fits)
    return [listing for listing in every if listing.rows]


def as_text(heading: str, fits: Mapping[str, Fit]) -> str:
    """The verdict and the components, aligned for a terminal."""
    return "\n\n".join([heading, *map(str, _listings(fits))])


def as_html(heading: str, fits: Mapping[str, Fit], warnings: Sequence[str]) -> str:
    """The same for a notebook, with the warnings."""
    tables = "".join(listing.__html__() for listing in _listings(fits))
    notes = "".join(f"<p><b>Warning:</b> {escaped(text)}</p>" for text in warnings)
    # The classes keep a notebook from reading the dollar signs of a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escaped(heading)}</p>{tables}{notes}</div>'
    )


def describe_data(fits: Mapping[str, Fit]) -> str:
    """Such as "5 channels, 30 bands, l = 2-300", of the field with the most channels."""
    spectra = max((fit.spectra for fit in fits.values()), key=lambda each: each.n_channels)
    text = f"{counted(spectra.n_channels, 'channel')}, {counted(spectra.n_bands, 'band')}"
    edges = spectra.edges
    return text if edges is None else f"{text}, l = {edges[0]}-{edges[-1] - 1}"


def moment_parent(fit: Fit, name: str) -> str | None:
    """The component whose `moments` added this one, if any did."""
    parent = name.removesuffix("_moment")
    return parent if parent != name and parent in fit.indices else None


def _law(fit: Fit, name: str) -> str:
    if (mixing := fit.mixing[name]).ndim == 2:
        text = f"subspace, dim {mixing.shape[1]}"
    elif parent := moment_parent(fit, name):
        text = f"derivative of {parent}'s"
    elif indices := fit.indices.get(name):
        errors = fit.index_error[name]
        text = ", ".join(f"{key} {with_error(indices[key], errors[key])}" for key in indices)
    else:
        text = "fitted" if fit.mixing_error[name].any() else "known"
    choice = fit.dimension_choice
    if choice is not None and choice.component == name:
        return f"subspace, dim {choice.dim} (auto)"
    return text


def _fits_r(fit: Fit | None, name: str) -> bool:
    return fit is not None and f"{name}.r" in fit.parameter_value


def _spectrum(fit: Fit, name: str, *, shows_r: bool) -> str:
    shape = _shape(fit, name)
    if "r" in shape and not shows_r:  # beside B's, the r of T or E is only a nuisance parameter
        shape["r"] = "see B for r"
    if shape:
        return ", ".join(shape.values())
    power, error = first_entry(fit.spectrum[name]), first_entry(fit.spectrum_error[name])
    if not fit.spectrum_error[name].any():
        return "known"
    return f"> {_DETECTED} sigma in {np.sum(power > _DETECTED * error)}/{len(power)} bands"


def _shape(fit: Fit, name: str) -> dict[str, str]:
    """The parameters of a component's spectrum, such as {"slope": "slope -0.42 +/- 0.05"}."""
    values, errors, parts = dict(fit.parameter_value), dict(fit.parameter_error), {}
    if name in fit.amplitude:  # which is all that a fit of format 1 has
        key = f"{name}.amplitude"
        values[key], errors[key] = fit.amplitude[name], fit.amplitude_error[name]
    for key, value in values.items():
        own = key.removeprefix(f"{name}.")
        is_channels = name in fit.spectra.channels and own in ("gain", "white_level")
        if own != key and own not in fit.indices.get(name, ()) and not is_channels:
            other, _, last = own.rpartition(".")
            parts[own] = f"{last}{f' with {other}' * bool(other)} {with_error(value, errors[key])}"
    return parts
