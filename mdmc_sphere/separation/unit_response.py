"""Weights of unit response, from the model or from the data, and how the two compare.

The filters and the choice of a dimension share these.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.separation.pooling import BandFreedom, pool_weights
from mdmc_sphere.separation.weights import Sky, Weights, least_variance, matrix_root, variance

# With fewer modes than this for each channel, measured matrices are nearly singular.
_FEWEST_MODES = 2


@dataclass(frozen=True)
class Estimate:
    """Weights (K, D), and the variance (K,) that chance is expected to add to their output."""

    values: Floats
    uncertainty: Floats


@dataclass(frozen=True)
class Stretch:
    """One set of channels at K rising multipoles: the model, and the data.

    Attributes
    ----------
    sky
    measured : (K, D, D)
        The measured matrices, with the mask's leakage.
    n_modes, ell : (K,)
    loose_subspaces
        As in `BandFreedom`.
    leakage : (K, D, D), optional
        The part of `measured` that is variance from the mask, not power in the maps.
    """

    sky: Sky
    measured: Floats
    n_modes: Floats
    ell: Floats
    loose_subspaces: bool = True
    leakage: Floats | None = None

    @cached_property
    def measured_root(self) -> Floats:
        return matrix_root(self.measured, floor=float(np.finfo(float).eps))

    @cached_property
    def freedom(self) -> BandFreedom:
        return BandFreedom(self.sky, loose_subspaces=self.loose_subspaces)

    @cached_property
    def unshared_rms(self) -> Floats:
        """(K, D): the part of each channel that the others cannot predict.

        It stands in for the noise, since a free noise may be fitted as zero, and a poor fit
        misstates it.
        """
        return 1 / np.linalg.norm(np.linalg.inv(self.measured_root), axis=1)


def measured_matrices(fit: Fit, team: Bools, bands: Ints) -> Floats:
    """The data of some channels in some bands. A band of too few modes borrows from the model."""
    spectra, channels = fit.spectra, np.flatnonzero(team)
    pick = np.ix_(bands, channels, channels)
    doubt = np.maximum(1 - spectra.n_modes[bands] / (_FEWEST_MODES * len(channels)), 0)
    return spectra.observed[pick] + doubt[:, None, None] * (fit.matrices - spectra.matrices)[pick]


class UnitResponse:
    """The weights over a stretch that keep `output` whole and remove `nulled`."""

    def __init__(self, stretch: Stretch, output: str, nulled: Sequence[str] = ()) -> None:
        self.stretch, self.output = stretch, output
        self._constraints = stretch.sky.constraints(output, nulled)
        # Leaving out the output's own power changes nothing, but keeps the digits.
        self._nuisance = stretch.sky.root(without=[output, *nulled])

    @cached_property
    def is_possible(self) -> bool:
        """Whether the channels can meet the constraints. Nothing else works unless they can."""
        return self._noise_limited is not None

    @cached_property
    def modelled(self) -> Weights:
        """The renormalised Wiener filter."""
        return self._solve(self._nuisance)

    @cached_property
    def empirical(self) -> Weights:
        """The internal linear combination."""
        return self._solve(self.stretch.measured_root)

    @cached_property
    def power(self) -> Floats:
        """(K,): the least measured power of an output."""
        return variance(self.empirical.values, self.stretch.measured_root)

    @cached_property
    def least_noise(self) -> Floats:
        """(K,): about the noise that is left in the output."""
        weights = self._required(self._noise_limited).values
        return np.sum((weights * self.stretch.unshared_rms) ** 2, axis=1)

    @cached_property
    def exposure(self) -> Floats:
        """(K, M, M): how much of a spurious correlation reaches the modelled weights."""
        signal = self.stretch.sky.powers[self.output][:, 0, 0]
        power = signal + variance(self.modelled.values, self._nuisance)
        return self.stretch.freedom.exposure(self.modelled, power)

    def pool_modelled(self) -> Estimate:
        return self._pool(self.modelled, self.exposure)

    def pool_empirical(self) -> Estimate:
        return self._pool(self.empirical, np.eye(self.empirical.directions.shape[-1]))

    def _pool(self, weights: Weights, exposure: Floats) -> Estimate:
        scatter = exposure * (self.power / self.stretch.n_modes)[:, None, None]
        log_ell = np.log(self.stretch.ell + 0.5)
        return Estimate(
            *pool_weights(weights, scatter=scatter, residual=self.least_noise, log_ell=log_ell)
        )

    @cached_property
    def _noise_limited(self) -> Weights | None:
        rms = self.stretch.unshared_rms
        return least_variance(rms[:, :, None] * np.eye(rms.shape[1]), *self._constraints)

    def _solve(self, root: Floats) -> Weights:
        return self._required(least_variance(root, *self._constraints) or self._noise_limited)

    def _required(self, weights: Weights | None) -> Weights:
        if weights is None:
            raise ValueError(f"these channels cannot give {self.output!r}")
        return weights
