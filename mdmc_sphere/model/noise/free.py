"""Noise with a power of its own in each channel and band."""

from dataclasses import dataclass
from typing import ClassVar

from mdmc_sphere.model.noise.base import NoiseTerms
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True)
class FreeNoise:
    name: ClassVar[str] = "free"

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        free = tuple((d, d) for d in range(spectra.n_channels))
        return NoiseTerms(free=free)
