"""Averaging fitted spectra into wider bins."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Rebinned:
    """Component spectra in B bins, each a weighted mean of some of a fit's Q bands.

    Attributes
    ----------
    edges : (B + 1,)
        Multipoles, or band numbers if the fit's bands have no edges.
    spectrum, spectrum_error, spectrum_covariance
        As in `Fit`.
    weights : dict of (B, Q)
        What was applied to each component's bands; apply it to a theory's bandpowers too.
    """

    edges: Ints
    spectrum: dict[str, Floats]
    spectrum_error: dict[str, Floats]
    spectrum_covariance: dict[str, Floats]
    weights: dict[str, Floats]


def rebin(
    fit: Fit,
    edges: int | ArrayLike,
    *,
    weighting: Literal["flat", "l(l+1)", "variance"] | None = None,
) -> Rebinned:
    """Average a fit's spectra into wider bins, with errors from the full band-to-band covariance.

    Parameters
    ----------
    edges
        The new edges, each of which must be an edge of the fit's bands (a band number, if they
        have none); or one number, of bands to merge at a time.
    weighting
        Each band counts by its modes ("flat"), by those times l(l+1), or by the inverse of its
        variance. The last suits a faint component. It biases a bright one low, because there a
        band that came out low also has a small error. The default is the bands' own weighting.

    Examples
    --------
    >>> from mdmc_sphere import Component, Model, SpectralMatrices, fit
    >>> matrices = np.array([4.0, 2.0, 1.0, 1.0])[:, None, None] * np.ones((2, 2)) + np.eye(2)
    >>> spectra = SpectralMatrices(matrices, [100, 300, 500, 700], edges=[2, 10, 20, 30, 40])
    >>> result = fit(spectra, Model([Component("cmb", mixing=[1, 1])]))
    >>> rebin(result, [2, 20, 40]).spectrum["cmb"].round(3)
    array([2.5, 1. ])
    """
    spectra = fit.spectra
    old = np.arange(spectra.n_bands + 1) if spectra.edges is None else spectra.edges
    cuts = _cuts(old, edges)
    bands = np.arange(spectra.n_bands)
    inside = (cuts[:-1, None] <= bands) & (bands < cuts[1:, None])
    spectrum, error, covariance, weights = {}, {}, {}, {}
    for name, between in fit.spectrum_covariance.items():
        raw = inside * _band_weights(fit, name, weighting or spectra.weighting)
        raw = np.where(raw.any(axis=1, keepdims=True), raw, inside)
        weights[name] = mean = raw / raw.sum(axis=1, keepdims=True)
        spectrum[name] = np.tensordot(mean, fit.spectrum[name], 1)
        known = np.nan_to_num(between, posinf=0.0, neginf=0.0)
        binned = np.einsum("aq,qr...,br->ab...", mean, known, mean, optimize=True)
        unknown = np.tensordot(mean, np.isinf(fit.spectrum_error[name]), 1) > 0
        own = np.arange(len(mean))
        binned[own, own] = np.where(unknown, np.inf, binned[own, own])
        covariance[name], error[name] = binned, np.sqrt(np.maximum(binned[own, own], 0.0))
    return Rebinned(
        edges=old[cuts],
        spectrum=spectrum,
        spectrum_error=error,
        spectrum_covariance=covariance,
        weights=weights,
    )


def _cuts(old: Ints, edges: int | ArrayLike) -> Ints:
    """The new edges, as positions among the old."""
    if isinstance(edges, Integral) and int(edges) >= 1:
        return np.append(np.arange(0, len(old) - 1, int(edges)), len(old) - 1)
    wanted = np.asarray(edges)
    if (
        wanted.dtype.kind not in "iuf"
        or wanted.ndim != 1
        or wanted.size < 2
        or (wanted[1:] <= wanted[:-1]).any()
    ):
        raise InputError(
            f"edges must be two or more rising edges, or a number of bands from 1, not {edges!r}."
        )
    if (strays := wanted[~np.isin(wanted, old)]).size:
        edge = strays[0]
        nearest = old[np.argmin(np.abs(old - edge))]
        raise InputError(
            f"edges: {edge:g} is no edge of the fit's bands. The nearest is {nearest}."
        )
    return np.searchsorted(old, wanted)


def _band_weights(fit: Fit, name: str, weighting: str) -> Floats:
    spectra = fit.spectra
    if weighting == "flat":
        return spectra.n_modes
    if weighting == "l(l+1)":
        if spectra.ell is None:
            raise InputError('weighting = "l(l+1)" needs bands with `edges`. Use "flat".')
        return spectra.n_modes * spectra.ell * (spectra.ell + 1)
    if weighting == "variance":
        error = fit.spectrum_error[name].reshape(spectra.n_bands, -1)[:, 0]
        return error**-2.0 if error.all() else spectra.n_modes
    raise InputError(f'weighting is {weighting!r}. Use "flat", "l(l+1)" or "variance".')
