"""Removing the monopole and dipole of the kept sky, and multiplying maps by weights."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.healpix.dipole import dipole_basis
from mdmc_sphere.geometry.healpix.sphere import Sphere

_Factor = Callable[[Floats], Floats | Bools]


class Weighting:
    """Weights, prepared once to be applied to many maps on the same pixels.

    Offsets are the monopole and dipole of intensity on the sphere, and the means of I, Q and U on a
    patch. They are fitted by weighted least squares, so that the weighted map has none left.

    Parameters
    ----------
    weights
        A mask or taper. Maps may hold anything, NaN included, where it is 0.

    Examples
    --------
    >>> sphere = Sphere(8)
    >>> x, y, z = sphere.directions()
    >>> weighted = Weighting(Map(z > 0, sphere)).apply(Map(5 + 3 * x, sphere))
    >>> bool(abs(weighted.values).max() < 1e-5)
    True
    """

    def __init__(self, weights: Map) -> None:
        if weights.fields != "T" or not 0 <= weights.values.min() <= weights.values.max() > 0:
            raise InputError("weights must be one map, not negative or NaN, that keeps some pixels")
        self.weights = weights
        if isinstance(weights.geometry, Sphere):
            blocks, basis = dipole_basis(weights.geometry.nside)
            products = np.concatenate(
                [
                    block.rows(weights.values)
                    @ (block.waves[:, None] * block.waves).reshape(9, -1).T
                    for block in blocks
                ]
            )
            normal = (basis @ products.reshape(-1, 3, 3) @ basis.transpose(0, 2, 1)).sum(axis=0)
            # On a small footprint a dipole is nearly a monopole, and either will do.
            self._inverse = np.linalg.pinv(normal, rcond=1e-11, hermitian=True)

    def apply(self, sky: Map, *, overwrite: bool = False) -> Map:
        """Return the map less its offsets, times the weights. `overwrite` reuses its memory."""
        return self._process(sky, overwrite, lambda weights: weights)

    def remove_offsets(self, sky: Map, *, overwrite: bool = False) -> Map:
        """Return the map less its offsets, and 0 where masked. `overwrite` reuses its memory."""
        return self._process(sky, overwrite, lambda weights: weights > 0)

    def _process(self, sky: Map, overwrite: bool, factor: _Factor) -> Map:
        geometry, weights = self.weights.geometry, self.weights.values
        if sky.geometry.shape != weights.shape:
            raise InputError(
                f"the weights are on {geometry} and the map on {sky.geometry}: "
                "bring the mask to the map's pixels"
            )
        result = writable(sky, overwrite=overwrite)
        for name, plane in zip(sky.fields, result.planes, strict=True):
            if name in "TI" and isinstance(geometry, Sphere):
                self._remove_dipole(plane, geometry.nside, factor)
                continue
            np.copyto(plane, 0, where=weights == 0)
            total = _finite(np.einsum("i,i", plane.ravel(), weights.ravel(), dtype=float))
            if not isinstance(geometry, Sphere):
                plane -= total / weights.sum(dtype=float)
            plane *= factor(weights)
        return result

    def _remove_dipole(self, values: Floats, nside: int, factor: _Factor) -> None:
        """Fit, then subtract and scale: two passes, by blocks that stay in the cache."""
        blocks, basis = dipole_basis(nside)
        sums = np.empty((len(basis), 3))
        for block in blocks:
            rows, weights = block.rows(values), block.rows(self.weights.values)
            np.copyto(rows, 0, where=weights == 0)
            weighted = rows.astype(float)
            weighted *= weights
            np.dot(weighted, block.waves.T, out=sums[block.quarters])
        amplitudes = self._inverse @ np.einsum("qik,qk->i", basis, _finite(sums))
        coefficients = amplitudes @ basis
        # Taking the monopole out first leaves a remainder small enough for float32 to hold.
        monopole = values.dtype.type(amplitudes[0])
        coefficients[:, 0] -= monopole
        for block in blocks:
            rows = block.rows(values)
            rows -= monopole
            rows -= np.dot(coefficients[block.quarters], block.waves).astype(rows.dtype, copy=False)
            rows *= factor(block.rows(self.weights.values))


def writable(sky: Map, *, overwrite: bool) -> Map:
    """Return the map itself if it may and can be changed in place, or else a copy."""
    flags = sky.values.flags
    if overwrite and flags.writeable and flags.c_contiguous:
        return sky
    return Map(np.array(sky.values, order="C"), sky.geometry, sky.unit)


def _finite(sums: Floats) -> Floats:
    if not np.isfinite(sums).all():
        raise InputError("the map has missing pixels that the mask keeps: add them to the mask")
    return sums
