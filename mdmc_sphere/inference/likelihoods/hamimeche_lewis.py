"""The likelihood of spectra that come with a covariance (Hamimeche & Lewis 2008).

The chi-squared is x' M^-1 x. With a fiducial model F, x packs F^1/2 g(R^-1/2 R_hat R^-1/2) F^1/2,
where g(t) = sign(t - 1) sqrt(2 (t - ln t - 1)). This equals the mismatch if M is a Wishart
matrix's. With no fiducial model x packs R_hat - R, and the likelihood is Gaussian.
"""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.spectra.covariance import inverse_root, packed, unpacked

_CLOSE = 1e-5  # eigenvalues nearer than this to each other, or to 1, are treated by series


@dataclass(frozen=True)
class _Ratio:
    """The eigensystems of a model R and of R^-1/2 R_hat R^-1/2."""

    roots: Floats  # (Q, D) of the eigenvalues of R
    axes: Floats  # (Q, D, D)
    whiten: Floats  # (Q, D, D) R^-1/2
    values: Floats  # (Q, D)
    vectors: Floats  # (Q, D, D)


class HamimecheLewis:
    """The chi-squared of a model of spectral matrices. All matrices include the noise.

    Parameters
    ----------
    observed : (Q, D, D)
    covariance : (Q P, Q P)
        Of the packed matrices, at the fiducial model.
    fiducial : (Q, D, D), optional
    active : (Q, D) bool, optional
        Whether a channel is present in a band.
    """

    def __init__(
        self,
        observed: Floats,
        covariance: Floats,
        *,
        fiducial: Floats | None = None,
        active: Bools | None = None,
    ) -> None:
        active = np.ones(observed.shape[:2], dtype=bool) if active is None else active
        self._pairs = active[:, :, None] & active[:, None, :]
        self._absent = np.eye(active.shape[1]) * ~self._pairs
        self._observed = self._padded(observed)
        self._fiducial_root = None
        if fiducial is not None:
            values, axes = np.linalg.eigh(self._padded(fiducial))
            self._fiducial_root = (axes * np.sqrt(np.abs(values))[:, None]) @ axes.mT
        self.used: Bools = packed(self._pairs)
        self._covariance = covariance[np.ix_(*[self.used.ravel()] * 2)]
        self._whiten = inverse_root(self._covariance)

    def chi_squared(self, model: Floats) -> float:
        """Infinite if the model is not positive."""
        residual = self._residual(model)
        return np.inf if residual is None else float(np.sum((self._whiten @ residual) ** 2))

    def by_band(self, model: Floats) -> Floats:
        """(Q,): the chi-squared that each band would have alone."""
        residual, band = self._residual(model), np.nonzero(self.used)[0]
        if residual is None:
            return np.full(len(model), np.inf)
        blocks = [
            (self._covariance[np.ix_(own, own)], residual[own])
            for own in (band == q for q in range(len(model)))
        ]
        return np.array([np.sum((inverse_root(block) @ part) ** 2) for block, part in blocks])

    def gradient(self, model: Floats) -> Floats:
        """(Q, D, D): the symmetric G with d(chi-squared) = sum of tr(G dR), at a positive model."""
        entries, residual = np.zeros(self.used.shape), np.asarray(self._residual(model))
        entries[self.used] = self._whiten.T @ (self._whiten @ residual)
        pull = unpacked(entries) * (1 + np.eye(model.shape[1]))
        if self._fiducial_root is None or (ratio := self._ratio(model)) is None:
            return -pull
        turned = self._fiducial_root @ ratio.vectors
        by_ratio = ratio.vectors @ (_slopes(ratio.values) * (turned.mT @ pull @ turned))
        half = self._observed @ ratio.whiten @ by_ratio @ ratio.vectors.mT
        left, right = ratio.roots[:, :, None], ratio.roots[:, None, :]
        by_root = ratio.axes.mT @ (half + half.mT) @ ratio.axes / (left * right * (left + right))
        return -(ratio.axes @ by_root @ ratio.axes.mT) * self._pairs

    def whitened_changes(self, model: Floats, changes: Floats) -> Floats:
        """(Q, D, D, N) changes of the model, as (data, N) changes of the whitened residual.

        This holds for data near the model, so its square is the Fisher matrix.
        """
        changes = np.moveaxis(changes, -1, 0)
        if self._fiducial_root is not None and (ratio := self._ratio(model)) is not None:
            carry = self._fiducial_root @ ratio.whiten
            changes = carry @ (changes * self._pairs) @ carry.mT
        return self._whiten @ packed(changes)[:, self.used].T

    def _padded(self, matrices: Floats) -> Floats:
        return matrices * self._pairs + self._absent

    def _ratio(self, model: Floats) -> _Ratio | None:
        squares, axes = np.linalg.eigh(self._padded(model))
        if not (squares > 0).all():
            return None
        roots = np.sqrt(squares)
        whiten = (axes / roots[:, None]) @ axes.mT
        values, vectors = np.linalg.eigh(whiten @ self._observed @ whiten)
        return _Ratio(roots, axes, whiten, values, vectors) if (values > 0).all() else None

    def _residual(self, model: Floats) -> Floats | None:
        if self._fiducial_root is None:
            return packed(self._observed - model)[self.used]
        if (ratio := self._ratio(model)) is None:
            return None
        turned = self._fiducial_root @ ratio.vectors
        return packed((turned * _transform(ratio.values)[:, None]) @ turned.mT)[self.used]


def _transform(values: Floats) -> Floats:
    excess = values - 1
    exact = np.sign(excess) * np.sqrt(2 * np.abs(excess - np.log(values)))
    return np.where(np.abs(excess) < _CLOSE, excess * (1 - excess / 3), exact)


def _slopes(values: Floats) -> Floats:
    """(Q, D, D): the divided differences of g between each pair of eigenvalues."""
    heights, near_one = _transform(values), np.abs(values - 1) < _CLOSE
    tangent = np.where(near_one, 1.0, (1 - 1 / values) / np.where(near_one, 1.0, heights))
    run = values[:, :, None] - values[:, None, :]
    close = np.abs(run) < _CLOSE * values[:, :, None]
    chord = (heights[:, :, None] - heights[:, None, :]) / np.where(close, 1.0, run)
    return np.where(close, (tangent[:, :, None] + tangent[:, None, :]) / 2, chord)
