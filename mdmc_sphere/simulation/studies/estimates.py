"""Each parameter of a fit, beside its predicted error and its true value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.inference.settling import settled
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.simulation.matching import match_components, pivot_channels, to_coordinates
from mdmc_sphere.spectra.matrices import SpectralMatrices

Key = tuple[str, str]
"""A quantity ("spectrum", "mixing", "noise", "beta", ...) and its component, or ""."""


@dataclass(frozen=True, kw_only=True, eq=False)
class BandTruth:
    """The true parameters of one field, for Q bands, D channels and K emissions.

    Attributes
    ----------
    mixing : dict of (D,) or (D, dim)
    spectra : (Q, K, K)
        The auto- and cross-spectra of the columns of `mixing`, in order.
    noise : (Q, D)
    white_level : (D,)
        nan where the noise is not white.
    gains : (D,)
    indices : dict by component, then by index
    parameters : dict
        Those of spectrum shapes, by name, where they are known.
    only_at : dict
        For a component whose law varies over the sky, the one channel where `spectra` is exact.
    pivots : dict
        For a subspace, the channels whose emission its coordinates are to be in every draw.
    """

    mixing: dict[str, Floats]
    spectra: Floats
    noise: Floats
    white_level: Floats
    gains: Floats
    indices: dict[str, dict[str, float]] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    only_at: dict[str, int | None] = field(default_factory=dict)
    pivots: dict[str, list[int]] = field(default_factory=dict)

    def columns(self, names: tuple[str, ...]) -> Ints:
        """Where these components are along the axes of `spectra`."""
        owners = [name for name, law in self.mixing.items() for _ in range(law.size // len(law))]
        return np.array([k for name in names for k, owner in enumerate(owners) if owner == name])

    def clearest_channel(self, name: str) -> int:
        """The channel in which a single emission holds the largest share of the power."""
        laws = np.column_stack(list(self.mixing.values()))
        total = np.einsum("dk,qkl,dl->qd", laws, self.spectra, laws) + self.noise
        (k,) = self.columns((name,))
        own = np.outer(self.spectra[:, k, k], self.mixing[name] ** 2)
        return int(np.argmax(np.sum(own / np.where(self.noise > 0, total, np.inf), axis=0)))


def fit_in_gauge(spectra: SpectralMatrices, model: Model, truth: BandTruth, **options: Any) -> Fit:
    """Fit, with each free law equal to 1 at the same channel whatever the draw.

    Free components come out in any order. Each takes the `reference` of the model's component
    that is named as its true counterpart, or else the channel that sees that counterpart best.
    """
    fit = fit_quietly(spectra, model, **options)
    matches = match_components(fit, truth.mixing)
    stated = {each.name: each.reference for each in model.components if _is_blind(each)}
    wanted = {}
    for name in stated:
        for true in matches[name]:
            if truth.mixing[true].ndim == 1:
                channel = stated.get(true)
                channel = truth.clearest_channel(true) if channel is None else channel
                is_name = isinstance(channel, str)
                wanted[name] = spectra.channels.index(channel) if is_name else int(channel)
    start = _with_pivots(fit, truth.pivots)
    if start is fit and all(fit.reference[k] == row % len(fit.gains) for k, row in wanted.items()):
        return fit
    # Errors do not rescale with the law, so the fit is restated from where it ended.
    model = settled(model, replace(fit, reference=start.reference | wanted))
    restated = fit_quietly(spectra, model, start=start, **options)
    return replace(restated, converged=fit.converged and restated.converged)


def _with_pivots(fit: Fit, pivots: dict[str, list[int]]) -> Fit:
    """A start in which subspaces are the identity at these channels; `fit` if they already are."""
    for name, rows in pivots.items():
        law = fit.mixing.get(name)
        if law is None or law.shape[1:] != (len(rows),) or pivot_channels(fit, name) == rows:
            continue
        turn, error = law[rows], np.ones(law.shape)
        law = law @ np.linalg.inv(turn)
        law[rows], error[rows] = np.eye(len(rows)), 0.0
        fit = replace(
            fit,
            mixing=fit.mixing | {name: law},
            mixing_error=fit.mixing_error | {name: error},
            spectrum=fit.spectrum | {name: turn @ fit.spectrum[name] @ turn.T},
            reference=fit.reference | {name: rows[0]},
        )
    return fit


def compare(fit: Fit, model: Model, truth: BandTruth) -> dict[Key, Floats]:
    """Estimate, predicted error and truth, stacked as (3, *shape), of all that was fitted.

    Single emissions are listed under their true names. The truth is put in the fit's own gauge,
    and is nan where there is none. A fixed entry has an error of 0.
    """
    is_calibrated = model.calibrate is not None
    anchors = np.flatnonzero(fit.gain_error == 0)
    standard = truth.gains[anchors[0]] if is_calibrated and anchors.size else 1.0
    matches = match_components(fit, truth.mixing)
    found: dict[Key, Floats] = {}
    for component in model.components:
        # With no gains in the model, a free law takes them in.
        has_free_law = component.law is None and fit.mixing_error[component.name].any()
        gains = (
            truth.gains if has_free_law and not is_calibrated and model.gains is None else standard
        )
        found.update(_compare_component(fit, component, truth, matches[component.name], gains))
    for name, value in fit.parameter_value.items():
        owner, _, key = name.rpartition(".")
        is_listed = (key, owner) in found or key in fit.indices.get(owner, ())
        if fit.parameter_error[name] and not is_listed and owner not in fit.spectra.channels:
            true = truth.parameters.get(name, np.nan)
            found[key, owner] = _stack(value, fit.parameter_error[name], true)
    if fit.white_level is not None and fit.white_level_error is not None:
        found["white_level", ""] = _stack(fit.white_level, fit.white_level_error, truth.white_level)
    elif fit.noise_error.any():
        found["noise", ""] = _stack(fit.noise, fit.noise_error, truth.noise)
    if is_calibrated:
        found["gain", ""] = _stack(fit.gains, fit.gain_error, truth.gains / standard)
    return found


def _compare_component(
    fit: Fit,
    component: Component,
    truth: BandTruth,
    members: tuple[str, ...],
    gains: Floats | float,
) -> Iterator[tuple[Key, Floats]]:
    name = component.name
    is_single = component.dim == 1 and len(members) == 1
    label = members[0] if is_single else name
    mixing, spectrum = _in_gauge(fit, name, truth, members, gains)
    power = _stack(fit.spectrum[name], fit.spectrum_error[name], spectrum)
    if component.dim == "auto":  # only the first coordinate means the same in every draw
        yield ("spectrum", label), power.reshape(3, len(fit.noise), -1)[:, :, 0]
        yield ("dim", label), _stack(fit.mixing[name].size // len(fit.gains), np.nan, np.nan)
        return
    if fit.mixing_error[name].any():
        yield ("mixing", label), _stack(fit.mixing[name], fit.mixing_error[name], mixing)
    if component.spectrum is None:
        yield ("spectrum", label), power
    elif component.fit_amplitude and isinstance(shape := component.spectrum, np.ndarray):
        amplitude = np.median(spectrum[shape > 0] / shape[shape > 0])
        yield (
            ("amplitude", label),
            _stack(fit.amplitude[name], fit.amplitude_error[name], amplitude),
        )
    for index in component.law.free if component.law else ():
        true = truth.indices.get(label, {}).get(index, np.nan)
        yield (index, label), _stack(fit.indices[name][index], fit.index_error[name][index], true)


def _in_gauge(
    fit: Fit, name: str, truth: BandTruth, members: tuple[str, ...], gains: Floats | float
) -> tuple[Floats, Floats]:
    """The true law and spectrum of a fitted component, in the shapes and the scale of the fit's."""
    mixing = np.full(fit.mixing[name].shape, np.nan)
    spectrum = np.full(fit.spectrum[name].shape, np.nan)
    if not members:
        return mixing, spectrum
    laws = np.reshape(gains, (-1, 1)) * np.column_stack([truth.mixing[each] for each in members])
    coordinates = to_coordinates(fit, name, laws)
    if coordinates.shape[0] == coordinates.shape[1] and np.linalg.det(coordinates) != 0:
        mixing = (laws @ np.linalg.inv(coordinates)).reshape(mixing.shape)
    pivots = pivot_channels(fit, name)
    if all([truth.only_at[each]] == pivots for each in members if each in truth.only_at):
        columns = truth.columns(members)
        own = truth.spectra[:, columns[:, None], columns]
        spectrum = (coordinates @ own @ coordinates.T).reshape(spectrum.shape)
    return mixing, spectrum


def _is_blind(component: Component) -> bool:
    return component.dim == 1 and all(
        part is None for part in (component.mixing, component.law, component.spectrum)
    )


def _stack(estimate: Floats | float, error: Floats | float, truth: Floats | float) -> Floats:
    return np.array(np.broadcast_arrays(estimate, error, truth), dtype=np.float64)
