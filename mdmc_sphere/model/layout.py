"""The one mechanism behind every model: parameter vectors, and the matrices they make.

Every model is R(q) = B P(q) B' + N(q). The mixing B, gains included, depends on parameters that
all bands share. R is linear in the rest, the *powers*, and each of those multiplies one term
u v' + v u' whose vectors are columns of B or of the identity. A power belongs either to one band
(*local*) or, as an amplitude or a white level does, to all of them (*tied*).

Channels are divided by `Layout.scale`, so that nothing here depends on their units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.model.checks import calibrator, channel_number, mixing_pattern
from mdmc_sphere.model.noise.base import NoiseTerms, as_matrices
from mdmc_sphere.model.spec import Component, Model


@dataclass(frozen=True)
class Point:
    """Values of all the parameters."""

    shared: Floats  # (G,) free entries of B, gains, indices, amplitudes, white levels
    local: Floats  # (Q, L) component powers, then free noise


@dataclass(frozen=True)
class Block:
    """Where one component sits in the matrices and the parameter vectors."""

    component: Component
    columns: slice  # of B
    terms: slice  # of Point.local: its upper triangle by rows; empty for a known spectrum
    indices: slice  # of Point.shared
    amplitude: int | None  # of Point.shared
    reference: int | None  # the channel that the user asked for

    @property
    def dim(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def has_free_scale(self) -> bool:
        """Whether the powers can make up for a change in the scale of the mixing."""
        return self.component.spectrum is None or self.component.fit_amplitude


class Layout:
    """A model laid over given channels and bands.

    Parameters
    ----------
    model
        A model that has passed `check_model`, with every dimension fixed.
    channels
        The channels' names.
    scale : (D,)
        A typical amplitude of each channel, in its own unit.
    noise
        The noise model's terms, in the units of `scale`.
    """

    def __init__(
        self, model: Model, channels: Sequence[str], scale: Floats, n_bands: int, noise: NoiseTerms
    ) -> None:
        self.model, self.channels, self.scale, self.noise = model, tuple(channels), scale, noise
        self.n_bands, self.n_channels = n_bands, len(channels)
        pattern = np.hstack([mixing_pattern(item, self.n_channels) for item in model.components])
        self.n_columns = pattern.shape[1]
        self.free: Bools = np.isnan(pattern)
        self.fixed: Floats = np.nan_to_num(pattern) / scale[:, None]
        self.entry_rows, self.entry_columns = np.nonzero(self.free)
        self.calibrator = calibrator(model, self.channels)
        fitted = [] if model.calibrate is None else range(self.n_channels)
        self.gain_rows: Ints = np.array([d for d in fitted if d != self.calibrator], dtype=int)
        self._place_shared()
        self._place_powers()
        self._find_gauge()

    def _place_shared(self) -> None:
        components = self.model.components
        n_indices = sum(len(item.law.free) for item in components if item.law is not None)
        n_amplitudes = sum(item.fit_amplitude for item in components)
        n_levels = self.n_channels * len(self.noise.shapes)
        sizes = [len(self.entry_rows), len(self.gain_rows), n_indices, n_amplitudes, n_levels]
        ends = np.cumsum([0, *sizes]).tolist()
        self.entries, self.gains, self.indices, self.amplitudes, self.levels = map(
            slice, ends, ends[1:]
        )
        self.n_mixing, self.n_shared = self.indices.stop, self.levels.stop
        self.lower = np.full(self.n_shared, -np.inf)
        self.upper = np.full(self.n_shared, np.inf)
        self.lower[self.n_mixing :] = 0.0
        self.blocks: list[Block] = []
        column, term, index, amplitude = 0, 0, self.indices.start, self.amplitudes.start
        for item in components:
            dim = int(item.dim)
            n_terms = dim * (dim + 1) // 2 if item.spectrum is None else 0
            indices = slice(index, index + (len(item.law.free) if item.law else 0))
            if item.law is not None and item.law.free:
                self.lower[indices], self.upper[indices] = np.transpose(item.law.bounds)
            if item.fit_amplitude and item.allow_negative:
                self.lower[amplitude] = -np.inf
            self.blocks.append(
                Block(
                    item,
                    columns=slice(column, column + dim),
                    terms=slice(term, term + n_terms),
                    indices=indices,
                    amplitude=amplitude if item.fit_amplitude else None,
                    reference=channel_number(item.reference, self.channels, "reference"),
                )
            )
            column, term, index = column + dim, term + n_terms, indices.stop
            amplitude += item.fit_amplitude
        self.noise_terms = slice(term, term + len(self.noise.free))
        self.n_local = self.noise_terms.stop

    def _place_powers(self) -> None:
        """List each power's vectors u and v, as columns of [B, identity]: local, then tied."""
        n_columns, n_bands = self.n_columns, self.n_bands
        local: list[tuple[int, int, bool]] = []
        tied: list[tuple[int, Floats]] = []
        self.known_powers = np.zeros((n_bands, n_columns, n_columns))
        for block in self.blocks:
            item, first, stop = block.component, block.columns.start, block.columns.stop
            if item.spectrum is None:
                pairs = [(u, v) for u in range(first, stop) for v in range(u, stop)]
                local += [(u, v, u == v and not item.allow_negative) for u, v in pairs]
            elif item.fit_amplitude:
                tied.append((first, np.asarray(item.spectrum)))
            else:
                known = np.reshape(item.spectrum, (n_bands, block.dim, block.dim))
                self.known_powers[:, block.columns, block.columns] = known
        # Each off-diagonal power of a subspace, with the two diagonal ones that bound it.
        diagonal = {u: n for n, (u, v, _) in enumerate(local) if u == v}
        crossed = [(n, diagonal[u], diagonal[v]) for n, (u, v, _) in enumerate(local) if u != v]
        self.cross_terms: Ints = np.array(crossed, dtype=int).reshape(-1, 3).T
        # Noise held at zero is too high on average, which would bias a faint spectrum again.
        is_signed = self.noise.is_blind and any(c.allow_negative for c in self.model.components)
        local += [
            (n_columns + d, n_columns + e, d == e and not is_signed) for d, e in self.noise.free
        ]
        for shape in self.noise.shapes.values():
            tied += enumerate(shape.T, n_columns)
        self.u: Ints = np.array([t[0] for t in local] + [t[0] for t in tied], dtype=int)
        self.v: Ints = np.array([t[1] for t in local] + [t[0] for t in tied], dtype=int)
        self.bounded: Bools = np.array([t[2] for t in local], dtype=bool)
        self.tied_shapes: Floats = np.array([t[1] for t in tied]).reshape(-1, n_bands).T
        self.subspaces = [b for b in self.blocks if b.dim > 1 and b.component.spectrum is None]

    def _find_gauge(self) -> None:
        """Find the moves (column k) += B t that fixed entries allow and powers can undo."""
        moves: list[tuple[int, Floats]] = []
        for block in self.blocks:
            if not block.has_free_scale:
                continue
            own = self.fixed[:, block.columns]
            for k in range(block.columns.start, block.columns.stop):
                for direction in _allowed_moves(own, self.free[:, block.columns], self.free[:, k]):
                    move = np.zeros(self.n_columns)
                    move[block.columns] = direction
                    moves.append((k, move))
        self.gauge_columns: Ints = np.array([move[0] for move in moves], dtype=int)
        self.gauge_moves: Floats = np.array([m[1] for m in moves]).reshape(-1, self.n_columns).T

    def all_gains(self, shared: Floats) -> Floats:
        """(D,)"""
        known = self.model.gains
        gains = np.ones(self.n_channels) if known is None else np.array(known)
        gains[self.gain_rows] = shared[self.gains]
        return gains

    def laws(self, shared: Floats) -> Floats:
        """(D, K): the entries of B that are not free, before gains; 0 at the free ones."""
        laws = self.fixed.copy()
        for block in self.blocks:
            if block.component.law is not None:
                laws[:, block.columns.start] *= block.component.law.mixing(shared[block.indices])
        return laws

    def mixing(self, shared: Floats) -> Floats:
        """(D, K): B. A free entry holds its gain, which keeps B linear in entries and gains."""
        mixing = self.laws(shared)
        if self.gain_rows.size or self.model.gains is not None:
            mixing *= self.all_gains(shared)[:, None]
        mixing[self.free] = shared[self.entries]
        return mixing

    def jacobian(self, shared: Floats) -> Floats:
        """(D K, n_mixing): the derivatives of the flattened B."""
        jacobian = np.zeros((self.n_channels, self.n_columns, self.n_mixing))
        jacobian[self.entry_rows, self.entry_columns, np.arange(self.entries.stop)] = 1.0
        if self.gain_rows.size:
            places = np.arange(self.gains.start, self.gains.stop)
            jacobian[self.gain_rows, :, places] = self.laws(shared)[self.gain_rows]
        for block in self.blocks:
            law, k = block.component.law, block.columns.start
            if law is not None and law.free:
                factor = self.all_gains(shared) * self.fixed[:, k]
                jacobian[:, k, block.indices] = (
                    law.jacobian(shared[block.indices]) * factor[:, None]
                )
        return jacobian.reshape(self.free.size, self.n_mixing)

    def gauge_directions(self, mixing: Floats) -> Floats:
        """(n_mixing, gauge freedoms): the changes of the free entries that alter nothing."""
        directions = np.zeros((self.n_mixing, len(self.gauge_columns)))
        own = self.entry_columns[:, None] == self.gauge_columns
        directions[self.entries] = (mixing @ self.gauge_moves)[self.entry_rows] * own
        return directions

    def powers(self, point: Point) -> tuple[Floats, Floats]:
        """The component powers P, (Q, K, K), and the noise N, (Q, D, D)."""
        powers = self.known_powers.copy()
        n = self.noise_terms.start
        u, v = self.u[:n], self.v[:n]
        powers[:, u, v] = powers[:, v, u] = point.local[:, :n]
        for block in self.blocks:
            if block.amplitude is not None:
                k, shape = block.columns.start, np.asarray(block.component.spectrum)
                powers[:, k, k] = point.shared[block.amplitude] * shape
        noise = np.zeros((self.n_bands, self.n_channels, self.n_channels))
        d, e = self.u[self.noise_terms] - self.n_columns, self.v[self.noise_terms] - self.n_columns
        noise[:, d, e] = noise[:, e, d] = point.local[:, n:]
        if self.noise.shapes:
            noise += as_matrices(self.noise.tied(point.shared[self.levels]))
        return powers, noise if self.noise.known is None else noise + self.noise.known

    def matrices(self, point: Point) -> Floats:
        """(Q, D, D): R(q)."""
        return compose(self.mixing(point.shared), *self.powers(point))

    def point(self, shared: Floats, powers: Floats, noise: Floats) -> Point:
        """The point with these shared parameters, whose local ones are read from P and N."""
        n = self.noise_terms.start
        local = powers[:, self.u[:n], self.v[:n]]
        return Point(shared, np.hstack([local, noise[:, *self.noise.entries]]))


def compose(mixing: Floats, powers: Floats, noise: Floats) -> Floats:
    """(Q, D, D): B P B' + N."""
    return mixing @ powers @ mixing.T + noise


def _allowed_moves(fixed: Floats, free: Bools, free_in_column: Bools) -> Floats:
    """Rows t such that B t vanishes at a column's fixed entries, whatever B's free entries."""
    held = ~free_in_column
    usable = ~free[held].any(axis=0)
    moves = np.eye(fixed.shape[1])[usable]
    rows = fixed[held][:, usable]
    if not rows.any():
        return moves
    norms = np.linalg.norm(rows, axis=0)
    norms[norms == 0] = 1.0
    _, values, vectors = np.linalg.svd(rows / norms)
    return (vectors[np.count_nonzero(values > 1e-12 * values[0]) :] / norms) @ moves
