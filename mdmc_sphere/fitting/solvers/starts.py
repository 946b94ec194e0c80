"""Starting points, made from the data in a way that ignores the channels' units and order."""

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.mismatch import Problem
from mdmc_sphere.model.layout import Layout, Point
from mdmc_sphere.model.noise.base import as_matrices, autos


def nominal_shared(layout: Layout) -> Floats:
    """(G,): each parameter's own start, and 0 where that is to come from the data."""
    return np.nan_to_num(layout.priors.start)


def guess_noise(problem: Problem) -> Floats:
    """(Q, D): the part of each channel that the others cannot predict, which bounds its noise."""
    terms, bound = problem.layout.noise, 1 / autos(np.linalg.inv(problem.observed))
    if terms.given is not None:
        return np.where(autos(terms.given) > 0, autos(terms.given), bound)
    if terms.free:
        return bound
    return terms.tied(terms.levels(bound, problem.weights[:, None] * problem.active))


def guess_mixing(
    problem: Problem,
    shared: Floats,
    noise: Floats,
    emphasis: Floats,
    rng: np.random.Generator | None = None,
) -> Floats:
    """(D, K): B, with its free entries taken from the data.

    The free columns first span the strongest directions that the known ones leave. They are then
    turned so that the components are as little correlated as possible in every band. `emphasis`,
    (Q,), weights the bands. With `rng`, the directions are dealt to the columns at random.
    """
    layout = problem.layout
    mixing = layout.mixing(shared)
    unknown = np.count_nonzero(layout.free, axis=0) > 0
    if not unknown.any():
        return mixing
    rms, matrices, excess = whitened(problem, noise)
    # Known columns that span every channel leave no direction to search, and so are ignored.
    known = mixing[:, ~unknown & (np.count_nonzero(~unknown) < len(rms))] / rms[:, None]
    known = known / np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    rest = np.linalg.svd(known)[0][:, known.shape[1] :] if known.size else np.eye(len(rms))
    found = strongest(rest.T @ excess @ rest, emphasis, int(unknown.sum()))
    found = rest @ found
    if known.size:
        found = found + known @ _regress(matrices, known, found, emphasis)
    sizes = [int(unknown[block.columns].sum()) for block in layout.blocks]
    if np.count_nonzero(sizes) > 1:
        unmix = np.linalg.pinv(np.hstack([known, found]))[known.shape[1] :]
        found = found @ np.linalg.inv(decorrelate(unmix @ matrices @ unmix.T, emphasis))
    if rng is not None:
        found = rng.permutation(found, axis=1)
    return _place(problem, mixing, found * rms[:, None], rms)


def typical_rms(problem: Problem, noise: Floats) -> Floats:
    """(D,): each channel's noise in the bands where it is most sensitive."""
    return np.sqrt(problem.active.sum(axis=0) / (problem.active / noise).sum(axis=0))


def whitened(problem: Problem, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """Each channel's typical noise rms; in those units the data, and the data less their noise.

    Each band is divided by its own noise level, so that bands count by their signal to noise.
    """
    rms = typical_rms(problem, noise)
    noise = noise / rms**2 * problem.active
    level = noise.max(axis=1)[:, None, None]
    pairs = problem.active[:, :, None] & problem.active[:, None, :]
    matrices = problem.observed * pairs / np.outer(rms, rms) / level
    identity = np.eye(len(rms))
    return (
        rms,
        matrices + identity * ~problem.active[:, None],
        matrices - identity * noise[:, None] / level,
    )


def strongest(excess: Floats, emphasis: Floats, count: int) -> Floats:
    """(n, count): orthonormal directions of excess power, each from the bands that show it."""
    rest = np.eye(excess.shape[1])
    found = []
    for _ in range(min(count, len(rest))):
        inside = rest.T @ excess @ rest
        vectors = np.linalg.eigh(_band_sum(emphasis, inside))[1]
        power = np.maximum(inside @ vectors[:, -1] @ vectors[:, -1], 1e-9)
        vectors = np.linalg.eigh(_band_sum(emphasis * power / (1 + power), inside))[1]
        found.append(rest @ vectors[:, -1])
        rest = rest @ vectors[:, :-1]
    # More components than channels: the spare ones start between the others.
    while len(found) < count:
        found.append(np.ones(excess.shape[1]) / (1 + np.arange(excess.shape[1])) ** len(found))
    return np.array(found).reshape(count, -1).T


def _band_sum(weights: Floats, matrices: Floats) -> Floats:
    return np.einsum("q,qij->ij", weights, matrices)


def _regress(matrices: Floats, known: Floats, found: Floats, weights: Floats) -> Floats:
    """How much of each known column to add to the found ones, to decorrelate the two sets."""
    n = known.shape[1]
    unmix = np.linalg.pinv(np.hstack([known, found]))
    sources = unmix @ matrices @ unmix.T
    own, cross, other = np.einsum("qkk->qk", sources)[:, :n], sources[:, :n, n:], sources[:, n:, n:]
    alone = own - np.einsum("qkf,qfg,qkg->qk", cross, np.linalg.pinv(other, hermitian=True), cross)
    weight = weights[:, None] / np.maximum(alone, 1e-12 * own + 1e-300)
    normal = np.einsum("qk,qfg->kfg", weight, other)
    right = np.einsum("qk,qkf->kf", weight, cross)
    return (np.linalg.pinv(normal, hermitian=True) @ right[:, :, None])[:, :, 0]


def decorrelate(matrices: Floats, weights: Floats, steps: int = 3) -> Floats:
    """(K, K): a V that makes every V R_q V' nearly diagonal, by quasi-Newton steps."""
    weights = weights / weights.sum()
    identity = np.eye(matrices.shape[1])
    matrices = matrices + 1e-12 * identity * np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    mean = _band_sum(weights, matrices)
    harmonic = _band_sum(weights, np.linalg.inv(matrices))
    root = np.linalg.cholesky((harmonic + harmonic.T) / 2)
    unmix = (root @ np.linalg.eigh(root.T @ mean @ root)[1]).T
    for _ in range(steps):
        current = unmix @ matrices @ unmix.T
        power = np.einsum("qkk->qk", current)
        scaled = weights[:, None] / power
        gradient = np.einsum("qi,qij->ij", scaled, current) - identity
        spread = scaled.T @ power
        move = (spread.T * gradient - gradient.T) / np.maximum(spread * spread.T - 1, 1e-3)
        size = np.sqrt(np.abs(move * move.T).sum())
        unmix = unmix - move @ unmix / max(1.0, 2 * size)
    return unmix


def _place(problem: Problem, mixing: Floats, found: Floats, rms: Floats) -> Floats:
    """Give each column with free entries the found direction that best suits its fixed ones."""
    layout = problem.layout
    columns = np.flatnonzero(layout.free.any(axis=0))
    found = found / np.linalg.norm(found / rms[:, None], axis=0)
    left = list(range(len(columns)))
    placed = mixing.copy()
    for k in sorted(columns, key=lambda k: layout.free[:, k].sum()):
        held = ~layout.free[:, k]
        given, offered = mixing[held, k] / rms[held], found[held][:, left] / rms[held, None]
        length = np.linalg.norm(offered, axis=0)
        if given.any():
            overlap = given @ offered
            best = int(np.argmax(np.abs(overlap) / np.sqrt(length + 1e-300)))
            factor = np.copysign(np.linalg.norm(given) / max(length[best], 1e-3), overlap[best])
        else:
            best, factor = int(np.argmin(length)), 1.0
        placed[~held, k] = factor * found[~held, left.pop(best)]
    return placed


def complete(problem: Problem, shared: Floats, mixing: Floats, noise: Floats) -> Point:
    """A point with this B and noise, whose powers are those of the least-squares components."""
    layout = problem.layout
    unmix = _least_squares(problem, mixing, noise)[0]
    powers = unmix @ problem.observed @ unmix.mT
    # Take the noise out, but leave a part, so that every power starts above zero.
    noisy = np.einsum("qkd,qd->qk", unmix**2, noise)
    total = np.maximum(np.einsum("qkk->qk", powers), 1e-300)
    shrink = np.sqrt(np.maximum(1 - noisy / total, 0.05))
    powers = powers * shrink[:, :, None] * shrink[:, None, :]
    shared, mixing = shared.copy(), mixing.copy()
    shared[layout.spectral] = nominal_shared(layout)[layout.spectral]
    for k in layout.theory.emissions:
        known, amplitude = layout.theory.template(k, shared), layout.theory.amplitude(k)
        ratio = _typical_ratio(powers[:, k, k], known, problem.weights * shrink[:, k] ** 4)
        if amplitude is not None:
            shared[amplitude] = ratio
        elif not layout.fixed[:, k].any():
            mixing[:, k] *= np.sqrt(ratio)
    shared[layout.entries] = mixing[layout.free]
    shared[layout.levels] = layout.noise.levels(noise, np.ones(noise.shape))
    given = (np.arange(layout.n_shared) >= layout.n_mixing) & np.isfinite(layout.priors.start)
    shared = np.clip(np.where(given, layout.priors.start, shared), layout.lower, layout.upper)
    matrices = as_matrices(noise)
    if layout.noise.measured is not None:
        own = autos(layout.noise.measured)
        rms = np.sqrt(noise / np.where(own > 0, own, np.inf))
        matrices += (layout.noise.measured - as_matrices(own)) * rms[:, :, None] * rms[:, None, :]
    return layout.point(shared, powers, matrices)


def _typical_ratio(measured: Floats, known: Floats, weights: Floats) -> float:
    used = (known > 0) & (measured > 0)
    if not used.any():
        return 1.0
    return float(np.exp(np.average(np.log(measured[used] / known[used]), weights=weights[used])))


def first_start(problem: Problem, shared: Floats | None = None) -> Point:
    """The best single guess, at the nominal gains and indices or at those of `shared`."""
    shared = nominal_shared(problem.layout) if shared is None else shared
    noise = guess_noise(problem)
    mixing = guess_mixing(problem, shared, noise, problem.weights)
    if problem.layout.noise.shapes:
        noise = noise * _unexplained(problem, mixing, noise)
    return complete(problem, shared, mixing, noise)


def _unexplained(problem: Problem, mixing: Floats, noise: Floats) -> Floats:
    """(D,): the power left when the components are projected out, over that of `noise`."""
    unmix, weighted = _least_squares(problem, mixing, noise)
    outside = (problem.active / noise)[:, None] * np.eye(len(mixing)) - weighted @ unmix
    found = problem.weights @ (noise * (outside @ problem.observed * outside).sum(axis=2))
    expected = problem.weights @ (noise * np.einsum("qdd->qd", outside))
    return np.maximum(found / np.maximum(expected, 1e-300), 0.3)


def _least_squares(problem: Problem, mixing: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The filters (B' N^-1 B)^-1 B' N^-1, (Q, K, D), and N^-1 B, (Q, D, K)."""
    weighted = mixing * (problem.active / noise)[:, :, None]
    gram = mixing.T @ weighted
    own = np.einsum("qkk->qk", gram)
    own = np.where(own > 0, own, np.maximum(own.max(axis=0), 1e-300))
    return np.linalg.solve(gram + 1e-9 * own[:, None] * np.eye(len(own.T)), weighted.mT), weighted
