"""The errors and the goodness of a fit under a released covariance, which ties bands together."""

from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.errors import Errors
from mdmc_sphere.inference.likelihoods.objective import Objective
from mdmc_sphere.model.layout import Point

_STEP = 1e-4  # of a parameter's error with all others held, for central differences
_NULL = 1e-11  # an eigenvalue of the normalised Fisher matrix that rounding could give


@dataclass(frozen=True)
class ReleasedErrors(Errors):
    """Errors whose local part is one covariance over all bands."""

    local: Floats  # (Q, L, Q, L)

    def of_terms(self, terms: slice) -> tuple[Floats, Floats]:
        unknown = self.local_unknown[:, terms]
        between = np.einsum("qlpl->qlp", self.local[:, terms][..., terms]) * ~unknown[:, :, None]
        between = between * ~unknown.T
        error = np.sqrt(np.abs(np.einsum("qlq->ql", between)))
        bands = np.broadcast_to(np.eye(len(error))[:, None], between.shape)
        return np.where(unknown, np.inf, error), np.stack([between / 2, bands])

    def among(self, terms: list[int]) -> tuple[Floats, Floats]:
        """Some terms' covariance within each band, and their coupling. See `JointFit`."""
        whole = self.local[:, terms][..., terms]
        rows = whole.reshape(*whole.shape[:2], -1)
        coupling = np.stack([rows / 2, np.eye(rows.shape[2]).reshape(rows.shape)])
        return np.einsum("qaqb->qab", whole), coupling


def released_errors(
    objective: Objective, point: Point, jacobian: Floats, errors: Errors
) -> ReleasedErrors:
    """The inverse Fisher matrix, in place of the mismatch's `errors`. See `estimate_errors`."""
    assert objective.released is not None
    model, n_shared = objective.matrices(point), jacobian.shape[1]
    changes = _slopes(objective, point, jacobian, errors)
    design = objective.released.whitened_changes(model, changes)
    fisher = design.T @ design
    precision = objective.problem.layout.priors.precision
    fisher[:n_shared, :n_shared] += jacobian.T * precision @ jacobian
    scale = np.sqrt(np.where(np.diagonal(fisher) > 0, np.diagonal(fisher), 1.0))
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    root = vectors[:, values > _NULL] / np.sqrt(values[values > _NULL]) / scale[:, None]
    covariance = root @ root.T
    fields = vars(errors) | {"shared": covariance[:n_shared, :n_shared]}
    return ReleasedErrors(
        **fields, local=covariance[n_shared:, n_shared:].reshape(point.local.shape * 2)
    )


def _slopes(objective: Objective, point: Point, jacobian: Floats, errors: Errors) -> Floats:
    """(Q, D, D, G' + Q L): the model's derivatives by the reported and the local parameters."""
    layout, (n_bands, n_local) = objective.problem.layout, point.local.shape
    model, n_shared = objective.matrices(point), jacobian.shape[1]
    slopes = np.zeros((*model.shape, n_shared + point.local.size))
    curvature = np.diagonal(errors.curvature.shared)
    for place in np.flatnonzero(curvature > 0):
        direction = jacobian[:, place]
        step = direction * _STEP / np.sqrt(curvature[place])
        ends = [np.clip(point.shared + s * step, layout.lower, layout.upper) for s in (1, -1)]
        above, below = (objective.matrices(Point(end, point.local)) for end in ends)
        slopes[..., place] = (above - below) * (direction @ direction)
        slopes[..., place] /= (ends[0] - ends[1]) @ direction or np.inf
    # The model is linear in the powers, so any step will do that rounding does not swamp.
    size, bands = np.abs(point.local).max(axis=1, initial=0.0) + 1, np.arange(n_bands)
    for term in range(n_local):
        moved = Point(point.shared, point.local + np.outer(size, np.arange(n_local) == term))
        change = (objective.matrices(moved) - model) / size[:, None, None]
        slopes[bands, :, :, n_shared + bands * n_local + term] = change
    return slopes


def with_released_goodness(fit: Fit, objective: Objective, point: Point) -> Fit:
    """A fit whose mismatch and p-values are the released likelihood's.

    Each band's are those that it would have alone, so they need not add up to the whole.
    """
    from scipy.special import chdtrc

    assert objective.released is not None
    model = objective.matrices(point)
    total, bands = objective.released.chi_squared(model), objective.released.by_band(model)
    # Only a likelihood with a fiducial model shares the mismatch's excess at few modes.
    expected = fit.dof if fit.spectra.fiducial is None else fit.expected_mismatch
    stretch = fit.dof / expected if fit.dof > 0 else np.nan
    tested = np.isfinite(fit.band_p_value)
    return replace(
        fit,
        mismatch=total,
        expected_mismatch=float(expected),
        p_value=float(chdtrc(fit.dof, total * stretch)),
        band_mismatch=bands,
        band_p_value=np.where(tested, chdtrc(fit.band_dof, bands * stretch), np.nan),
    )
