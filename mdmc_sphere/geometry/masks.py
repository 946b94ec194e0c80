"""Masks: joining them, bringing them to other pixels, and tapering their edges.

A mask is a `Map` of weights: 1 keeps a pixel, 0 drops it, and values between weigh it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.distance import distance_to_mask
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.resampling import change_nside, kept_on, resample_weights
from mdmc_sphere.threads import for_chunks

# The least weight of a kept pixel, so that weights also tell which pixels are kept.
_LEAST_WEIGHT = 1e-12
# The part of its length that a non-periodic patch gives to the taper at each end, by default.
_EDGE_SHARE = 1 / 8


def observed(sky: Map) -> Map | None:
    """Return the mask of the pixels that are finite in every plane, or None if all are."""
    if np.isfinite([sky.values.min(), sky.values.max()]).all():
        return None
    return Map(np.logical_and.reduce(np.isfinite(sky.planes)).astype(np.float32), sky.geometry)


def default_width_deg(geometry: Geometry) -> float:
    """Return the default width of the taper around masked pixels.

    On the sphere it is three pixels, and at least half a degree. On a patch it is a twentieth of
    the shorter side, and at least four pixels if they fit in a quarter of that side.
    """
    if isinstance(geometry, Patch):
        side = min(np.multiply(geometry.shape, geometry.pixel_rad))
        return math.degrees(min(max(side / 20, 4 * max(geometry.pixel_rad)), side / 4))
    return max(0.5, 3 * math.degrees(math.sqrt(geometry.pixel_area)))


def taper(mask: Map, width_deg: float | None = None, *, nthreads: int | None = None) -> Map:
    """Return weights that rise smoothly from a mask's edges, and those of a non-periodic patch.

    Parameters
    ----------
    mask
        1 keeps and 0 drops. Masked pixels stay at 0: the taper lies within the kept ones.
    width_deg
        The distance over which the weight rises from 0 to 1, as a half cosine. Under a pixel, it
        leaves the mask as it is. By default a binary mask gets `default_width_deg`, and a weighted
        one is taken to be tapered already; a patch's edges get an eighth of its length.

    Examples
    --------
    >>> sphere = Sphere(16)
    >>> mask = Map(abs(sphere.directions()[2]) > 0.3, sphere)
    >>> weights = taper(mask, 10).values
    >>> bool(weights[mask.values == 0].max() == 0), float(weights.max())
    (True, 1.0)
    """
    geometry = mask.geometry
    weights = make_weights([geometry], mask=mask, width_deg=width_deg, nthreads=nthreads)
    return weights[geometry] if weights else Map(np.ones(geometry.shape, np.float32), geometry)


def make_weights(
    geometries: Sequence[Geometry],
    *,
    mask: Map | None = None,
    observed: Sequence[Map | None] = (),
    width_deg: float | None = None,
    nthreads: int | None = None,
) -> dict[Geometry, Map] | None:
    """Return one taper on the pixels of every channel, or None if it would be 1 everywhere.

    The weights are positive exactly where pixels are kept, and that region is the same on every
    geometry: a coarse pixel is dropped whole if any part of it is masked or unobserved.

    Parameters
    ----------
    geometries
        Those of the channels. The coarsest sets the default width.
    mask
        The user's mask, binary or weighted, at any resolution.
    observed
        Binary masks of the pixels that hold data. Their edges are tapered even if `mask` is
        weighted.
    width_deg
        As in `taper`.
    """
    if width_deg is not None and not 0 <= width_deg <= 180:
        raise InputError(f"the taper's width is {width_deg} degrees: give 0 to 180")
    finest, coarsest = common_geometry(geometries), min(geometries, key=lambda each: each.lmax)
    sharp = [each for each in observed if each is not None]
    soft = None
    if mask is not None:
        mask, weighted = _inspect(mask)
        soft = mask if weighted else None
        if not weighted or width_deg is not None:
            sharp.append(mask)
    has_edges = isinstance(finest, Patch) and not finest.periodic
    if not (sharp or soft or has_edges):
        return None

    width = math.radians(default_width_deg(coarsest) if width_deg is None else width_deg)
    kept = _kept_by_all(sharp, coarsest, finest)
    weights = _rise_from_mask(kept, finest, width, nthreads)
    if soft is not None:
        kept &= _kept_by_all([soft], coarsest, finest)
        weights *= resample_weights(soft.values, soft.geometry, finest)
    if isinstance(finest, Patch) and has_edges and width > 0:
        weights *= _rise_from_edges(finest, None if width_deg is None else width)
    np.maximum(weights, _LEAST_WEIGHT, out=weights)
    weights *= kept
    if weights.min() == 1:
        return None
    _check_what_is_left(weights, kept, soft, width)
    return {
        geometry: Map(resample_weights(weights, finest, geometry), geometry)
        for geometry in dict.fromkeys(geometries)
    }


def trusted_region(mask: Map, margin_deg: float, *, nthreads: int | None = None) -> Map:
    """Return 1 where a pixel is kept and over `margin_deg` from the mask, and 0 elsewhere.

    Filtering spreads the fill of the masked pixels about one beam into the kept ones, so the FWHM
    of the widest beam is a good margin. The edges of a non-periodic patch count as masked.
    """
    geometry, margin = mask.geometry, math.radians(margin_deg)
    trusted = kept_on(mask, geometry)
    if margin > 0:
        trusted &= distance_to_mask(trusted, geometry, margin, nthreads) > margin
    if isinstance(geometry, Patch) and not geometry.periodic:
        rows, columns = _distance_to_edges(geometry)
        trusted &= np.outer(rows > margin, columns > margin)
    return Map(trusted.astype(np.float32), geometry)


def _inspect(mask: Map) -> tuple[Map, bool]:
    """Check a mask. Return it, scaled to a peak of 1 if weighted, and whether it is weighted."""
    if mask.fields != "T":
        raise InputError(f"a mask is one map, not {len(mask.planes)}: choose one")
    low, high = np.fmin.reduce(mask.values, axis=None), np.fmax.reduce(mask.values, axis=None)
    if not high > 0:
        raise InputError("the mask keeps no pixel: it must be 1 where the sky is to be used")
    if low < -0.01 * high or not np.isfinite(high):
        raise InputError(
            f"the mask runs from {low:g} to {high:g}, but weights must be finite and not negative: "
            "is it a sky map?"
        )
    if np.count_nonzero(mask.values > 0) == np.count_nonzero(mask.values == high):
        return mask, False
    # A mask tapered by harmonic smoothing ripples about 0 in the region that it means to drop.
    weights = np.where(mask.values > max(-2 * low, 0), mask.values / high, 0)
    return Map(weights.astype(np.float32, copy=False), mask.geometry), True


def _kept_by_all(masks: Sequence[Map], coarsest: Geometry, finest: Geometry) -> Bools:
    """The pixels of `finest` that lie in pixels of `coarsest` wholly kept by every mask."""
    kept = np.ones(coarsest.shape, bool)
    for mask in masks:
        kept &= kept_on(mask, coarsest)
    if isinstance(coarsest, Sphere) and isinstance(finest, Sphere):
        return change_nside(kept, coarsest.nside, finest.nside)
    return kept


def _rise(fraction: Floats) -> Floats:
    return np.sin(np.float32(np.pi / 2) * np.minimum(fraction, 1)) ** 2


def _rise_from_mask(kept: Bools, geometry: Geometry, width: float, nthreads: int | None) -> Floats:
    if width == 0 or not kept.any():
        return np.ones(kept.shape, np.float32)
    distance = distance_to_mask(kept, geometry, width, nthreads).reshape(-1)

    def convert(part: slice) -> None:
        distance[part] = _rise(distance[part] / width)

    for_chunks(convert, distance.size, nthreads)
    return distance.reshape(kept.shape)


def _distance_to_edges(patch: Patch) -> list[Floats]:
    """For rows and for columns, the distance to the centre of the first pixel outside."""
    steps = [np.arange(1.0, size + 1) for size in patch.shape]
    return [np.minimum(n, n[::-1]) * side for n, side in zip(steps, patch.pixel_rad, strict=True)]


def _rise_from_edges(patch: Patch, width: float | None) -> Floats:
    # The edges cut through the largest scales, where red skies hold most of their power, so by
    # default they get a wider taper than holes do.
    sides = np.multiply(patch.shape, patch.pixel_rad)
    across, along = sides * _EDGE_SHARE if width is None else (width, width)
    rows, columns = _distance_to_edges(patch)
    # A product of the two axes has no crease along the diagonals.
    return np.outer(_rise(rows / across), _rise(columns / along))


def _check_what_is_left(weights: Floats, kept: Bools, soft: Map | None, width: float) -> None:
    n_kept = np.count_nonzero(kept)
    if not n_kept:
        raise InputError(
            "no pixel is both kept by the mask and observed in every channel: "
            "check the mask, or leave out the channel that covers another region"
        )
    share = float(weights.sum()) / n_kept
    if soft is None and share < 0.4:
        warn(
            "wide_taper",
            f"a taper {math.degrees(width):.3g} degrees wide leaves {share:.0%} of the weight of "
            "the kept pixels: lower apodize_deg, or fill small holes in the maps",
        )
