"""Work on HEALPix maps ring by ring, which is much faster than going through NESTED order."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.grids import index_type
from mdmc_sphere.threads import CHUNK, slices

Array: TypeAlias = NDArray[Any]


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
def rings(nside: int) -> dict[str, Array]:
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


def _families(coarse: Array, fine: Array, nside: int) -> Iterator[tuple[Array, list[Array]]]:
    """Yield views of a map at `nside`, each with the views of its children in one at 2 nside.

    The children are in NESTED order: south, east, west and north.
    """
    table, fine_table = ring_table(nside), ring_table(2 * nside)

    def quarters(values: Array, start: int, length: int, _: float) -> Array:
        return values[start : start + length].reshape(4, -1)

    for ring in (*range(nside), *range(3 * nside - 1, 4 * nside - 1)):
        north, level, south = (
            quarters(fine, *each) for each in fine_table[2 * ring : 2 * ring + 3]
        )
        # A quarter of the ring nearer the pole lacks the outer corners of its parents.
        first = int(ring < nside)
        children = [south[:, first::2], level[:, 1::2], level[:, ::2], north[:, 1 - first :: 2]]
        yield quarters(coarse, *table[ring]), children

    # In the belt every other ring starts at longitude 0, and its first pixel lies across it.
    parents, belt = _belt(coarse, nside)[1:-1], _belt(fine, 2 * nside)[1:-1]
    for rows in slices(len(parents), 2 * max(CHUNK // (16 * nside), 1)):
        own, part = parents[rows], belt[2 * rows.start : 2 * rows.stop + 1]
        north, level, south = part[:-1:4], part[1::4], part[2::4]
        yield own[::2, 0], [south[:, 0], level[:, 0], level[:, -1], north[:, 0]]
        yield own[::2, 1:], [south[:, 2::2], level[:, 2::2], level[:, 1:-1:2], north[:, 2::2]]
        north, level, south = part[2:-1:4], part[3::4], part[4::4]
        yield own[1::2], [south[:, 1::2], level[:, 1::2], level[:, ::2], north[:, 1::2]]


def _belt(values: Array, nside: int) -> Array:
    """A view of the rings of full length, (2 nside + 1, 4 nside)."""
    cap = 2 * nside * (nside - 1)
    return values[cap : len(values) - cap].reshape(-1, 4 * nside)


def halve(values: Array, nside: int, reduce: np.ufunc) -> Array:
    """Reduce each four pixels of a map to one at nside / 2."""
    coarse = np.empty(3 * nside**2, values.dtype)
    for parents, (south, east, west, north) in _families(coarse, values, nside // 2):
        reduce(reduce(reduce(south, east), west), north, out=parents)
    return coarse


def double(values: Array, nside: int) -> Array:
    """Copy each pixel of a map to its four at 2 nside."""
    fine = np.empty(48 * nside**2, values.dtype)
    for parents, children in _families(values, fine, nside):
        for child in children:
            child[...] = parents
    return fine


def sample(values: Array, nside: int, coarse_nside: int) -> Array:
    """Return a map's values at the pixel centres of an nside that divides its own."""
    step, coarse = nside // coarse_nside, np.empty(12 * coarse_nside**2, values.dtype)
    level = ring_table(nside)[step - 1 :: step]
    for (to, size, shift), (start, length, _) in zip(ring_table(coarse_nside), level, strict=True):
        coarse[to : to + size] = values[start + int(shift * step) : start + length : step]
    return coarse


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


def from_nested(values: Array, nside: int, out: Array) -> None:
    """Put a contiguous map from NESTED into RING order.

    The four children of a pixel lie together there, so they are fetched as one.
    """
    if nside == 1:
        out[:] = values
        return
    fours = values.reshape(-1, 4)
    for parents, children in _families(_nested_numbers(nside // 2), out, nside // 2):
        fetched = fours.take(parents, axis=0)
        for number, child in enumerate(children):
            child[...] = fetched[..., number]


@lru_cache(maxsize=8)
def _nested_numbers(nside: int) -> Ints:
    """The NESTED number of every RING pixel."""
    numbers = np.arange(12 * nside**2, dtype=index_type(12 * nside**2))
    if nside <= 64:
        return pixelisation(nside).ring2nest(numbers.astype(np.int64))
    from_nested(numbers, nside, found := np.empty_like(numbers))
    return found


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
