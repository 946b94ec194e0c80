"""Masks: joining them, bringing them to other pixels, and tapering their edges.

A mask is a `Map` of weights: 1 keeps a pixel, 0 drops it, and values between weigh it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.frames import differ
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.threads import CHUNK, for_chunks, slices

# The least weight of a kept pixel, so that weights also tell which pixels are kept.
LEAST_WEIGHT = 1e-12


def observed(sky: Map) -> Map | None:
    """Return the mask of the pixels that are finite in every plane, or None if all are."""
    if np.isfinite([sky.values.min(), sky.values.max()]).all():
        return None
    return Map(np.logical_and.reduce(np.isfinite(sky.planes)).astype(np.float32), sky.geometry)


def kept_on(mask: Map, geometry: Geometry) -> Bools:
    """Return the pixels of `geometry` that the mask keeps whole."""
    return pixels_of(geometry).resample(mask.values > 0, mask.geometry)


def check_mask_suits(label: str, mask: Geometry, geometries: Sequence[Geometry]) -> None:
    """Refuse a mask that cannot be placed on the maps."""
    finest = common_geometry(geometries)
    if pixels_of(finest).spherical:
        named = [(label, pixels_of(mask).curved()), *(("a map", each) for each in geometries)]
        common_geometry([each for _, each in named], [name for name, _ in named])
    elif pixels_of(mask).spherical and not (mask.frame and finest.frame):
        raise InputError(
            f"{label} is of the sphere (frame {mask.frame}), and fits flat images (frame "
            f"{finest.frame}) only if they have a WCS and both state a frame: set `frame`, or give "
            "it as an image"
        )


def taper(mask: Map, width_deg: float | None = None, *, nthreads: int | None = None) -> Map:
    """Return weights that rise smoothly from a mask's edges, and those of a non-periodic patch.

    Parameters
    ----------
    mask
        1 keeps and 0 drops. Masked pixels stay at 0: the taper lies within the kept ones.
    width_deg
        The distance over which the weight rises from 0 to 1, as a half cosine. Under a pixel, it
        leaves the mask as it is. By default a binary mask gets `Pixels.taper_deg`, and a weighted
        one is taken to be tapered already; a patch's edges get an eighth of its length.

    Examples
    --------
    >>> from mdmc_sphere import Sphere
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
        check_mask_suits("the mask", mask.geometry, geometries)
        soft = mask if weighted else None
        if not weighted or width_deg is not None:
            sharp.append(mask)
    edges = rise_from_edges(geometries, finest, width_deg)
    if not (sharp or soft or edges is not None):
        return None

    unrelated = pixels_of(finest).spherical and (
        type(coarsest) is not type(finest) or differ(coarsest.frame, finest.frame)
    )
    if unrelated and edges is not None:  # coarse pixels lie across them
        sharp.append(Map(np.broadcast_to(edges > 0, finest.shape).astype(np.float32), finest))
    width = math.radians(pixels_of(coarsest).taper_deg if width_deg is None else width_deg)
    kept = _kept_by_all(sharp, coarsest, finest)
    weights = _rise_from_mask(kept, finest, width, nthreads)
    if soft is not None:
        kept &= _kept_by_all([soft], coarsest, finest)
        weights *= pixels_of(finest).resample(soft.values, soft.geometry)
    if edges is not None:
        kept &= edges > 0
        weights *= edges
    np.maximum(weights, LEAST_WEIGHT, out=weights)
    weights *= kept
    if weights.min() == 1:
        return None
    _check_what_is_left(weights, kept, soft, width)
    found = {each: pixels_of(each).resample(weights, finest) for each in dict.fromkeys(geometries)}
    # Interpolation between unrelated pixels can leave a trace of weight on a dropped one.
    if unrelated:
        found[coarsest] *= pixels_of(coarsest).resample(kept, finest)
    for seen in [*observed, mask]:
        if seen is not None and seen.geometry in found and seen.geometry != finest:
            found[seen.geometry] *= seen.values > 0
    return {geometry: Map(values, geometry) for geometry, values in found.items()}


def rise_from_edges(
    geometries: Sequence[Geometry], target: Geometry, width_deg: float | None = None
) -> Floats | None:
    """Return weights on `target` that rise from the open edges of all, or None if none has any.

    They broadcast to its shape. By default each edge has its own width.
    """
    pixels, rises = pixels_of(target), []
    # The patches of one run share their edges.
    for each in dict.fromkeys([target, *(geometries if pixels.spherical else ())]):
        if edges := pixels_of(each).edges():
            widths = [own if width_deg is None else math.radians(width_deg) for _, own in edges]
            # A product of the two axes has no crease along the diagonals.
            rise: Any = math.prod(
                _rise(at / width) if width else np.ones_like(at)
                for (at, _), width in zip(edges, widths, strict=True)
            )
            if each != target:
                rise = pixels.resample(np.broadcast_to(rise.astype(np.float32), each.shape), each)
            rises.append(rise)
    return reduce(np.multiply, rises) if rises else None


def trusted_region(mask: Map, margin_deg: float, *, nthreads: int | None = None) -> Map:
    """Return 1 where a pixel is kept and over `margin_deg` from the mask, and 0 elsewhere.

    Filtering spreads the fill of the masked pixels about one beam into the kept ones, so the FWHM
    of the widest beam is a good margin. The edges of a non-periodic patch count as masked.
    """
    geometry, margin = mask.geometry, math.radians(margin_deg)
    trusted = kept_on(mask, geometry)
    if margin > 0 and not trusted.all():
        trusted &= pixels_of(geometry).beyond(trusted, margin, nthreads)
    for distance, _ in pixels_of(geometry).edges():
        trusted &= distance > margin
    return Map(trusted.astype(np.float32), geometry)


def soft_part(mask: Map | None) -> Map | None:
    """Return a weighted mask scaled to a peak of 1, and None for a binary one."""
    scaled, weighted = (None, False) if mask is None else _inspect(mask)
    return scaled if weighted else None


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
    flat = mask.values.reshape(-1)
    if not any(((flat[part] > 0) & (flat[part] < high)).any() for part in slices(flat.size, CHUNK)):
        return mask, False
    # A mask tapered by harmonic smoothing ripples about 0 in the region that it means to drop.
    weights = np.where(mask.values > max(-2 * low, 0), mask.values / high, 0)
    return Map(weights.astype(np.float32, copy=False), mask.geometry), True


def _kept_by_all(masks: Sequence[Map], coarsest: Geometry, finest: Geometry) -> Bools:
    """The pixels of `finest` that lie in pixels of `coarsest` wholly kept by every mask."""
    kept = np.ones(coarsest.shape, bool)
    for mask in masks:
        kept &= kept_on(mask, coarsest)
    return pixels_of(finest).resample(kept, coarsest)


def _rise(fraction: Floats) -> Floats:
    return np.sin(np.float32(np.pi / 2) * np.minimum(fraction, 1)) ** 2


def _rise_from_mask(kept: Bools, geometry: Geometry, width: float, nthreads: int | None) -> Floats:
    if width == 0 or kept.all() or not kept.any():
        return np.ones(kept.shape, np.float32)
    distance = pixels_of(geometry).distance(kept, width, nthreads).reshape(-1)

    def convert(part: slice) -> None:
        distance[part] = _rise(distance[part] / width)

    for_chunks(convert, distance.size, nthreads)
    return distance.reshape(kept.shape)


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
