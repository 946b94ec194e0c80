"""Channel weights of least variance under linear constraints.

Covariances enter as square roots, and are never formed: a sky that stands 1e10 above the noise in
power then costs five digits, not ten.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats

# Emission laws closer than this, in angle, count as one law.
_SAME_LAW = 1e-9
_BALANCING_ROUNDS = 8


@dataclass(frozen=True)
class Weights:
    """The solutions of K problems that share their constraints.

    Attributes
    ----------
    values : (K, D)
        The weights.
    directions : (K, D, M)
        The changes of weights that keep the constraints. Each has unit variance, and is
        uncorrelated with the others and with the output.
    coordinates : (K, M, D)
        The left inverse of `directions`.
    """

    values: Floats
    directions: Floats
    coordinates: Floats


def matrix_root(matrices: Floats, *, floor: float = 0.0) -> Floats:
    """Return L with L L' = `matrices`, (..., N, N), less any negative part, whatever the units."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))[..., None]
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrices / divisor / divisor.mT)
    return scale * vectors * np.sqrt(np.maximum(values, floor))[..., None, :]


def diagonal_root(power: Floats) -> Floats:
    """The roots, (K, D, D), of covariances that have only a diagonal, (K, D)."""
    return np.sqrt(power)[..., None] * np.eye(power.shape[-1])


def unshared_power(root: Floats) -> Floats:
    """(K, D): the power of each channel that the others cannot predict, from roots (K, D, D)."""
    return 1 / np.sum(np.linalg.inv(root) ** 2, axis=-2)


def variance(weights: Floats, root: Floats) -> Floats:
    """Return w' L L' w, (K,), for weights (K, D) and roots (K, D, N)."""
    return np.sum((weights[:, None, :] @ root)[:, 0] ** 2, axis=-1)


def least_variance(root: Floats, laws: Floats, response: Floats) -> Weights | None:
    """Minimise w' L L' w subject to w' `laws` = `response`.

    Parameters
    ----------
    root : (K, D, N)
        Square roots L of K covariances, each of rank D.
    laws : (D, C)
        Emission laws, which may be dependent. C may be 0.
    response : (C,)

    Returns
    -------
    Weights or None
        None if the constraints contradict each other.
    """
    scale = np.exp(np.log(np.linalg.norm(root, axis=-1)).mean(axis=0))
    solved = _eliminate(laws / scale[:, None], response)
    if solved is None:
        return None
    particular, basis, picker = solved[0] / scale, solved[1] / scale[:, None], solved[2] * scale
    orthogonal, triangle = np.linalg.qr(root.mT @ basis)
    directions = basis @ np.linalg.inv(triangle)
    excess = orthogonal.mT @ (particular @ root)[..., None]
    return Weights(particular - (directions @ excess)[..., 0], directions, triangle @ picker)


def _eliminate(laws: Floats, response: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Solve the constraints for the clearest channels, and leave the others' weights free.

    Returns one solution (D,), the free directions (D, M) and their left inverse (M, D). Unlike an
    orthogonal basis, this one does not mix a channel whose beam is dying into every direction.
    """
    from scipy.linalg import qr

    identity = np.eye(len(laws))
    seen = laws.any(axis=0)
    if response[~seen].any():
        return None
    if not seen.any():
        return np.zeros(len(laws)), identity, identity
    # Whether laws differ must not hang on one channel being far quieter than the rest.
    laws, response, rows = laws[:, seen], response[seen], np.ones((len(laws), 1))
    for _ in range(_BALANCING_ROUNDS):
        lengths = np.linalg.norm(laws, axis=0)
        heights = np.linalg.norm(laws / lengths, axis=1, keepdims=True)
        heights[heights == 0] = 1.0
        laws, response, rows = laws / lengths / heights, response / lengths, rows * heights
    left, sizes, right = np.linalg.svd(laws, full_matrices=False)
    rank = int(np.sum(sizes > _SAME_LAW * sizes[0]))
    left, sizes, right = rows * left[:, :rank], sizes[:rank], right[:rank]
    if np.abs(response - response @ right.T @ right).max() > _SAME_LAW * np.abs(response).max():
        return None
    order = qr(left.T, mode="r", pivoting=True)[1]
    pivots, others = order[:rank], order[rank:]
    inverse = identity[:, pivots] @ np.linalg.inv((left / rows)[pivots].T) / rows
    basis = identity[:, others] - inverse @ left[others].T
    return inverse @ (right @ response / sizes), basis, identity[others]
