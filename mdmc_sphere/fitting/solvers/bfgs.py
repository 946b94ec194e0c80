"""The paper's route: EM for a start, then SciPy's BFGS with analytic gradients."""

from itertools import islice

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.derivatives import frame_at, information, other_gradient
from mdmc_sphere.fitting.mismatch import Problem, State, compare_noise, evaluate
from mdmc_sphere.fitting.solvers.em import em_steps, paper_start
from mdmc_sphere.fitting.solvers.scoring import Descent, is_optimum
from mdmc_sphere.model.layout import Point, Subspace

EM_STEPS = 200
_MAX_ITERATIONS = 5000
_SMALL_GRADIENT = 1e-4  # of the mismatch, per standard deviation


class Unconstrained:
    """Coordinates with no bounds, in which a unit step moves the mismatch by about 1.

    A power is the square of its coordinate, a subspace's matrix is L L', and an index is a sine
    between its limits. The coordinates are 0 at the `state` about which they are made.
    """

    def __init__(self, problem: Problem, state: State, frozen: Bools | None = None) -> None:
        self.problem, layout = problem, problem.layout
        shared, n = state.point.shared, layout.n_mixing
        has_lower, has_upper = np.isfinite(layout.lower), np.isfinite(layout.upper)
        self.ranged, self.squared = has_lower & has_upper, has_lower ^ has_upper
        self.edge = np.where(has_lower, layout.lower, layout.upper)[self.squared]
        self.side = np.where(has_lower, 1.0, -1.0)[self.squared]
        self.middle = (layout.upper[self.ranged] + layout.lower[self.ranged]) / 2
        self.reach = layout.upper[self.ranged] - self.middle
        origin = shared.copy()
        origin[self.squared] = np.sqrt(np.abs(shared[self.squared] - self.edge))
        reach = np.where(self.reach > 0, self.reach, 1.0)
        sine = (shared[self.ranged] - self.middle) / reach
        origin[self.ranged] = np.arcsin(np.clip(sine, -0.999999, 0.999999))
        frame = frame_at(problem, state)
        curvature = np.diagonal(information(frame, problem.weights).shared)
        with np.errstate(divide="ignore"):
            width = np.where(curvature > 0, curvature**-0.5, 0.0)
        # At exactly its bound a square has no gradient, and could never leave.
        own = origin[self.squared] = np.maximum(
            origin[self.squared], np.sqrt(1e-4 * width[self.squared])
        )
        width[self.squared] = np.sqrt(own**2 + width[self.squared]) - own
        width[self.ranged] = np.minimum(width[self.ranged] / reach, 1.0)
        if frozen is not None:
            origin[self.ranged], width[:n] = np.arcsin(np.clip(sine, -1, 1)), 0.0
        self.factored = [b for b in layout.subspaces if not b.is_signed]
        local, local_width = self._local_origin(state, frame.units, frame.basis)
        self.origin = np.concatenate([origin, local.ravel()])
        self.width = np.concatenate([width, local_width.ravel()])

    def _local_origin(self, state: State, units: Floats, basis: Floats) -> tuple[Floats, Floats]:
        layout = self.problem.layout
        local = state.point.local - layout.floor
        error = units / np.sqrt(self.problem.weights)[:, None]
        for block in layout.subspaces:
            lengths = np.linalg.norm(basis, axis=2)
            error[:, block.terms] *= lengths[:, layout.u[block.terms]]
            error[:, block.terms] *= lengths[:, layout.v[block.terms]]
        # At exactly zero a square has no gradient, and could never leave.
        root = np.sqrt(np.maximum(local, 1e-4 * error))
        width = np.where(layout.bounded, np.sqrt(root**2 + error) - root, error)
        local = np.where(layout.bounded, root, local)
        for block in self.factored:
            own, terms = block.columns, block.terms
            i, j = self._places(block)
            floor = 1e-6 * error[:, terms][:, i == j, None] * np.eye(block.dim)
            local[:, terms] = np.linalg.cholesky(state.powers[:, own, own] + floor)[:, j, i]
            width[:, terms] = width[:, terms][:, i == j][:, j]
        return local, width

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        layout, values = self.problem.layout, self.origin + self.width * x
        return values[: layout.n_shared], values[layout.n_shared :].reshape(layout.n_bands, -1)

    def _places(self, block: Subspace) -> tuple[Ints, Ints]:
        layout, first = self.problem.layout, block.columns.start
        return layout.u[block.terms] - first, layout.v[block.terms] - first

    def _factor(self, local: Floats, block: Subspace) -> Floats:
        i, j = self._places(block)
        factor = np.zeros((len(local), block.dim, block.dim))
        factor[:, j, i] = local[:, block.terms]
        return factor

    def point(self, x: Floats) -> Point:
        raw_shared, raw = self._split(x)
        shared = raw_shared.copy()
        shared[self.squared] = self.edge + self.side * raw_shared[self.squared] ** 2
        shared[self.ranged] = self.middle + self.reach * np.sin(raw_shared[self.ranged])
        local = np.where(self.problem.layout.bounded, raw**2, raw)
        for block in self.factored:
            factor = self._factor(raw, block)
            local[:, block.terms] = (factor @ factor.mT)[:, *self._places(block)]
        return Point(shared, local + self.problem.layout.floor)

    def mismatch_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        problem, layout = self.problem, self.problem.layout
        state = evaluate(problem, self.point(x))
        if not np.isfinite(state.mismatch):
            return 1e30, np.zeros_like(x)
        by_shared, by_powers, by_noise = gradient(problem, state)
        raw_shared, raw = self._split(x)
        by_shared[self.squared] *= 2 * self.side * raw_shared[self.squared]
        by_shared[self.ranged] *= self.reach * np.cos(raw_shared[self.ranged])
        by_local = layout.point(by_shared, by_powers, by_noise).local
        by_local *= np.where(layout.bounded, 2 * raw, 1 + (layout.u != layout.v)[: layout.n_local])
        for block in self.factored:
            own, (i, j) = block.columns, self._places(block)
            by_factor = 2 * by_powers[:, own, own] @ self._factor(raw, block)
            by_local[:, block.terms] = by_factor[:, j, i]
        return state.mismatch, np.concatenate([by_shared, by_local.ravel()]) * self.width


def gradient(problem: Problem, state: State) -> tuple[Floats, Floats, Floats]:
    """The mismatch's derivatives by the shared parameters, by P and by N."""
    layout, weights = problem.layout, problem.weights[:, None]
    by_matrix = weights[:, :, None] * (state.whiten.mT @ state.misfit @ state.whiten)
    pulled = by_matrix @ state.mixing
    by_powers, by_noise = state.mixing.T @ pulled, by_matrix
    if layout.noise.modes is not None:
        whiten, misfit, _ = compare_noise(problem, state.noise)
        by_noise = by_noise + layout.noise.modes[:, :, None] * whiten.mT @ misfit @ whiten
    by_mixing = 2 * (pulled @ state.powers).sum(axis=0)
    shared, (u, v) = state.point.shared, (each[layout.n_local :] for each in (layout.u, layout.v))
    columns = np.hstack([state.mixing, np.eye(layout.n_channels)])
    by_terms = (by_matrix @ columns[:, u] * columns[:, v]).sum(axis=1) * np.where(u == v, 1, 2)
    by_tied = (by_terms * layout.tied_slopes(shared)).sum(axis=0) @ layout.ties
    by_shared = np.concatenate([by_mixing.ravel() @ layout.jacobian(shared), by_tied])
    return by_shared + other_gradient(problem, state), by_powers, by_noise


def em_then_bfgs(
    problem: Problem, start: Point | None, frozen: Bools | None, rng: np.random.Generator
) -> Descent:
    """200 EM steps, then BFGS. Convergence is judged as for the default solver."""
    from scipy.optimize import OptimizeResult, minimize

    state = evaluate(problem, start or paper_start(problem))
    history = [state.mismatch]
    for following in islice(em_steps(problem, state, frozen), EM_STEPS):
        if not following.mismatch < state.mismatch:
            break
        state = following
        history.append(state.mismatch)
    coordinates = Unconstrained(problem, state, frozen)

    def record(intermediate_result: OptimizeResult) -> None:
        history.append(min(float(intermediate_result.fun), history[-1]))

    if coordinates.origin.size:
        found = minimize(
            coordinates.mismatch_and_gradient,
            np.zeros(len(coordinates.origin)),
            jac=True,
            method="BFGS",
            callback=record,
            options={"gtol": _SMALL_GRADIENT, "maxiter": _MAX_ITERATIONS},
        )
        if found.fun < state.mismatch:
            state = evaluate(problem, coordinates.point(found.x))
    return Descent(state, tuple(history), is_optimum(problem, state, frozen))
