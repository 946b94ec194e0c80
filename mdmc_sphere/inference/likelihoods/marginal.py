"""The posterior of the shared parameters, with every band's own powers marginalised.

The powers have Jeffreys' prior, and are integrated by Laplace's method. The two determinants then
cancel, which leaves the likelihood at the best powers. A flat prior would depend on the reference
channel of a free law, and would raise each of hundreds of powers to the cost of r.
"""

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.derivatives import frame_at
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.warm_start import pivot_channels, resume
from mdmc_sphere.inference.errors import Errors, estimate_errors
from mdmc_sphere.inference.likelihoods.objective import Objective
from mdmc_sphere.inference.likelihoods.released import released_errors
from mdmc_sphere.model.gauge import fix_gauge, reported_jacobian
from mdmc_sphere.model.layout import Point
from mdmc_sphere.model.spec import Model

_NULL = 1e-11  # an eigenvalue of a normalised curvature that rounding could give


class MarginalPosterior:
    """A `Target` over a fit's reported parameters, in their users' units.

    Attributes
    ----------
    names : P names
    places : (P,)
        Where each is among the shared parameters.
    best, lower, upper : (P,)
    covariance : (P, P)
        The Fisher estimate, narrowed by the bounds so that it is finite.
    improvement
        By how much the fit's own point could be bettered.
    """

    def __init__(self, fit: Fit, model: Model) -> None:
        problem = pose(fit.spectra, model)
        self.objective, self.layout = Objective(fit.spectra, problem), problem.layout
        layout, descent = self.layout, self.objective.descend(resume(problem, fit))
        self.least, self.improvement = descent.history[-1], descent.history[0] - descent.history[-1]
        modes = problem.weights[:, None] * problem.active
        gauge = fix_gauge(layout, descent.state.point, modes, earlier=pivot_channels(fit))
        jacobian, reported = reported_jacobian(layout, gauge)
        self.point, self.places = gauge.point, np.flatnonzero(reported)
        if not self.places.size:
            raise InputError(
                "The model has no parameter that the bands share, so there is nothing to sample. "
                'Free an index with `fit`, or give a spectrum such as "power_law".'
            )
        self._units = layout.units.copy()
        self._units[layout.entries] = layout.scale[layout.entry_rows]
        self._values = self.values_at(self.point)
        self.names = tuple(layout.names[place] for place in self.places)
        self.best = self._values[self.places]
        self.lower = (layout.lower * self._units)[self.places]
        self.upper = (layout.upper * self._units)[self.places]
        self._free_laws = [
            (block.columns, (count / block.dim + block.dim))
            for block in layout.blocks
            if (count := np.count_nonzero((layout.free & ~gauge.pivots)[:, block.columns]))
        ]
        errors = estimate_errors(
            frame_at(problem, evaluate(problem, self.point)), fit.spectra, jacobian
        )
        self._sharpness, self._calibrated = _precision_roots(errors)
        if self.objective.released is not None:
            released = released_errors(self.objective, self.point, jacobian, errors).shared
            self._sharpness = self._calibrated = _rescaled(self._sharpness, released)
        self.covariance = self._first_guess()

    @property
    def separable(self) -> list[int]:
        """The parameters that the solvers can hold alone. They hold a law times its gain."""
        first = self.layout.entries.stop if self.layout.gain_rows.size else 0
        return np.flatnonzero(self.places >= first).tolist()

    def values_at(self, point: Point) -> Floats:
        """(G,): all the shared parameters, as users see them."""
        values, layout = point.shared * self._units, self.layout
        values[layout.entries] /= layout.all_gains(point.shared)[layout.entry_rows]
        return values

    def shared_at(self, values: Floats) -> Floats:
        """(G,): the solvers' parameters, for (P,) reported ones."""
        shared, layout = self._values.copy(), self.layout
        shared[self.places] = values
        shared /= self._units
        shared[layout.entries] *= layout.all_gains(shared)[layout.entry_rows]
        return shared

    def rise(self, values: Floats, least: float) -> float:
        """The rise in chi-squared from the best fit, rescaled to the data's true variance.

        A mask, uneven depth and steep spectra make that variance differ from the Wishart one that
        the mismatch assumes. Along each direction, the rise is multiplied by what gives it the
        curvature of the fit's own errors (Chandler & Bate 2007).
        """
        move = values - self.best
        assumed, true = (np.sum((root @ move) ** 2) for root in (self._sharpness, self._calibrated))
        return float((least - self.least) * (true / assumed if assumed > 0 else 1.0))

    def log_density(self, values: Floats) -> float:
        if (values < self.lower).any() or (values > self.upper).any():
            return -np.inf
        shared = self.shared_at(values)
        least = self.objective.least_over_bands(Point(shared, self.point.local))
        return -(self.rise(values, least) + self._law_prior(shared)) / 2

    def _law_prior(self, shared: Floats) -> float:
        """-2 ln of a prior that is even over a free law's directions, in units of the maps' rms."""
        mixing = self.layout.mixing(shared) if self._free_laws else np.empty(0)
        grams = ((mixing[:, own].T @ mixing[:, own], power) for own, power in self._free_laws)
        return sum(power * np.linalg.slogdet(gram)[1] for gram, power in grams)

    def _first_guess(self) -> Floats:
        layout, spans = self.layout, np.full(self.layout.n_shared, np.inf)
        lengths = np.linalg.norm(layout.mixing(self.point.shared), axis=0)
        spans[layout.entries] = 3 * lengths[layout.entry_columns] * self._units[layout.entries]
        spans = np.minimum(spans[self.places], self.upper - self.lower)
        precision = self._calibrated.T @ self._calibrated + np.diag(12 / spans**2)
        scale = np.sqrt(np.where(np.diagonal(precision) > 0, np.diagonal(precision), 1.0))
        values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
        if values[0] < _NULL / 100:
            name = self.names[int(np.argmax(np.abs(vectors[:, 0]) * np.isinf(spans)))]
            raise InputError(
                f"The data do not determine {name!r}, so it has no posterior. Give it a prior: "
                "`min` and `max`, `mean` and `sigma`, or a `value`."
            )
        return (vectors / values) @ vectors.T / np.outer(scale, scale)


def _precision_roots(errors: Errors) -> tuple[Floats, Floats]:
    """(rank, P) each: S with S' S the mismatch's Fisher matrix, and the same for the errors."""
    taken = errors.inverse_root.mT @ errors.curvature.cross
    fisher = (errors.curvature.shared - np.einsum("qlg,qlh->gh", taken, taken)) / 2
    size = np.diagonal(errors.curvature.shared)
    scale = np.sqrt(np.where(size > 0, size, 1.0))
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    root = (vectors * scale[:, None])[:, values > _NULL].T * np.sqrt(values[values > _NULL])[
        :, None
    ]
    return root, _rescaled(root, errors.shared)


def _rescaled(root: Floats, covariance: Floats) -> Floats:
    """The root of the inverse of `covariance`, in the directions that `root` determines."""
    values, vectors = np.linalg.eigh(root @ covariance @ root.T)
    return (vectors / np.sqrt(np.where(values > 1e-3, values, 1.0))).T @ root
