"""Sums and products of a_lm in healpy's layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Modes, Shells
from mdmc_sphere.threads import in_threads, slices

# A tile of (l, m), for all channels, should stay in the cache.
_TILE_L = 32
_TILE_M = 256


@dataclass(frozen=True)
class AlmLayout:
    """The a_lm with 0 <= m <= l <= lmax, stored one m after another."""

    lmax: int
    window: Callable[..., Floats]  # of lmax, and whether it is `polarised`

    @property
    def size(self) -> int:
        """The length of the array."""
        return (self.lmax + 1) * (self.lmax + 2) // 2

    @property
    def shells(self) -> Shells:
        """One shell for each l."""
        ell = np.arange(self.lmax + 1.0)
        return Shells(ell, 2 * ell + 1)

    def pixel_window(self, field: str) -> Floats:
        """Return the pixel window at each l."""
        return self.window(self.lmax, polarised=field != "T")

    def sum_products(self, modes: Sequence[Modes], nthreads: int) -> Floats:
        """Sum the products of channels over m = -l ... l, (lmax + 1, D, D)."""
        total = np.zeros((self.lmax + 1, len(modes), len(modes)))
        channels = [(np.ascontiguousarray(each.values), each.lmax) for each in modes]
        # Going by m reads arrays on disk in order. Threads share out l, so they never meet.
        for orders in slices(self.lmax + 1, _TILE_M):
            tiles = slices(self.lmax + 1, _TILE_L, orders.start)
            in_threads(partial(_add_tile, total, channels, orders), tiles, nthreads)
        return total

    def accumulate(self, total: Modes, term: Modes, factor: Floats) -> None:
        """Add `factor` (by l) times `term` to `total`, exchanging their pixel windows."""
        lmax = len(factor) - 1
        if term.pixel_window:
            factor = factor / term.geometry.layout(lmax).pixel_window(term.field)
        if total.pixel_window:
            factor = factor * total.geometry.layout(lmax).pixel_window(total.field)
        used = np.flatnonzero(factor)
        if not used.size:
            return
        # As pairs of reals, the product is a plain vector multiplication.
        target, source = _as_reals(total.values), _as_reals(np.ascontiguousarray(term.values))
        scale = np.repeat(factor, 2).astype(target.dtype)
        stop = 2 * (int(used[-1]) + 1)
        for m in range(stop // 2):
            to, start = m * (2 * total.lmax + 1 - m), m * (2 * term.lmax + 1 - m)
            row = target[to + 2 * m : to + stop]
            row += scale[2 * m : stop] * source[start + 2 * m : start + stop]

    def draw(self, amplitude: Floats, rng: np.random.Generator) -> Complexes:
        """Draw the a_lm of a real Gaussian field with the given rms at each l."""
        alm = rng.standard_normal(2 * self.size).view(complex)
        n_ell = self.lmax + 1
        alm[:n_ell] = alm[:n_ell].real * amplitude
        amplitude = amplitude / np.sqrt(2)
        for m in range(1, n_ell):
            start = m * (2 * self.lmax + 1 - m) // 2
            alm[start + m : start + n_ell] *= amplitude[m:]
        return alm


def _as_reals(values: Complexes) -> Floats:
    return np.asarray(values).view(values.real.dtype)


def _add_tile(
    total: Floats, channels: Sequence[tuple[Complexes, int]], orders: slice, degrees: slice
) -> None:
    """Add the products of one tile of (l, m) to `total`, as one matrix product for each l."""
    ell = np.arange(degrees.start, degrees.stop)[:, None]
    m = np.arange(orders.start, min(orders.stop, degrees.stop))
    index = {lmax: m * (2 * lmax + 1 - m) // 2 + ell for lmax in {lmax for _, lmax in channels}}
    tile = np.empty((len(ell), len(channels), len(m)), complex)
    for channel, (values, lmax) in enumerate(channels):
        held = max(lmax + 1 - degrees.start, 0)
        tile[:held, channel] = values.take(index[lmax][:held], mode="clip")
        tile[held:, channel] = 0
    if m[-1] > degrees.start:
        np.copyto(tile, 0, where=(m > ell)[:, None])
    if m[0] == 0:
        tile[:, :, 0] = tile[:, :, 0].real * np.sqrt(0.5)  # m = 0 has no partner at -m
    reals = tile.view(float)
    total[degrees] += 2 * (reals @ reals.transpose(0, 2, 1))
