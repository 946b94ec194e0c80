"""The edges of a HEALPix mask, and how far pixels lie from them.

A mask cuts the rings into far fewer runs than they have pixels, so the work is done on the runs.
"""

import math

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.geometry.grids import distinct, index_type
from mdmc_sphere.geometry.healpix import rings

# Distance varies smoothly, so on a large map it is found on a coarser grid and interpolated. That
# grid keeps this many pixels within the reach, and at least this nside.
_PIXELS_PER_REACH = 4
_COARSEST_NSIDE = 256


def edge_pixels(kept: Bools, nside: int) -> Ints:
    """Return the masked pixels that share a side with a kept one, in order.

    Such a pixel lies next to a run of kept pixels in the ring above or below.
    """
    starts, lengths = _ring_bounds(nside)
    cuts, ring, is_kept = _runs(kept, nside)
    first, stop, ring = cuts[:-1][is_kept], cuts[1:][is_kept], ring[is_kept]
    gap_first, gap_stop = cuts[:-1][~is_kept], cuts[1:][~is_kept]

    # Runs end where rings do, and the polar rings also touch themselves.
    candidates = [starts, starts + lengths - 1, np.arange(4), len(kept) - 1 - np.arange(4)]
    for step in (-1, 0, 1):
        other = np.clip(ring + step, 0, len(starts) - 1)
        stretch = lengths[other] / lengths[ring]
        low = starts[other] + ((first - starts[ring]) * stretch).astype(np.int64) - 1
        high = starts[other] + np.ceil((stop - starts[ring]) * stretch).astype(np.int64) + 1
        run, gap = _ranges(
            np.searchsorted(gap_stop, low, side="right"), np.searchsorted(gap_first, high)
        )
        overlap = np.maximum(low[run], gap_first[gap]), np.minimum(high[run], gap_stop[gap])
        candidates.append(_ranges(*overlap)[1])
    pixels = distinct(np.concatenate(candidates))
    pixels = pixels[~kept[pixels]]
    return pixels[kept[rings.neighbours(pixels, nside)].any(axis=0)]


def distance(kept: Bools, nside: int, reach: float, nthreads: int) -> Floats:
    """Return the angle to the centre of the nearest masked pixel, as far as `reach`."""
    from scipy.spatial import KDTree

    edge = rings.pixelisation(nside).pix2vec(edge_pixels(kept, nside))
    tree = KDTree(edge, leafsize=32, balanced_tree=False)

    def measure(grid: int, wanted: Bools, limit: float) -> Floats:
        points = rings.pixelisation(grid).pix2vec(np.flatnonzero(wanted))
        bound = 2 * math.sin(min(limit, math.pi) / 2)
        chord = tree.query(points, distance_upper_bound=bound, workers=nthreads)[0]
        return np.where(np.isfinite(chord), 2 * np.arcsin(np.minimum(chord / 2, 1)), limit)

    grid = nside
    while not grid % 2 and grid >= 2 * _COARSEST_NSIDE:
        if _PIXELS_PER_REACH * _spacing(grid // 2) > reach:
            break
        grid //= 2
    limit, near = reach + _spacing(grid), rings.sample(kept, nside, grid)
    found = near * np.float32(limit)
    if grid % 4 == 0:
        # Most of the sky is far from any edge: rule it out sixteen pixels at a time.
        wide = limit + rings.pixelisation(grid // 4).max_pixrad()
        close = ~rings.change_nside(~near, grid, grid // 4)
        close[close] = measure(grid // 4, close, wide) < wide
        near &= rings.change_nside(close, grid // 4, grid)
    found[near] = measure(grid, near, limit)
    return found if grid == nside else rings.interpolate(found, grid, nside)


def beyond(kept: Bools, nside: int, margin: float) -> Bools:
    """Return the pixels that are further than `margin` from every masked one.

    Each masked run, widened by the margin, covers one arc of each ring near its own.
    """
    (starts, lengths), theta = _ring_bounds(nside), rings.rings(nside)["theta"]
    origin = rings.rings(nside)["phi0"] / (2 * np.pi)
    cuts, ring, is_kept = _runs(kept, nside)
    low, high, ring = cuts[:-1][~is_kept], cuts[1:][~is_kept], ring[~is_kept]
    west, east = (origin[ring] + (end - starts[ring]) / lengths[ring] for end in (low, high - 1))

    numbers = np.arange(len(theta))
    most = int((np.searchsorted(theta, theta + margin, side="right") - numbers).max()) - 1
    for step in range(-most, most + 1):
        other = np.clip(numbers + step, 0, len(theta) - 1)
        room = np.cos(theta[other] - theta) - math.cos(min(margin, math.pi))
        half = np.arccos(np.clip(1 - room / (np.sin(theta) * np.sin(theta[other])), -1, 1))
        used = (room >= 0)[ring]
        target, turns = other[ring[used]], half[ring[used]] / (2 * np.pi)
        start, length, zero = starts[target], lengths[target], origin[target]
        first = np.ceil((west[used] - turns - zero) * length).astype(np.int64)
        stop = np.floor((east[used] + turns - zero) * length).astype(np.int64) + 1
        lows, highs = [low, start + first.clip(0, length)], [high, start + stop.clip(0, length)]
        # Arcs that pass longitude 0 come back at the ring's other end.
        for over, turn in ((first < 0, 1), (stop > length, -1)):
            for ends, own in ((lows, first), (highs, stop)):
                ends.append(start[over] + (own[over] + turn * length[over]).clip(0, length[over]))
        low, high = _union(lows, highs, len(kept))
    sizes = np.diff(np.column_stack([low, high]).ravel(), prepend=0, append=len(kept))
    return np.repeat(np.arange(len(sizes)) % 2 == 0, sizes)


def _union(lows: list[Ints], highs: list[Ints], size: int) -> tuple[Ints, Ints]:
    """The fewest ranges that hold the members of all ``range(low, high)``."""
    low, high = (
        np.sort(np.concatenate(each, dtype=index_type(size + 1))) for each in (lows, highs)
    )
    apart = low[1:] > high[:-1]
    return np.append(low[:1], low[1:][apart]), np.append(high[:-1][apart], high[-1:])


def _ring_bounds(nside: int) -> tuple[Ints, Ints]:
    info = rings.rings(nside)
    return info["ringstart"].astype(np.int64), info["nphi"].astype(np.int64)


def _runs(kept: Bools, nside: int) -> tuple[Ints, Ints, Bools]:
    """The bounds of the runs, (n + 1,); the ring of each, and whether it is kept."""
    starts = _ring_bounds(nside)[0]
    changes = np.flatnonzero(kept[1:] != kept[:-1]) + 1
    cuts = distinct(np.concatenate([changes, starts, [len(kept)]]))
    return cuts, np.searchsorted(starts, cuts[:-1], side="right") - 1, kept[cuts[:-1]]


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The members of all ``range(start, stop)``, after the number of the range each is from."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(counts))[owner]


def _spacing(nside: int) -> float:
    return math.sqrt(math.pi / 3) / nside
