"""Mode coupling on the sphere.

Weights multiply the sky's correlation function by their own. Gauss-Legendre quadrature of that
product applies the usual coupling matrix exactly, without forming it: a few hundred spectra cost
far less than the matrix's 3j symbols, and memory grows only as lmax.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Geometry, Modes
from mdmc_sphere.geometry.coupling import Combination, Footprint, resolution
from mdmc_sphere.geometry.spherical.offset_coupling import without_offsets
from mdmc_sphere.threads import slices

_SPINS = {"T": (0, 0), "E+B": (2, 2), "E-B": (2, -2), "TE": (2, 0)}
_PAST_THE_END = 256  # multipoles kept beyond the modes, for the power that leaks in from there
_FOOTPRINT_LMAX = 512  # finer structure couples modes further apart than a band is wide
_TABLE_SIZE = 2**23  # values of Wigner's d held at once
_COLUMNS_AT_ONCE = 32
_LOW_MULTIPOLES = 256
_LEAST_OFFSET_LMAX = 15  # sources up to here at least are changed by removing a dipole


@dataclass(frozen=True, eq=False)
class SphereCoupling:
    """A `Coupling` among whole multipoles.

    Attributes
    ----------
    cosines, overlap : (n,)
        Quadrature nodes, and the weights' correlation function there times the nodes' weights.
    weights
        Their lowest modes.
    """

    ell: Floats
    mean_square: float
    resolution: float
    footprint: Footprint
    cosines: Floats
    overlap: Floats
    weights: Modes
    lowest: float = 2
    discrete: bool = True
    has_offsets: bool = True

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        return self._symmetric_part(spectra * (self.ell[:, None] + 0.5), combination)

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        return self._symmetric_part(weights, combination) * (self.ell[:, None] + 0.5)

    def without_offsets(self) -> SphereCoupling:
        """Return the coupling of T in maps whose fitted monopole and dipole were removed."""
        last = max(_LEAST_OFFSET_LMAX, math.ceil(2 * self.resolution))
        lmax = min(4 * last, self.weights.lmax, len(self.ell) - 1)
        if (last := lmax // 4) < 3:
            return self
        table = wigner_d(self.cosines, lmax - last, 0, 0)
        plain = (table * self.overlap) @ table[: last + 1].T * (self.ell[: last + 1] + 0.5)
        # A sharp cut in l would ring outside the footprint, where the fitted dipole is huge.
        alm, held = self.weights.values, self.weights.lmax
        ell = np.concatenate([np.arange(m, held + 1) for m in range(held + 1)])
        faded = alm * np.sin(np.pi * np.minimum(1 - ell / held, 0.5)) ** 2
        weights, edges = _cut(alm, held, lmax), _squared_gradient(faded, held, lmax, 1)
        corner, scale = without_offsets(
            plain, weights / math.sqrt(self.mean_square), _with_unit_mean(edges), lmax
        )
        rest: dict[str, Any] = vars(self) | {"has_offsets": False}
        return OffsetFreeCoupling(
            **rest,
            scale=np.append(scale, np.ones(len(self.ell) - last - 1))[:, None],
            corner=corner - plain * scale,
        )

    def _symmetric_part(self, columns: Floats, combination: Combination) -> Floats:
        spins = _SPINS[combination]
        # Where a spin is 0 the functions are even or odd as l is, and half of the nodes suffice.
        step = 1 if spins[1] else 2
        north, south = self.overlap[: len(self.overlap) // step], self.overlap[::-1]
        overlaps = [north] if step == 1 else [north + s * south[: len(north)] for s in (1, -1)]
        # Neighbouring columns are often zero outside a short run of multipoles.
        blocks = []
        for group in slices(columns.shape[1], _COLUMNS_AT_ONCE):
            if (used := np.flatnonzero(columns[:, group].any(axis=1))).size:
                blocks += [(slice(used[0] + k, used[-1] + 1, step), group) for k in range(step)]
        total = np.zeros(columns.shape)
        for part in slices(len(north), max(_TABLE_SIZE // len(self.ell), 256)):
            table = wigner_d(self.cosines[part], len(self.ell) - 1, *spins)
            correlations = np.zeros((step, table.shape[1], columns.shape[1]))
            for rows, group in blocks:
                correlations[rows.start % step, :, group] = table[rows].T @ columns[rows, group]
            for parity in range(step):
                weighted = sum(
                    each * overlaps[parity ^ own][part, None]
                    for own, each in enumerate(correlations)
                )
                total[parity::step] += table[parity::step] @ weighted
        return total


@dataclass(frozen=True, eq=False)
class OffsetFreeCoupling(SphereCoupling):
    """A `Coupling` of T whose columns are multiplied by `scale`, (N, 1), with `corner` added."""

    scale: Floats = field(kw_only=True)
    corner: Floats = field(kw_only=True)

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        total = super().spread(self.scale * spectra, combination)
        total[: len(self.corner)] += self.corner @ spectra[: self.corner.shape[1]]
        return total

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        total = self.scale * super().gather(weights, combination)
        total[: self.corner.shape[1]] += self.corner.T @ weights[: len(self.corner)]
        return total


@dataclass(frozen=True, eq=False)
class PureCoupling(SphereCoupling):
    """The `Coupling` of pure B: that of a scalar whose spectrum is (l + 2)! / (l - 2)! C_l.

    That factor would bring the rounding errors of high multipoles down onto the low ones. So these
    have a coupling of their own, `low`, which ends where their sources do.
    """

    low: SphereCoupling = field(kw_only=True)

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        factor, cut = spin_factor(self.ell, 2)[:, None] ** 2, _LOW_MULTIPOLES
        scalar = spectra * factor
        total = super().spread(scalar, "T")
        total[:cut] = self.low.spread(scalar[: len(self.low.ell)], "T")[:cut]
        return total / np.where(factor > 0, factor, np.inf)

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        factor, end = spin_factor(self.ell, 2)[:, None] ** 2, len(self.low.ell)
        scalar = weights / np.where(factor > 0, factor, np.inf)
        is_low = self.ell[:, None] < _LOW_MULTIPOLES
        total = super().gather(scalar * ~is_low, "T")
        total[:end] += self.low.gather((scalar * is_low)[:end], "T")
        return total * factor


class Rings(Protocol):
    """What the coupling needs of `SphericalPixels`."""

    @property
    def geometry(self) -> Geometry: ...

    def integrate(self, maps: Floats, lmax: int, *, nthreads: int) -> Complexes: ...

    def mean(self, values: Floats) -> float: ...


def sphere_coupling(pixels: Rings, weights: Floats, lmax: int, nthreads: int) -> SphereCoupling:
    """Prepare the coupling of weights on the sphere."""
    mask_lmax = min(max(lmax, 2 * _FOOTPRINT_LMAX), pixels.geometry.lmax)
    low_lmax = min(_FOOTPRINT_LMAX, mask_lmax)
    [alm] = pixels.integrate(weights[None], mask_lmax, nthreads=nthreads)
    square = np.square(weights)
    mean_square = pixels.mean(square)
    [direct] = pixels.integrate(square[None], low_lmax, nthreads=nthreads)
    low = Modes(_cut(alm, mask_lmax, low_lmax), pixels.geometry, low_lmax, False)
    edges = _squared_gradient(low.values, low_lmax, low_lmax, nthreads)
    footprint = _footprint([direct, edges], pixels.geometry, low_lmax)
    power = _variance_by_l(alm, alm, mask_lmax) / mean_square
    # Two multipoles are coupled by the weights' power up to their sum. What varies from pixel to
    # pixel is white, and goes on past the pixels' own last multipole.
    onward = np.arange(mask_lmax + 1, 2 * lmax + _PAST_THE_END + 1) + 0.5
    level = (power / (np.arange(mask_lmax + 1) + 0.5))[-max(mask_lmax // 50, 4) :].mean()
    power = np.append(power, level * onward)
    return _coupling(low, power, lmax + _PAST_THE_END, mean_square, footprint)


def pure_coupling(weights: Modes, lmax: int, footprint: Footprint) -> PureCoupling:
    """Prepare the coupling of pure B by weights that have no modes but these."""
    power = _variance_by_l(weights.values, weights.values, weights.lmax)
    mean_square = float(power.sum())
    last = lmax + max(_PAST_THE_END, weights.lmax)
    whole, low = (
        _coupling(weights, power / mean_square, end, mean_square, footprint)
        for end in (last, min(_LOW_MULTIPOLES + weights.lmax, last))
    )
    return PureCoupling(**vars(whole), low=low)


def sphere_footprint(pixels: Rings, patterns: Iterable[Floats], nthreads: int) -> Footprint:
    """Correlate patterns of power over the sphere."""
    lmax = min(_FOOTPRINT_LMAX, pixels.geometry.lmax)
    alms = [pixels.integrate(each[None], lmax, nthreads=nthreads)[0] for each in patterns]
    return _footprint(alms, pixels.geometry, lmax)


def spin_factor(ell: Floats, spin: int) -> Floats:
    """Return sqrt((l + s)! / (l - s)!), which raising a harmonic's spin from 0 to s brings."""
    factors = [np.maximum(ell + step, 0) for step in range(1 - spin, spin + 1)]
    return np.sqrt(math.prod(factors, start=np.ones_like(ell)))


def _coupling(
    weights: Modes, power: Floats, last: int, mean_square: float, footprint: Footprint
) -> SphereCoupling:
    """The coupling up to `last` of weights whose mean square is shared among l as in `power`."""
    import ducc0

    legval = np.polynomial.legendre.legval
    overlap = legval(np.cos(footprint.separation), power[: _FOOTPRINT_LMAX + 1])
    n_nodes = last + (len(power) + 1) // 2  # exact for the product of the three polynomials
    n_nodes += n_nodes % 2  # so that they come in pairs
    cosines = np.cos(ducc0.misc.GL_thetas(n_nodes))
    return SphereCoupling(
        ell=np.arange(last + 1.0),
        mean_square=mean_square,
        resolution=max(
            resolution(footprint.separation, overlap, math.sqrt(weights.geometry.pixel_area)), 1
        ),
        footprint=footprint,
        cosines=cosines,
        overlap=ducc0.misc.GL_weights(n_nodes, 1) / (2 * np.pi) * legval(cosines, power),
        weights=weights,
    )


def _footprint(alms: list[Complexes], geometry: Geometry, lmax: int) -> Footprint:
    patterns = np.array([_with_unit_mean(each) for each in alms])
    power = _variance_by_l(patterns[:, None], patterns, lmax)
    separation = np.linspace(0, np.pi, 4 * lmax + 1)
    correlation = power @ wigner_d(np.cos(separation), lmax, 0, 0)
    return Footprint(separation, correlation, step=1.0, modes=Modes(alms[0], geometry, lmax, False))


def wigner_d(cosines: Floats, lmax: int, m: int, n: int) -> Floats:
    """Return d^l_mn at each angle for (m, n) = (0, 0), (2, 0) or (2, ±2), (lmax + 1, angles)."""
    table = np.zeros((lmax + 1, len(cosines)))
    if m == 0:
        table[0], table[1] = 1, cosines
    elif n == 0:
        table[2] = math.sqrt(3 / 8) * (1 - cosines**2)
    else:
        table[2] = ((1 + cosines * n / 2) / 2) ** 2
    for ell in range(max(m, 1), lmax):
        below = (ell + 1) * math.sqrt((ell**2 - m**2) * (ell**2 - n**2))
        above = ell * math.sqrt(((ell + 1) ** 2 - m**2) * ((ell + 1) ** 2 - n**2))
        row = table[ell + 1]
        np.subtract(cosines, m * n / (ell * (ell + 1)), out=row)
        row *= (2 * ell + 1) * ell * (ell + 1) / above
        row *= table[ell]
        row -= below / above * table[ell - 1]
    return table


def _cut(alm: Complexes, lmax: int, low_lmax: int) -> Complexes:
    starts = [m * (2 * lmax + 1 - m) // 2 for m in range(low_lmax + 1)]
    rows = [alm[start + m : start + low_lmax + 1] for m, start in enumerate(starts)]
    return np.concatenate(rows, dtype=complex)


def _squared_gradient(alm: Complexes, lmax: int, wanted: int, nthreads: int) -> Complexes:
    """The a_lm of the squared gradient of a map, up to `wanted`."""
    import ducc0

    n_rings = ducc0.fft.good_size(lmax + wanted // 2 + 2, True)
    options = {"geometry": "GL", "nthreads": nthreads}
    gradient = ducc0.sht.synthesis_2d_deriv1(
        alm=alm[None], lmax=lmax, ntheta=n_rings, nphi=2 * n_rings, **options
    )
    square = (gradient**2).sum(axis=0)[None]
    return ducc0.sht.analysis_2d(map=square, spin=0, lmax=wanted, **options)[0]


def _with_unit_mean(alm: Complexes) -> Complexes:
    return alm * (math.sqrt(4 * np.pi) / alm[0].real) if alm[0].real > 0 else alm


def _variance_by_l(first: Complexes, second: Complexes, lmax: int) -> Floats:
    """(2l + 1) C_l / 4 pi, the share of each l in the mean product of two maps."""
    total, start = np.zeros((*np.broadcast_shapes(first.shape, second.shape)[:-1], lmax + 1)), 0
    for m in range(lmax + 1):
        row = slice(start, start + lmax + 1 - m)
        total[..., m:] += (2 if m else 1) * (first[..., row] * second[..., row].conj()).real
        start = row.stop
    return total / (4 * np.pi)
