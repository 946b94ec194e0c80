"""The covariance of spectral matrices as releases give it: over all bands and pairs of channels.

A matrix is packed as its P = D (D + 1) / 2 upper entries, by rows, and bands follow one another.
"""

import math

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.spectra.matrices import whitening

_FLIP_FLOPS = 40


def packed(matrices: np.ndarray) -> np.ndarray:
    """(..., P): the upper entries of (..., D, D) matrices."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpacked(entries: np.ndarray) -> np.ndarray:
    """(..., D, D): the symmetric matrices with these (..., P) upper entries.

    Examples
    --------
    >>> unpacked(np.array([1, 2, 3]))
    array([[1, 2],
           [2, 3]])
    """
    return entries[..., _places(math.isqrt(2 * entries.shape[-1]))]


def _places(size: int) -> Ints:
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def wishart_covariance(terms: Floats, n_modes: Floats, correlation: Floats | None = None) -> Floats:
    """(Q P, Q P): the covariance of matrices whose `variance_terms` are `terms`, (Q, K, D, D).

    `correlation`, (Q, Q), is that between the bands.
    """
    n_bands, size = len(terms), terms.shape[-1]
    # The root is taken of whitened terms, since the covariance squares their condition number.
    whiten = _symmetric_whitening(terms[:, 0])
    white = _pair_products(whiten[:, None] @ terms @ whiten.mT[:, None]).sum(axis=1)
    values, vectors = np.linalg.eigh(white / n_modes[:, None, None])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    colour = _pair_products(terms[:, 0] @ whiten.mT) / packed(1 + np.eye(size))
    rows = (colour @ root).reshape(n_bands * root.shape[1], -1)
    covariance = (rows @ rows.T).reshape(n_bands, root.shape[1], n_bands, -1)
    covariance *= (np.eye(n_bands) if correlation is None else correlation)[:, None, :, None]
    return covariance.reshape(len(rows), -1)


def _symmetric_whitening(matrices: Floats) -> Floats:
    """The whitening that keeps each channel nearest itself, so that bands are turned alike."""
    whiten = whitening(matrices)
    left, _, right = np.linalg.svd(whiten * np.sqrt(np.einsum("qdd->qd", matrices))[:, None])
    return (left @ right).mT @ whiten


def _pair_products(matrices: Floats) -> Floats:
    """(..., P, P): A_ik A_jl + A_il A_jk for the pairs (i, j) and (k, l)."""
    i, j = np.triu_indices(matrices.shape[-1])
    at_i, at_j = matrices[..., i, :], matrices[..., j, :]
    return at_i[..., i] * at_j[..., j] + at_i[..., j] * at_j[..., i]


def inverse_root(covariance: Floats) -> Floats:
    """The W with W' W the inverse of a covariance, whatever the units of its rows."""
    from scipy.linalg import solve_triangular

    variance = np.diagonal(covariance)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    try:
        root = np.linalg.cholesky(covariance / np.outer(scale, scale))
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance of the spectra is not positive definite. Check that it is whole and "
            "has enough digits, or use fewer channels or bands."
        ) from None
    return solve_triangular(root, np.diag(1 / scale), lower=True)


def wishart_scale(covariance: Floats) -> Floats:
    """(D, D): R / sqrt(n) of the Wishart matrix whose covariance is most like this (P, P) one.

    For that matrix the mean of dR X dR is (R X R + R tr(X R)) / n, which is solved by iteration.
    """
    size = math.isqrt(2 * len(covariance))
    places = _places(size)
    products = covariance[places[:, :, None, None], places]
    inverse_root(covariance)  # which refuses one that is not positive
    scale = np.diag(np.sqrt(np.einsum("iiii->i", products) / 2))
    for _ in range(_FLIP_FLOPS):
        inverse = np.linalg.inv(scale)
        scale = np.einsum("ijkl,jk->il", products, inverse) / (size + 1)
        scale = (scale + scale.T) / (2 * np.sqrt(np.sum(scale * inverse) / size))
    return scale
