"""Further starting points, for when the first may have led to a local optimum."""

from collections.abc import Iterator

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.scoring import better_bands, refit_bands
from mdmc_sphere.fitting.solvers.starts import (
    complete,
    decorrelate,
    first_start,
    guess_mixing,
    guess_noise,
    nominal_shared,
    strongest,
    typical_rms,
    whitened,
)
from mdmc_sphere.model.layout import Block, Layout, Point


class Restarts:
    """Random starts that treat a channel the same wherever it stands in the list."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.noise = problem, rng, guess_noise(problem)
        power = np.diagonal(problem.observed, axis1=1, axis2=2)
        precision = np.diagonal(np.linalg.inv(problem.observed), axis1=1, axis2=2)
        self._rank = np.argsort(np.argsort(np.log(power * precision).sum(axis=0)))

    def _normal(self, *shape: int) -> Floats:
        """(*shape, D) standard normal numbers."""
        return self.rng.normal(size=(*shape, len(self._rank)))[..., self._rank]

    def draw(self, number: int, best: State) -> Point:
        """A start of one of three kinds, in turn. Each distrusts some channels and some bands."""
        problem, layout, rng = self.problem, self.problem.layout, self.rng
        shared = best.point.shared.copy()
        low, high = layout.lower[layout.indices], layout.upper[layout.indices]
        indices = nominal_shared(layout)[layout.indices]
        shared[layout.indices] = indices + 0.5 * (rng.uniform(low, high) - indices)
        noise = self.noise * np.exp(2 * np.abs(self._normal()))
        emphasis = problem.weights * np.exp(2 * rng.normal(size=layout.n_bands))
        if number % 3 == 0 or not layout.entry_rows.size:
            mixing = guess_mixing(problem, shared, noise, emphasis, rng)
        elif number % 3 == 1:
            mixing = self._replace_direction(layout.mixing(shared), best)
        else:
            noise = self.noise
            mixing = guess_mixing(problem, shared, noise, emphasis**2 / problem.weights, rng)
        return complete(problem, shared, mixing, noise)

    def _replace_direction(self, mixing: Floats, best: State) -> Floats:
        """Keep the best mixing, but swap the weakest free direction for a random one."""
        layout, weights = self.problem.layout, self.problem.weights
        columns = best.whiten @ best.mixing
        gram = columns.mT @ columns
        options: list[tuple[float, int]] = []
        for block in layout.blocks:
            own, free = block.columns, layout.free[:, block.columns]
            if not free.any():
                continue
            powers = best.powers[:, own, own]
            turn = np.eye(block.dim)
            if block.dim > 1 and not layout.fixed[:, own].any() and (free == free[:, :1]).all():
                product = np.tensordot(weights, powers @ gram[:, own, own], 1)
                values, vectors = np.linalg.eig(product)
                turn = vectors.real[:, np.argsort(values.real)]
                mixing[:, own] = mixing[:, own] @ turn
            share = np.linalg.pinv(turn) @ powers @ gram[:, own, own] @ turn
            options += zip(
                weights @ np.einsum("qkk->qk", share) ** 2, range(own.start, own.stop), strict=True
            )
        k = min(options)[1]
        rms = typical_rms(self.problem, self.noise)
        direction = rms * self._normal() * np.exp(self._normal())
        direction *= np.linalg.norm(mixing[:, k] / rms) / np.linalg.norm(direction / rms)
        mixing[:, k] = np.where(layout.free[:, k], direction, mixing[:, k])
        return mixing

    def shake_bands(self, best: State, *, steps: int = 6) -> State:
        """Refit every band from a random start at the same mixing, and keep what improves.

        Where the model is poor, a band can blame the misfit on one channel's noise or another's.
        """
        problem, layout = self.problem, self.problem.layout
        power = np.diagonal(problem.observed, axis1=1, axis2=2)
        blame = 1 / (1 + np.exp(3 * self._normal(layout.n_bands)))
        noise = self.noise ** (1 - blame) * power**blame
        local = complete(problem, best.point.shared, best.mixing, noise).local
        state = evaluate(problem, Point(best.point.shared, local))
        if not np.isfinite(state.mismatch):
            return best
        for _ in range(steps):
            state = refit_bands(problem, state)
        return better_bands(best, state)


def calibrating_block(layout: Layout) -> Block:
    """The component that does most to set the gains: known in the most channels."""

    def merit(block: Block) -> tuple[bool, bool, int]:
        known = layout.fixed[:, block.columns.start] != 0
        sets_scale = (
            not block.has_free_scale if layout.calibrator is None else known[layout.calibrator]
        )
        return bool(sets_scale and known.any()), block.dim == 1, int(known.sum())

    return max(layout.blocks, key=merit)


def gain_starts(problem: Problem) -> Iterator[Point]:
    """Starts for gains that may be far from 1: each blind law in turn is taken as the known one."""
    layout, block = problem.layout, calibrating_block(problem.layout)
    noise, k = guess_noise(problem), block.columns.start
    rms, matrices, excess = whitened(problem, noise)
    found = strongest(excess, problem.weights, min(layout.n_columns, layout.n_channels))
    turn = decorrelate(found.T @ matrices @ found, problem.weights, steps=15)
    law = layout.laws(nominal_shared(layout))[:, k]
    for column in (rms[:, None] * found @ np.linalg.inv(turn)).T:
        gains = np.where(law != 0, column / np.where(law != 0, law, 1.0), 1.0)
        if layout.calibrator is not None:
            factor = 1 / (gains[layout.calibrator] or 1.0)
        else:
            unmix = column / noise * problem.active
            unmix /= np.maximum(unmix @ column, 1e-300)[:, None]
            power = np.einsum("qd,qde,qe->q", unmix, problem.observed, unmix)
            known: Floats = layout.known_powers[:, k, k]
            if k in layout.theory.emissions:
                known = layout.theory.power(k, nominal_shared(layout))
            factor = np.sqrt(np.median(power[known > 0] / known[known > 0]))
            factor *= np.sign(gains @ (column / rms) ** 2 or 1.0)
        shared = nominal_shared(layout)
        shared[layout.gains] = np.where(law != 0, factor * gains, 1.0)[layout.gain_rows]
        yield first_start(problem, shared)
