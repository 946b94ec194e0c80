"""The one mechanism behind every model: parameter vectors, and the matrices they make.

Every model is R(q) = B P(q) B' + N(q). The mixing B, gains included, depends on parameters that
all bands share. R is linear in the rest, the *powers*, and each of those multiplies one term
u v' + v u' whose vectors are columns of B or of the identity. A power belongs either to one band
(*local*), or follows parameters that all of them share, as shapes and white levels do (*tied*).

Channels are divided by `Layout.scale`, so that nothing here depends on their units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.model.checks import calibrator, channel_number, mixing_pattern
from mdmc_sphere.model.correlations import check_correlations, correlated_pairs, free_groups
from mdmc_sphere.model.moments import MomentLaw
from mdmc_sphere.model.noise.base import NoiseTerms, as_matrices
from mdmc_sphere.model.priors import Priors, Shared
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.model.theory import Theory, Windows


@dataclass(frozen=True)
class Point:
    """Values of all the parameters."""

    shared: Floats  # (G,) free entries of B, gains, indices, shapes' parameters, noise levels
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
        return self.component.spectrum is None or self.amplitude is not None


@dataclass(frozen=True)
class Subspace:
    """Columns with one free matrix in each band: a component's, or those of correlated ones."""

    columns: slice  # of B
    terms: slice  # of Point.local
    is_signed: bool  # whether the matrix need not be positive

    @property
    def dim(self) -> int:
        return self.columns.stop - self.columns.start


class Layout:
    """A model laid over given channels and bands.

    Parameters
    ----------
    model
        A model that has passed `check_model`, with every dimension fixed and `with_moments`.
    channels
        The channels' names.
    scale : (D,)
        A typical amplitude of each channel, in its own unit.
    windows
        Those of the bands.
    noise
        The noise model's terms, in the units of `scale`.
    """

    def __init__(
        self,
        model: Model,
        channels: Sequence[str],
        scale: Floats,
        windows: Windows,
        noise: NoiseTerms,
    ) -> None:
        self.model, self.channels, self.scale, self.noise = model, tuple(channels), scale, noise
        self.n_bands, self.n_channels = len(windows.mean), len(channels)
        check_correlations(model.components, self.n_channels)
        self._groups = [
            [model.components[n] for n in each] for each in free_groups(model.components)
        ]
        patterns = {
            c.name: mixing_pattern(c, self.n_channels) for each in self._groups for c in each
        }
        ends = np.cumsum([0, *(each.shape[1] for each in patterns.values())]).tolist()
        self._columns = dict(zip(patterns, map(slice, ends, ends[1:]), strict=True))
        pattern = np.hstack(list(patterns.values()))
        self.n_columns = pattern.shape[1]
        self.free: Bools = np.isnan(pattern)
        self.fixed: Floats = np.nan_to_num(pattern) / scale[:, None]
        self.entry_rows, self.entry_columns = np.nonzero(self.free)
        self.calibrator = calibrator(model, self.channels)
        fitted = [] if model.calibrate is None else range(self.n_channels)
        self.gain_rows: Ints = np.array([d for d in fitted if d != self.calibrator], dtype=int)
        indices = self._place_shared(windows)
        terms = self._place_powers()
        self.blocks = [
            Block(
                item,
                columns=self._columns[item.name],
                terms=terms.get(item.name, slice(0, 0)),
                indices=indices[item.law.of if isinstance(item.law, MomentLaw) else item.name],
                amplitude=self.theory.amplitude(self._columns[item.name].start),
                reference=channel_number(item.reference, self.channels, "reference"),
            )
            for item in model.components
        ]
        self._find_gauge()
        # An amplitude under a square root must not reach 0, where it has no derivative.
        roots = {self.theory.amplitude(k) for pair in self.theory.correlations for k in pair}
        self.is_rooted: Bools = np.array([n in roots for n in range(self.n_shared)], dtype=bool)

    def _place_shared(self, windows: Windows) -> dict[str, slice]:
        """List the shared parameters, and return the places of each component's indices."""
        components, channels = self.model.components, self.channels
        owners = [
            (name, own, k)
            for name, own in self._columns.items()
            for k in range(own.stop - own.start)
        ]
        shared = []
        for d, column in zip(self.entry_rows, self.entry_columns, strict=True):
            name, own, k = owners[column]
            place = f"{channels[d]}, {k}" if own.stop - own.start > 1 else channels[d]
            shared.append(Shared(name, f"mixing[{place}]"))
        self.entries = slice(0, len(shared))
        shared += [Shared(channels[d], "gain", 1.0) for d in self.gain_rows]
        self.gains = slice(self.entries.stop, len(shared))
        indices = {}
        for item in components:
            first, law = len(shared), item.law
            if law is not None and law.free and not isinstance(law, MomentLaw):
                rows = zip(law.free, law.start, law.bounds, strict=True)
                shared += [Shared(item.name, key, start, *limits) for key, start, limits in rows]
            indices[item.name] = slice(first, len(shared))
        self.indices, self.n_mixing = slice(self.gains.stop, len(shared)), len(shared)
        columns = [self._columns[item.name].start for item in components]
        tied = {
            k: c
            for k, c in zip(columns, components, strict=True)
            if c.spectrum is not None and c.dim == 1
        }
        pairs = [(columns[n], columns[m]) for n, m in correlated_pairs(components)]
        pairs = [pair for pair in pairs if pair[0] in tied]
        self.theory = Theory(
            tied, pairs, np.count_nonzero(self.fixed, axis=0) == 0, windows, self.n_mixing
        )
        shared += self.theory.parameters
        self.spectral = slice(self.n_mixing, len(shared))
        for key, (name, rms) in product(self.noise.shapes, zip(channels, self.scale, strict=True)):
            shared.append(Shared(name, key, lower=0.0, unit=rms**2))
        self.levels, self.n_shared = slice(self.spectral.stop, len(shared)), len(shared)
        self.parameters, self.priors = shared, Priors(shared, self.model.priors or {})
        self.names = tuple(each.name for each in shared)
        self.lower, self.upper, self.units = self.priors.lower, self.priors.upper, self.priors.units
        return indices

    def _place_powers(self) -> dict[str, slice]:
        """List each power's vectors u and v, as columns of [B, identity]: local, then tied.

        Returns the places of each component's own local powers.
        """
        n_columns = self.n_columns
        local: list[tuple[int, int, bool]] = []
        terms = {}
        self.known_powers = np.zeros((self.n_bands, n_columns, n_columns))
        self.groups: list[Subspace] = []
        for group in self._groups:
            slices = [self._columns[item.name] for item in group]
            if group[0].spectrum is not None:
                if group[0].dim != 1:
                    self.known_powers[:, slices[0], slices[0]] = np.asarray(group[0].spectrum)
                continue
            first, is_signed = len(local), any(item.allow_negative for item in group)
            spans = [range(own.start, own.stop) for own in slices]
            for item, span in zip(group, spans, strict=True):
                own = [(u, v, u == v and not is_signed) for u, v in product(span, span) if u <= v]
                terms[item.name] = slice(len(local), len(local) + len(own))
                local += own
            local += [(u, v, False) for pair in combinations(spans, 2) for u, v in product(*pair)]
            columns = slice(slices[0].start, slices[-1].stop)
            self.groups.append(Subspace(columns, slice(first, len(local)), is_signed))
        self.subspaces = [group for group in self.groups if group.dim > 1]
        # Each off-diagonal power of a subspace, with the two diagonal ones that bound it.
        diagonal = {u: n for n, (u, v, _) in enumerate(local) if u == v}
        crossed = [(n, diagonal[u], diagonal[v]) for n, (u, v, _) in enumerate(local) if u != v]
        self.cross_terms: Ints = np.array(crossed, dtype=int).reshape(-1, 3).T
        first = len(local)
        local += [(n_columns + d, n_columns + e, d == e) for d, e in self.noise.free]
        self.noise_terms, self.n_local = slice(first, len(local)), len(local)
        self.bounded: Bools = np.array([term[2] for term in local], dtype=bool)
        self.noise_floor = self._noise_floor()
        self.floor = np.zeros((self.n_bands, self.n_local))  # the least of each `bounded` power
        self.floor[:, self.noise_terms] = as_matrices(self.noise_floor)[:, *self.noise.entries]
        detectors = list(range(n_columns, n_columns + self.n_channels)) * len(self.noise.shapes)
        tied = [
            *self.theory.terms,
            *((u, u, n) for n, u in enumerate(detectors, self.levels.start)),
        ]
        self.u: Ints = np.array([term[0] for term in local + tied], dtype=int)
        self.v: Ints = np.array([term[1] for term in local + tied], dtype=int)
        # (tied terms, G - n_mixing): the parameter that each is the derivative by.
        places = np.array([term[2] for term in tied], dtype=int)
        self.ties: Floats = np.eye(self.n_shared)[places, self.n_mixing :]
        return terms

    def _noise_floor(self) -> Floats:
        """(Q, D): the least value of each channel's noise.

        Noise held at zero is too high on average, which would bias a spectrum that is allowed to
        be negative. So it may then go as far below zero as the data let it rise above. With no
        floor a free law could close in on one channel for ever, its power cancelled by the noise.
        """
        ceiling = self.noise.ceiling
        stated = [c for c in self.model.components if not isinstance(c.law, MomentLaw)]
        if self.noise.is_blind and ceiling is not None and any(c.allow_negative for c in stated):
            return -ceiling
        return np.zeros((self.n_bands, self.n_channels))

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

    @property
    def n_free_shared(self) -> int:
        """The shared parameters that are neither fixed nor a mere choice of scale or basis."""
        return self.n_shared - len(self.gauge_columns) - int(self.priors.is_fixed.sum())

    def cross_block(self, one: Block, other: Block) -> Ints | None:
        """(dim, dim'): the local terms between two components' columns, if they have any."""
        n = self.noise_terms.start
        places = np.full((self.n_columns, self.n_columns), -1)
        places[self.u[:n], self.v[:n]] = places[self.v[:n], self.u[:n]] = np.arange(n)
        block = places[one.columns, other.columns]
        return block if (block >= 0).all() else None

    def tied_slopes(self, shared: Floats) -> Floats:
        """(Q, tied terms): the derivative of each tied power by its parameter."""
        return np.hstack([self.theory.slopes(shared), *self.noise.shapes.values()])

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
        self.theory.fill(powers, point.shared)
        noise = np.zeros((self.n_bands, self.n_channels, self.n_channels))
        d, e = self.u[self.noise_terms] - self.n_columns, self.v[self.noise_terms] - self.n_columns
        noise[:, d, e] = noise[:, e, d] = point.local[:, n:]
        if self.noise.shapes:
            noise += as_matrices(self.noise.tied(point.shared[self.levels]))
        return powers, noise if self.noise.known is None else noise + self.noise.known

    def matrices(self, point: Point) -> Floats:
        """(Q, D, D): R(q)."""
        mixing = self.mixing(point.shared)
        return compose(mixing, *self.powers(point)) + self.theory.departure(mixing, point.shared)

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
