"""The modes of noise under uneven depth, which are not those of the sky.

In a weighted map the sky's power follows the square of the weights, and a channel's noise that
times its variance. Weights that favour the deep pixels spread the noise more evenly than the sky,
so it has more modes. How much of a band's power is noise, only a fit can tell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Shells
from mdmc_sphere.geometry.coupling import Footprint
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.variance import MaskedCounts, masked_counts, positive_part

_MOST_PATTERNS = 3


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


def with_noise(spectra: SpectralMatrices, model: Floats, noise: Floats) -> SpectralMatrices:
    """Settle the variance of matrices from `noise`, (Q, D, D), which is a part of `model`.

    The mismatch has one weight for a band. It becomes the count of the noise that has most modes,
    and whatever has fewer is made up with `leakage`, so that the mismatch is still a likelihood.
    """
    if spectra.noise_pattern is None:
        return spectra
    pattern = spectra.noise_pattern
    root = np.sqrt(np.abs(pattern))
    signs = np.sign(pattern[..., :, None] + pattern[..., None, :])
    parts = signs * root[..., :, None] * root[..., None, :] * noise[:, None]
    least = np.where(spectra.active, pattern[:, 0], 1).min(axis=1).clip(max=1)[:, None, None]
    varying = model + spectra.observed - spectra.matrices - noise + parts[:, 0]
    leakage = positive_part(varying / least - model, spectra.observed)
    observed = spectra.matrices + leakage
    terms = spectra.variance_terms(least * observed)
    return replace(
        spectra,
        leakage=leakage,
        shift=terms[:, 0] - observed,
        tilt=np.concatenate([terms[:, 1:], parts[:, 1:]], axis=1),
        noise_pattern=None,
    )
