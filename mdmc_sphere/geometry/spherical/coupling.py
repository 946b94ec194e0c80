"""Mode coupling on the sphere.

Weights multiply the sky's correlation function by their own. Gauss-Legendre quadrature of that
product applies the usual coupling matrix exactly, without forming it: a few hundred spectra cost
far less than the matrix's 3j symbols, and memory grows only as lmax.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.coupling import LEAST_OVERLAP, Combination, Footprint
from mdmc_sphere.threads import slices

_SPINS = {"T": (0, 0), "E+B": (2, 2), "E-B": (2, -2)}
_PAST_THE_END = 256  # multipoles kept beyond the modes, for the power that leaks in from there
_FOOTPRINT_LMAX = 512  # finer structure couples modes further apart than a band is wide
_TABLE_SIZE = 2**23  # values of Wigner's d held at once
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class SphereCoupling:
    """A `Coupling` among whole multipoles.

    Attributes
    ----------
    cosines, overlap : (n,)
        Quadrature nodes, and the weights' correlation function there times the nodes' weights.
    """

    ell: Floats
    mean_square: float
    resolution: float
    footprint: Footprint
    cosines: Floats
    overlap: Floats
    lowest: float = 2
    discrete: bool = True

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        return self._symmetric_part(spectra * (self.ell[:, None] + 0.5), combination)

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        return self._symmetric_part(weights, combination) * (self.ell[:, None] + 0.5)

    def _symmetric_part(self, columns: Floats, combination: Combination) -> Floats:
        # Neighbouring columns are often zero outside a short run of multipoles.
        blocks = []
        for group in slices(columns.shape[1], _COLUMNS_AT_ONCE):
            if (used := np.flatnonzero(columns[:, group].any(axis=1))).size:
                blocks.append((slice(used[0], used[-1] + 1), group))
        total = np.zeros(columns.shape)
        for part in slices(len(self.cosines), max(_TABLE_SIZE // len(self.ell), 256)):
            table = wigner_d(self.cosines[part], len(self.ell) - 1, *_SPINS[combination])
            correlation = np.zeros((table.shape[1], columns.shape[1]))
            for rows, group in blocks:
                correlation[:, group] = table[rows].T @ columns[rows, group]
            total += table @ (correlation * self.overlap[part, None])
        return total


class Rings(Protocol):
    """What the coupling needs of `SphericalPixels`."""

    @property
    def geometry(self) -> Geometry: ...

    def integrate(self, maps: Floats, lmax: int, *, nthreads: int) -> Complexes: ...

    def mean(self, values: Floats) -> float: ...


def sphere_coupling(pixels: Rings, weights: Floats, lmax: int, nthreads: int) -> SphereCoupling:
    """Prepare the coupling of weights on the sphere."""
    import ducc0

    mask_lmax = min(max(lmax, 2 * _FOOTPRINT_LMAX), pixels.geometry.lmax)
    low_lmax = min(_FOOTPRINT_LMAX, mask_lmax)
    [alm] = pixels.integrate(weights[None], mask_lmax, nthreads=nthreads)
    square = np.square(weights)
    mean_square = pixels.mean(square)
    [direct] = pixels.integrate(square[None], low_lmax, nthreads=nthreads)
    edge = _squared_gradient(alm, mask_lmax, low_lmax, nthreads)
    power = _variance_by_l(alm, alm, mask_lmax) / mean_square

    separation = np.linspace(0, np.pi, 4 * low_lmax + 1)
    legendre = wigner_d(np.cos(separation), low_lmax, 0, 0)
    direct, edge = (_with_unit_mean(pattern) for pattern in (direct, edge))
    pairs = (direct, direct), (direct, edge), (edge, edge)
    same, mixed, edges = (_variance_by_l(a, b, low_lmax) @ legendre for a, b in pairs)
    apart = separation[1:][(power[: low_lmax + 1] @ legendre)[1:] < LEAST_OVERLAP]

    last = lmax + _PAST_THE_END
    n_nodes = last + mask_lmax // 2 + 1  # exact for a polynomial of degree 2 last + mask_lmax
    angles = ducc0.misc.GL_thetas(n_nodes)
    node_weights = ducc0.misc.GL_weights(n_nodes, 1) / (2 * np.pi)
    return SphereCoupling(
        ell=np.arange(last + 1.0),
        mean_square=mean_square,
        resolution=2 * np.pi / apart[0] if apart.size else 1.0,
        footprint=Footprint(separation, same, mixed, edges, step=1.0),
        cosines=np.cos(angles),
        overlap=node_weights * np.polynomial.legendre.legval(np.cos(angles), power),
    )


def wigner_d(cosines: Floats, lmax: int, m: int, n: int) -> Floats:
    """Return d^l_mn at each angle for (m, n) = (0, 0), (2, 2) or (2, -2), (lmax + 1, angles)."""
    table = np.zeros((lmax + 1, len(cosines)))
    if m == 0:
        table[0], table[1] = 1, cosines
    else:
        table[2] = ((1 + cosines * n / 2) / 2) ** 2
    for ell in range(max(m, 1), lmax):
        below = (ell + 1) * (ell**2 - m**2)
        above = ell * ((ell + 1) ** 2 - m**2)
        row = table[ell + 1]
        np.subtract(cosines, m * n / (ell * (ell + 1)), out=row)
        row *= (2 * ell + 1) * ell * (ell + 1) / above
        row *= table[ell]
        row -= below / above * table[ell - 1]
    return table


def _squared_gradient(alm: Complexes, lmax: int, low_lmax: int, nthreads: int) -> Complexes:
    """The a_lm of the squared gradient of a map, after cutting the map at `low_lmax`."""
    import ducc0

    starts = [m * (2 * lmax + 1 - m) // 2 for m in range(low_lmax + 1)]
    low = np.concatenate([alm[start + m : start + low_lmax + 1] for m, start in enumerate(starts)])
    n_rings = 3 * low_lmax // 2 + 2
    options = {"lmax": low_lmax, "geometry": "GL", "nthreads": nthreads}
    gradient = ducc0.sht.synthesis_2d_deriv1(
        alm=low[None].astype(complex), ntheta=n_rings, nphi=2 * n_rings, **options
    )
    return ducc0.sht.analysis_2d(map=(gradient**2).sum(axis=0)[None], spin=0, **options)[0]


def _with_unit_mean(alm: Complexes) -> Complexes:
    return alm * (math.sqrt(4 * np.pi) / alm[0].real) if alm[0].real > 0 else alm


def _variance_by_l(first: Complexes, second: Complexes, lmax: int) -> Floats:
    """(2l + 1) C_l / 4 pi, the share of each l in the mean product of two maps."""
    total, start = np.zeros(lmax + 1), 0
    for m in range(lmax + 1):
        row = slice(start, start + lmax + 1 - m)
        total[m:] += (2 if m else 1) * (first[row] * second[row].conj()).real
        start = row.stop
    return total / (4 * np.pi)
