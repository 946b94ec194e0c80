"""The paper's expectation-maximisation, with the components as latent variables.

With G = R^-1 (R - R_hat) R^-1, the E-step's moments of components s and noise n are

    E[s s'] = P - P B'G B P,    E[n s'] = -N G B P,    E[n n'] = N - N G N.

These equal the paper's, but stay finite where a power is zero. The M-step maximises over the
mixing, then over the powers, so it never raises the mismatch in the paper's models. In others it
serves as a start, for as long as it goes down.
"""

from collections.abc import Iterator

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.fitting.mismatch import Problem, State, evaluate
from mdmc_sphere.fitting.solvers.starts import complete, nominal_shared
from mdmc_sphere.model.layout import Layout, Point
from mdmc_sphere.model.noise.base import as_matrices, autos


def paper_start(problem: Problem) -> Point:
    """The paper's start: all power is noise, and free laws are the leading eigenvectors.

    Channels have been divided by their typical amplitudes, so this does not depend on units.
    """
    layout, weights = problem.layout, problem.weights[:, None] * problem.active
    pairs = problem.active[:, :, None] & problem.active[:, None, :]
    matrices = problem.observed * pairs
    mean = np.tensordot(problem.weights, matrices, 1) / problem.weights.sum()
    shared = nominal_shared(layout)
    vectors = np.linalg.eigh(mean)[1][:, ::-1]
    mixing = layout.mixing(shared)
    leading = vectors[:, np.arange(layout.n_columns) % layout.n_channels]
    for k in np.flatnonzero(layout.free.any(axis=0)):
        free = layout.free[:, k]
        at_fixed = np.maximum(np.linalg.norm(leading[~free, k]), 0.1)
        size = np.linalg.norm(mixing[:, k]) / at_fixed or 1.0
        mixing[free, k] = size * leading[free, k]
    noise = autos(problem.observed)
    if layout.noise.shapes:
        noise = layout.noise.tied(layout.noise.levels(noise, weights, order=1))
    shared = complete(problem, shared, mixing, noise).shared
    mixing = layout.mixing(shared)
    dual = mixing / (mixing**2).sum(axis=0)
    powers = np.einsum("dk,qde,ek->qk", dual, matrices, dual)
    return layout.point(shared, powers[:, None] * np.eye(layout.n_columns), as_matrices(noise))


def em_steps(problem: Problem, state: State, frozen: Bools | None = None) -> Iterator[State]:
    """The states that EM passes through, without end. `frozen` keeps the mixing as it is."""
    layout = problem.layout
    weights = problem.weights[:, None] * problem.active
    while True:
        pull = state.whiten.mT @ state.misfit @ state.whiten
        powered = state.mixing @ state.powers
        sources = state.powers - powered.mT @ pull @ powered
        noise = autos(state.noise)
        cross = -state.noise @ pull @ powered
        residual = state.noise - state.noise @ pull @ state.noise
        shared = state.point.shared.copy()
        if layout.n_mixing and frozen is None:
            precision = weights / np.where(noise > 0, noise, np.inf)
            shared = _update_mixing(layout, state, precision, sources, cross)
            change = layout.mixing(shared) - state.mixing
            residual += (change @ sources - cross) @ change.T - change @ cross.mT
        point = _update_powers(problem, shared, sources, residual)
        state = evaluate(problem, point if frozen is not None else _rescale(layout, point))
        yield state


def _update_mixing(
    layout: Layout, state: State, precision: Floats, sources: Floats, cross: Floats
) -> Floats:
    """Regress each channel on the components: exactly, unless a law has a free index."""
    shared, n = state.point.shared, layout.n_mixing
    normal = np.tensordot(precision, sources, axes=(0, 0))
    right = np.einsum("qd,qdk->dk", precision, cross)
    jacobian = layout.jacobian(shared)
    matrix = jacobian.T @ (normal @ jacobian.reshape(*right.shape, n)).reshape(-1, n)
    diagonal = np.diagonal(matrix)
    matrix = matrix + np.diag(np.where(diagonal > 0, 1e-14 * diagonal, 1.0))
    move = np.zeros(layout.n_shared)
    move[:n] = np.linalg.solve(matrix, jacobian.T @ right.ravel())
    for _ in range(30):
        moved = np.clip(shared + move, layout.lower, layout.upper)
        change = layout.mixing(moved) - state.mixing
        if np.sum(change * ((normal @ change[:, :, None])[:, :, 0] - 2 * right)) <= 0:
            return moved
        move /= 2
    return shared.copy()


def _update_powers(problem: Problem, shared: Floats, sources: Floats, noise: Floats) -> Point:
    layout, weights = problem.layout, problem.weights
    for k in layout.theory.emissions:
        if (amplitude := layout.theory.amplitude(k)) is not None:
            shape = layout.theory.template(k, shared)
            used = shape > 0
            shared[amplitude] = np.average(sources[used, k, k] / shape[used], weights=weights[used])
    present = weights[:, None] * problem.active
    shared[layout.levels] = layout.noise.levels(autos(noise), present, order=1)
    if layout.noise.modes is not None:
        share = (layout.noise.modes / weights[:, None])[:, :, None]
        noise = (noise + share * np.asarray(layout.noise.measured)) / (1 + share)
    return layout.point(np.clip(shared, layout.lower, layout.upper), sources, noise)


def _rescale(layout: Layout, point: Point) -> Point:
    """Give unit length to each column whose scale is free, as the paper does."""
    mixing, (powers, noise) = layout.mixing(point.shared), layout.powers(point)
    lengths = np.ones(layout.n_columns)
    for block in layout.blocks:
        if block.component.spectrum is None and not layout.fixed[:, block.columns].any():
            lengths[block.columns] = np.linalg.norm(mixing[:, block.columns], axis=0)
    shared = point.shared.copy()
    shared[layout.entries] /= lengths[layout.entry_columns]
    return layout.point(shared, powers * np.outer(lengths, lengths), noise)
