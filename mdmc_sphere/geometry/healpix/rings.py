"""Work on HEALPix maps ring by ring, which is much faster than going through NESTED order."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.geometry.grids import distinct, index_type
from mdmc_sphere.threads import CHUNK, slices


def nside_of(n_pixels: int) -> int:
    """Return the nside that has this many pixels, or 0 if there is none."""
    nside = math.isqrt(n_pixels // 12)
    return nside if 12 * nside**2 == n_pixels else 0


@lru_cache(maxsize=32)
def pixelisation(nside: int) -> Any:
    """Return ducc0's description of the RING pixels."""
    import ducc0

    return ducc0.healpix.Healpix_Base(nside, "RING")


@lru_cache(maxsize=32)
def rings(nside: int) -> dict[str, NDArray[Any]]:
    """Return `theta`, `phi0`, `nphi` and `ringstart` of every ring, north to south."""
    return pixelisation(nside).sht_info()


@lru_cache(maxsize=32)
def ring_table(nside: int) -> list[tuple[int, int, float]]:
    """Return each ring's first pixel, its length, and its first longitude in pixels (0 or 0.5)."""
    info = rings(nside)
    shift = np.where(info["phi0"] > 0, 0.5, 0.0)
    return list(zip(info["ringstart"].tolist(), info["nphi"].tolist(), shift.tolist(), strict=True))


def containing(pixels: Ints, nside: int, other_nside: int) -> Ints:
    """Return the pixels at `other_nside` that hold the centres of `pixels`."""
    found = np.empty(len(pixels), np.int64)
    for part in slices(len(pixels), CHUNK):
        angles = pixelisation(nside).pix2ang(pixels[part].astype(np.int64))
        found[part] = pixelisation(other_nside).ang2pix(angles)
    return found


def _families(nside: int) -> Iterator[tuple[slice, int, Ints]]:
    """For each ring yield its pixels, a pixel at 2 nside, and their children counted from there.

    The children, (4, ring length), are in NESTED order: south, east, west and north.
    """
    fine = ring_table(2 * nside)

    @lru_cache(maxsize=2)  # the rings of the belt alternate between two patterns
    def pattern(length: int, shift: float, *three: tuple[int, int, float]) -> Ints:
        above, level, below = three
        turns = (np.arange(length) + shift) / length
        children = np.empty((4, length), np.intp)
        for row, (start, size, offset), side in zip(
            children, (below, level, level, above), (0, 0.5, -0.5, 0), strict=True
        ):
            row[:] = turns * size + (start + 0.5 + side - offset)
            if row[0] < start:
                row[0] += size
        return children

    for ring, (start, length, shift) in enumerate(ring_table(nside)):
        first = fine[2 * ring][0]
        three = [(begin - first, *rest) for begin, *rest in fine[2 * ring : 2 * ring + 3]]
        yield slice(start, start + length), first, pattern(length, shift, *three)


def halve(values: NDArray[Any], nside: int, reduce: np.ufunc) -> NDArray[Any]:
    """Reduce each four pixels of a map to one at nside / 2."""
    coarse = np.empty(3 * nside**2, values.dtype)
    values = np.ascontiguousarray(values)
    for pixels, first, children in _families(nside // 2):
        reduce.reduce(values[first:].take(children), out=coarse[pixels])
    return coarse


def double(values: NDArray[Any], nside: int) -> NDArray[Any]:
    """Copy each pixel of a map to its four at 2 nside."""
    fine = np.empty(48 * nside**2, values.dtype)
    for pixels, first, children in _families(nside):
        for child in children:
            fine[first:][child] = values[pixels]
    return fine


def change_nside(values: np.ndarray, nside: int, target: int) -> np.ndarray:
    """Copy pixels to finer ones, or reduce them to coarser: flags by "all", weights by mean."""
    flags = values.dtype == bool
    while target % (2 * nside) == 0:
        values, nside = double(values, nside), 2 * nside
    while nside % (2 * target) == 0:
        values = halve(values, nside, np.logical_and if flags else np.add)
        values, nside = values if flags else values / 4, nside // 2
    if nside == target:
        return values
    # The pixels of the two grids do not nest, so each is placed by its centre.
    size = 12 * target**2
    at_centres = values[containing(np.arange(size), target, nside)]
    dropped = containing(np.flatnonzero(values == 0), nside, target)
    at_centres[dropped] = 0
    return at_centres


def nested_numbers(nside: int) -> Ints:
    """Return the NESTED number of every RING pixel."""
    dtype = index_type(12 * nside**2)
    if nside <= 64:
        return pixelisation(nside).ring2nest(np.arange(12 * nside**2)).astype(dtype)
    coarse, fine = 4 * nested_numbers(nside // 2).astype(dtype), np.empty(12 * nside**2, dtype)
    for pixels, first, children in _families(nside // 2):
        for number, child in enumerate(children):
            fine[first:][child] = coarse[pixels] + number
    return fine


def interpolate(values: Floats, nside: int, fine_nside: int) -> Floats:
    """Interpolate a map linearly, along and between its rings, to the pixels of `fine_nside`."""
    table = ring_table(nside)
    position = np.interp(rings(fine_nside)["theta"], rings(nside)["theta"], np.arange(len(table)))
    fine = np.empty(12 * fine_nside**2, np.float32)

    # The rings of the equatorial belt are all alike, so most calls repeat a recent one.
    @lru_cache(maxsize=8)
    def along(ring: int, length: int, shift: float) -> Floats:
        start, size, offset = table[ring]
        row = values[start : start + size]
        places = (np.arange(length) + shift) * (size / length) - offset
        wrapped = np.concatenate([row[-1:], row, row[:1]])
        return np.interp(places, np.arange(-1.0, size + 1), wrapped).astype(np.float32)

    for (start, length, shift), place in zip(
        ring_table(fine_nside), position.tolist(), strict=True
    ):
        ring = min(int(place), len(table) - 2)
        above, below = along(ring, length, shift), along(ring + 1, length, shift)
        np.add(above, (place - ring) * (below - above), out=fine[start : start + length])
    return fine


def neighbours(pixels: Ints, nside: int) -> Ints:
    """Return the four pixels that share a side with each of `pixels`, (4, n)."""
    found = np.empty((4, len(pixels)), index_type(12 * nside**2))
    for part in slices(len(pixels), CHUNK):
        found[:, part] = pixelisation(nside).neighbors(pixels[part].astype(np.int64))[:, ::2].T
    return found


def edge_pixels(kept: Bools, nside: int) -> Ints:
    """Return the masked pixels that share a side with a kept one, in order.

    Such a pixel lies next to a run of kept pixels in the ring above or below. Runs are few, so
    intersecting them spares a look at the neighbours of every masked pixel.
    """
    starts, lengths = (rings(nside)[key].astype(np.int64) for key in ("ringstart", "nphi"))
    changes = np.flatnonzero(kept[1:] != kept[:-1]) + 1
    cuts = distinct(np.concatenate([changes, starts, [len(kept)]]))
    is_kept = kept[cuts[:-1]]
    first, stop = cuts[:-1][is_kept], cuts[1:][is_kept]
    gap_first, gap_stop = cuts[:-1][~is_kept], cuts[1:][~is_kept]
    ring = np.searchsorted(starts, first, side="right") - 1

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
    return pixels[kept[neighbours(pixels, nside)].any(axis=0)]


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The members of all ``range(start, stop)``, after the number of the range each is from."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(counts))[owner]
