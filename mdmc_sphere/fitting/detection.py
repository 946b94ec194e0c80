"""Whether each component is seen, or could as well be noise."""

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.derivatives import Arrow, Frame

_CLEAR = 4.0  # standard deviations of a chi-squared by which an effect must show


def chance_limit(dof: int) -> float:
    """The chi-squared beyond which an effect is not chance, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * max(dof, 1))
    return float(dof * (1 - spread + _CLEAR * spread**0.5) ** 3)


def significances(frame: Frame, curvature: Arrow) -> Floats:
    """(components,): the chi-squared of each one's weakest direction, against its having no power.

    The mixing is held and the other powers are marginalised, so a component that only imitates a
    channel's noise scores low. One of known spectrum, or correlated with another, scores infinity.
    `curvature` leaves out the fixed parameters.
    """
    layout, weights = frame.problem.layout, frame.problem.weights
    found = np.full(len(layout.blocks), np.inf)
    alone = [group.columns for group in layout.groups]
    fitted = [n for n, block in enumerate(layout.blocks) if block.columns in alone]
    if not fitted:
        return found
    # In a frame, a subspace's first term is its smallest eigenvalue.
    terms = [layout.blocks[n].terms.start for n in fitted]
    ridge = 1e-12 * weights[:, None, None] * np.eye(layout.n_local)
    inverse = np.linalg.inv(curvature.local + ridge)
    n_tied = np.count_nonzero(~layout.priors.is_fixed[layout.n_mixing :])
    first = len(curvature.shared) - n_tied
    cross, tied = curvature.cross[:, :, first:], curvature.shared[first:, first:]
    follow = inverse @ cross
    schur = tied - (cross.mT @ follow).sum(axis=0)
    schur += np.diag(1e-12 * np.diagonal(tied) + 1e-300)
    # The powers' covariance is 2 (diagonal + Y S^-1 Y'), which Woodbury's identity inverts.
    values, own = frame.values[:, terms].T, np.abs(inverse[:, terms, terms]).T
    follow = follow[:, terms].transpose(1, 0, 2)
    weighted = follow / own[:, :, None]
    pull = weighted.mT @ values[:, :, None]
    absorbed = pull.mT @ np.linalg.solve(schur + weighted.mT @ follow, pull)
    found[fitted] = ((values**2 / own).sum(axis=1) - absorbed[:, 0, 0]) / 2
    return found
