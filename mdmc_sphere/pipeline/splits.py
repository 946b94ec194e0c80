"""A channel's splits as sources: their mean, which is the channel's map, and their differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.units import tidy_unit
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.in_memory import as_sources
from mdmc_sphere.pipeline.inputs.sources import Source, on_one_sky
from mdmc_sphere.pipeline.spectra import measure
from mdmc_sphere.pipeline.transforms import Harmonics, Transformed
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.splits import contrasts, of_channels

_SAMPLE_SIZE = 20_000
_ROUNDING = 1e-6  # of a map's fluctuations: single precision, a few times over


@dataclass(frozen=True, eq=False)
class Splits:
    """Two or more maps of one channel with independent noise, to be given in place of its map.

    Examples
    --------
    >>> from mdmc_sphere import spectral_matrices
    >>> halves = Splits(np.random.default_rng(0).normal(size=(2, 12 * 16**2)))
    >>> spectral_matrices([halves], bands=[2, 16, 32]).differences[0].matrices.shape
    (2, 1, 1)
    """

    maps: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.maps, Map) or len(self.maps) < 2:
            raise InputError("Splits takes a list of two or more maps.")


def split_sources(
    items: Sequence[Any],
    channels: Sequence[Channel],
    fields: Sequence[str],
    *,
    pixel_window: bool,
    allow_constant: bool = False,
) -> tuple[list[Source], list[Source]]:
    """From a map or `Splits` in memory for each channel, its source; and those of differences."""
    sources, differences = [], []
    options = {"pixel_window": pixel_window, "allow_constant": allow_constant}
    for item, channel, needed in zip(items, channels, fields, strict=True):
        maps = item.maps if isinstance(item, Splits) else [item]
        own = [as_sources([sky], [channel], [needed], **options)[0] for sky in maps]
        if len(own) > 1:
            own = [
                replace(each, label=f"split {k} of {each.label}") for k, each in enumerate(own, 1)
            ]
            own[0], found = mean_and_differences(tuple(own))
            differences += found
        sources.append(own[0])
    matched = on_one_sky([*sources, *differences], pixel_window=pixel_window)
    return matched[: len(sources)], matched[len(sources) :]


def mean_and_differences(splits: Sequence[Source]) -> tuple[Source, list[Source]]:
    """The source of the splits' mean, and one for each of their `contrasts`."""
    first, count = splits[0], len(splits)
    if count == 1:
        return first, []
    for other in splits[1:]:
        if other.geometry != first.geometry:
            raise InputError(
                f"{first.label} is on {first.geometry}, and {other.label} on {other.geometry}. "
                "Give `splits` on the same pixels and in the same frame."
            )
    differences = [
        replace(
            first,
            label=f"splits {label} of {first.channel.name!r}",
            read=partial(_sum, splits, each),
        )
        for label, each in contrasts(count).items()
    ]
    # The mean has every pair of splits, so the differences need not compare them again.
    mean = partial(_sum, splits, np.full(count, 1 / count), refuse_copies=True)
    return replace(first, read=mean), differences


def with_differences(
    spectra: Mapping[str, SpectralMatrices],
    means: Sequence[Transformed],
    differences: Sequence[Transformed],
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
) -> dict[str, SpectralMatrices]:
    """The spectra of each field, with the noise that the differences measure.

    Channels with as many splits as each other are taken to be split alike, and are crossed.
    """
    found: dict[str, list[SpectralMatrices]] = {field: [] for field in spectra}
    for sets in matching_sets(differences):
        names = [each.source.channel.name for each in sets[0]]
        own = {prefix + name for name in names for prefix in ("", "T:", "E:")}
        # Where these channels cover only some bands, the others' maps stand in for the rest.
        has_gaps = not all(
            each.active[:, np.isin(each.channels, list(own))].any(axis=1).all()
            for each in spectra.values()
            if own & set(each.channels)
        )
        others = [each for each in means if has_gaps and each.source.channel.name not in names]
        first, *repeats = ([*each, *others] for each in sets)
        measured = measure(
            first, coverage, bands, harmonics, of_noise=True, joint="TE" in spectra, repeats=repeats
        )
        for field, noise in measured.items():
            if own & set(noise.channels):
                found[field].append(of_channels(noise, own) if has_gaps else noise)
    return {
        field: replace(each, differences=tuple(found[field])) for field, each in spectra.items()
    }


def by_channel(differences: Sequence[Transformed]) -> dict[str, list[Transformed]]:
    """Each channel's differences, in the order of the `contrasts`."""
    found: dict[str, list[Transformed]] = {}
    for each in differences:
        found.setdefault(each.source.channel.name, []).append(each)
    return found


def matching_sets(differences: Sequence[Transformed]) -> list[list[tuple[Transformed, ...]]]:
    """For each number of splits, then for each contrast, that difference of every such channel."""
    channels = by_channel(differences).values()
    return [
        list(zip(*(own for own in channels if len(own) == count), strict=True))
        for count in dict.fromkeys(map(len, channels))
    ]


def _sum(splits: Sequence[Source], weights: Floats, *, refuse_copies: bool = False) -> Map:
    """A weighted sum of splits, read one at a time. It lacks the pixels that any of them does."""
    total: Map | None = None
    samples = []
    for split, weight in zip(splits, weights.tolist(), strict=True):
        if not weight:
            continue
        sky = split.read()
        if refuse_copies:
            flat = sky.planes.reshape(len(sky.planes), -1)
            samples.append((split, flat[:, :: flat.shape[1] // _SAMPLE_SIZE | 1].astype(float)))
        sky.values[...] *= weight
        if total is None:
            total = sky
        elif None not in (sky.unit, total.unit) and tidy_unit(sky.unit) != tidy_unit(total.unit):
            raise InputError(
                f"{split.label} is in {sky.unit}, and another split in {total.unit}. "
                "Give `splits` in one unit."
            )
        else:
            total.values[...] += sky.values
    for (one, values), (other, others) in combinations(samples, 2):
        if any(map(_is_copy, values, others)):
            raise InputError(
                f"{one.label} and {other.label} hold the same map, up to a factor and an offset. "
                "`splits` need independent noise: correct the files, or give one as `map`."
            )
    assert total is not None
    return total


def _is_copy(first: Floats, second: Floats) -> bool:
    """Whether the steps from pixel to pixel are in one ratio, to within rounding.

    The typical step tells that from a bright sky, and their rms from a filling that splits share.
    """
    steps = np.diff([first, second])
    one, other = steps[:, (np.isfinite(steps) & (steps != 0)).all(axis=0)]
    if not one.size:
        return False
    misses = one - np.median(one / other) * other
    is_typical = np.median(np.abs(misses / one)) < _ROUNDING
    return bool(is_typical and misses.std() < 10 * _ROUNDING * one.std())
