"""A result's spectra as a SACC file: what `mdmc export` does."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, issue_warnings, warn
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import rejects
from mdmc_sphere.inference.joint import stacked_noise
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.response import conversion_factor
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.outputs.folders import check_file
from mdmc_sphere.io.outputs.results import load_result
from mdmc_sphere.io.spectra.release import Maps, pairs_of
from mdmc_sphere.io.spectra.sacc_tags import CONVENTIONS, variance_tags
from mdmc_sphere.io.spectra.sacc_writing import Block, write_sacc
from mdmc_sphere.model.noise.base import NoiseTerms
from mdmc_sphere.pipeline.likelihoods.component_spectra import component_spectra, whole_windows
from mdmc_sphere.result import Result
from mdmc_sphere.spectra.covariance import packed, wishart_covariance

_MOST_POINTS = 16_000  # whose covariance takes 2 GB


def export(
    result: Result | PathLike,
    out: PathLike,
    *,
    component: str | None = None,
    convention: str = "bbpower",
    overwrite: bool = False,
) -> None:
    """Write a result's spectra as SACC, with tracers, bandpasses, windows and covariance.

    Spectra are free of beams, and in uK_CMB^2 wherever the units can be converted. Noise that was
    known or measured is subtracted, and kept in each point's tag "noise".

    Parameters
    ----------
    result
        A run, or its folder.
    out
        The file to write.
    component
        Write this component's bandpowers, with all else marginalised, in place of the channels'.
    convention : "bbpower" or "mflike"
        C_l with one tracer for each channel, or D_l with the tracers NAME_s0 and NAME_s2.
    overwrite
        Replace a file at `out`.

    Warns
    -----
    DataWarning
        If the noise was only fitted, and so is still in the spectra; and the result's warnings
        that a number is wrong.
    """
    if convention not in CONVENTIONS:
        raise InputError(f'`convention` is {convention!r}. Give "bbpower" or "mflike".')
    inputs = []
    if not isinstance(result, Result):
        inputs = [Path(result) if Path(result).is_dir() else Path(result).parent]
        result = load_result(result, maps=False)
    check_file(Path(out), overwrite=overwrite, inputs=inputs)
    if component is None:
        channels, blocks = result.channels, _channel_blocks(result)
        factors = list(map(_to_microkelvin, channels))
    else:
        blocks = _component_blocks(result, component)
        tracer, factor = _component_tracer(result, component)
        channels, factors = (tracer,), [factor]
    write_sacc(Path(out), channels, factors, blocks, convention=convention)
    issue_warnings(notice for notice in result.warnings if notice.severity == "wrong")
    if noisy := [name for block in blocks for name in block.record.get("noisy_channels", ())]:
        warn(
            "export_includes_noise",
            f"In {out} the auto-spectra of {', '.join(dict.fromkeys(noisy))} include the noise, "
            "which the run only fitted. BBPower and mflike take spectra to be free of it, so for "
            "them run again with `splits` or `noise` in every channel.",
        )


def _to_microkelvin(channel: Channel) -> float | None:
    with suppress(InputError):
        return conversion_factor(channel, channel.unit or "", "uK_CMB")
    return None


def _component_tracer(result: Result, name: str) -> tuple[Channel, float | None]:
    """A channel with no frequency that stands for the component, and its factor to uK_CMB."""
    fit = next(fit for fit in result.fits.values() if name in fit.mixing)
    tracer = seen_by = Channel(name, unit=fit.unit[name])
    if (row := fit.reference[name]) is not None:
        seen_by = next(each for each in result.channels if each.name == fit.spectra.channels[row])
    return tracer, _to_microkelvin(seen_by if seen_by.unit == tracer.unit else tracer)


def _component_blocks(result: Result, name: str) -> list[Block]:
    rejected = any(rejects(fit.p_value) for fit in result.fits.values() if name in fit.mixing)
    return [
        Block(
            [(field, name) for field in each.fields],
            each.values,
            each.present,
            each.covariance,
            list(each.windows),
            each.window_ell,
            each.ell,
            record={
                "includes_noise": False,
                "weighting": result.bands.weighting,
                "model_rejected": rejected,
            },
        )
        for each in component_spectra(result, name)
    ]


def _channel_blocks(result: Result) -> list[Block]:
    fits = {f: fit for f, fit in result.all_fits.items() if not (result.joint and f in ("T", "E"))}
    n_points = sum(packed(fit.matrices).size for fit in fits.values())
    if n_points > _MOST_POINTS:
        raise InputError(
            f"The result has {n_points:,} bandpowers, and a covariance is written for at most "
            f"{_MOST_POINTS:,}. Run with wider bands, or export one `component`."
        )
    return [_channel_block(result, fields, fit) for fields, fit in fits.items()]


def _channel_block(result: Result, fields: str, fit: Fit) -> Block:
    spectra = fit.spectra
    maps = [(field, name) for field in fields for name in result.fits[field].spectra.channels]
    model = result.models[fields[0]]
    if fields == "TE":
        model = replace(model, noise=stacked_noise(result.models))
    noise = model.noise_form.terms(spectra)
    bias = np.zeros_like(spectra.matrices) if noise.given is None else noise.given
    tagged = {"noise": bias} if bias.any() else {}
    fiducial = fit.matrices if spectra.covariance is None else spectra.fiducial
    if fiducial is not None:
        tagged["fiducial"] = fiducial - bias
    window_ell, windows = _pair_windows(result, fit, maps)
    is_correlated = any(first != second for first, second in noise.free)
    is_noisy = (
        np.full(len(maps), noise.given is None)
        if noise.modes is None
        else noise.modes.max(axis=0) == 0
    )
    return Block(
        maps,
        packed(spectra.matrices - bias),
        packed(spectra.active[:, :, None] & spectra.active[:, None, :]),
        _covariance(fit, noise),
        windows,
        window_ell,
        np.asarray(spectra.ell),
        spectra={name: packed(each) for name, each in tagged.items()},
        tags=variance_tags(spectra, noise),
        record={
            "includes_noise": noise.given is None,
            "noisy_channels": [name for _, name in compress(maps, is_noisy)],
            "noise_model": "splits" if is_correlated else "uncorrelated_splits",
            "weighting": spectra.weighting,
            "correlation": None if spectra.correlation is None else spectra.correlation.tolist(),
        },
    )


def _pair_windows(result: Result, fit: Fit, maps: Maps) -> tuple[Floats, list[Floats]]:
    if (own := fit.spectra.pair_windows) is not None:
        ell, (windows,) = whole_windows([(np.asarray(fit.spectra.window_ell), own)])
        return ell, list(np.moveaxis(packed(np.moveaxis(windows, 3, 1)), 2, 0))
    sources = {field * 2: each.spectra for field, each in result.fits.items()}
    kinds = [first[0] + second[0] for first, second in pairs_of(maps)]
    distinct = list(dict.fromkeys(kinds))
    ell, found = whole_windows([sources.get(k, fit.spectra).band_windows() for k in distinct])
    return ell, [found[distinct.index(kind)] for kind in kinds]


def _covariance(fit: Fit, noise: NoiseTerms) -> Floats:
    """That of the fitted model's spectra, less a measured noise, which adds its own."""
    if (spectra := fit.spectra).covariance is not None:
        return spectra.covariance
    expected = fit.matrices if spectra.leakage is None else fit.matrices + spectra.leakage
    terms = spectra.variance_terms(expected)
    covariance = wishart_covariance(terms, spectra.n_modes, spectra.correlation)
    if noise.modes is not None:
        is_measured = np.zeros(fit.matrices.shape[1:], dtype=bool)
        is_measured[*noise.entries] = True
        modes = noise.modes[:, :, None]
        scale = np.where(modes > 0, modes, np.inf) ** -0.25
        power = fit.noise_matrices + (0.0 if noise.leakage is None else noise.leakage)
        own = wishart_covariance(
            (power * scale * scale.mT)[:, None], np.ones(len(power)), spectra.correlation
        )
        rows = np.tile(packed(is_measured), spectra.n_bands)
        covariance += own * np.outer(rows, rows)
    return covariance
