"""Noise whose powers are given, exactly or as a measurement."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.noise.base import NoiseTerms, as_matrices
from mdmc_sphere.model.noise.free import FreeNoise
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """Exact powers, (Q, D), or matrices, (Q, D, D), free of beams."""

    name: ClassVar[str] = "known"
    powers: Floats

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        active, powers = spectra.active, self.powers
        if powers.shape not in (active.shape, spectra.matrices.shape):
            raise InputError(
                f"noise has shape {powers.shape}, but (bands, channels) is {active.shape}. "
                "Give one power for each band and channel."
            )
        if powers.ndim == 2:
            powers = np.where(np.eye(spectra.n_channels), powers[:, None], 0.0)
        pairs = active[:, :, None] & active[:, None, :]
        return NoiseTerms(known=np.where(pairs, powers, as_matrices(1.0 * ~active)))


@dataclass(frozen=True, eq=False)
class MeasuredNoise(KnownNoise):
    """Powers measured on the same modes as the data, as those of half-difference maps are."""

    name: ClassVar[str] = "measured"

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        measured = np.asarray(super().terms(spectra).known) * np.eye(spectra.n_channels)
        free = FreeNoise().terms(spectra).free
        return NoiseTerms(free=free, measured=measured, modes=spectra.effective_modes)
