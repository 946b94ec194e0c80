"""How close a separation came to the truth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import first_entry
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import cross_power, shells, synthesise
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.quantities import unseen_as_nan
from mdmc_sphere.simulation.matching import (
    anchor_channel,
    channel_rows,
    match_components,
    to_coordinates,
)
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.simulation.truth import Truth


@dataclass(frozen=True)
class MapScore:
    """The rms of the true map and of the error, in the component's unit, and their correlation."""

    true_rms: float
    error_rms: float
    correlation: float


@dataclass(frozen=True, eq=False)
class SpectrumScore:
    """Fitted against true bandpowers: the truth (Q,), and the errors in their sigmas (Q,)."""

    expected: Floats
    pulls: Floats

    @property
    def rms_pull(self) -> float:
        """About 1 if the spectrum is right within its error bars."""
        pulls = self.pulls[np.isfinite(self.pulls)]
        return float(np.sqrt(np.mean(pulls**2))) if pulls.size else float("nan")


@dataclass(frozen=True, eq=False)
class Score:
    """One fitted component against the truth.

    Attributes
    ----------
    matches : tuple of str
        The true components that it stands for.
    maps : dict of MapScore
        Under "T" and "QU", for those that its map holds.
    spectra : dict by field of SpectrumScore
        A foreground's truth is its spectrum over the whole sky, so it has none under a mask.
    """

    matches: tuple[str, ...]
    maps: dict[str, MapScore]
    spectra: dict[str, SpectrumScore]


def score(
    truth: Truth,
    fits: Mapping[str, Fit],
    maps: Mapping[str, Map],
    *,
    beam: Beam,
    region: Map | None = None,
) -> dict[str, Score]:
    """Compare the components of a separation with those that were simulated.

    Parameters
    ----------
    truth : Truth
    fits : dict by field
    maps : dict by component
        The separated maps. A component that is absent is scored on its spectra alone.
    beam : Beam
        The beam of `maps`.
    region : Map, optional
        The pixels to compare; 1 keeps. A monopole and dipole (flat: a mean) are removed there.

    Returns
    -------
    dict by component
        Every fitted component that has a counterpart in the truth.
    """
    if not all(isinstance(sky, Map) for sky in maps.values()) or not isinstance(region, Map | None):
        raise InputError("`maps` and `region` hold Maps. Give Map(values, truth.geometry).")
    maps = {name: replace(sky, values=unseen_as_nan(sky.values)) for name, sky in maps.items()}
    scores = {}
    for name in dict.fromkeys(name for fit in fits.values() for name in fit.mixing):
        own = {field: fit for field, fit in fits.items() if name in fit.mixing}
        matches = {true: None for field in own for true in _factors(truth, own[field], name, field)}
        if not matches:
            continue
        spectra = {
            field: _score_spectrum(fit, name, expected)
            for field, fit in own.items()
            if (expected := expected_spectrum(truth, fit, name, field)) is not None
        }
        by_stokes = {}
        if name in maps:
            by_stokes = score_map(maps[name], expected_map(truth, own, name, beam=beam), region)
        scores[name] = Score(tuple(matches), by_stokes, spectra)
    return scores


def expected_map(truth: Truth, fits: Mapping[str, Fit], name: str, *, beam: Beam) -> Map:
    """What a perfect separation would give for a fitted component: its unit, bands and beam."""
    own = {field: fit for field, fit in fits.items() if name in fit.mixing}
    if not own:
        raise InputError(f"No fit has a component {name!r}.")
    modes = {}
    for field, fit in own.items():
        edges = fit.spectra.edges
        lmin, lmax = (2, None) if edges is None else (max(2, int(edges[0])), int(edges[-1]) - 1)
        factors = _factors(truth, fit, name, field)
        modes[field] = truth.observed(factors, field, beam=beam, lmin=lmin, lmax=lmax)
    return synthesise(modes, unit=next(iter(own.values())).unit[name])


def expected_spectrum(truth: Truth, fit: Fit, name: str, field: str = "T") -> Floats | None:
    """The true bandpowers (Q,) of a component, or of a subspace's first coordinate.

    None where they are not known: see `Score.spectra`.
    """
    factors = _factors(truth, fit, name, field)
    is_masked = fit.spectra.leakage is not None
    if not factors or (is_masked and not set(factors) <= {"cmb", "tsz"}):
        return None
    anchor = channel_rows(fit, truth.channels)[anchor_channel(fit, name)]
    # A few clusters make most of the SZ power, so one sky's is far from the ensemble's.
    if len(factors) == 1 and "tsz" not in factors:
        ((true, factor),) = factors.items()
        if true in truth.varying and truth.reference[true] != anchor:
            return None
        return fit.spectra.average(tabulated(factor**2 * truth.spectra[true][field]))
    # Foregrounds are correlated with each other, so their spectra do not add.
    modes = replace(truth, pixel_window=False).observed(factors, field)
    own, power = shells(truth.geometry, truth.lmax).ell, cross_power([modes])[:, 0, 0]
    return fit.spectra.average(lambda ell: np.interp(ell, own, power))


def score_map(estimate: Map, expected: Map, region: Map | None = None) -> dict[str, MapScore]:
    """Compare two maps, in intensity ("T") and polarisation ("QU"), where `region` is above 0."""
    for other in (expected, region or expected):
        if other.geometry.shape != estimate.geometry.shape:
            raise InputError(
                f"A map on {estimate.geometry} cannot be scored against one on {other.geometry}. "
                "Check that `truth` belongs to these maps."
            )
    keep = np.asarray(np.isfinite(estimate.planes).all(axis=0))
    if region is not None:
        keep &= region.values > 0
    weighting = Weighting(Map(keep.astype(np.float32), estimate.geometry))
    ours, theirs = (_by_stokes(weighting.remove_offsets(sky)) for sky in (estimate, expected))
    return {
        key: _compare(values[:, keep], theirs[key][:, keep])
        for key, values in ours.items()
        if key in theirs
    }


def _factors(truth: Truth, fit: Fit, name: str, field: str) -> dict[str, float]:
    """The weights of the true components in a fitted one's map."""
    rows = channel_rows(fit, truth.channels)
    mixing = {key: law[rows] for key, law in truth.mixing.items() if field in truth.modes[key]}
    members = match_components(fit, mixing)[name]
    if not members:
        return {}
    factors = to_coordinates(fit, name, np.column_stack([mixing[key] for key in members]))[0]
    return dict(zip(members, factors.tolist(), strict=True))


def _score_spectrum(fit: Fit, name: str, expected: Floats) -> SpectrumScore:
    spectrum, error = first_entry(fit.spectrum[name]), first_entry(fit.spectrum_error[name])
    is_measured = np.isfinite(error) & (error > 0)
    return SpectrumScore(expected, (spectrum - expected) / np.where(is_measured, error, np.nan))


def _by_stokes(sky: Map) -> dict[str, Floats]:
    parts = {"T": sky.planes[:1], "QU": sky.planes[-2:]}
    return {key: parts[key] for key in {"IQU": ("T", "QU")}.get(sky.fields, (sky.fields,))}


def _compare(estimate: Floats, expected: Floats) -> MapScore:
    def mean_product(a: Floats, b: Floats) -> float:
        return float(np.einsum("ij,ij", a, b, dtype=np.float64)) / a.size

    error = estimate - expected
    true_power, own_power = mean_product(expected, expected), mean_product(estimate, estimate)
    scale = (true_power * own_power) ** 0.5
    correlation = mean_product(estimate, expected) / scale if scale else float("nan")
    return MapScore(true_power**0.5, mean_product(error, error) ** 0.5, correlation)
