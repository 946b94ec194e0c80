"""Checks of the data that no header can show, the same for files and for maps in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.screening import fading, hot_pixel
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.pipeline.inputs.sources import Source, read_alone
from mdmc_sphere.pipeline.transforms import Transformed
from mdmc_sphere.spectra.matrices import SpectralMatrices

# A wrong prefix changes power by 1e6. These ratios to the CMB's power lie between that and what
# foregrounds and noise do where the CMB matters; elsewhere only too little power is a sign.
_TOO_FAINT, _TOO_BRIGHT = 2e-2, 3e4
_CMB_WINDOW_GHZ = (20, 300)
_LAST_PRIMARY_MULTIPOLE = 2500
# In standard deviations: the most that one band counts for, and what shows a common sky.
_MOST_PER_BAND, _SIGNIFICANT = 4.0, 4.5
_RED = 10  # a map whose power falls by this factor is not just white noise


def screened(
    sources: Sequence[Source], mask: Map | None, premultiplied: Mapping[str, bool | None]
) -> list[Source]:
    """The sources, whose maps are examined when read, and freed of a mask already in them.

    `premultiplied` says by channel whether one is; where it does not, the pixels tell.
    """
    if mask is not None and mask.fields != "T":
        raise InputError(f"a mask is one map, not {len(mask.planes)}: choose one")
    for source in sources:
        if premultiplied.get(source.channel.name) and (
            mask is None or not _shares_pixels(source, mask)
        ):
            raise InputError(
                f"{source.label} is `premultiplied`, so it needs the mask that it was multiplied "
                "by, on its own pixels. Give that as the mask, or divide the map by it yourself."
            )
    return [
        replace(
            source,
            read=partial(_read_screened, source, mask, premultiplied.get(source.channel.name)),
        )
        for source in sources
    ]


def _shares_pixels(source: Source, mask: Map) -> bool:
    own: Any = source.geometry
    if None in (own.frame, mask.geometry.frame):
        own = replace(own, frame=mask.geometry.frame)
    pixels = pixels_of(own)  # two images' headers may differ in their rounding
    is_alike = own == mask.geometry or (not pixels.spherical and pixels.shares_modes(mask.geometry))
    return is_alike and source.resampled_from is None


def _read_screened(source: Source, mask: Map | None, declared: bool | None) -> Map:
    sky = source.read()
    if mask is not None and (
        _is_premultiplied(source, sky, mask) if declared is None else declared
    ):
        np.divide(sky.values, np.where(mask.values > 0, mask.values, np.nan), out=sky.values)
    if found := hot_pixel(sky, mask):
        warn(
            "hot_pixel",
            f"{source.label}: the pixel {found[0] if found[0][1:] else f'{found[0][0]} (RING)'} is "
            f"{found[1]:.3g}, which outweighs the rest of the map. Mask it, be it a source or a "
            "mark for missing data.",
            severity="wrong",
        )
    return sky


def _is_premultiplied(source: Source, sky: Map, mask: Map) -> bool:
    is_own = _shares_pixels(source, mask)
    if not is_own and sky.planes[0].reshape(-1)[::101].all():
        return False  # spares most maps the resampling
    weights = mask.values
    if not is_own:
        weights = pixels_of(sky.geometry).resample(np.nan_to_num(weights), mask.geometry)
    fades, is_product = fading(sky.planes[0], weights)
    if is_product and is_own:
        warn(
            "premultiplied",
            f"{source.label} is already multiplied by the mask, which is therefore divided out "
            "first. Set `premultiplied` to true to confirm that, or to false.",
        )
    elif fades:
        warn(
            "tapered_twice",
            f"{source.label} fades where the mask does, so it seems to be tapered already, and its "
            "power comes out low. Give the map without its taper; or set `premultiplied` to true "
            "if that is this very mask, or to false if there is none.",
            severity="wrong",
        )
    return is_product and is_own


def check_distinct(latest: Transformed, earlier: Sequence[Transformed]) -> None:
    """Refuse a map that an earlier channel holds too."""
    for other in earlier:
        if other.content == latest.content:
            first, second = other.source, latest.source
            files = " and ".join(dict.fromkeys([first.label, second.label]))
            raise InputError(
                f"The same map is given twice, for the channels {first.channel.name!r} and "
                f"{second.channel.name!r} ({files}). Correct `map` or `column`, or remove one."
            )


def check_distinct_alm(modes: Sequence[Modes], channels: Sequence[Channel]) -> None:
    """Refuse alm that two channels hold."""
    for (one, first), (other, second) in combinations(zip(modes, channels, strict=True), 2):
        if np.array_equal(one.values[:99], other.values[:99]) and np.array_equal(
            one.values, other.values
        ):
            raise InputError(
                f"The same alm are given twice, for the channels {first.name!r} and "
                f"{second.name!r}. Correct `data`, or remove one."
            )


def warn_of_wrong_units(
    spectra: SpectralMatrices,
    channels: Sequence[Channel],
    sources: Sequence[Source] = (),
    mask: Map | None = None,
) -> None:
    """Warn of each channel whose temperature power is a factor 1e6 or more off the CMB's.

    One whose map, among `sources`, owes its power to a hot pixel has been warned of for that.
    """
    ell = np.asarray(spectra.ell, dtype=float)
    # The CMB's D_l, to a factor of four: all that a test for factors of a million needs.
    rough_cl = 2 * np.pi * 2500 * np.exp(-((ell / 1350) ** 2)) / (ell * (ell + 1))
    for index, channel in enumerate(channels):
        used = spectra.active[:, index] & (ell <= _LAST_PRIMARY_MULTIPOLE)
        reading = 0.0
        with suppress(InputError):
            reading = emission_law("cmb", [channel]).mixing()[0]
        if not (reading and used.any()):
            continue
        ratio = spectra.matrices[used, index, index] / (reading**2 * rough_cl[used])
        frequency = channel.nominal_ghz or _CMB_WINDOW_GHZ[0]
        cmb_matters = _CMB_WINDOW_GHZ[0] <= frequency <= _CMB_WINDOW_GHZ[1]
        if np.median(ratio) < _TOO_FAINT:
            factor, sense = 1 / np.sqrt(np.median(np.abs(ratio))), "fainter"
        elif cmb_matters and ratio.min() > _TOO_BRIGHT:
            if any(
                hot_pixel(read_alone(s), mask) for s in sources if s.channel.name == channel.name
            ):
                continue
            factor, sense = np.sqrt(ratio.min()), "brighter"
        else:
            continue
        warn(
            "suspect_unit",
            f"Channel {channel.name!r}, read in {channel.unit}, is about "
            f"1e{max(3, 3 * round(np.log10(factor) / 3))} times {sense} than the CMB should be. "
            "Check its `unit` (K, mK or uK).",
            severity="wrong",
        )


def share_a_sky(spectra: SpectralMatrices) -> bool:
    """Whether two channels agree as only maps of the sky do, and maps of noise do not."""
    power = np.sqrt(np.abs(np.diagonal(spectra.matrices, axis1=1, axis2=2)))
    alike = np.triu(spectra.matrices > 0.8 * power[:, :, None] * power[:, None, :], 1)
    return bool(alike.any(axis=(1, 2)).mean() > 0.25)


def warn_of_unrelated(spectra: SpectralMatrices, sources: Sequence[Source]) -> None:
    """Name the groups of channels that each see a sky, but have none in common."""
    from scipy.sparse.csgraph import connected_components

    both = spectra.active[:, :, None] & spectra.active[:, None, :]
    count, labels = connected_components(_correlated(spectra, both))
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    groups = [group for group in groups if len(group) > 1 or _is_red(spectra, group[0])]
    if len(groups) < 2 or both[:, groups[0]][:, :, np.concatenate(groups[1:])].sum(0).max() < 3:
        return
    names = " and of ".join(", ".join(sources[i].channel.name for i in each) for each in groups)
    silent = [source.channel.name for source in sources if source.geometry.frame is None]
    cause = f"No frame is stated for {', '.join(silent)}" if silent else "A frame may be misstated"
    warn(
        "no_common_sky",
        f"The maps of {names} share no sky: they are not correlated. {cause}. If they are in "
        'different ones, set each `frame` ("G", "C" or "E"), and they will be rotated.',
        severity="wrong",
    )


def _correlated(spectra: SpectralMatrices, both: Bools) -> Bools:
    """Whether each pair agrees beyond chance, up to any band: noise may drown the later ones."""
    power = np.abs(np.diagonal(spectra.matrices, axis1=1, axis2=2))
    scatter = np.sqrt(power[:, :, None] * power[:, None, :] / spectra.n_modes[:, None, None])
    pulls = np.divide(
        spectra.matrices, scatter, out=np.zeros(both.shape), where=both & (scatter > 0)
    )
    total = np.cumsum(pulls.clip(-_MOST_PER_BAND, _MOST_PER_BAND), axis=0)
    return (np.abs(total) > _SIGNIFICANT * np.sqrt(np.cumsum(both, axis=0))).any(axis=0)


def _is_red(spectra: SpectralMatrices, channel: int) -> bool:
    power = spectra.matrices[spectra.active[:, channel], channel, channel]
    return len(power) > 2 and power[0] > _RED * power.min()


def warn_of_coloured_noise(sources: Sequence[Source]) -> None:
    """Warn that white noise is no model for an image that was resampled."""
    if names := [source.channel.name for source in sources if source.resampled_from]:
        warn(
            "coloured_noise",
            f"The images of {', '.join(names)} were resampled, so their noise is no longer white. "
            'Set `noise = "free"`.',
            severity="wrong",
        )
