"""Markov chains by emcee, in rounds that depend only on the chains so far and on a seed.

Each round proposes Crank-Nicolson steps about a Student t fitted to the earlier ones. A step of
full length is an independent draw, so a posterior near that shape costs a few evaluations a
sample, where the stretch move costs hundreds. Shorter steps explore one that is not.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.extras import import_extra

N_WALKERS = 16
N_GROUPS = 4  # of walkers, which are compared with each other and written as one chain each
MOST_R_MINUS_1 = 0.01
_BURN_IN = 0.2
_FIRST_ROUND = 40
_BOLDNESS = 1.7  # the usual step, times the spread of the log ratio of posterior to Student t
_LEAST_AUTOCORRELATION_TIMES = 30


class Target(Protocol):
    """A distribution over P parameters, with a first guess of its shape."""

    best: Floats  # (P,)
    covariance: Floats  # (P, P)
    lower: Floats  # (P,)
    upper: Floats  # (P,)

    def log_density(self, values: Floats) -> float: ...


@dataclass(frozen=True, eq=False)
class Chains:
    """The walkers' paths, burn-in included."""

    values: Floats  # (steps, walkers, P)
    log_density: Floats  # (steps, walkers)

    def __len__(self) -> int:
        return len(self.values)

    def settled(self) -> "Chains":
        """The chains without their burn-in."""
        first = int(_BURN_IN * len(self))
        return Chains(self.values[first:], self.log_density[first:])


@dataclass(frozen=True)
class Convergence:
    """The worst parameter's effective samples, autocorrelation time and split Gelman-Rubin R - 1.

    All are taken on ranks, so that they hold for long tails.
    """

    effective_samples: float
    autocorrelation_steps: float
    r_minus_1: float
    steps: int

    def is_enough(self, samples: int) -> bool:
        is_long = (
            self.steps * (1 - _BURN_IN) > _LEAST_AUTOCORRELATION_TIMES * self.autocorrelation_steps
        )
        return is_long and self.effective_samples >= samples and self.r_minus_1 < MOST_R_MINUS_1


def extend(target: Target, chains: Chains | None, *, seed: int) -> Chains:
    """The chains after one more round."""
    emcee, done = _emcee(), 0 if chains is None else len(chains)
    rng = np.random.default_rng([seed, done])
    if chains is None:
        chains = _first_steps(target, rng)
    sampler = emcee.EnsembleSampler(
        N_WALKERS,
        len(target.best),
        target.log_density,
        moves=emcee.moves.MHMove(_fitted_proposal(target, chains, rng)),
    )
    start = emcee.State(
        chains.values[-1],
        log_prob=chains.log_density[-1],
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
    sampler.run_mcmc(start, max(_FIRST_ROUND, done // 10), skip_initial_state_check=True)
    return Chains(
        np.concatenate([chains.values, sampler.get_chain()]),
        np.concatenate([chains.log_density, sampler.get_log_prob()]),
    )


def check_convergence(chains: Chains) -> Convergence:
    """Test the chains past their burn-in."""
    scores = _normal_scores(chains.settled().values)
    time = _autocorrelation_time(scores)
    half = len(scores) // 2
    parts = scores[: 2 * half].reshape(2, half, N_GROUPS, -1, scores.shape[2])
    within = parts.var(axis=(1, 3)).mean(axis=(0, 1))
    between = parts.mean(axis=(1, 3)).var(axis=(0, 1), ddof=1)
    excess = np.sqrt(1 + between / np.maximum(within, 1e-12)).max() - 1
    return Convergence(len(scores) * N_WALKERS / time, time, float(excess), len(chains))


def _emcee() -> Any:
    return import_extra("emcee", extra="sample", purpose="Sampling")


def _normal_scores(values: Floats) -> Floats:
    from scipy.special import ndtri

    flat = values.reshape(-1, values.shape[2])
    ranks = [np.searchsorted(np.sort(column), column) for column in flat.T]
    return ndtri((np.transpose(ranks) + 0.5) / len(flat)).reshape(values.shape)


def _autocorrelation_time(scores: Floats) -> float:
    # End to end, a walker that is stuck apart from the others shows as a long correlation.
    joined = scores.swapaxes(0, 1).reshape(-1, 1, scores.shape[2])
    return float(max(np.max(_emcee().autocorr.integrated_time(joined, tol=0)), 1.0))


def _first_steps(target: Target, rng: np.random.Generator) -> Chains:
    """Walkers scattered about the best fit, and nearer to it only where they must be."""
    root, found = _root(target.covariance), []
    for attempt in range(200 * N_WALKERS):
        offset = root @ rng.standard_normal(len(root)) * 0.998**attempt
        values = target.best + offset
        # Mirrored, since a best fit on several bounds would leave few draws inside them all.
        values = 2 * np.clip(values, target.lower, target.upper) - values
        if np.isfinite(density := target.log_density(values)):
            found.append((values, density))
        if len(found) == N_WALKERS:
            return Chains(*(np.array(part)[None] for part in zip(*found, strict=True)))
    raise InputError("The likelihood vanishes all round the best fit. Check the priors.")


def _root(covariance: Floats) -> Floats:
    scale = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(scale, scale)
    return scale[:, None] * np.linalg.cholesky(correlation + 1e-13 * np.eye(len(scale)))


def _fitted_proposal(target: Target, chains: Chains, rng: np.random.Generator) -> Any:
    """A step that leaves a Student t unchanged, as emcee's Metropolis-Hastings move takes it."""
    centre, root, freedom = _student(target, chains)
    whiten, size, recent = np.linalg.inv(root), len(centre), slice(len(chains) // 3, None)
    squares = (((chains.values[recent] - centre) @ whiten.T) ** 2).sum(axis=2)
    misfit = np.std(chains.log_density[recent] + (freedom + size) / 2 * np.log(freedom + squares))
    usual = _BOLDNESS / max(misfit, _BOLDNESS / 2)

    def propose(values: Floats, _: object) -> tuple[Floats, Floats]:
        before = (values - centre) @ whiten.T
        distance = freedom + (before**2).sum(axis=1)
        stretch = np.sqrt(distance / rng.chisquare(freedom + size, len(values)))
        length = np.minimum(usual * rng.lognormal(0, 0.7, len(values)), 1.0)
        after = np.sqrt(1 - length**2)[:, None] * before
        after += (length * stretch)[:, None] * rng.standard_normal(before.shape)
        ratio = (freedom + (after**2).sum(axis=1)) / distance
        return centre + after @ root.T, (freedom + size) / 2 * np.log(ratio)

    return propose


def _student(target: Target, chains: Chains) -> tuple[Floats, Floats, float]:
    """The centre, the root of the scale matrix and the degrees of freedom that suit the chains."""
    from scipy.special import polygamma

    size, recent = len(target.best), chains.values[len(chains) // 3 :]
    if len(chains) == 1:
        return target.best, _root(target.covariance), 5.0 + size
    draws = recent.reshape(-1, size)
    # The first guess counts as a few samples for each parameter, until the chains outweigh it.
    count = len(draws) / _autocorrelation_time(_normal_scores(recent))
    share = count / (count + 3 * size)
    centre, scale, freedom = target.best, target.covariance, 5.0 + size
    choices = np.geomspace(2.5, 10.0 + 3 * size, 30)
    for _ in range(8):
        distance = (np.linalg.solve(_root(scale), (draws - centre).T) ** 2).sum(axis=0)
        spread = np.var(np.log(distance + 1e-300)) - polygamma(1, size / 2)
        freedom = choices[np.argmin(np.abs(polygamma(1, choices / 2) - spread))]
        weights = (freedom + size) / (freedom + distance)
        centre = share * np.average(draws, 0, weights) + (1 - share) * target.best
        moment = (draws - centre).T * weights @ (draws - centre) / len(draws)
        scale = share * moment + (1 - share) * target.covariance
    return centre, _root(scale), float(freedom)
