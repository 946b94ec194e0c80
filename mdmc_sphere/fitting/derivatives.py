"""Derivatives of the mismatch, for every model at once.

Each derivative of R(q) is a term u v' + v u' whose vectors are columns of [B, identity, B P].
Gradients and curvatures are therefore entries, and products of entries, of that dictionary's Gram
matrix. Bands meet only through the shared parameters, so a curvature is a block arrow.

Local parameters are measured in a `Frame`, in which a change of 1 alters R(q) by about itself.
That keeps the algebra well conditioned at any signal to noise.
"""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.mismatch import Problem, State, compare_noise
from mdmc_sphere.model.layout import Layout, Subspace
from mdmc_sphere.model.noise.base import autos

_ABSENT = 1e-6  # how much an absent channel counts in the length of a direction
_TIE_BREAK = 1e-7  # of the gradient, mixed into a subspace's powers to sort out its null space


@dataclass(frozen=True)
class Frame:
    """Coordinates about a state, and the gradient in them."""

    problem: Problem
    state: State
    basis: Floats  # (Q, K, K) U: in the columns B U, each subspace's powers are diagonal
    vectors: Floats  # (Q, D, K + D + K) the whitened dictionary [B U, identity, B P]
    residual: Floats  # (Q, K + D + K, K + D + K) its Gram matrix under R^-1 (R - R_hat) R^-1
    factors: Floats  # (Q, L + tied) dR = factor (u v' + v u')
    units: Floats  # (Q, L) the power that one unit of the frame stands for
    values: Floats  # (Q, L) the local parameters above their floor, in those units
    jacobian: Floats  # (D K, n_mixing)
    local_gradient: Floats  # (Q, L)
    shared_gradient: Floats  # (G,)
    noise_precision: Floats | None  # (Q, D, D) N^-1, if the noise is measured too


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix over all parameters, in which no two bands meet."""

    local: Floats  # (Q, L, L)
    cross: Floats  # (Q, L, G)
    shared: Floats  # (G, G)

    def __add__(self, other: "Arrow") -> "Arrow":
        return Arrow(self.local + other.local, self.cross + other.cross, self.shared + other.shared)

    def times(self, local: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """The product with a vector, whose parts are (Q, L) and (G,)."""
        cross = self.cross.reshape(local.size, shared.size)
        within = (self.local @ local[:, :, None])[:, :, 0]
        across = (cross @ shared).reshape(local.shape)
        return within + across, local.ravel() @ cross + self.shared @ shared


def frame_at(problem: Problem, state: State) -> Frame:
    """Set up the coordinates about a state, and take the gradient of the mismatch."""
    layout, weights, whiten = problem.layout, problem.weights, state.whiten
    n_columns, n_local, u, v = layout.n_columns, layout.n_local, layout.u, layout.v
    columns = whiten @ state.mixing
    vectors = np.concatenate([columns, whiten, columns @ state.powers], axis=2)
    basis = np.broadcast_to(np.eye(n_columns), state.powers.shape).copy()
    values = state.point.local - layout.floor
    lengths = np.einsum("qdi,qdi->qi", vectors, vectors)
    rows, powered = _parts(layout)
    precision = None
    if layout.noise.modes is not None:
        noise_whiten, noise_misfit, _ = compare_noise(problem, state.noise)
        precision = noise_whiten.mT @ noise_whiten
        lengths[:, rows] += autos(precision)
    norms = np.sqrt(lengths[:, u[:n_local]]) * np.sqrt(lengths[:, v[:n_local]])
    for block in layout.subspaces:
        own = block.columns
        basis[:, own, own], powers = _diagonalise(problem, state, block, columns[:, :, own])
        vectors[:, :, own] = columns[:, :, own] @ basis[:, own, own]
        values[:, block.terms] = powers[:, u[block.terms] - own.start, v[block.terms] - own.start]
        norms[:, block.terms] = 1.0
    units = 1 / np.where(norms > 0, norms, 1.0)
    factors = np.hstack([units, layout.tied_slopes(state.point.shared)]) * np.where(
        u == v, 0.5, 1.0
    )
    residual = vectors.mT @ state.misfit @ vectors
    linear = 2 * weights[:, None] * factors * residual[:, u, v]
    if layout.noise.modes is not None:
        pull = layout.noise.modes[:, :, None] * noise_whiten.mT @ noise_misfit @ noise_whiten
        terms = layout.noise_terms
        linear[:, terms] += 2 * factors[:, terms] * pull[:, *layout.noise.entries]
    jacobian = layout.jacobian(state.point.shared)
    by_entry = 2 * weights @ residual[:, rows, powered].reshape(len(weights), -1)
    shared = np.concatenate([by_entry @ jacobian, linear[:, n_local:].sum(axis=0) @ layout.ties])
    shared += other_gradient(problem, state)
    return Frame(
        problem,
        state,
        basis,
        vectors,
        residual,
        factors,
        units,
        values / units,
        jacobian,
        local_gradient=linear[:, :n_local],
        shared_gradient=shared,
        noise_precision=precision,
    )


def other_gradient(problem: Problem, state: State) -> Floats:
    """(G,): the part of the gradient that comes from priors, and from the pairs' own windows.

    Curvatures take every pair through the mean windows.
    """
    layout, theory, shared = problem.layout, problem.layout.theory, state.point.shared
    gradient = layout.priors.gradient(shared)
    if theory.windows.departures is not None:
        pull = problem.weights[:, None, None] * state.whiten.mT @ state.misfit @ state.whiten
        for place in np.flatnonzero(~layout.priors.is_fixed[: layout.spectral.stop]).tolist():
            up, down = theory.neighbours(shared, place)
            high, low = (theory.departure(layout.mixing(each), each) for each in (up, down))
            gradient[place] += np.sum(pull * (high - low)) / (up[place] - down[place])
    return gradient


def with_priors(layout: Layout, curvature: Arrow, times: float = 1.0) -> Arrow:
    """A curvature of the mismatch, with that of the Gaussian priors."""
    shared = curvature.shared + np.diag(2 * times * layout.priors.precision)
    return Arrow(curvature.local, curvature.cross, shared)


def _diagonalise(
    problem: Problem, state: State, block: Subspace, columns: Floats
) -> tuple[Floats, Floats]:
    """U and a diagonal p with P = U p U', where the whitened columns times U are orthonormal."""
    own = block.columns
    gram = columns.mT @ columns
    if not problem.active.all():
        # Directions that only absent channels see get a length from those channels. It is kept
        # small, or the damping would hold back a direction that the others only just see.
        mixing = state.mixing[:, own]
        typical = (np.diagonal(problem.observed, axis1=1, axis2=2) * problem.active).max(axis=1)
        gram = gram + (mixing.T * (_ABSENT * ~problem.active / typical[:, None])[:, None]) @ mixing
    root = np.linalg.cholesky(gram + (1e-14 * gram + 1e-300) * np.eye(block.dim))
    back = np.linalg.inv(root).mT
    powers = root.mT @ state.powers[:, own, own] @ root
    unit = columns @ back
    turn = np.linalg.eigh(powers - _TIE_BREAK * unit.mT @ state.misfit @ unit)[1]
    return back @ turn, turn.mT @ powers @ turn


def _parts(layout: Layout) -> tuple[slice, slice]:
    """Where the identity and B P sit in the dictionary."""
    middle = layout.n_columns + layout.n_channels
    return slice(layout.n_columns, middle), slice(middle, None)


def information(
    frame: Frame,
    weights: Floats,
    metric: Floats | None = None,
    *,
    shared: bool = True,
    measured: Floats | None = None,
) -> Arrow:
    """The sum over bands of weight x tr(X dR X dR), for every pair of parameters.

    X is R^-1, which gives the expected curvature (twice the Fisher matrix), or W' `metric` W.
    With ``shared=False`` only the local blocks are made. Measured noise has the same weights and
    follows the metric, unless `measured` gives it weights of its own.
    """
    problem, layout = frame.problem, frame.problem.layout
    n_local = layout.n_local
    gram = frame.vectors.mT @ (frame.vectors if metric is None else metric @ frame.vectors)
    u, v, factors = layout.u, layout.v, frame.factors
    by_band, scaled = _bands_last(gram), _bands_last(factors)
    weighted, across = 2 * weights * scaled, by_band[u[:, None], v]
    pairs = by_band[u[:, None], u] * by_band[v[:, None], v] + across * across.swapaxes(0, 1)
    linear = _bands_first(pairs * weighted[:, None] * scaled)
    rows, powered = _parts(layout)
    if (precision := frame.noise_precision) is not None:
        if metric is not None and measured is None:
            # The measured noise is taken to share the metric's departure from R^-1.
            plain = (frame.state.whiten**2).sum(axis=1)
            ratio = np.sqrt(np.abs(autos(gram)[:, rows]) / np.where(plain > 0, plain, 1.0))
            precision = precision * ratio[:, :, None] * ratio[:, None, :]
        own, (d, e) = layout.noise_terms, layout.noise.entries
        at_d, at_e = precision[:, d], precision[:, e]
        both = at_d[:, :, d] * at_e[:, :, e] + at_d[:, :, e] * at_e[:, :, d]
        both *= (np.asarray(layout.noise.modes)[:, d] / problem.weights[:, None])[:, :, None]
        both *= 2 * (weights if measured is None else measured)[:, None, None]
        linear[:, own, own] += both * factors[:, own, None] * factors[:, None, own]
    if not shared:
        return Arrow(linear[:, :n_local, :n_local], linear[:, :n_local, :0], np.zeros((0, 0)))
    at_u, at_v = by_band[u] * weighted[:, None], by_band[v]
    cross = _against_mixing(frame, at_u[:, rows], at_v[:, rows], at_u[:, powered], at_v[:, powered])
    mixed = gram[:, rows, powered]
    entries = _kronecker(weights, gram[:, rows, rows], gram[:, powered, powered])
    entries = entries + _outer_sum(weights, mixed, mixed).transpose(0, 3, 2, 1)
    return _assemble(layout, linear, cross, _over_mixing(frame, entries))


def bending(frame: Frame) -> Arrow:
    """The part of the Hessian that comes from the second derivatives of B P B'."""
    layout, weights = frame.problem.layout, frame.problem.weights
    rows, _ = _parts(layout)
    u, v, residual = layout.u, layout.v, _bands_last(frame.residual[:, :, rows])
    padding = np.zeros((layout.n_bands, layout.n_channels, layout.n_columns))
    basis = _bands_last(np.concatenate([frame.basis.mT, padding], axis=1))
    weighted = 2 * weights * _bands_last(frame.factors)[:, None]
    cross = _against_mixing(
        frame, residual[u], residual[v], basis[u] * weighted, basis[v] * weighted
    )
    entries = _kronecker(weights, frame.residual[:, rows, rows], frame.state.powers)
    linear = np.zeros((layout.n_bands, len(u), len(u)))
    return _assemble(layout, linear, cross, _over_mixing(frame, entries))


def mixing_metric(frame: Frame) -> Floats:
    """(n_mixing, n_mixing): how far a change of B moves the sky's part of the data."""
    state = frame.state
    powers = state.powers
    if any(item.allow_negative for item in frame.problem.layout.model.components):
        values, vectors = np.linalg.eigh(powers)
        powers = (vectors * np.abs(values)[:, None]) @ vectors.mT
    precision = state.whiten.mT @ state.whiten
    return _over_mixing(frame, _kronecker(frame.problem.weights, precision, powers))


def band_traces(frame: Frame, matrix: Floats) -> Floats:
    """(Q,): tr(`matrix` x each band's own term of the shared block of `information`)."""
    layout, weights = frame.problem.layout, frame.problem.weights
    n_mixing, tied = layout.n_mixing, slice(layout.n_local, None)
    rows, powered = _parts(layout)
    gram = frame.vectors.mT @ frame.vectors
    by_entry = frame.jacobian @ matrix[:n_mixing]
    entries = (by_entry[:, :n_mixing] @ frame.jacobian.T).reshape(layout.free.shape * 2)
    mixed = gram[:, rows, powered]
    total = _contract(entries.transpose(0, 2, 1, 3), gram[:, rows, rows], gram[:, powered, powered])
    total += _contract(entries.transpose(0, 3, 2, 1), mixed, mixed)
    u, v, factors, ties = layout.u[tied], layout.v[tied], frame.factors[:, tied], layout.ties
    at_u, at_v = gram[:, u], gram[:, v]
    cross = (by_entry[:, n_mixing:] @ ties.T).T.reshape(len(u), *layout.free.shape)
    for one, other in ((at_u, at_v), (at_v, at_u)):
        along = np.einsum("qtk,tdk->qtd", one[..., powered], cross)
        total += 2 * np.einsum("qt,qtd,qtd->q", factors, other[..., rows], along)
    pairs = at_u[:, :, u] * at_v[:, :, v] + at_u[:, :, v] * at_v[:, :, u]
    pairs *= ties @ matrix[n_mixing:, n_mixing:] @ ties.T
    total += np.einsum("qs,qst,qt->q", factors, pairs, factors)
    return 2 * weights * total


def _contract(tensor: Floats, left: Floats, right: Floats) -> Floats:
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    return ((left @ tensor.reshape(left.shape[1], -1)) * right).sum(axis=1)


def _bands_last(array: Floats) -> Floats:
    """A copy in which picking and multiplying entries runs along the bands, and so is quick."""
    return array.transpose(*range(1, array.ndim), 0).copy()


def _bands_first(array: Floats) -> Floats:
    return array.transpose(2, 0, 1).copy()


def _against_mixing(frame: Frame, row_u: Floats, row_v: Floats, u: Floats, v: Floats) -> Floats:
    """(Q, terms, n_mixing): row_u[d] v[k] + row_v[d] u[k], carried from B to its parameters.

    The arguments are (terms, D or K, Q).
    """
    layout = frame.problem.layout
    by_entry = row_u[:, :, None] * v[:, None]
    by_entry += row_v[:, :, None] * u[:, None]
    flat = by_entry.reshape(len(u), layout.free.size, layout.n_bands)
    entries = flat.compress(layout.free.ravel(), axis=1)
    if layout.n_mixing > layout.entries.stop:
        entries = np.hstack([entries, frame.jacobian[:, layout.entries.stop :].T @ flat])
    return _bands_first(entries)


def _outer_sum(weights: Floats, left: Floats, right: Floats) -> Floats:
    flat = (left.reshape(len(left), -1).T * weights) @ right.reshape(len(right), -1)
    return flat.reshape(left.shape[1:] + right.shape[1:])


def _kronecker(weights: Floats, channels: Floats, columns: Floats) -> Floats:
    """(D, K, D, K): the weighted sum over bands of a Kronecker product."""
    return _outer_sum(weights, channels, columns).transpose(0, 2, 1, 3)


def _over_mixing(frame: Frame, entries: Floats) -> Floats:
    return 2 * frame.jacobian.T @ entries.reshape(len(frame.jacobian), -1) @ frame.jacobian


def _assemble(layout: Layout, linear: Floats, cross: Floats, mixing: Floats) -> Arrow:
    """Sum the tied powers over bands, and set them after the parameters of the mixing."""
    n, m, ties = layout.n_local, layout.n_mixing, layout.ties
    shared = np.empty((layout.n_shared, layout.n_shared))
    shared[:m, :m] = mixing
    shared[m:, :m] = ties.T @ cross[:, n:].sum(axis=0)
    shared[:m, m:] = shared[m:, :m].T
    shared[m:, m:] = ties.T @ linear[:, n:, n:].sum(axis=0) @ ties
    if layout.n_shared > m:
        cross = np.concatenate([cross[:, :n], linear[:, :n, n:] @ ties], axis=2)
    return Arrow(linear[:, :n, :n], cross[:, :n], shared)
