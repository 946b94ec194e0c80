"""The variance of spectra, corrected for where on the sky the power lies.

Mode counts take the sky to be alike everywhere. But a mask is drawn around the Galaxy, so what is
left of that lies mostly under the taper, where noise and CMB have little weight, and correlates
with them by chance less than the counts say. Maps of the whitened channels show by how much.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Map, Modes, Transform
from mdmc_sphere.geometry.harmonics import analyse, combine, combine_many
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.spectra.averaging import Averaging
from mdmc_sphere.spectra.masking import Correction
from mdmc_sphere.spectra.matrices import SpectralMatrices, whitening
from mdmc_sphere.threads import count_threads

_MAPPED_MODES = 513**2  # the larger scales suffice
_FEWEST_MODES = 2000
_FULL_VOTE = 100  # modes
_ANY, _NOISELESS = 1e-3, 10.0  # powers, over those that no other channel has


def with_uneven_sky(
    spectra: SpectralMatrices,
    modes: Sequence[Modes],
    averaging: Averaging,
    correction: Correction,
    weights: Map,
    nthreads: int | None,
) -> SpectralMatrices:
    """Return `spectra` with that correction, given the `modes` that they were measured on."""
    shells, parts = averaging.shells, averaging.parts
    below = np.cumsum(shells.count)[[part.stop - 1 for part in parts]]
    n_modes = spectra.n_modes * (below <= _MAPPED_MODES)
    if spectra.shift is None or spectra.tilt is None or n_modes.sum() < _FEWEST_MODES:
        return spectra
    # Each band adds as much to the mismatch, however many modes it has. So each has one vote.
    votes = n_modes / (n_modes + _FULL_VOTE)
    votes /= votes.sum()
    # Uneven noise has mode counts of its own, and must not be corrected twice.
    least = _ANY if spectra.noise_pattern is None else _NOISELESS
    duals, laws = _steady_combinations(spectra.observed + spectra.shift, n_modes, least)
    shares, axes = np.linalg.eigh(np.tensordot(votes, duals.mT @ laws, 1))
    mapped = shares * n_modes.sum() > _FEWEST_MODES
    if not mapped.any():
        return spectra
    duals, laws = duals @ axes[:, mapped] / np.sqrt(shares[mapped]), laws @ axes[:, mapped]

    bands, factors = np.flatnonzero(n_modes), np.zeros((*duals.shape[1:], len(shells.ell)))
    for band in bands.tolist():
        part = parts[band]
        each = averaging.share[part] / shells.count[part]
        each *= np.sqrt(votes[band] * correction.pseudo_modes[band])
        # Signs with no order (Rudin and Shapiro's) keep the bands from adding up in places.
        each *= (-1) ** (band & band >> 1).bit_count()
        factors[..., part] = duals[band, :, :, None] * (averaging.gain(band).T * each)[:, None]
    lmax = int(shells.ell[parts[bands[-1]].stop - 1])
    if (square := correction.square) is None:
        sky, transform = Map(weights.values**2, weights.geometry), Transform(nthreads=nthreads)
        square = analyse(sky, lmax=lmax, pixel_window=False, transform=transform)["T"]
    products = _weighted_products(modes, factors, square, lmax, count_threads(nthreads))
    # On an even sky these would be the identity.
    ratios, axes = np.linalg.eigh(products / correction.mean_square**2)
    chance = len(ratios) * np.sum(votes[bands] ** 2 / n_modes[bands])
    changes = (ratios - 1) * np.maximum(1 - chance / np.maximum((ratios - 1) ** 2, 1e-12), 0)
    laws = laws @ axes
    # Only its products with the rest have less variance. Its own power keeps what it had.
    own = math.sqrt(max(1 - (1 + changes[0]) ** 2, 0)) * laws[:, :, :1] @ laws[:, :, :1].mT
    return replace(
        spectra,
        shift=spectra.shift + laws * changes @ laws.mT,
        tilt=np.concatenate([spectra.tilt, own[:, None]], axis=1),
    )


def _steady_combinations(matrices: Floats, n_modes: Floats, least: float) -> tuple[Floats, Floats]:
    """(Q, D, D) each: uncorrelated combinations of unit power, and their laws.

    Each is kept as nearly the same from band to band as it can be, and is 0 below `least`.
    """
    root = np.linalg.norm(whitening(matrices), axis=1)[..., None]
    contrast, vectors = np.linalg.eigh(root * matrices * root.mT)
    is_kept = contrast > least
    duals = root * vectors * (is_kept / np.sqrt(np.maximum(contrast, least)))[:, None]
    laws = matrices @ duals
    fullest = np.argmax((n_modes > 0) * is_kept.sum(axis=1) + n_modes / n_modes.sum())
    left, overlap, right = np.linalg.svd(laws.mT @ duals[fullest])
    turn = left * (overlap > 1e-6 * overlap[:, :1])[:, None] @ right
    return duals @ turn, laws @ turn


def _weighted_products(
    modes: Sequence[Modes], factors: Floats, square: Modes, lmax: int, nthreads: int
) -> Floats:
    """(K, K): the integrals under the squared weights, for combinations of `factors`, (D, K, S)."""
    geometry, canvas = square.geometry, pixels_of(square.geometry).canvas()
    terms = (
        (replace(each, pixel_window=False, field="T"), lambda ell, own=own: own[:, : len(ell)])
        for each, own in zip(modes, factors, strict=True)
    )
    totals = combine_many(terms, geometry=geometry, lmax=lmax, pixel_window=False)
    totals.append(
        combine([(square, np.ones_like)], geometry=geometry, lmax=lmax, pixel_window=False)
    )
    shape = canvas.least_shape(3 * lmax // 2)
    maps = np.empty((len(totals), math.prod(shape)), np.float32)
    for plane, total in zip(maps, totals, strict=True):
        plane[:] = canvas.to_map(total.values.astype(np.complex64), lmax, shape, nthreads).ravel()
    density = (maps[-1] * canvas.areas(shape)).astype(np.float32)
    return np.array([maps[:-1] @ (each * density) for each in maps[:-1]], float)
