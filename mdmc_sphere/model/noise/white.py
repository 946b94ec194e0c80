"""Noise that is white in each map, so has one level for each channel."""

from dataclasses import dataclass
from typing import ClassVar

from mdmc_sphere.model.noise.base import NoiseTerms
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True)
class WhiteNoise:
    name: ClassVar[str] = "white"

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        return NoiseTerms(shapes={"white_level": spectra.white})
