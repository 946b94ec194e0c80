"""A HEALPix map as quarters of rings, along which 1, x, y and z are three waves."""

import math
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.healpix.rings import ring_table, rings
from mdmc_sphere.geometry.spherical.dipole import Block, Waves
from mdmc_sphere.threads import slices

_BLOCK_PIXELS = 1 << 15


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


def _waves(size: int) -> Waves:
    cos = np.cos(np.arange(size + 1) * (math.pi / 2 / size))
    return Waves(np.stack([np.ones(size), cos[:-1], cos[:0:-1]]))
