"""Spectral matrices drawn from a model, with no maps."""

from __future__ import annotations

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.spectra.matrices import SpectralMatrices


def draw_spectra(
    expected: Floats, like: SpectralMatrices, rng: np.random.Generator, noise: Floats | None = None
) -> SpectralMatrices:
    """Gaussian data whose mean is `expected` (Q, D, D), with the bands and modes of `like`.

    The bands are independent, each with the effective number of modes of `like`. Given the
    `noise` (Q, D, D), the differences between splits that `like` has are drawn too.
    """
    leakage = 0.0 if like.leakage is None else like.leakage
    n_modes = like.effective_modes
    drawn = np.zeros_like(expected)
    for band, total in enumerate(expected + leakage):
        present = np.ix_(like.active[band], like.active[band])
        drawn[band][present] = _wishart(total[present], n_modes[band], rng)
    differences = []
    for each in like.differences if noise is not None else ():
        rows = [like.channels.index(name) for name in each.channels]
        differences.append(draw_spectra(np.asarray(noise)[:, rows][:, :, rows], each, rng))
    return SpectralMatrices(
        drawn - leakage,
        n_modes,
        channels=like.channels,
        edges=like.edges,
        ell=like.ell,
        active=like.active,
        white=like.white,
        leakage=like.leakage,
        windows=like.windows,
        window_ell=like.window_ell,
        pair_windows=like.pair_windows,
        differences=differences,
    )


def _wishart(mean: Floats, n_modes: float, rng: np.random.Generator) -> Floats:
    """The mean outer product of `n_modes` Gaussian vectors; the number need not be whole."""
    size = len(mean)
    if n_modes > size - 1:  # Bartlett's decomposition
        factor = np.tril(rng.standard_normal((size, size)), -1)
        np.fill_diagonal(factor, np.sqrt(rng.chisquare(n_modes - np.arange(size))))
    else:  # singular, which exists for whole numbers only
        n_modes = max(round(n_modes), 1)
        factor = rng.standard_normal((size, n_modes))
    power = np.diag(mean)
    scale = np.sqrt(np.where(power != 0, np.abs(power), 1.0))  # free noise may be 0, or below
    values, vectors = np.linalg.eigh(mean / np.outer(scale, scale))
    factor = (scale[:, None] * vectors * np.sqrt(values.clip(0))) @ factor
    return factor @ factor.T / n_modes
