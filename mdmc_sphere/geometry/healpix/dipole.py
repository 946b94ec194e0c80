"""Sums of a HEALPix map against 1, x, y and z, without ever holding those four maps.

Along any quarter of a ring, each of the four is a combination of 1, cos(phi) and sin(phi), with phi
counted from the quarter's first pixel. Those three rows depend only on the ring's length.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.healpix.rings import ring_table, rings
from mdmc_sphere.geometry.pixels import Factor, check_finite, weighted_sum
from mdmc_sphere.threads import slices

_BLOCK_PIXELS = 1 << 15


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rings of one length, seen as rows of a quarter ring each."""

    pixels: slice
    quarters: slice
    waves: Floats  # (3, pixels in a quarter)

    def rows(self, values: Floats) -> Floats:
        """Return a view of the block's part of a map, (quarters, pixels in a quarter)."""
        return values[self.pixels].reshape(-1, self.waves.shape[1])


class Dipole:
    """The weighted least-squares fit of a monopole and a dipole, which Q and U do not have."""

    def __init__(self, weights: Floats, nside: int) -> None:
        self._weights, self._nside = weights, nside
        blocks, basis = dipole_basis(nside)
        products = np.concatenate(
            [
                each.rows(weights) @ (each.waves[:, None] * each.waves).reshape(9, -1).T
                for each in blocks
            ]
        )
        normal = (basis @ products.reshape(-1, 3, 3) @ basis.transpose(0, 2, 1)).sum(axis=0)
        # On a small footprint a dipole is nearly a monopole, and either will do.
        self._inverse = np.linalg.pinv(normal, rcond=1e-11, hermitian=True)

    def remove(self, values: Floats, intensity: bool, factor: Factor) -> None:
        """Fit, then subtract and scale: two passes, by blocks that stay in the cache."""
        if not intensity:
            weighted_sum(values, self._weights)
            values *= factor(self._weights)
            return
        blocks, basis = dipole_basis(self._nside)
        sums = np.empty((len(basis), 3))
        for block in blocks:
            rows, weights = block.rows(values), block.rows(self._weights)
            np.copyto(rows, 0, where=weights == 0)
            weighted = rows.astype(float)
            weighted *= weights
            np.dot(weighted, block.waves.T, out=sums[block.quarters])
        amplitudes = self._inverse @ np.einsum("qik,qk->i", basis, check_finite(sums))
        coefficients = amplitudes @ basis
        # Taking the monopole out first leaves a remainder small enough for float32 to hold.
        monopole = values.dtype.type(amplitudes[0])
        coefficients[:, 0] -= monopole
        for block in blocks:
            rows = block.rows(values)
            rows -= monopole
            rows -= np.dot(coefficients[block.quarters], block.waves).astype(rows.dtype, copy=False)
            rows *= factor(block.rows(self._weights))


@lru_cache(maxsize=4)
def dipole_basis(nside: int) -> tuple[list[Block], Floats]:
    """Return the blocks, and what turns each quarter's waves into 1, x, y, z: (quarters, 4, 3)."""
    table, info = ring_table(nside), rings(nside)
    waves = [_waves(size) for size in range(1, nside + 1)]
    north, south = slices(nside - 1, 1), slices(4 * nside - 1, 1, 3 * nside)
    belt = slices(3 * nside, max(_BLOCK_PIXELS // (4 * nside), 1), nside - 1)
    blocks = []
    for group in north + belt + south:
        start, length, _ = table[group.start]
        pixels = slice(start, start + length * (group.stop - group.start))
        blocks.append(Block(pixels, slice(4 * group.start, 4 * group.stop), waves[length // 4 - 1]))

    theta = np.repeat(info["theta"], 4)
    first = np.sin(theta) * np.exp(1j * (info["phi0"][:, None] + np.arange(4) * np.pi / 2).ravel())
    basis = np.zeros((len(theta), 4, 3))
    basis[:, 0, 0], basis[:, 3, 0] = 1, np.cos(theta)
    basis[:, 1, 1], basis[:, 1, 2] = first.real, -first.imag
    basis[:, 2, 1], basis[:, 2, 2] = first.imag, first.real
    return blocks, basis


def _waves(size: int) -> Floats:
    cos = np.cos(np.arange(size + 1) * (math.pi / 2 / size))
    return np.stack([np.ones(size), cos[:-1], cos[:0:-1]])
