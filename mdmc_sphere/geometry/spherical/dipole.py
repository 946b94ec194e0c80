"""Sums of a map against 1, x, y and z, without ever holding those four maps.

Along any arc of a ring, each of the four is a combination of 1, cos(phi) and sin(phi), with phi
counted from the arc's first pixel. Arcs of one length and spacing share those three rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.pixels import Factor, check_finite, weighted_sum

_SAMPLE_SIZE = 1 << 12


@dataclass(frozen=True, eq=False)
class Waves:
    """1, cos(phi) and sin(phi) along an arc, (3, pixels)."""

    double: Floats

    @cached_property
    def single(self) -> Floats:
        """The same in float32."""
        return self.double.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive arcs of one length and spacing."""

    pixels: slice
    arcs: slice
    waves: Waves

    def rows(self, values: Floats) -> Floats:
        """Return a view of the block's part of a map, (arcs, pixels in an arc)."""
        return values.reshape(-1)[self.pixels].reshape(-1, self.waves.double.shape[1])


class Dipole:
    """The weighted least-squares fit of a monopole and a dipole, which Q and U do not have.

    `basis`, (arcs, 4, 3), turns each arc's waves into 1, x, y and z. `areas` are its pixels'.
    """

    def __init__(
        self, weights: Floats, blocks: list[Block], basis: Floats, areas: Floats | float = 1.0
    ) -> None:
        self._weights, self._blocks, self._basis, self._dual = weights, blocks, basis, basis * areas
        self._rows = [block.rows(weights) for block in blocks]
        stride = weights.size // _SAMPLE_SIZE | 1
        self._sample = np.flatnonzero(weights.reshape(-1)[::stride]) * stride
        products = np.concatenate(
            [
                rows @ (each.waves.double[:, None] * each.waves.double).reshape(9, -1).T
                for each, rows in zip(blocks, self._rows, strict=True)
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
        is_single = values.dtype == np.float32
        waves = [each.waves.single if is_single else each.waves.double for each in self._blocks]
        every = [block.rows(values) for block in self._blocks]
        # Taking most of the monopole out first leaves a remainder small enough for float32 to sum.
        values -= np.median(values.take(self._sample)) if self._sample.size else 0
        if not np.isfinite(sums := self._sums(every, waves)).all():
            np.copyto(values, 0, where=self._weights == 0)
            sums = check_finite(self._sums(every, waves))
        amplitudes = self._inverse @ np.einsum("qik,qk->i", self._dual, sums)
        coefficients = (amplitudes @ self._basis).astype(values.dtype)
        for block, rows, own in zip(self._blocks, every, waves, strict=True):
            rows -= np.dot(coefficients[block.arcs], own)
        values *= factor(self._weights)

    def _sums(self, every: list[Floats], waves: list[Floats]) -> Floats:
        """Each arc's weighted sums against its waves, (arcs, 3)."""
        sums = np.empty((len(self._basis), 3))
        with np.errstate(invalid="ignore"):
            for block, rows, weights, own in zip(
                self._blocks, every, self._rows, waves, strict=True
            ):
                sums[block.arcs] = np.dot(rows * weights, own.T)
        return sums
