"""Sums of a map against 1, x, y and z, without ever holding those four maps.

Along any arc of a ring, each of the four is a combination of 1, cos(phi) and sin(phi), with phi
counted from the arc's first pixel. Arcs of one length and spacing share those three rows.
"""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.pixels import Factor, check_finite, weighted_sum


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive arcs of one length and spacing."""

    pixels: slice
    arcs: slice
    waves: Floats  # (3, pixels in an arc)

    def rows(self, values: Floats) -> Floats:
        """Return a view of the block's part of a map, (arcs, pixels in an arc)."""
        return values.reshape(-1)[self.pixels].reshape(-1, self.waves.shape[1])


class Dipole:
    """The weighted least-squares fit of a monopole and a dipole, which Q and U do not have.

    `basis`, (arcs, 4, 3), turns each arc's waves into 1, x, y and z. `areas` are its pixels'.
    """

    def __init__(
        self, weights: Floats, blocks: list[Block], basis: Floats, areas: Floats | float = 1.0
    ) -> None:
        self._weights, self._blocks, self._basis, self._dual = weights, blocks, basis, basis * areas
        products = np.concatenate(
            [
                each.rows(weights) @ (each.waves[:, None] * each.waves).reshape(9, -1).T
                for each in blocks
            ]
        )
        normal = (self._dual @ products.reshape(-1, 3, 3) @ basis.transpose(0, 2, 1)).sum(axis=0)
        # On a small footprint a dipole is nearly a monopole, and either will do.
        self._inverse = np.linalg.pinv(normal, rcond=1e-11, hermitian=True)

    def remove(self, values: Floats, intensity: bool, factor: Factor) -> None:
        """Fit, then subtract and scale: two passes, by blocks that stay in the cache."""
        if not intensity:
            weighted_sum(values, self._weights)
            values *= factor(self._weights)
            return
        blocks, basis = self._blocks, self._basis
        sums = np.empty((len(basis), 3))
        for block in blocks:
            rows, weights = block.rows(values), block.rows(self._weights)
            np.copyto(rows, 0, where=weights == 0)
            weighted = rows.astype(float)
            weighted *= weights
            np.dot(weighted, block.waves.T, out=sums[block.arcs])
        amplitudes = self._inverse @ np.einsum("qik,qk->i", self._dual, check_finite(sums))
        coefficients = amplitudes @ basis
        # Taking the monopole out first leaves a remainder small enough for float32 to hold.
        monopole = values.dtype.type(amplitudes[0])
        coefficients[:, 0] -= monopole
        for block in blocks:
            rows = block.rows(values)
            rows -= monopole
            rows -= np.dot(coefficients[block.arcs], block.waves).astype(rows.dtype, copy=False)
            rows *= factor(block.rows(self._weights))
