"""The modes of noise under uneven depth, which are not those of the sky.

In a weighted map the sky's power follows the square of the weights, and a channel's noise that
times its variance. Weights that favour the deep pixels spread the noise more evenly than the sky,
so it has more modes. How much of a band's power is noise, only a fit can tell.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.spectra.matrices import SpectralMatrices, positive_part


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
