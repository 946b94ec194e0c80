"""Corrections that make one pass over a HEALPix map nearly as good as an iterated transform.

Up to l of about 2.3 nside, a plain sum over pixels differs from the integral over the sphere in two
places only: where the caps meet the equatorial belt, and on the short rings around the poles. The
first is cured by weights on a few rings. The second is cured by iterating on those rings alone.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.healpix.rings import rings

# Below this the polar region would reach the belt.
SMALLEST_NSIDE = 64

# The polar region fades out like an error function, in units of rings.
_FADE_CENTRE, _FADE_WIDTH, _POLAR_RINGS = 24, 2.8, 35
_GAUSS_RINGS = 56  # exact for the products of harmonics up to l = 3 nside, this near a pole
_POLAR_ITERATIONS = 4


@lru_cache(maxsize=32)
def ring_weights(nside: int) -> Floats:
    """Return the solid angle to give each pixel of each ring, (4 nside - 1,)."""
    weights = np.ones(4 * nside - 1)
    if nside >= SMALLEST_NSIDE:
        # Ring lengths stop growing at ring nside. By Poisson's summation formula that kink adds
        # (1/12 - D/120 + D^2/840 - D^3/5040) / nside of a ring, D being the second difference.
        excess = np.array([1 / 5040])
        for coefficient in (1 / 840, 1 / 120, 1 / 12):
            excess = np.convolve(excess, [-1, 2, -1])
            excess[len(excess) // 2] += coefficient
        for ring in (nside - 1, 3 * nside - 1):
            weights[ring - 3 : ring + 4] -= excess / nside
    return weights * math.pi / (3 * nside**2)


def correct_poles(alm: Complexes, nside: int, lmax: int, nthreads: int) -> None:
    """Remove, in place, the error that the polar rings left in a_lm summed with `ring_weights`."""
    import ducc0

    if nside < SMALLEST_NSIDE:
        return
    grid, weights, mmax = _polar_difference(nside, lmax)
    options = dict(grid, lmax=lmax, mmax=mmax, spin=2 * (len(alm) - 1), nthreads=nthreads)
    low_orders = alm[:, : (mmax + 1) * (2 * lmax + 2 - mmax) // 2]
    summed = exact = low_orders.astype(complex)
    for _ in range(_POLAR_ITERATIONS):
        sky = ducc0.sht.synthesis(alm=exact, **options)
        exact = summed - ducc0.sht.adjoint_synthesis(map=sky, ringfactor=weights, **options)
    low_orders[:] = exact


@lru_cache(maxsize=32)
def _polar_difference(nside: int, lmax: int) -> tuple[dict[str, Any], Floats, int]:
    """Rings and weights that give HEALPix's sum less the exact integral, near both poles.

    Also returns the largest m that reaches that close to a pole.
    """
    healpix = {key: values[:_POLAR_RINGS] for key, values in rings(nside).items()}
    reach = healpix["theta"][-1]
    mmax = min(lmax, math.ceil(lmax * reach) + 12)
    nodes, gauss = np.polynomial.legendre.leggauss(_GAUSS_RINGS)
    nodes = (nodes + 1) * reach / 2
    length = 16 * (mmax // 8 + 1)

    theta = np.append(healpix["theta"], nodes)
    nphi = np.append(healpix["nphi"], np.full(_GAUSS_RINGS, length)).astype(np.uintp)
    phi0 = np.append(healpix["phi0"], np.zeros(_GAUSS_RINGS))
    weights = np.append(
        ring_weights(nside)[:_POLAR_RINGS], -math.pi * reach / length * gauss * np.sin(nodes)
    )
    past_centre = (theta / reach * _POLAR_RINGS - _FADE_CENTRE) / _FADE_WIDTH
    weights *= [math.erfc(x) / 2 for x in past_centre]

    nphi = np.tile(nphi, 2)
    grid = {
        "theta": np.append(theta, math.pi - theta),
        "nphi": nphi,
        "phi0": np.tile(phi0, 2),
        "ringstart": np.cumsum(nphi) - nphi,
    }
    return grid, np.tile(weights, 2), mmax
