"""From the channels' modes to the spectral matrices of each field."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdmc_sphere.errors import Notice, issue_warnings, recorded_warnings
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.sources import Source, finest_geometry
from mdmc_sphere.pipeline.transforms import Harmonics, Transformed
from mdmc_sphere.spectra.averaging import make_averaging
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import channel_lmax, default_bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import Spectrometer
from mdmc_sphere.spectra.stacking import StackedSpectrometer

# A mask mixes E with B, so the two are measured together; T may have channels that they lack.
_GROUPS = ("T", "EB")


def choose_bands(
    sources: Sequence[Source], coverage: Coverage, options: Mapping[str, Any]
) -> Bands:
    """The default bands, for the keys of [bands] in `options`, that every field can fill."""

    def bands_for(chosen: Sequence[Source]) -> Bands:
        geometries, channels = [s.geometry for s in chosen], [s.channel for s in chosen]
        fields = max((source.fields for source in chosen), key=len)
        # Pure B has the widest taper, and so the fewest modes.
        purifier = coverage.purifier(finest_geometry(chosen)) if "B" in fields else None
        weights = purifier.weights if purifier else coverage.weights
        return default_bands(geometries, channels, weights=weights, fields=fields, **options)

    bands = bands_for(sources)
    for group in _GROUPS:
        chosen = [source for source in sources if group in source.fields]
        if 0 < len(chosen) < len(sources):
            bands = min(bands, bands_for(chosen), key=lambda each: each.lmax)
    if "lmax" not in options and coverage.geometry.lmax < min(
        bands.lmax, finest_geometry(sources).lmax
    ):
        return choose_bands(sources, coverage, {**options, "lmax": coverage.geometry.safe_lmax})
    return bands


def check_bands(sources: Sequence[Source], coverage: Coverage, bands: Bands) -> None:
    """Refuse, before any transform, bands that hold no modes or that no channel covers."""
    coverage.check_reach(bands.lmax)
    for group in _GROUPS:
        chosen = [source for source in sources if group in source.fields]
        blanks = []
        for source in chosen:
            lmax = channel_lmax(source.channel, source.geometry, bands, coverage.weights)
            values = np.broadcast_to(np.complex64(0), source.geometry.layout(lmax).size)
            blanks.append(Modes(values, source.geometry, lmax, False))
        if chosen:
            channels = [source.channel for source in chosen]
            make_averaging(blanks, channels, bands, group[0], masked=coverage.weights is not None)


def measure(
    transformed: Sequence[Transformed],
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
    *,
    of_noise: bool = False,
    joint: bool = False,
    repeats: Sequence[Sequence[Transformed]] = (),
) -> dict[str, SpectralMatrices]:
    """The spectral matrices of each field, over the channels that hold it.

    With `of_noise` the maps hold no sky, and modes are counted accordingly. With `joint` there
    is also "TE": the channels of T and those of E in one stack. `repeats` are further maps of
    the same channels, independent of these, whose spectra and modes are added in.
    """
    draws = [transformed, *repeats]
    spectra: dict[str, SpectralMatrices] = {}
    for group in _GROUPS:
        if _holding(group, transformed):
            chosen = [_holding(group, each) for each in draws]
            spectra |= _measure_group(group, chosen, coverage, bands, harmonics, of_noise)
    if joint and len(spectra) == 1:  # splits that only channels of intensity have
        spectra["TE"] = _renamed(spectra["T"], "T")
    elif joint and "T" not in spectra:
        spectra["TE"] = _renamed(spectra["E"], "E")
    elif joint:
        spectra |= _measure_group("TE", draws, coverage, bands, harmonics, of_noise)
    return spectra


def _renamed(spectra: SpectralMatrices, field: str) -> SpectralMatrices:
    return replace(spectra, channels=tuple(f"{field}:{name}" for name in spectra.channels))


def group_modes(group: str, transformed: Sequence[Transformed]) -> dict[str, list[Modes]]:
    """The modes that the spectra of "T", "EB" or "TE" are measured on."""
    if group == "TE":
        return group_modes("T", _holding("T", transformed)) | group_modes(
            "EB", _holding("EB", transformed)
        )
    keys = [key for key in transformed[0].for_spectra if key[-1] in group]
    return {key: [each.for_spectra[key] for each in transformed] for key in keys}


def _holding(group: str, transformed: Sequence[Transformed]) -> list[Transformed]:
    return [each for each in transformed if group in each.source.fields]


def spectrometer(
    group: str,
    transformed: Sequence[Transformed],
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
) -> Spectrometer:
    """The one for "T" or "EB". It is made once, for all the skies and splits of a coverage."""
    channels = [replace(each.source.channel, bandpass=None) for each in transformed]
    modes, geometry = (
        group_modes(group, transformed),
        finest_geometry([each.source for each in transformed]),
    )
    form = [(each.geometry, each.lmax, each.pixel_window) for each in next(iter(modes.values()))]
    if (key := digest(list(modes), channels, form, bands)) not in coverage.spectrometers:
        coverage.spectrometers[key] = Spectrometer(
            modes,
            channels,
            bands,
            weights=coverage.weights,
            purifier=coverage.purifier(geometry) if PURE_B in modes else None,
            variances=[coverage.depths.variances.get(each.name) for each in channels],
            nthreads=harmonics.transform.nthreads,
        )
    return coverage.spectrometers[key]


def _stacked_spectrometer(
    transformed: Sequence[Transformed], coverage: Coverage, bands: Bands, harmonics: Harmonics
) -> Spectrometer:
    held = {group: _holding(group, transformed) for group in _GROUPS}
    parts = [spectrometer(group, own, coverage, bands, harmonics) for group, own in held.items()]
    if (key := digest("TE", list(map(id, parts)))) not in coverage.spectrometers:
        names = [each.source.channel.name for own in held.values() for each in own]
        variances = [coverage.depths.variances.get(name) for name in names]
        coverage.spectrometers[key] = StackedSpectrometer(
            *parts, weights=coverage.weights, variances=variances
        )
    return coverage.spectrometers[key]


def _measure_group(
    group: str,
    draws: Sequence[Sequence[Transformed]],
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
    of_noise: bool,
) -> dict[str, SpectralMatrices]:
    def compute() -> tuple[dict[str, SpectralMatrices], list[Notice]]:
        with recorded_warnings() as doubts:
            prepare = _stacked_spectrometer if group == "TE" else partial(spectrometer, group)
            meter = prepare(draws[0], coverage, bands, harmonics)
            found = meter.measure(*(group_modes(group, each) for each in draws), of_noise=of_noise)
        return {f: replace(s, n_modes=len(draws) * s.n_modes) for f, s in found.items()}, doubts

    channels = [replace(each.source.channel, bandpass=None) for each in draws[0]]
    key = digest(group, [each.key for draw in draws for each in draw], channels, bands, of_noise)
    spectra, doubts = harmonics.cache.tree(key, compute, classes=[SpectralMatrices])
    issue_warnings(doubts)
    return spectra
