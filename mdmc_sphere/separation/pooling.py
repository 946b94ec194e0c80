"""Protect a map from chance correlations, by pooling its weights over neighbouring multipoles.

Weights fitted to n modes cancel part of the component that they should keep: each number that they
learn from those modes adds 1/n of the output's power to its error. Where the component stands far
above the residual and the modes are few, that is most of the error. So the fitted weights are taken
as noisy measurements of ideal weights that wander slowly with log l, and a Kalman smoother
estimates the latter. It pools widely where chance dominates, and not at all where it does not.
"""

from __future__ import annotations

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.separation.weights import Sky, Weights

# How fast the ideal weights wander: the variance that using those of an e-fold away in l would add,
# for each free direction, in units of the output's noise. scripts/validate_dimension.py varies it.
DRIFT = 0.5
# Keeps a band's Fisher matrix regular where its parameters are redundant.
_RIDGE = 1e-9


class BandFreedom:
    """The changes of the model's covariance that a fit makes band by band.

    With `loose_subspaces`, a fitted subspace also counts as free to correlate with the other
    components. Its faintest dimensions are learnt from the few bands in which they show, and so
    take up the chance correlations of those bands.
    """

    def __init__(self, sky: Sky, *, loose_subspaces: bool) -> None:
        root = sky.root()
        size = root.shape[1]
        colour = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
        whiten = np.linalg.inv(colour)
        blocks = [np.linalg.qr(whiten @ law)[0] for law in sky.laws.values()]
        owners = np.repeat(np.arange(len(blocks)), [block.shape[-1] for block in blocks])
        is_free = np.array([name in sky.free_powers for name in sky.laws])[owners]
        free = (owners[:, None] == owners) & is_free
        if loose_subspaces:
            is_loose = np.array([name in sky.free_laws for name in sky.laws])[owners]
            is_loose &= np.bincount(owners)[owners] > 1
            free |= is_loose[:, None] | is_loose
        pairs = [np.argwhere(np.triu(free)).T]
        if sky.free_noise:
            blocks.append(whiten / np.linalg.norm(whiten, axis=1, keepdims=True))
            pairs.append(np.tile(len(owners) + np.arange(size), (2, 1)))
        # Each parameter changes the covariance by v_i v_j' + v_j v_i'.
        i, j = self._pairs = np.hstack(pairs)
        whitened = np.concatenate(blocks, axis=-1)
        self._vectors = colour @ whitened
        gram = whitened.mT @ whitened
        self._fisher = gram[:, i][..., i] * gram[:, j][..., j] + _RIDGE * np.eye(len(i))
        self._fisher += gram[:, i][..., j] * gram[:, j][..., i]

    def exposure(self, weights: Weights, power: Floats) -> Floats:
        """How much of a chance correlation reaches the weights, (K, M, M), between 0 and 1.

        It is the identity for a model as free as the data, as an ILC is. `power`, (K,), is the
        variance of the output.
        """
        i, j = self._pairs
        across = weights.directions.mT @ self._vectors
        along = weights.values[:, None, :] @ self._vectors / np.sqrt(power)[:, None, None]
        jacobian = across[..., i] * along[..., j] + across[..., j] * along[..., i]
        return jacobian @ np.linalg.solve(self._fisher, jacobian.mT)


def pool_weights(
    weights: Weights, *, scatter: Floats, residual: Floats, log_ell: Floats
) -> tuple[Floats, Floats]:
    """Smooth weights along l. Their constraints still hold exactly.

    Parameters
    ----------
    weights
        The solutions at K multipoles.
    scatter : (K, M, M)
        The covariance of their chance errors, along their directions.
    residual : (K,)
        The variance of the output's noise, which sets the scale of the wandering.
    log_ell : (K,)
        Increasing.

    Returns
    -------
    pooled : (K, D)
    uncertainty : (K,)
        The variance that the remaining error of the weights is expected to add to the output.
    """
    values, directions, coordinates = weights.values, weights.directions, weights.coordinates
    count, _, size = directions.shape
    # The state is the offset from the fitted weights. The sweep starts at high l, where they are
    # good, and each step is taken in the coordinates of the point that it reaches.
    carry = coordinates[:-1] @ directions[1:]
    jump = (coordinates[:-1] @ np.diff(values, axis=0)[..., None])[..., 0]
    drift = DRIFT * np.diff(log_ell) * (residual[1:] + residual[:-1]) / 2
    offset, spread, identity = np.zeros((count, size)), scatter.copy(), np.eye(size)
    means, covariances = np.zeros_like(jump), np.zeros_like(carry)
    # The second term keeps the matrices regular where there is no noise.
    drift += _RIDGE * np.trace(scatter[:-1], axis1=1, axis2=2)
    for k in range(count - 2, -1, -1):
        means[k] = carry[k] @ offset[k + 1] + jump[k]
        carried = carry[k] @ spread[k + 1] @ carry[k].T
        covariances[k] = (carried + carried.T) / 2 + (
            drift[k] + _RIDGE * carried.trace()
        ) * identity
        share = np.linalg.solve(covariances[k] + scatter[k], scatter[k]).T
        offset[k], spread[k] = share @ means[k], share @ covariances[k]
    for k, gain in enumerate(np.linalg.solve(covariances, carry @ spread[1:]).mT):
        offset[k + 1] += gain @ (offset[k] - means[k])
        spread[k + 1] += gain @ (spread[k] - covariances[k]) @ gain.T
    return values + (directions @ offset[..., None])[..., 0], np.trace(spread, axis1=1, axis2=2)
