"""One component's bandpowers in every field of a result, with their windows and covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.inference.likelihoods.bandpowers import ComponentSpectra
from mdmc_sphere.inference.settling import settled
from mdmc_sphere.pipeline.fitting.fields import stated_options
from mdmc_sphere.result import Result
from mdmc_sphere.spectra.matrices import SpectralMatrices

_MOST_MULTIPOLES = 30_000  # past which windows keep only the multipoles that they use


def component_spectra(result: Result, name: str, *, signed: bool = False) -> list[ComponentSpectra]:
    """A block for each field that has the component, or one for T and E if they were joined.

    A component whose spectrum had a shape is fitted again with every band free. With `signed`, so
    is one that rests at zero in some band, which a likelihood would take for a measurement.
    """
    fields = [field for field, fit in result.fits.items() if name in fit.mixing]
    if not fields:
        known = dict.fromkeys(each for fit in result.fits.values() for each in fit.mixing)
        raise InputError(f"The result has no component {name!r}. It has {', '.join(known)}.")
    blocks = []
    if (joint := result.joint) is not None and name in joint.pairs:
        fields = [field for field in fields if field not in "TE"]
        spectra = [result.fits["T"].spectra, joint.spectra, result.fits["E"].spectra]
        order = np.arange(3 * joint.spectra.n_bands).reshape(3, -1).T.ravel()
        covariance = joint.covariance(name)[np.ix_(order, order)]
        blocks.append(_block("TE", joint.bandpowers(name).T, covariance, spectra))
    for field in fields:
        fit = _with_free_bands(result, field, name, signed)
        values, covariance = fit.spectrum[name], fit.spectrum_covariance[name]
        if values.ndim > 1:
            if fit.reference[name] is None:
                raise InputError(f"The subspace {name!r} has no `reference` channel. Give it one.")
            values, covariance = values[:, 0, 0], covariance[:, :, 0, 0]
        blocks.append(_block(field, values[:, None], covariance, [fit.spectra]))
    return blocks


def whole_windows(windows: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, list[Floats]]:
    """Pairs of multipoles, (S,), and windows, (..., S), brought to one list of whole multipoles."""
    used = np.concatenate([own for own, _ in windows])
    ell = np.union1d(np.floor(used), np.ceil(used))
    if ell[-1] <= _MOST_MULTIPOLES:
        ell = np.arange(ell[-1] + 1)
    moved: list[Floats] = [np.zeros((*window.shape[:-1], len(ell))) for _, window in windows]
    for (own, window), total in zip(windows, moved, strict=True):
        for ends, share in ((np.floor(own), 1 - own % 1), (np.ceil(own), own % 1)):
            np.add.at(total.T, np.searchsorted(ell, ends), (window * share).T)
    return ell, moved


def _block(
    fields: str, values: Floats, covariance: Floats, spectra: list[SpectralMatrices]
) -> ComponentSpectra:
    is_known = np.isfinite(np.diagonal(covariance))
    window_ell, windows = whole_windows([each.band_windows() for each in spectra])
    return ComponentSpectra(
        fields,
        values,
        np.where(np.outer(is_known, is_known), covariance, 0.0),
        np.array(windows),
        window_ell,
        np.asarray(spectra[0].ell),
        spectra[0].n_modes,
        active=is_known.reshape(values.shape)[:, ::2],
    )


def _with_free_bands(result: Result, field: str, name: str, signed: bool) -> Fit:
    fit = result.fits[field]
    model = settled(result.models[field], fit)
    item = next((each for each in model.components if each.name == name), None)
    is_held = signed and not fit.spectrum[name].all()
    if item is None or (item.spectrum is None and not is_held):
        return fit
    if item.moments or any(
        name in (each.name, *each.correlated_with)
        for each in model.components
        if each.correlated_with
    ):
        raise InputError(
            f"The bandpowers of {name!r} were not free, and other components depend on their "
            "shape. Run again without its `spectrum`."
        )
    free = replace(item, spectrum=None, fit_amplitude=False, allow_negative=True)
    own = set() if item.law is None else {f"{name}.{index}" for index in item.law.free}
    priors = {
        key: prior
        for key, prior in (model.priors or {}).items()
        if key in own or key.rpartition(".")[0] != name
    }
    components = [free if each is item else each for each in model.components]
    refit = fit_quietly(
        fit.spectra,
        replace(model, components=components, priors=priors or None),
        mixing_range=stated_options(result.config).get("mixing_range"),
        start=fit,
    )
    if not refit.converged:
        raise InputError(
            f"The fit with free bandpowers of {name!r} did not converge. Run again without its "
            "`spectrum` and with `allow_negative`, and see that run's warnings."
        )
    return refit
