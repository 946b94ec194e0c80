"""A fitted model in the form that weights are made from, and what an output asks of them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import MARGINAL
from mdmc_sphere.separation.weights import diagonal_root, matrix_root, unshared_power

# The least noise, as a share of a channel's power. It settles the weights where a noise is zero.
_NOISE_FLOOR = 1e-20
_MEASURED = 5.0  # standard deviations
_ROUNDING = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Target:
    """What an output holds.

    Attributes
    ----------
    component
    nulled
        The components, and the derivatives of laws such as "dust.beta", that it must not hold.
    mixture
        The share of each of the component's coordinates; by default, the first alone.
    """

    component: str
    nulled: tuple[str, ...] = ()
    mixture: tuple[float, ...] = (1.0,)


@dataclass(frozen=True)
class Sky:
    """A fitted model at K bands or multipoles.

    Attributes
    ----------
    laws : dict of (D, dim)
        Mixing, with the gains.
    slopes : dict of (D, 1)
        The derivatives of laws by their indices.
    blind
        The subspaces that were learnt from the data, and the free laws of a model that misfits.
    powers : dict of (K, dim, dim)
        Never negative.
    correlations : dict of (K, dim, dim')
        The correlation coefficients of pairs of components.
    noise, floor : (K, D)
        The noise, and a positive trifle that is added to it.
    noise_correlation : (K, D, D) or None
    """

    laws: dict[str, Floats]
    slopes: dict[str, Floats]
    blind: tuple[str, ...]
    powers: dict[str, Floats]
    correlations: dict[tuple[str, str], Floats]
    noise: Floats
    floor: Floats
    noise_correlation: Floats | None

    @property
    def noise_root(self) -> Floats:
        """(K, D, D)."""
        root = diagonal_root(self.noise + self.floor)
        if self.noise_correlation is None:
            return root
        return root @ matrix_root(self.noise_correlation, floor=_ROUNDING)

    def select(self, at: Ints, team: Bools) -> Sky:
        """The same at some of the K, for some of the channels."""
        shared = self.noise_correlation
        return replace(
            self,
            laws={name: law[team] for name, law in self.laws.items()},
            slopes={name: slope[team] for name, slope in self.slopes.items()},
            powers={name: power[at] for name, power in self.powers.items()},
            correlations={pair: table[at] for pair, table in self.correlations.items()},
            noise=self.noise[np.ix_(at, team)],
            floor=self.floor[np.ix_(at, team)],
            noise_correlation=None if shared is None else shared[np.ix_(at, team, team)],
        )

    def between(self, first: str, second: str) -> Floats:
        """(K, dim, dim'): the cross-spectra of two components."""
        if first == second:
            return self.powers[first]
        if (second, first) in self.correlations:
            return self.between(second, first).mT
        left, right = (_rms(self.powers[name]) for name in (first, second))
        return left[:, :, None] * right[:, None, :] * self.correlations.get((first, second), 0.0)

    def root(self, *, without: Collection[str] = ()) -> Floats:
        """(K, D, N): square roots of the covariance, with some components left out."""
        return np.concatenate([self._emission_root(without), self.noise_root], axis=-1)

    def known_root(self, target: Target) -> Floats:
        """The same for the emissions that contaminate `target`, but for the blind ones."""
        return self._emission_root([target.component, *target.nulled, *self.blind])

    def _emission_root(self, without: Collection[str]) -> Floats:
        kept = [name for name in self.laws if name not in without]
        if not kept:
            return np.zeros((*self.noise.shape, 0))
        powers = np.block([[self.between(first, second) for second in kept] for first in kept])
        return np.hstack([self.laws[name] for name in kept]) @ matrix_root(powers)

    def mixture(self, target: Target) -> Floats:
        """(dim,): the share of each coordinate of its component that `target` holds."""
        dim = self.laws[target.component].shape[1]
        return np.pad(target.mixture, (0, dim - len(target.mixture)))

    def constraints(self, target: Target) -> tuple[Floats, Floats]:
        """The laws (D, C) and responses (C,) that keep `target` whole and null what it asks."""
        every = self.laws | self.slopes
        laws = np.hstack([every[name] for name in (target.component, *target.nulled)])
        return laws, np.pad(target.mixture, (0, laws.shape[1] - len(target.mixture)))

    def signal(self, target: Target) -> Floats:
        """(K,): the power of `target`."""
        return self.powers[target.component] @ self.mixture(target) @ self.mixture(target)

    def shared(self, target: Target, *, with_itself: bool = True) -> Floats:
        """(K, D): the cross-spectra of `target` with the channels."""
        total, mixture = np.zeros_like(self.noise), self.mixture(target)
        for name, law in self.laws.items():
            if with_itself or name != target.component:
                total += self.between(name, target.component) @ mixture @ law.T
        return total


def band_sky(fit: Fit) -> Sky:
    """The model of a fit in its bands. A negative power counts as zero."""
    bands, size = fit.noise.shape
    laws: dict[str, Floats] = {
        name: fit.gains[:, None] * law.reshape(size, -1) for name, law in fit.mixing.items()
    }
    powers: dict[str, Floats] = {}
    for name, law in laws.items():
        root = matrix_root(fit.spectrum[name].reshape(bands, law.shape[1], -1))
        powers[name] = root @ root.mT
    crosses = (fit.cross_spectrum or {}).items()
    slopes = (fit.mixing_slopes or {}).items()
    total = np.diagonal(fit.spectra.observed, axis1=1, axis2=2)
    noise, noise_correlation = np.maximum(fit.noise, 0.0), None
    if fit.cross_noise is not None:
        noise_correlation = _correlation(fit.noise_matrices, np.sqrt(noise), np.sqrt(noise))
        noise_correlation[:, range(size), range(size)] = 1.0
    return Sky(
        laws=laws,
        slopes={name: (fit.gains * slope)[:, None] for name, slope in slopes},
        blind=tuple(name for name in laws if _is_blind(fit, name)),
        powers=powers,
        correlations={
            pair: _correlation(cross, *(_rms(powers[name]) for name in pair))
            for pair, cross in crosses
        },
        noise=noise,
        floor=_NOISE_FLOOR * np.where(total > 0, total, 1.0),
        noise_correlation=noise_correlation,
    )


def likely_noise(fit: Fit, sky: Sky) -> Floats:
    """(Q, D): the noise of `sky`, held to the power that the other channels cannot predict.

    A model that lacks a foreground fits it as noise, which weights would then not try to null.
    So doubtful noise gets the white level of the channel's quietest band.
    """
    active, n_modes = fit.spectra.active, fit.spectra.n_modes
    both = active[:, :, None] & active[:, None, :]
    measured = np.where(both, fit.spectra.observed, np.eye(active.shape[1]))
    most = unshared_power(matrix_root(measured, floor=_ROUNDING))
    most *= chance_excess(active.sum(axis=1), n_modes)[:, None]
    sky = replace(sky, noise=_pooled_noise(fit, sky.noise))
    noise = sky.noise * np.minimum(most / unshared_power(sky.noise_root), 1.0)
    floor = fit.spectra.white * np.where(active, noise / fit.spectra.white, np.inf).min(axis=0)
    return np.where(doubtful_noise(fit), floor, noise)


def doubtful_noise(fit: Fit) -> Bools:
    """(Q, D): where a rejected model has not measured the noise, which may then be foregrounds."""
    if fit.noise_error is None or fit.p_value > MARGINAL:
        return np.zeros_like(fit.spectra.active)
    return fit.spectra.active & (_MEASURED * fit.noise_error > np.abs(fit.noise))


def _pooled_noise(fit: Fit, noise: Floats) -> Floats:
    """(Q, D): where a band cannot tell noise from foregrounds, the level of the bands that can."""
    if fit.noise_error is None:
        return noise
    white, error = fit.spectra.white, fit.noise_error
    is_measured = fit.spectra.active & np.isfinite(error) & (error > 0)
    error = np.where(is_measured, error, np.inf)
    weights = (white / error) ** 2
    total = weights.sum(axis=0)
    level = white * np.sum(weights * noise / white, axis=0) / np.where(total > 0, total, 1.0)
    doubt = is_measured / (1 + (np.maximum(level, noise) / error) ** 2)
    return noise + doubt * (level - noise)


def chance_excess(size: Floats | Ints | int, n_modes: Floats | float) -> Floats:
    """The factor by which the largest of `size` powers, measured on `n_modes`, is high by chance.

    This is the edge of the Marchenko-Pastur law.
    """
    return np.asarray((1 + np.sqrt(size / n_modes)) ** 2)


def _is_blind(fit: Fit, name: str) -> bool:
    if name in (fit.held_mixing or {}):
        return True
    is_free = bool(fit.mixing_error[name].any()) and not (fit.indices or {}).get(name)
    # One law that fits every band is known better than any few bands could tell it again.
    return is_free and (fit.mixing[name].ndim > 1 or not fit.p_value > MARGINAL)


def _rms(powers: Floats) -> Floats:
    return np.sqrt(np.diagonal(powers, axis1=1, axis2=2))


def _correlation(cross: Floats, left: Floats, right: Floats) -> Floats:
    scale = left[:, :, None] * right[:, None, :]
    ratio = np.divide(cross.reshape(scale.shape), scale, out=np.zeros_like(scale), where=scale > 0)
    return np.clip(ratio, -1.0, 1.0)
