"""Spectra as a SACC file, in BBPower's or mflike's convention."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere._version import __version__
from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.extras import import_extra
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.names import header_text, safe_name
from mdmc_sphere.io.spectra.release import Maps, pairs_of
from mdmc_sphere.io.spectra.sacc_tags import LETTERS, RECORD, SACC_VERSION

_WIDEST_STEP = 0.004  # of the frequency; both codes sum a bandpass's samples as they are
_LONGEST_TRACER = 32  # a longer name would not fit the FITS card of its extension


@dataclass(frozen=True)
class Block:
    """The spectra between some maps, which are independent of every other block's.

    Attributes
    ----------
    maps
        Pairs of a field and a tracer's name.
    values, present : (Q, P)
        Averages of C_l in the tracers' own units, and which of them are measured.
    covariance : (Q P, Q P)
    windows : P arrays of (Q, S)
        At the whole multipoles `window_ell`.
    spectra : dict of (Q, P)
        Tags that are spectra too, and so change their unit with the values.
    tags : dict of (Q, P)
        Tags that are written as they are.
    record
        Notes on the block, for the file's metadata.
    """

    maps: Maps
    values: Floats
    present: Bools
    covariance: Floats
    windows: Sequence[Floats]
    window_ell: Floats
    ell: Floats
    spectra: dict[str, Floats] = field(default_factory=dict)
    tags: dict[str, Floats] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)


def write_sacc(
    path: Path,
    channels: Sequence[Channel],
    factors: Sequence[float | None],
    blocks: Sequence[Block],
    *,
    convention: str,
) -> None:
    """Write blocks of spectra. `factors` take each channel to uK_CMB, where anything does."""
    sacc = import_extra("sacc", extra="sacc", purpose="A SACC file")
    file, tracers, stated = sacc.Sacc(), {}, []
    lmax = int(max(block.window_ell[-1] for block in blocks))
    for channel, factor in zip(channels, factors, strict=True):
        fields = [f for block in blocks for f, name in block.maps if name == channel.name]
        for own in fields:
            tracers[own, channel.name] = name = _tracer_name(channel.name, own, convention)
            if name not in file.tracers:
                is_polarised = own != "T" or (convention == "bbpower" and fields != ["T"])
                unit = channel.unit if factor is None else "uK_CMB"
                _add_tracer(file, name, channel, is_polarised, unit, lmax)
        keys = {"name": channel.name, "unit": channel.unit, "frequency_ghz": channel.frequency_ghz}
        nominal = channel.bandpass and channel.bandpass.nominal_ghz
        stated.append(keys | {"nominal_ghz": nominal, "factor": factor or 1.0})
    scales = {each.name: factor or 1.0 for each, factor in zip(channels, factors, strict=True)}
    covariances = [_add_block(sacc, file, b, tracers, scales, convention) for b in blocks]
    file.add_covariance(covariances[0] if len(blocks) == 1 else _side_by_side(covariances))
    file.metadata[RECORD] = json.dumps(
        {
            "format_version": SACC_VERSION,
            "version": __version__,
            "convention": convention,
            "channels": stated,
            "tracers": {tracer: name for (_, name), tracer in tracers.items()},
            "fields": {f: b.record | {"ell": b.ell.tolist()} for b in blocks for f, _ in b.maps},
        }
    )
    with atomic_path(path) as temporary:
        file.save_fits(str(temporary))


def _side_by_side(covariances: list[Floats]) -> Floats:
    """One dense matrix, for BBPower and mflike read no other kind."""
    from scipy.linalg import block_diag

    return block_diag(*covariances)


def _tracer_name(name: str, field: str, convention: str) -> str:
    plain = safe_name(name)
    if len(plain) > _LONGEST_TRACER:
        plain = f"{plain[: _LONGEST_TRACER - 9]}{safe_name(f'{name} ')[-9:]}"
    return plain if convention == "bbpower" else f"{plain}_s{0 if field == 'T' else 2}"


def _add_tracer(
    file: Any, name: str, channel: Channel, is_polarised: bool, unit: str | None, lmax: int
) -> None:
    ell = np.arange(min(lmax, 30_000) + 1)
    options = {
        "quantity": "cmb_polarization" if is_polarised else "cmb_temperature",
        "spin": 2 * is_polarised,
        "ell": ell,
        "beam": channel.beam.transfer(ell, "E" if is_polarised else "T"),
        "map_unit": header_text(unit or "none"),
    }
    if channel.nominal_ghz is None:
        file.add_tracer("Map", name, **options)
    else:
        frequency, transmission = _sampled_bandpass(channel)
        file.add_tracer("NuMap", name, nu=frequency, bandpass=transmission, **options)


def _sampled_bandpass(channel: Channel) -> tuple[Floats, Floats]:
    """The response to radiance, on a fine grid. One frequency is a spike among three samples."""
    if (bandpass := channel.bandpass) is None:
        return np.array([0.999, 1, 1.001]) * (channel.frequency_ghz or 0), np.array([0.0, 1, 0])
    samples = np.stack([bandpass.frequency_ghz, bandpass.transmission], axis=1)
    parts = [
        np.linspace(low, high, 1 + int((high[0] / low[0] - 1) / _WIDEST_STEP), endpoint=False)
        for low, high in pairwise(samples)
    ]
    frequency, transmission = np.concatenate([*parts, samples[-1:]]).T
    if bandpass.convention == "rayleigh_jeans":
        transmission = transmission * (bandpass.centre_ghz / frequency) ** 2
    return frequency, transmission


def _add_block(
    sacc: Any,
    file: Any,
    block: Block,
    tracers: dict[tuple[str, str], str],
    scales: dict[str, float],
    convention: str,
) -> Floats:
    """Add a block's data points, and return their covariance."""
    pairs, ell = pairs_of(block.maps), block.window_ell
    by_band, by_ell = np.ones(len(block.ell)), np.ones(len(ell))
    if convention == "mflike":
        by_band = block.ell * (block.ell + 1) / (2 * np.pi)
        by_ell = 2 * np.pi * (ell > 1) / np.maximum(ell * (ell + 1), 1)
    units = np.outer(by_band, [scales[first[1]] * scales[second[1]] for first, second in pairs])
    variance = np.diagonal(block.covariance).reshape(units.shape)
    tags = block.tags | {name: each * units for name, each in block.spectra.items()}
    tags["variance"], shared, rows = variance, {}, []
    for column, pair in enumerate(pairs):
        # BBPower looks for a pair under its tracers in sorted order, and mflike for T before E.
        first, second = sorted(pair, key=tracers.__getitem__) if convention == "bbpower" else pair
        kind, names = (
            f"cl_{LETTERS[first[0]]}{LETTERS[second[0]]}",
            (tracers[first], tracers[second]),
        )
        if id(own := block.windows[column]) not in shared:
            weight = (by_band[:, None] * own * by_ell).T
            shared[id(own)] = sacc.BandpowerWindow(ell.astype(int), weight)
        for band in np.flatnonzero(block.present[:, column]).tolist():
            file.add_data_point(
                kind,
                names,
                float(block.values[band, column] * units[band, column]),
                ell=float(block.ell[band]),
                window=shared[id(own)],
                window_ind=band,
                **{name: float(each[band, column]) for name, each in tags.items()},
            )
            rows.append(band * len(pairs) + column)
    return block.covariance[np.ix_(rows, rows)] * np.outer(*[units.ravel()[rows]] * 2)
