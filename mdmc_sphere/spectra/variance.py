"""The variance of band averages: mode counts, and how spectra vary inside a band."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Shells
from mdmc_sphere.geometry.coupling import Footprint
from mdmc_sphere.spectra.decoupling import interpolation
from mdmc_sphere.spectra.matrices import positive_part, whitening

TILT_ORDERS = 3  # a cubic follows 1 / b^2 even where it grows a thousandfold across a band
_MODES_PER_ORDER = 20
_DISTRUST = 6
_MOST_PATTERNS = 3  # of the channels' noise


@dataclass(frozen=True, eq=False)
class MaskedCounts:
    """Mode counts under a mask.

    Attributes
    ----------
    n_modes : (Q,)
    correlation : (Q, Q)
    overlap : (Q, P, P)
        How parts of the power with the footprint's P patterns share their modes. For parts A_p,
        the variance goes as the sum of `overlap` A_p A_p', over `n_modes`.
    """

    n_modes: Floats
    correlation: Floats
    overlap: Floats


def masked_counts(sums: Floats, shells: Shells, footprint: Footprint) -> MaskedCounts:
    """Count the modes behind sums, (Q, S), over the shells of a weighted map's spectrum.

    A sum with weights g(l) measures the sky's correlation function at separations where the
    Fourier transform of g is large, and the footprint says how many pairs of points it has there.
    """
    from scipy import fft

    grid = np.arange(0, shells.ell[-1] + footprint.step, footprint.step)
    nearest = np.searchsorted((shells.ell[1:] + shells.ell[:-1]) / 2, grid)
    size = 2 * fft.next_fast_len(len(grid), True)
    transform = fft.rfft((sums / shells.count)[:, nearest] * np.sqrt(grid + 0.5), size)
    transform[:, [0, -1]] /= np.sqrt(2)
    power = np.abs(transform) ** 2
    separation = 2 * np.pi * fft.rfftfreq(size, footprint.step)
    to_table = interpolation(footprint.separation, separation)
    direct = to_table @ footprint.correlation[0, 0]
    parts = transform.view(float)
    covariance = (parts * np.repeat(direct, 2)) @ parts.T
    variance = np.diag(covariance)
    unmasked = (sums**2 / shells.count).sum(axis=1)
    return MaskedCounts(
        n_modes=power.sum(axis=1) / (variance * unmasked),
        correlation=covariance / np.sqrt(np.outer(variance, variance)),
        overlap=np.einsum(
            "qr,ijr->qij", power @ to_table / variance[:, None], footprint.correlation
        ),
    )


@dataclass(frozen=True, eq=False)
class NoiseCounts:
    """Mode counts for maps of sky and noise, or of noise alone.

    Attributes
    ----------
    pattern, pattern_alone : (Q, K, D)
        `SpectralMatrices.noise_pattern`, relative to the sky's modes and to those of `alone`.
    alone
        The counts for the mean of the channels' noise patterns.
    """

    pattern: Floats
    pattern_alone: Floats
    alone: MaskedCounts


def noise_counts(
    sums: Floats, shells: Shells, footprint: Footprint, rows: Sequence[int]
) -> NoiseCounts:
    """Count modes on a footprint whose first pattern is the sky's; `rows` are the channels'."""
    rebased = np.eye(len(footprint.correlation))
    channels = rebased[list(rows)]
    with_sky = np.vstack([rebased[0], channels])
    without = np.vstack([channels.mean(axis=0), channels])
    sky, alone = (
        masked_counts(
            sums,
            shells,
            replace(
                footprint, correlation=np.einsum("ai,bj,ijr->abr", m, m, footprint.correlation)
            ),
        )
        for m in (with_sky, without)
    )
    return NoiseCounts(_pattern(sky.overlap), _pattern(alone.overlap), alone)


def _pattern(overlap: Floats) -> Floats:
    """Expand the channels' patterns in the first one, and in the chief ways that they differ."""
    shared = overlap[:, :1, 1:]
    values, vectors = np.linalg.eigh(overlap[:, 1:, 1:] - shared.mT @ shared)
    rest = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT[:, ::-1]
    needed = np.count_nonzero(np.abs(rest).max(axis=(0, 2)) > 0.05)
    return np.concatenate([shared, rest[:, : min(needed, _MOST_PATTERNS - 1)]], axis=1)


def band_moments(ell: Floats, share: Floats, count: Floats, n_modes: float) -> Floats:
    """Return the sums over a band's shells that give its mean and tilts, (1 + TILT_ORDERS, s).

    The moments are orthonormal under each shell's part in the variance of the band's average,
    whose weights are `share`.
    """
    measure = share**2 / count
    unmasked_modes = 1 / measure.sum()
    measure *= unmasked_modes
    orders = min(TILT_ORDERS, int(np.count_nonzero(share)) - 1, int(n_modes / _MODES_PER_ORDER))
    place = (ell - ell.mean()) / (np.ptp(ell) or 1)
    root = np.sqrt(measure)[:, None]
    orthonormal, _ = np.linalg.qr(root * np.vander(place, orders + 1, increasing=True))
    moments = np.zeros((1 + TILT_ORDERS, len(ell)))
    moments[1 : orders + 1] = (root * orthonormal[:, 1:]).T
    # Measured tilts are noisy, which would add to the variance. The mean gives that much back.
    noise = (moments**2 / count).sum() * unmasked_modes / n_modes
    moments[0] = measure / np.sqrt(1 + 1.5 * noise)
    return moments


def leak_variance(
    observed: Floats, mean: Floats, leaked: Floats, counts: MaskedCounts, source_modes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Work out what leaked power does to the variance.

    Parameters
    ----------
    observed, mean : (Q, D, D)
        Band averages with the leaked power still in, and the first of their `band_moments`.
    leaked : (Q, 1 + J, D, D)
        All that leaked in, and the parts from J ranges far below, which have `source_modes`.

    Returns
    -------
    leakage, mean : (Q, D, D)
    tilt : (Q, 1 + J, D, D)
    """
    whole, far = leaked[:, 0], leaked[:, 1:]
    inflow = positive_part(whole, observed)
    # Leaked power L lies along the mask's edges, so it has fewer modes than the rest, R:
    # R^2 + 2 mixed R L + edge L^2 = (R + mixed L)^2 + (edge - mixed^2) L^2
    mixed, edge = counts.overlap[:, 1].T[:, :, None, None]
    mean = mean - whole + mixed * inflow
    near = np.sqrt(np.maximum(edge - mixed**2, 0)) * inflow
    # Power from a few bright modes scatters as much as a larger power from all the band's modes.
    # The fit is told of that larger power, or it would take the scatter for a poor model.
    scarcity = np.sqrt(counts.n_modes[:, None] / source_modes)[..., None, None]
    allowance = positive_part(((np.hypot(scarcity, 1) - 1) * far).sum(axis=1), observed)
    # Where leaked power is nearly all there is, its variance is known only to a factor of two, and
    # much of it is common to all bands. Those directions get little weight, the others all theirs.
    total, leakage = observed + allowance, inflow + allowance
    whiten = whitening(total)
    shares, vectors = np.linalg.eigh(whiten @ leakage @ whiten.mT)
    directions = total @ whiten.mT @ vectors
    leakage += _DISTRUST * (directions * shares.clip(0, 1)[:, None] ** 3) @ directions.mT
    return leakage, mean, np.concatenate([near[:, None], scarcity * far], axis=1)
