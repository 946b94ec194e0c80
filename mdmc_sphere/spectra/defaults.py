"""Bands that suit the pixels, the channels and the mask."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import FIELDS, Geometry, Map
from mdmc_sphere.geometry.harmonics import common_geometry, shells
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.bands import Bands, Weighting
from mdmc_sphere.spectra.multipole_ranges import last_multipoles, usable

_LEAST_MODES = 100
_MODES_PER_CHANNEL = 20  # with fewer, the mismatch drifts above its chi-squared law


def default_bands(
    geometries: Geometry | Sequence[Geometry],
    channels: Sequence[Channel],
    *,
    weights: Map | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    width: int | None = None,
    weighting: Weighting = "l(l+1)",
    min_channels: int = 3,
    fields: str = "T",
) -> Bands:
    """Choose whichever of `lmin`, `lmax` and the widths are not given.

    Bands are a quarter of their multipole wide, up to 20 or an eightieth of the range. They are
    widened to hold enough modes for the channels, and to span what the mask couples.

    Parameters
    ----------
    geometries
        One for each channel, or one for all.
    channels
    weights
        The tapered mask, if there is one.
    lmin, lmax, width, weighting
        As in `Bands.regular`.
    min_channels
        By default the bands go as far as this many channels do, or all of them if they are fewer.
    fields
        "T", "EB" or "TEB". The pixels distort E and B sooner than T.

    Examples
    --------
    >>> from mdmc_sphere.geometry.healpix.sphere import Sphere
    >>> default_bands(Sphere(32), [Channel("a"), Channel("b")]).edges
    (2, 11, 15, 19, 24, 30, 38, 48, 65)
    """
    each = list(geometries) if isinstance(geometries, Sequence) else [geometries] * len(channels)
    if len(each) != len(channels):
        raise InputError(f"There are {len(each)} geometries for {len(channels)} channels.")
    geometry, masked = common_geometry(each), weights is not None
    fraction = 1.0 if weights is None else _share_of_modes(weights)
    spacing = 2 * np.pi / math.sqrt(fraction * pixels_of(geometry).whole_area)
    all_shells = shells(geometry, geometry.lmax)
    finest_beam = min(channel.beam.fwhm_arcmin for channel in channels)
    top = pixels_of(geometry).unaliased_lmax(finest_beam, polarised=fields != "T")
    alive = np.array(
        [
            _alive(channel, all_shells.ell, last=last, fields=fields, masked=masked)[: top + 1]
            for channel, last in zip(channels, last_multipoles(each), strict=True)
        ]
    )
    needed = min(min_channels, int(alive.sum(axis=0).max()))
    covered = np.flatnonzero(alive.sum(axis=0) >= needed)
    if lmin is None:
        # A small footprint cannot tell scales larger than itself apart.
        largest_scale = int(1.5 * spacing) if masked and spacing > 4 else 2
        lmin = max(largest_scale, int(all_shells.ell[1]), int(covered[0]))
    if lmax is None:
        gaps = np.flatnonzero((np.diff(covered) > 1) & (covered[:-1] >= lmin))
        lmax = int(covered[gaps[0] if gaps.size else -1])
    if not 0 <= lmin <= lmax <= geometry.lmax:
        raise InputError(
            f"The bands would run from l = {lmin} to {lmax}, but {geometry} holds multipoles up "
            f"to {geometry.lmax}, and the channels cover {covered[0]} to {covered[-1]}. "
            "Check `lmin`, `lmax` and the beams."
        )
    if width is not None:
        return Bands.regular(lmin=lmin, lmax=lmax, width=width, weighting=weighting)

    modes_below = fraction * np.cumsum(
        np.bincount(all_shells.ell.astype(np.int64) + 1, all_shells.count, lmax + 2)
    )
    edges = [lmin]
    for stop in [*_handovers(alive[:, : lmax + 1], lmin, needed), lmax + 1]:
        edges += _widening_edges(
            edges[-1],
            modes_below[: stop + 1],
            least_width=math.ceil((3 if masked else 2) * spacing),
            least_modes=max(_LEAST_MODES, _MODES_PER_CHANNEL * len(channels)),
            widest=max(20, round((lmax + 1) / 80)),
        )[1:]
    return Bands(edges, weighting)


def analysis_lmax(bands: Bands, geometry: Geometry, weights: Map | None = None) -> int:
    """Return how far to analyse a map: with a mask, past the bands, to see what leaks down."""
    last = min(bands.lmax, geometry.lmax)
    return last if weights is None else pixels_of(geometry).coupling_reach(last)


def channel_lmax(
    channel: Channel, geometry: Geometry, bands: Bands, weights: Map | None = None
) -> int:
    """Return `analysis_lmax` for one channel, counting only the bands that it can be used in."""
    # A band may overhang the corner of a patch's Fourier plane.
    edges = np.minimum(bands.edges, geometry.lmax + 1)
    ell = np.arange(float(edges[-1]))
    alive = np.any(
        [
            usable(channel, ell, last=geometry.lmax, field=each, masked=weights is not None)
            for each in FIELDS
        ],
        axis=0,
    )
    dead_below = np.append(0, np.cumsum(~alive))
    whole = np.flatnonzero((np.diff(dead_below[edges]) == 0) & (np.diff(edges) > 0))
    last = int(edges[whole[-1] + 1 if whole.size else 1]) - 1
    return last if weights is None else pixels_of(geometry).coupling_reach(last)


def _alive(channel: Channel, shell_ell: Floats, *, last: int, fields: str, masked: bool) -> Bools:
    """Tell, for each whole l, whether a channel is usable there and on the shell that it begins.

    A patch's shells lie between whole multipoles, and a beam may die in between.
    """
    n_whole = int(shell_ell[-1]) + 1
    ell = np.append(np.arange(float(n_whole)), shell_ell)
    fine = np.all([usable(channel, ell, last=last, field=f, masked=masked) for f in fields], axis=0)
    return np.bincount(ell.astype(np.int64), ~fine) == 0


def _handovers(alive: Bools, lmin: int, needed: int) -> list[int]:
    """Where channels take over from others, so that a band across would keep too few of either."""
    stops, start = [], lmin
    while start < alive.shape[1]:
        staying = np.logical_and.accumulate(alive[:, start:], axis=1).sum(axis=0)
        start += int(np.count_nonzero(staying >= needed))
        if alive[:, start : start + 1].sum() < max(needed, 1):
            break
        stops.append(start)
    return stops


def _widening_edges(
    lmin: int, modes_below: Floats, *, least_width: int, least_modes: int, widest: int
) -> list[int]:
    """Edges from `lmin` to the last l of `modes_below`, which counts the modes under each l."""
    stop = len(modes_below) - 1
    edges = [lmin]
    while edges[-1] < stop:
        start = edges[-1]
        enough = int(np.searchsorted(modes_below, modes_below[start] + least_modes))
        edges.append(max(enough, start + least_width, start + min(round(start / 4), widest)))
    too_few = modes_below[stop] - modes_below[edges[-2]] < least_modes
    if len(edges) > 2 and (too_few or stop - edges[-2] < (edges[-1] - edges[-2]) / 2):
        del edges[-2]
    return [*edges[:-1], stop]


def _share_of_modes(weights: Map) -> float:
    """<w^2>^2 / <w^4>: the fraction of a wide band's modes that survive the weights."""
    pixels, square = pixels_of(weights.geometry), np.square(weights.values)
    if not (second := pixels.mean(square)) > 0:
        raise InputError("The mask keeps no pixel, or holds NaN. Give 1 to keep and 0 to drop.")
    square /= second
    return 1 / pixels.mean(np.square(square, out=square))
