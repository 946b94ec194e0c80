"""HEALPix pixel windows, computed from the shapes of the pixels.

The squared window is the mean of P_l(cos g) over pairs of points a distance g apart in one pixel
(for polarisation, of the Wigner function d^l_22). Both are power series in s = sin^2(g / 2) that
converge fast within a pixel, so a few moments of s give the window at every l.
"""

from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Floats

_TERMS = 24
_POINTS_PER_SIDE = 6
# Consecutive Fibonacci numbers: a lattice that spreads the sampled pixels evenly over a face.
_LATTICE_SIZE, _LATTICE_STEP = 377, 233


def healpix_window(nside: int, lmax: int, *, polarised: bool = False) -> Floats:
    """Return the pixel window for l = 0 ... lmax, valid up to l = 4 nside.

    The polarised window is 1 at l = 0 and 1, where there are no modes, so it is safe to divide by.

    Examples
    --------
    >>> round(float(healpix_window(128, 256)[256]), 2)
    0.83
    """
    spin = 2 if polarised else 0
    ell = np.maximum(np.arange(lmax + 1.0), spin)
    moments = _moments(nside)[int(polarised)]
    # The hypergeometric series 2F1(spin - l, l + spin + 1; 1; s), term by term.
    coefficient, square = np.ones_like(ell), np.zeros_like(ell)
    for k, moment in enumerate(moments):
        square += coefficient * moment
        coefficient *= (spin - ell + k) * (ell + spin + 1 + k) / ((k + 1) * nside) ** 2
    window = np.sqrt(np.maximum(square, 0))
    window[:spin] = 1
    return window


@lru_cache(maxsize=32)
def _moments(nside: int) -> Floats:
    """Means of (nside^2 s)^k, and of the same times (1 - s)^2, over pairs: (2, _TERMS)."""
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_PER_SIDE)
    across, along = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    weight = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(len(weight), 1)
    column, row = _sample_pixels(nside)
    x, y = (column[:, None] + across) / nside, (row[:, None] + along) / nside

    moments = np.zeros((2, _TERMS))
    moments[:, 0] = weight @ weight  # each point paired with itself
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        points = _face_directions(x, y, polar=polar)
        s = np.square(points[..., first] - points[..., second]).sum(axis=0).ravel() / 4
        term = np.tile(2 * share / len(x) * weight[first] * weight[second], len(x))
        spin_factor, scaled = (1 - s) ** 2, s * nside**2
        for k in range(_TERMS):
            moments[:, k] += term.sum(), term @ spin_factor
            term *= scaled
    return moments


def _sample_pixels(nside: int) -> tuple[Floats, Floats]:
    """Columns and rows of the pixels that stand for a face: all of them, if they are few."""
    if nside**2 <= _LATTICE_SIZE:
        return np.divmod(np.arange(float(nside**2)), nside)
    step = np.arange(_LATTICE_SIZE)
    scale = nside / _LATTICE_SIZE
    partner = step * _LATTICE_STEP % _LATTICE_SIZE
    return np.floor((step + 0.5) * scale), np.floor((partner + 0.5) * scale)


def _face_directions(x: Floats, y: Floats, *, polar: bool) -> Floats:
    """Unit vectors at coordinates in [0, 1] on a northern or an equatorial base pixel."""
    from_pole = (2 if polar else 3) - x - y
    cap = from_pole < 1
    z = np.where(cap, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.minimum(from_pole, 1)
    radius = np.sqrt((1 - z) * (1 + z))
    return np.stack([radius * np.cos(phi), radius * np.sin(phi), z])
