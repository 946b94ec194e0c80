"""Noise that is measured from the differences between splits, and fitted to those and the sky."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.model.noise.base import NoiseTerms, as_matrices
from mdmc_sphere.spectra.matrices import SpectralMatrices

_MOST_CORRELATED = 48  # channels; the work of a step grows as their sixth power


@dataclass(frozen=True)
class SplitNoise:
    """A free matrix in each band, for each set of channels whose splits were differenced alike.

    The measurement is not taken as exact: its chance errors would then enter the weights and what
    is subtracted alike, and raise a faint spectrum. A channel without splits has free noise.
    """

    name: ClassVar[str] = "splits"
    is_correlated: ClassVar[bool] = True

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        if not spectra.differences:
            raise InputError(
                f'noise = "{self.name}" needs the differences between splits. Give each channel '
                "`splits`, or in memory `Splits([first, second])`."
            )
        size = spectra.n_channels
        measured, leakage = np.zeros((2, *spectra.matrices.shape))
        modes, is_free = np.zeros(spectra.active.shape), np.eye(size, dtype=bool)
        for each in spectra.differences:
            rows = [spectra.channels.index(name) for name in each.channels]
            block = np.ix_(range(spectra.n_bands), rows, rows)
            measured[block], modes[:, rows] = each.matrices, each.effective_modes[:, None]
            leakage[block] = 0.0 if each.leakage is None else each.leakage
            if self.is_correlated:
                _check_correlations(each)
                is_free[np.ix_(rows, rows)] = True
        return NoiseTerms(
            free=tuple(p for p in combinations_with_replacement(range(size), 2) if is_free[p]),
            measured=measured * is_free + as_matrices(1.0 * ~spectra.active),
            modes=modes,
            leakage=leakage * is_free,
        )


@dataclass(frozen=True)
class UncorrelatedSplitNoise(SplitNoise):
    """The same, for channels that are known to share no noise."""

    name: ClassVar[str] = "uncorrelated_splits"
    is_correlated: ClassVar[bool] = False


SPLIT_MODELS = (SplitNoise.name, UncorrelatedSplitNoise.name)


def _check_correlations(differences: SpectralMatrices) -> None:
    mend = 'or use noise = "uncorrelated_splits"'
    if differences.n_channels > _MOST_CORRELATED:
        raise InputError(
            f"The noise's correlations are fitted for at most {_MOST_CORRELATED} channels, not "
            f"{differences.n_channels}. Average some, {mend}."
        )
    observed = differences.observed + as_matrices(1.0 * ~differences.active)
    rms = np.sqrt(np.maximum(np.einsum("qdd->qd", observed), 1e-300))
    values, vectors = np.linalg.eigh(observed / rms[:, :, None] / rms[:, None, :])
    if (singular := values[:, 0] < 1e-9).any():
        band = int(np.argmax(singular))
        shared = np.abs(vectors[band, :, 0]) > 1e-3
        names = ", ".join(map(repr, np.array(differences.channels)[shared].tolist()))
        raise InputError(
            f"In band {band}, a combination of the channels {names} has no noise in the splits' "
            f"differences. Remove splits that are given twice, widen the bands, {mend}."
        )
