"""Uneven depth: from hits or inverse variances to weights on the pixels."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xxhash

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map, Transform
from mdmc_sphere.geometry.harmonics import smooth_modes, synthesise
from mdmc_sphere.geometry.masks import LEAST_WEIGHT, kept_on
from mdmc_sphere.geometry.pixels import pixels_of

# The sky's power over the typical noise's, for which the weights are best. They lose little over a
# wide range about it. T and E mostly stand above the noise, and B below.
BRIGHT, FAINT = 1.0, 0.25
_WAVES_ACROSS = 230  # the weights' last multipole, times the footprint's size in radians
_SAMPLE_SIZE = 200_000
_EVEN = 1e-3  # a relative range of depth that is only rounding


class Depths:
    """The channels' maps of hits or inverse variance, by name; None stands for even depth.

    The maps may be large, so they are read again whenever they are needed.

    Attributes
    ----------
    variances
        For each channel with a map, what returns its `relative_variance`. Channels whose maps are
        equal have the same function.
    seen
        Masks of the pixels that have hits, if some have none.
    key
        A digest of each map.
    """

    def __init__(self, depths: Mapping[str, Callable[[], Map] | None], geometry: Geometry) -> None:
        self.variances: dict[str, Callable[[], Map]] = {}
        self.key: dict[str, str] = {}
        distinct: dict[str, Callable[[], Map]] = {}
        seen: dict[Geometry, Bools] = {}
        total: Floats | float = sum(read is None for read in depths.values())
        for name, read in depths.items():
            if read is not None:
                variance = partial(_read_variance, read, name)
                found = variance()
                self.key[name] = xxhash.xxh3_128_hexdigest(found.values.data) + repr(found.geometry)
                self.variances[name] = distinct.setdefault(self.key[name], variance)
                total = total + variance_on(found, geometry)
                seen[found.geometry] = seen.get(found.geometry, True) & (found.values > 0)
        self.seen = [
            Map(each.astype(np.float32), on) for on, each in seen.items() if not each.all()
        ]
        self._mean = None
        if self.variances:
            kept = np.all(
                [np.ones(geometry.shape, bool), *(kept_on(each, geometry) for each in self.seen)],
                axis=0,
            )
            mean = np.where(kept, total, 0) / len(depths)
            if mean.min(where=kept, initial=np.inf) < (1 - _EVEN) * mean.max():
                self._mean = Map(mean, geometry)

    def weights(self, sky_to_noise: float, nthreads: int | None = None) -> Map | None:
        """Return `depth_weights`: one map for all channels, or no sky would cancel between them."""
        return self._mean and depth_weights(self._mean, sky_to_noise, nthreads)


def _read_variance(read: Callable[[], Map], name: str) -> Map:
    return relative_variance(read(), f"The map of `hits` or `ivar` of channel {name!r}")


def variance_on(variance: Map, geometry: Geometry) -> Floats:
    """Return a variance on other pixels, where the 0 of unseen ones must not pass for low noise."""
    if variance.geometry == geometry:
        return variance.values
    seen = Map((variance.values > 0).astype(np.float32), variance.geometry)
    return on_pixels(variance, geometry) / np.maximum(on_pixels(seen, geometry), LEAST_WEIGHT)


def on_pixels(weights: Map, geometry: Geometry) -> Floats:
    """Return the values of weights on other pixels."""
    return pixels_of(geometry).resample(weights.values, weights.geometry)


def relative_variance(hits: Map, label: str) -> Map:
    """Return the noise's power in each pixel over its typical value, and 0 where none was seen.

    `hits` may be inverse variances, in any unit. Half of them lie where the result is below 1.

    Examples
    --------
    >>> from mdmc_sphere import Sphere
    >>> relative_variance(Map([0, 1, 4] * 4, Sphere(1)), "hits").values[:3].tolist()
    [0.0, 4.0, 1.0]
    """
    if hits.fields != "T":
        raise InputError(f"{label} holds {len(hits.planes)} maps, but the depth is one. Choose it.")
    values = np.nan_to_num(hits.values, nan=0, posinf=-1, neginf=-1)
    if wrong := np.count_nonzero(values < 0):
        raise InputError(
            f"{label} is negative or infinite in {wrong} pixels, which hits and inverse variances "
            "cannot be. Is it a sky map? Give 0 where nothing was observed."
        )
    if not values.any():
        raise InputError(f"{label} is 0 everywhere, so nothing was observed. Check the file.")
    areas = pixels_of(hits.geometry).areas
    density = values / values.max() / (areas / areas.max()).astype(np.float32)
    seen = density > LEAST_WEIGHT  # the inverse of anything less would overflow in its square
    sample = density[seen]
    sample = np.sort(sample[:: 1 + len(sample) // _SAMPLE_SIZE])
    total = np.cumsum(sample, dtype=float)
    typical = sample[np.searchsorted(total, total[-1] / 2)]
    variance = np.divide(typical, density, out=np.zeros(density.shape, np.float32), where=seen)
    return Map(variance, hits.geometry)


def depth_weights(variance: Map, sky_to_noise: float, nthreads: int | None = None) -> Map:
    """Return 1 / (sky + noise), with a peak of 1, which gives bandpowers the least variance.

    Unlike the hits themselves, it is not ruled by a few deep pixels. It is smoothed over a
    fortieth of the footprint, since weights that vary finely carry power far in l.
    """
    geometry, seen = variance.geometry, variance.values > 0
    pixels = pixels_of(geometry)
    size = math.sqrt(pixels.mean(seen) * pixels.whole_area)
    lmax = min(round(_WAVES_ACROSS / size), geometry.safe_lmax // 2)
    modes = smooth_modes(Map(seen / (sky_to_noise + variance.values), geometry), lmax, nthreads)
    weights = synthesise({"T": modes}, transform=Transform(nthreads=nthreads)).values
    return Map(np.maximum(weights / weights.max(), LEAST_WEIGHT).astype(np.float32), geometry)
