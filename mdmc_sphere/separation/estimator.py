"""The one estimator of weights: the model's, moved towards the data's as the evidence warrants.

Call the combinations of channels that are free of the output its templates. Their covariance can
be measured, and shows what the model does not know: blind components, and whatever it lacks. Their
correlation with the output cannot, since the output's own power gives it a large chance error. So
all that is left to estimate is one vector in each band: the weights v that would null the unknown
emission. The weights w(v) are then those of least variance for the known part plus the unknown.

The estimate is the posterior mean of v, for the objective

    sum over bands of  n / P  |correlations that w(v) leaves - those that errors of gain make|^2
    + |change of v along log l|^2 / drift  +  |v - the model's|^2 / reach  +  |gain errors / s|^2

with n modes and an output of power P. The three scales are averaged over, by their evidence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.separation.chain import DRIFTS, Chain, stiffness
from mdmc_sphere.separation.sky import chance_excess
from mdmc_sphere.separation.weights import (
    Weights,
    diagonal_root,
    least_variance,
    matrix_root,
    unshared_power,
    variance,
)

_NOISE_SHARES = (1.0, 0.2, 0.01)
_ROUNDS = 3  # to find the output's power, on which the chance errors depend
_LEAST_LEFT = 0.7  # of that power, by the final weights
_DOUBT = 0.1  # the share of a mask's leakage that may be emission after all
_JITTER = 1e-14
_ROUNDING = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Measurement:
    """The spectral matrices of D channels in Q rising bands.

    Attributes
    ----------
    matrices : (Q, D, D)
        With the mask's leakage, which adds to the chance errors.
    leakage : (Q, D, D)
        That leakage. It is not in the maps, so no weights should cancel it.
    n_modes, ell : (Q,)
    ends : (D,)
        The last multipole of each channel.
    """

    matrices: Floats
    leakage: Floats
    n_modes: Floats
    ell: Floats
    ends: Floats

    @cached_property
    def root(self) -> Floats:
        return matrix_root(self.matrices, floor=_ROUNDING)

    @cached_property
    def unshared(self) -> Floats:
        """(Q, D): the power that no other channel predicts. It needs no model of the noise."""
        return unshared_power(self.root)

    def least_noise(self, laws: Floats, response: Floats) -> Floats:
        """(Q,): the power of a feasible output, if it had only noise to avoid."""
        quiet = least_variance(diagonal_root(self.unshared), laws, response)
        quiet = quiet or least_variance(self.root, laws, response)
        assert quiet is not None
        return np.sum(quiet.values**2 * self.unshared, axis=1)

    def prior_root(self, least_noise: Floats, known: Floats) -> Floats:
        """(D, D + N): the root of what v pays for, which is noise and the `known` root, (D, N)."""
        # Each channel at its best: a dying beam at high l must not tie down v at low l.
        noise = np.min(self.unshared / least_noise[:, None], axis=0)
        return np.hstack([np.diag(np.sqrt(noise)), known])


@dataclass(frozen=True)
class Estimate:
    """Weights in Q bands, and what is known of their output.

    Attributes
    ----------
    weights : (Q, D)
    unknown : (Q, D, M)
        Roots of the covariance that the model lacks, less the part that v leaves.
    power, residual : (Q,)
        The output's measured power, and the part of it that noise and foregrounds should make.
    unexplained : (Q,)
        The power that other weights would remove, beyond chance and errors of gain.
    gains : (2 D,)
        The likely errors of the gains, and then of the beams at their last multipoles.
    noise_share
        The share of the model's noise that is taken as known.
    """

    weights: Floats
    unknown: Floats
    power: Floats
    residual: Floats
    unexplained: Floats
    gains: Floats
    noise_share: float


def estimate_weights(
    data: Measurement,
    laws: Floats,
    response: Floats,
    *,
    noise: Floats | None = None,
    known: Floats | None = None,
    shared: Floats | None = None,
    doubts_noise: bool = False,
) -> Estimate | None:
    """Estimate the weights that meet w' `laws` = `response`, or return None if none do.

    Parameters
    ----------
    data
    laws, response : (D, C) and (C,)
    noise, known : (Q, D, N), optional
        Roots of the covariances of the noise and of the other known components. Without `noise`
        the result is an ILC, pooled along l: only the first prior of the objective is used.
    shared : (Q, D), optional
        The output's cross-spectra with other components, which are not to be cancelled either.
    doubts_noise
        Whether `noise` may hold foregrounds. The share that is truly noise is then a fourth scale.
    """
    ilc = least_variance(data.root, laws, response)
    if ilc is None:
        return None
    nothing = np.zeros((*ilc.values.shape, 1))
    roots = [nothing if root is None else root for root in (noise, known)]
    pose = partial(_Problem, data, ilc, laws, response, roots[0], roots[1], shared)
    problem = pose(1.0)
    offset: Floats = np.zeros(problem.bias.shape)
    gains: Floats = np.zeros(2 * len(laws))
    power = variance(ilc.values, data.root)
    if offset.size and noise is None:
        offset = problem.chain(power).pooled()
    elif offset.size:
        # From above, so that weights which cancel the output cannot pass for good ones.
        for _ in range(_ROUNDS):
            power = variance(problem.weights(offset), data.root)
            offset, gains = problem.chain(power).posterior(DRIFTS[:1], (10.0,))
        power = variance(problem.weights(offset), data.root)
        final = pose(_noise_share(pose, power)) if doubts_noise else problem
        found = final.chain(power).posterior()
        # The output with errors of gain looks just like an emission of nearly the same law, and no
        # output. The evidence cannot choose, but no foreground is so like it.
        left = variance(final.weights(found[0]), data.root) / power
        if np.average(left, weights=data.n_modes) > _LEAST_LEFT:
            problem, (offset, gains) = final, found
    return problem.estimate(offset, gains)


def _noise_share(pose: Callable[[float], _Problem], power: Floats) -> float:
    """The geometric mean of the shares of the noise, weighted by their evidence."""
    costs = np.array([pose(share).chain(power).cost() for share in _NOISE_SHARES])
    odds = np.exp((costs.min() - costs) / 2)
    return float(np.exp(np.average(np.log(_NOISE_SHARES), weights=odds)))


def split_power(
    known: Floats, n_modes: Floats, leaked: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Find the unknown power in M white templates, given what is `known` and `leaked`, (K, M, M).

    What could be a chance excess of the known power is not counted. Returns the unknown power,
    (K, M), and its sum with the known, (K, M, M), both along some turned templates, and the turn.
    """
    size = known.shape[-1]
    leaked = np.zeros_like(known) if leaked is None else leaked
    excess = chance_excess(size, n_modes)[:, None, None]
    explained, turn = np.linalg.eigh(known * excess + leaked / excess)
    least = _DOUBT * np.sum(turn * (leaked @ turn), axis=1)
    unknown = np.maximum(1 - explained, np.maximum(least, 0.0))
    total = turn.mT @ known @ turn + unknown[..., None] * np.eye(size)
    return unknown, total + _JITTER * total * np.eye(size), turn


class _Problem:
    """The objective, with v = centre + basis @ offset. Every array has a leading axis of bands."""

    def __init__(
        self,
        data: Measurement,
        ilc: Weights,
        laws: Floats,
        response: Floats,
        noise_root: Floats,
        known: Floats,
        shared: Floats | None,
        noise_share: float,
    ) -> None:
        self._data, self._ilc, self._noise_share = data, ilc.values, noise_share
        self._modelled = np.concatenate([known, noise_root], axis=-1)
        self._known = np.concatenate([known, noise_root * np.sqrt(noise_share)], axis=-1)
        self._law = laws @ response / (response @ response)  # so that w' law = 1
        seen = ilc.directions.mT @ self._known
        leaked = ilc.directions.mT @ data.leakage
        self._unknown, total, turn = split_power(
            seen @ seen.mT, data.n_modes, leaked @ ilc.directions
        )
        self._templates, coordinates = ilc.directions @ turn, turn.mT @ ilc.coordinates
        follows = np.linalg.solve(total, self._unknown[..., None] * coordinates)

        noise = data.least_noise(laws, response)
        metric = data.prior_root(noise, known[0] / np.sqrt(noise[0]))
        prior = least_variance(metric[None], laws, response) or ilc
        self._centre, basis = prior.values[0], prior.directions[0]
        effect = np.linalg.cholesky(total).mT @ follows / np.sqrt(noise)[:, None, None]
        # Emissions differ vastly in power. In their own basis that is only a matter of scale.
        self._basis = basis @ np.linalg.eigh(np.sum((effect @ basis).mT @ (effect @ basis), 0))[1]
        self._stiffness = stiffness(effect @ self._basis, data.ell)

        # w = ilc + templates @ (start + slope @ offset), and the correlations are linear in that.
        self._slope = follows @ self._basis
        self._start = _times(follows, self._centre - self._ilc)
        self._start -= _times(np.linalg.solve(total, turn.mT @ seen) @ self._known.mT, self._ilc)
        leaked = turn.mT @ leaked
        kept = np.eye(basis.shape[1]) - leaked @ self._templates
        self._design = kept @ self._slope
        self.bias = _times(kept, self._start) - _times(leaked, self._ilc)
        if shared is not None:
            self.bias -= _times(self._templates.mT, shared)
        gain = self._templates.mT * self._law
        self._gain = np.concatenate([gain, gain * (data.ell[:, None, None] / data.ends) ** 2], -1)

    def weights(self, offset: Floats) -> Floats:
        return self._ilc + _times(self._templates, self._start + _times(self._slope, offset))

    def estimate(self, offset: Floats, gains: Floats) -> Estimate:
        weights, nulling = self.weights(offset), self._centre + offset @ self._basis.T
        root = self._data.root
        unknown = root @ (root.mT @ self._templates) * np.sqrt(self._unknown)[:, None, :]
        unknown = unknown - self._law[:, None] * (nulling[:, None, :] @ unknown)
        power = variance(weights, root)
        residual = variance(weights, self._modelled) + variance(weights, unknown)
        left = self.bias + _times(self._design, offset) - self._gain_design(power) @ gains
        chance = left.shape[1] * power / self._data.n_modes
        unexplained = np.sum(left**2, axis=1) - chance
        return Estimate(weights, unknown, power, residual, unexplained, gains, self._noise_share)

    def chain(self, power: Floats) -> Chain:
        """The objective, for an output of this `power`."""
        scale = np.sqrt(self._data.n_modes / power)[:, None, None]
        columns = np.concatenate([self.bias[..., None], self._gain_design(power)], -1)
        return Chain(self._design * scale, columns * scale, self._stiffness)

    def _gain_design(self, power: Floats) -> Floats:
        """(Q, M, 2 D): the correlations that unit errors of gain and of beam would make."""
        noise = 1 / np.sum(self._law**2 / self._data.unshared, axis=1)
        return self._gain * np.maximum(power - noise, 0.0)[:, None, None]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
