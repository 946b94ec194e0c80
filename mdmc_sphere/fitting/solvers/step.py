"""One second-order step: the minimum of a damped quadratic, with every power kept in bounds."""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.fitting.derivatives import Arrow, Frame
from mdmc_sphere.model.layout import Point

AT_ZERO = 1e-9  # in units of the frame: a power that is this small a part of R(q) is zero
_STIFF = 1e20  # a curvature that holds a parameter in place
_ROUNDS = 12


@dataclass(frozen=True)
class Step:
    """A change of the parameters, in a frame."""

    local: Floats  # (Q, L)
    shared: Floats  # (G,)
    gain: float  # the fall in the mismatch that the quadratic predicts
    size: float  # its squared length, in the measure that damping penalises


@dataclass(frozen=True)
class Restraint:
    """What keeps the shared parameters' step in check; both are (G, G)."""

    size: Floats  # the squared length of a step, which damping penalises
    penalty: Floats  # on moves that alter nothing, and on frozen parameters


def solve_step(
    frame: Frame, curvature: Arrow, damping: float, restraint: Restraint | None = None
) -> Step | None:
    """Minimise the damped quadratic within the bounds, by an active set. None if that fails.

    With no `restraint`, `curvature` has no shared part and only the local parameters move.
    """
    layout, weights = frame.problem.layout, frame.problem.weights[:, None]
    size = curvature.shared if restraint is None else restraint.size
    resist = size if restraint is None else damping * size + restraint.penalty
    gradient, shared_gradient = frame.local_gradient, frame.shared_gradient[: len(size)]
    now = frame.state.point.shared
    bounds = _LocalBounds(np.where(layout.bounded, -frame.values, -np.inf), gradient)
    below = np.maximum(layout.lower - now, np.where(layout.is_rooted, -0.9 * np.abs(now), -np.inf))
    limits = _SharedBounds(below[: len(size)], (layout.upper - now)[: len(size)], shared_gradient)
    system, drag = _ArrowSystem(curvature, resist, size), weights * damping
    changed, bend, push = np.ones(len(weights), dtype=bool), np.zeros(gradient.shape), gradient
    for _ in range(_ROUNDS):
        if layout.subspaces:
            # A power that was free in the last round felt no push, but will once it is held.
            force = np.maximum(push, gradient)
            bend[changed] = _cone_curvature(frame, bounds.held, force)[changed]
        stiff = _STIFF * weights * bounds.held
        if not system.factor(changed, drag + bend + stiff):
            return None
        right = stiff * np.where(bounds.held, bounds.floor, 0.0) - gradient
        solution = system.solve(right, -shared_gradient, limits.stop)
        if solution is None:
            return None
        local, shared = solution
        change, shared_change = curvature.times(local, shared)
        push = gradient + change + drag * local
        changed = bounds.revise(local, push)
        moved = limits.revise(shared, shared_gradient + shared_change + resist @ shared)
        if not moved and not changed.any():
            break
    else:
        local, shared = bounds.feasible, np.clip(shared, limits.below, limits.above)
        change, shared_change = curvature.times(local, shared)
    gain = -float(np.sum(local * (gradient + (change + bend * local) / 2)))
    gain -= float(shared @ (shared_gradient + shared_change / 2))
    length = np.sum(weights * local**2) + shared @ size @ shared
    return Step(local, shared, gain, float(length))


class _LocalBounds:
    """The powers that a step holds at their floor.

    Each band walks towards the latest solution only as far as its first bound. Holding every
    power that ends below zero would be quicker, but diverges where powers are nearly degenerate.
    """

    def __init__(self, floor: Floats, gradient: Floats) -> None:
        self.floor = floor
        self.feasible: Floats = np.zeros(floor.shape)
        self.held = (floor > -AT_ZERO) & (gradient > 0)
        self.released = np.zeros(floor.shape, dtype=bool)

    def revise(self, solution: Floats, push: Floats) -> Bools:
        """Hold or release powers, each at most once. Returns the bands that changed."""
        over = (solution < self.floor - AT_ZERO) & ~self.held
        blocked = over.any(axis=1, keepdims=True)
        change = self.held & (push < 0) & ~self.released & ~blocked
        self.released |= change
        if blocked.any():
            move = solution - self.feasible
            room = np.maximum(np.where(over, self.feasible - self.floor, 1.0), 0.0)
            reach = room / np.where(over, -move, 1.0)
            first = reach.min(axis=1, keepdims=True)
            solution = self.feasible + first * move
            change |= over & (reach <= first + AT_ZERO)
        self.feasible = solution
        self.held ^= change
        return np.asarray(change.any(axis=1))


class _SharedBounds:
    """The shared parameters that a step holds at a limit: `stop` is their move, or else nan."""

    def __init__(self, below: Floats, above: Floats, gradient: Floats) -> None:
        self.below, self.above = below, above
        stuck = ((below >= 0) & (gradient > 0)) | ((above <= 0) & (gradient < 0))
        self.released = below == above  # so that a fixed parameter is never let go
        self.stop = np.where(stuck | self.released, 0.0, np.nan)

    def revise(self, solution: Floats, push: Floats) -> bool:
        """Hold the parameter that passes its limit first, or release some. True if any changed."""
        allowed = np.minimum(np.maximum(solution, self.below), self.above)
        over = np.flatnonzero(allowed != solution)
        if over.size:
            first = over[np.argmin(allowed[over] / solution[over])]
            self.stop[first] = allowed[first]
            return True
        free = np.where(self.stop == self.below, push < 0, (self.stop == self.above) & (push > 0))
        free &= ~self.released
        self.stop[free], self.released[free] = np.nan, True
        return bool(free.any())


def _cone_curvature(frame: Frame, held: Bools, push: Floats) -> Floats:
    """(Q, L): the cost of turning a subspace's empty direction i towards a full one j.

    To stay positive, an entry x between the two needs a power x^2 / p_j along i, which the
    mismatch resists with the force `push`.
    """
    layout = frame.problem.layout
    terms, i, j = layout.cross_terms
    stiff = _STIFF * frame.problem.weights[:, None]
    force = np.maximum(push, 0.0) * held
    power = np.maximum(frame.values, AT_ZERO)
    bend = np.zeros(held.shape)
    turning = 2 * (force[:, i] / power[:, j] + force[:, j] / power[:, i])
    bend[:, terms] = np.where(held[:, i] & held[:, j], stiff, turning)
    return bend


class _ArrowSystem:
    """A block-arrow system, solved by eliminating each band. Bands can be refactored singly."""

    def __init__(self, arrow: Arrow, resist: Floats, size: Floats) -> None:
        self.arrow, self.size, self.shared = arrow, size, arrow.shared + resist
        self.inverse: Floats = np.empty(arrow.local.shape)
        self.follow: Floats = np.empty(arrow.cross.shape)
        self.schur = self.shared

    def factor(self, bands: Bools, diagonal: Floats) -> bool:
        """Invert these bands' blocks, with `diagonal` added. False if one is singular."""
        blocks, own = self.arrow.local[bands], np.arange(diagonal.shape[1])
        blocks[:, own, own] += diagonal[bands]
        # With a unit diagonal, pivoting cannot mix a stiff row into the others.
        scale = np.abs(blocks[:, own, own]) ** -0.5
        scale = scale[:, :, None] * scale[:, None, :]
        blocks *= scale
        try:
            inverse = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return False
        inverse *= scale
        if bands.all():
            self.inverse, self.follow = inverse, inverse @ self.arrow.cross
            self.schur = self.shared - _band_product(self.arrow.cross, self.follow)
        else:
            cross = self.arrow.cross[bands]
            follow = inverse @ cross
            self.schur = self.schur - _band_product(cross, follow - self.follow[bands])
            self.inverse[bands], self.follow[bands] = inverse, follow
        return True

    def solve(
        self, right: Floats, shared_right: Floats, stop: Floats
    ) -> tuple[Floats, Floats] | None:
        """The local and shared solutions. Shared entries at which `stop` is not nan take it."""
        alone, n_shared = (self.inverse @ right[:, :, None])[:, :, 0], len(stop)
        if n_shared == 0:
            return alone, shared_right
        schur, size = self.schur, self.size
        reduced = shared_right - alone.ravel() @ self.arrow.cross.reshape(-1, n_shared)
        shared, moving = np.zeros(n_shared), np.isnan(stop)
        if not moving.all():
            shared[~moving], both = stop[~moving], np.ix_(moving, moving)
            reduced, schur, size = (reduced - schur @ shared)[moving], schur[both], size[both]
        solved = _solve_downhill(schur, reduced, size)
        if solved is None:
            return None
        shared[moving] = solved
        return alone - (self.follow.reshape(-1, n_shared) @ shared).reshape(alone.shape), shared


def _band_product(left: Floats, right: Floats) -> Floats:
    """(G, G): the sum over bands of left' right, for (Q, L, G) each."""
    flat = left.shape[0] * left.shape[1], left.shape[2]
    return left.reshape(flat).T @ right.reshape(flat)


def _solve_downhill(matrix: Floats, right: Floats, size: Floats) -> Floats | None:
    """Solve, with any negative curvature made positive, so that a step leaves a saddle."""
    from scipy.linalg.lapack import dposv, dsygv

    if right.size == 0:
        return right
    _, solution, failed = dposv(matrix, right)
    if failed:
        values, vectors, failed = dsygv(matrix, size)
        solution = vectors @ (right @ vectors / np.maximum(np.abs(values), 1e-14))
    return solution if not failed and np.isfinite(solution).all() else None


def take_step(frame: Frame, step: Step, length: Floats | float = 1.0) -> Point:
    """The point that a step leads to. `length`, (Q, 1), shortens its local part by band."""
    layout, shared = frame.problem.layout, frame.state.point.shared
    values = frame.values + length * step.local
    local = np.where(layout.bounded & (values < AT_ZERO), 0.0, values) * frame.units
    for block in layout.subspaces:
        own = block.columns
        i, j = layout.u[block.terms] - own.start, layout.v[block.terms] - own.start
        powers = np.empty((layout.n_bands, block.dim, block.dim))
        powers[:, i, j] = powers[:, j, i] = values[:, block.terms]
        basis = frame.basis[:, own, own]
        if block.is_signed:
            powers = basis @ powers @ basis.mT
        else:
            sizes, turn = np.linalg.eigh(powers)
            basis = basis @ turn
            powers = (basis * np.maximum(sizes, 0.0)[:, None]) @ basis.mT
        local[:, block.terms] = powers[:, i, j]
    if step.shared.size:
        shared = np.minimum(np.maximum(shared + step.shared, layout.lower), layout.upper)
    return Point(shared, local + layout.floor)
