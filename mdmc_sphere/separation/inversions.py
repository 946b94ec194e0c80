"""The ways to invert the mixture, for one set of channels at a run of multipoles."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.separation.sky import Sky, Target
from mdmc_sphere.separation.smooth_model import SmoothModel
from mdmc_sphere.separation.teams import Team
from mdmc_sphere.separation.weights import diagonal_root, least_variance, matrix_root, variance


class Inversion:
    """The weights, (len(at), channels), that a `team` gets at the nodes `at`."""

    def __init__(self, model: SmoothModel, team: Team, at: Ints, *, kind: str, pool: bool) -> None:
        self._model, self._team, self._at, self._kind, self._pool = model, team, at, kind, pool
        self._sky = model.sky.select(at, team.channels)
        self._shares = model.shares(team.bands, at)
        self._is_empirical = kind in ("ilc", "empirical")

    def weights(self, target: Target) -> Floats | None:
        """Return the weights, or None if these channels cannot give `target`."""
        if self._kind in ("gls", "pinv"):
            return self._least_squares(target)
        is_damped = self._kind in ("wiener", "empirical")
        if is_damped and self._sky.laws[target.component].shape[1] > 1:
            return self._subspace_wiener(target)
        root = self._contamination(target)
        solution = None if root is None else least_variance(root, *self._sky.constraints(target))
        if root is None or solution is None:
            return None
        if not is_damped:
            return solution.values
        return solution.values * self._wiener_gain(target, solution.values, root)[:, None]

    def _contamination(self, target: Target) -> Floats | None:
        """Roots of the covariance whose share in the output is to be least."""
        if not self._pool and self._is_empirical:
            return self._measured_root
        if not self._pool:
            return self._sky.root(without=[target.component, *target.nulled])
        estimate = self._team.estimate(target, modelled=not self._is_empirical)
        if estimate is None:
            return None
        known = [diagonal_root(self._sky.floor)]
        if not self._is_empirical:
            noise = self._likely_sky.noise_root * np.sqrt(estimate.noise_share)
            known = [self._sky.known_root(target), noise]
        # Each node lies between two bands, and the roots of a sum stand side by side.
        nearest = np.argsort(-self._shares, axis=1)[:, :2]
        shares = np.sqrt(np.take_along_axis(self._shares, nearest, axis=1))
        unknown = estimate.unknown[nearest] * shares[..., None, None]
        return np.concatenate([*known, *unknown.swapaxes(0, 1)], axis=-1)

    @cached_property
    def _likely_sky(self) -> Sky:
        noise = self._model.noise[np.ix_(self._at, self._team.channels)]
        return replace(self._sky, noise=noise)

    @cached_property
    def _measured_root(self) -> Floats:
        measured = np.tensordot(self._shares, self._team.data.matrices, 1)
        return matrix_root(measured, floor=float(np.finfo(float).eps))

    def _least_squares(self, target: Target) -> Floats | None:
        """Null every other component. The inverse is the case that leaves nothing to choose."""
        root, team = self._sky.noise_root, self._team.channels
        if self._kind == "pinv":
            white = self._model.white[np.ix_(self._at, team)]
            root = diagonal_root(_common_unit(self._model)[team] ** 2 * white)
        others = dict.fromkeys([*self._sky.laws, *target.nulled])
        alone = replace(target, nulled=tuple(name for name in others if name != target.component))
        solution = least_variance(root, *self._sky.constraints(alone))
        return None if solution is None else solution.values

    def _wiener_gain(self, target: Target, weights: Floats, contamination: Floats) -> Floats:
        """The component's share of the power in an output of unit response."""
        team = self._team
        if self._is_empirical:
            signal = self._shares @ team.sky.signal(target)
            unleaked = np.tensordot(self._shares, team.data.matrices - team.data.leakage, 1)
            total = np.einsum("ki,kij,kj->k", weights, unleaked, weights)
            # By chance the data can hold less than the signal, but a Wiener filter never amplifies.
            return signal / np.where(signal > 0, np.maximum(total, signal), 1.0)
        missed = self._shares @ team.missed_signal(target) if self._pool else 0.0
        own = self._sky.signal(target) + missed
        shared = np.sum(weights * self._sky.shared(target, with_itself=False), axis=1)
        return (own + shared) / (own + 2 * shared + variance(weights, contamination))

    def _subspace_wiener(self, target: Target) -> Floats | None:
        """R^-1 A P e, within the weights that null the deprojected components."""
        sky = self._sky
        root = self._measured_root if self._is_empirical else sky.root(without=target.nulled)
        laws, response = sky.constraints(target)
        nulled = slice(sky.laws[target.component].shape[1], None)
        solution = least_variance(root, laws[:, nulled], response[nulled])
        if solution is None or solution.directions.size == 0:
            return None
        shared = sky.shared(target)[..., None]
        return (solution.directions @ (solution.directions.mT @ shared))[..., 0]


def _common_unit(model: SmoothModel) -> Floats:
    """(D,): one amount of sky in each channel's own unit, for the pseudo-inverse to compare them.

    It is the response to the first known law that reaches every channel, or else the channel's rms.
    """
    fit, spectra = model.fit, model.fit.spectra
    for name, law in model.sky.laws.items():
        if law.shape[1] == 1 and law.all() and not fit.mixing_error[name].any():
            return np.abs(law[:, 0])
    power = np.diagonal(spectra.observed, axis1=1, axis2=2) / spectra.white
    modes = spectra.n_modes @ spectra.active
    return np.sqrt(spectra.n_modes @ power / np.where(modes > 0, modes, 1.0))
