"""Undoing a mask's coupling of multipoles.

The spectra of the maps, with their beams and noise, are modelled as splines in l, chosen so that
the coupled splines match the measured spectra. The coupled splines less the splines themselves
are the power that the mask moved. Subtracting it is exact for any spectrum that the splines can
follow, whatever the beams and bands, and one small system serves every pair of channels.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.base import Shells
from mdmc_sphere.geometry.coupling import Combination, Coupling
from mdmc_sphere.spectra.bands import Bands

Sparse: TypeAlias = Any  # a scipy.sparse array

STAY_WHITE = ("T", "E+B")  # the combinations in which no power is lost at high l
_DEGREE = 3
_SITES_PER_E_FOLD = 10  # for power laws
_SITES_OVER_THE_RANGE = 100  # for acoustic peaks and beams
_MOST_SITES = 500  # however narrow the bands are
_STRETCHED = 4  # gaps between sites, at the end of a spectrum
_BUMPS = 25  # two for each step of the mask's resolution


@dataclass(frozen=True, eq=False)
class Decoupler:
    """The spline model of one combination of fields, for spectra that end at one shell.

    Attributes
    ----------
    projection : (K, S) sparse
        Sums a measured spectrum over the modes around each spline's site.
    solution : (K, K)
        Turns those sums into the splines' coefficients.
    moved : (N, K)
        The power that the mask adds to each spline, at the coupling's multipoles.
    to_shells : (S, N) sparse
        Interpolates from the coupling's multipoles to the shells.
    centres : (K,)
        The multipole at the middle of each spline.
    totals : (K,)
        `projection` times the spectrum whose coefficients are all 1.
    missed : (N, B)
        What the correction leaves of the power moved from bumps too narrow for the splines.
    to_bumps : (B, K)
        The usual size of those bumps in a sky with these coefficients.
    """

    projection: Sparse
    solution: Floats
    moved: Floats
    to_shells: Sparse
    centres: Floats
    totals: Floats
    missed: Floats
    to_bumps: Floats


def corrected(sums: Floats, decouplers: Mapping[int, Decoupler], ends: Ints) -> Floats:
    """Turn sums over a true spectrum's shells, (Q, S), into sums over a measured one's.

    Each of the Q sums takes the decoupler of its entry in `ends`.
    """
    result = sums.copy()
    for end, each in decouplers.items():
        on_nodes = sums[ends == end] @ each.to_shells
        result[ends == end] -= on_nodes @ each.moved @ each.solution @ each.projection
    return result


def make_decouplers(
    coupling: Coupling, shells: Shells, bands: Bands, combination: Combination, ends: Iterable[int]
) -> dict[int, Decoupler]:
    """Return a decoupler for each number of shells in `ends`."""
    from scipy import sparse

    ell, to_shells = coupling.ell, interpolation(coupling.ell, shells.ell)
    # Where the mask allows, the monopole and dipole are free of the splines: they may be huge.
    offsets = combination == "T" and coupling.has_offsets
    apart = offsets and coupling.resolution < coupling.lowest
    first = 0 if offsets and not apart else coupling.lowest
    sites = {end: _sites(coupling, bands, first, shells.ell[end - 1]) for end in ends}
    extended = ell if coupling.discrete else np.maximum(ell, first)
    bases = [
        _splines(each, extended, apart=apart).toarray() * _envelope(ell, each, coupling)[:, None]
        for each in sites.values()
    ]
    for basis, each in zip(bases, sites.values(), strict=True):
        known, onward = continuation(ell, each[-1])
        basis[known.stop :] = onward @ basis[known]
    white = (extended >= first) | apart
    places = np.arange(_BUMPS + 1) * max(coupling.resolution / 2, 1)
    bumps = interpolation(places, ell).toarray()[:, :-1]
    bumps *= (white * _envelope(ell, sites[max(sites)], coupling))[:, None]
    coupled = coupling.spread(np.column_stack([white, bumps, *bases]), combination)
    # White noise stays white, so what it lacks comes from beyond the tables.
    beyond = (white - coupled[:, 0]) * (combination in STAY_WHITE)
    coupled_bumps, coupled = np.hsplit(coupled[:, 1:], [_BUMPS])

    decouplers = {}
    for (end, each), basis in zip(sites.items(), bases, strict=True):
        moved, coupled = coupled[:, : basis.shape[1]] - basis, coupled[:, basis.shape[1] :]
        moved += np.outer(beyond, basis[-1])
        envelope = _envelope(shells.ell, each, coupling)
        on_shells = sparse.diags_array(envelope) @ _splines(each, shells.ell, apart=apart)
        measured = np.where(np.arange(len(shells.ell)) < end, shells.count, 0)
        projection = _cells(each, shells.ell, apart=apart) @ sparse.diags_array(measured / envelope)
        system = (projection @ on_shells).toarray() + (projection @ to_shells) @ moved
        inside = basis * (ell <= each[-1])[:, None]
        centres = ell @ inside / inside.sum(axis=0)
        totals = projection @ on_shells.sum(axis=1)
        solution = _inverse(system)
        missed = (
            coupled_bumps - bumps - moved @ (solution @ (projection @ to_shells @ coupled_bumps))
        )
        # As in cosmic variance: the first is as large as the spectrum, and they lessen as l^-1/2.
        sizes = (places[1:] < each[-1]) / np.sqrt(np.arange(_BUMPS).clip(min=1))
        at_bumps = _splines(each, places[:-1].clip(min=0 if apart else first), apart=apart)
        to_bumps = sizes[:, None] * at_bumps.toarray()
        decouplers[end] = Decoupler(
            projection, solution, moved, to_shells, centres, totals, missed, to_bumps
        )
    return decouplers


def continuation(ell: Floats, last: float) -> tuple[slice, Floats]:
    """Return the last measured part of `ell`, and the matrix that extends a spectrum from it.

    Past `last`, a map's spectrum is taken to be white noise plus a sky that fades with the beam.
    """
    stop = min(int(np.searchsorted(ell, last * (1 - 1e-12))) + 1, len(ell))
    known = slice(max(min(int(np.searchsorted(ell, 0.9 * last)), stop - 4), 0), stop)
    shapes = np.column_stack([np.ones_like(ell), np.exp(4 * (1 - ell / last))])
    return known, shapes[stop:] @ np.linalg.pinv(shapes[known])


def interpolation(nodes: Floats, ell: Floats) -> Sparse:
    """Return the matrix of linear interpolation from `nodes` to `ell`, constant past the ends."""
    from scipy.interpolate import BSpline

    knots = np.concatenate([nodes[:1], nodes, nodes[-1:]])
    return BSpline.design_matrix(np.clip(ell, nodes[0], nodes[-1]), knots, 1)


def _sites(coupling: Coupling, bands: Bands, first: float, last: float) -> Floats:
    """Multipoles close enough for splines through them to follow spectra and resolve the bands.

    The correction follows a sky's chance ups and downs as closely as the sites allow. So that it
    does not depend on where a spectrum ends, `last` moves only the last few.
    """
    widths, node_spacing = np.diff(bands.edges), np.gradient(coupling.ell)
    sites = [first]
    while (at := sites[-1]) < last:
        width = float(widths[np.clip(bands.index(at), 0, bands.n_bands - 1)])
        span = max(at, bands.lmax)
        wanted = min(
            at / _SITES_PER_E_FOLD, span / _SITES_OVER_THE_RANGE, max(width, span / _MOST_SITES)
        )
        tabulated = float(np.interp(at, coupling.ell, node_spacing))
        sites.append(at + max(wanted, coupling.resolution, tabulated))
    # Stretching, never squeezing, puts the last site on the last shell.
    count = max(len(sites) - (sites[-1] > last), 2)
    if count < _DEGREE + 1:
        return np.linspace(first, max(last, first + 1), count)
    stretch = np.interp(np.arange(count), [max(count - 1 - _STRETCHED, 0), count - 1], [0, 1])
    return np.array(sites[:count]) + stretch * (last - sites[count - 1])


def _splines(sites: Floats, ell: Floats, *, apart: bool) -> Sparse:
    """B-splines, (len(ell), K): 0 below the first site and constant past the last.

    With `apart`, each whole multipole below the first site has a column of its own.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline

    degree = min(_DEGREE, len(sites) - 1)
    knots = np.concatenate([[sites[0]] * (degree + 1), sites[2:-2], [sites[-1]] * (degree + 1)])
    splines = BSpline.design_matrix(np.clip(ell, sites[0], sites[-1]), knots, degree)
    splines = sparse.diags_array((ell >= sites[0]).astype(float)) @ splines
    if apart:
        splines = sparse.hstack([sparse.eye_array(len(ell), int(sites[0])), splines])
    return splines.tocsr()


def _cells(sites: Floats, ell: Floats, *, apart: bool) -> Sparse:
    """Flag the multipoles nearest to each site, (K, len(ell)).

    Matching sums over these, and not under the splines, makes the ripples that a bright
    multipole sends through the solution die much sooner.
    """
    from scipy import sparse

    own = np.arange(int(sites[0]) if apart else 0) - 0.5
    bounds = np.concatenate([own, sites[:1] - 1e-9, (sites[1:] + sites[:-1]) / 2])
    cell = np.searchsorted(bounds, ell) - 1
    inside = np.flatnonzero(cell >= 0)
    return sparse.csr_array((np.ones(len(inside)), (cell[inside], inside)), (len(bounds), len(ell)))


def _envelope(ell: Floats, sites: Floats, coupling: Coupling) -> Floats:
    """A red factor on the splines, where their sites are too far apart to follow a power law."""
    place = np.clip(ell, coupling.resolution / 5, sites[-1]) / coupling.resolution
    return 1 + (4 / place) ** 2.5


def _inverse(system: Floats) -> Floats:
    """Invert by elimination, whose rounding errors stay local: spectra span many decades."""
    unseen = ~system.any(axis=1)
    return np.linalg.inv(system + np.diag(unseen))
