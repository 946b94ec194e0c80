"""Uneven depth: from hits or inverse variances to weights on the pixels."""

from __future__ import annotations

import math

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.geometry.harmonics import smooth_modes, synthesise
from mdmc_sphere.geometry.masks import LEAST_WEIGHT
from mdmc_sphere.geometry.pixels import pixels_of

# The sky's power over the typical noise's, for which the weights are best. They lose little over a
# wide range about it. T and E mostly stand above the noise, and B below.
BRIGHT, FAINT = 1.0, 0.25
_WAVES_ACROSS = 230  # the weights' last multipole, times the footprint's size in radians
_SAMPLE_SIZE = 200_000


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
