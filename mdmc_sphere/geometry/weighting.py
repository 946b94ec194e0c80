"""Multiplying maps by weights, less the offsets of the kept sky, and the coupling it brings."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.coupling import Coupling
from mdmc_sphere.geometry.pixels import Factor, pixels_of


class Weighting:
    """Weights, prepared once to be applied to many maps on the same pixels.

    Offsets are the monopole and dipole of intensity on the sphere, and the means of I, Q and U on a
    patch. They are fitted by weighted least squares, so that the weighted map has none left.

    Parameters
    ----------
    weights
        A mask or taper. Maps may hold anything, NaN included, where it is 0.
    binary
        Count every positive weight as 1.

    Examples
    --------
    >>> from mdmc_sphere import Sphere
    >>> sphere = Sphere(8)
    >>> x, y, z = sphere.directions()
    >>> weighted = Weighting(Map(z > 0, sphere)).apply(Map(5 + 3 * x, sphere))
    >>> bool(abs(weighted.values).max() < 1e-5)
    True
    """

    def __init__(self, weights: Map, *, binary: bool = False) -> None:
        if weights.fields != "T" or not 0 <= weights.values.min() <= weights.values.max() > 0:
            raise InputError("weights must be one map, not negative or NaN, that keeps some pixels")
        self.weights = weights
        values: Any = weights.values > 0 if binary else weights.values
        self._offsets = pixels_of(weights.geometry).offsets(values)

    def apply(self, sky: Map, *, overwrite: bool = False) -> Map:
        """Return the map less its offsets, times the weights. `overwrite` reuses its memory."""
        return self._process(sky, overwrite, lambda weights: weights)

    def remove_offsets(self, sky: Map, *, overwrite: bool = False) -> Map:
        """Return the map less its offsets, and 0 where masked. `overwrite` reuses its memory."""
        return self._process(sky, overwrite, lambda weights: weights > 0)

    def _process(self, sky: Map, overwrite: bool, factor: Factor) -> Map:
        geometry, weights = self.weights.geometry, self.weights.values
        if sky.geometry.shape != weights.shape:
            raise InputError(
                f"the weights are on {geometry} and the map on {sky.geometry}: "
                "bring the mask to the map's pixels"
            )
        result = writable(sky, overwrite=overwrite)
        for name, plane in zip(sky.fields, result.planes, strict=True):
            self._offsets(plane, name in "TI", factor)
        return result


def mask_coupling(weights: Map, lmax: int, *, nthreads: int | None = None) -> Coupling:
    """Return the coupling that `weights` bring about among the multipoles up to `lmax`."""
    return pixels_of(weights.geometry).coupling(weights.values, lmax, nthreads)


def writable(sky: Map, *, overwrite: bool) -> Map:
    """Return the map itself if it may and can be changed in place, or else a copy."""
    flags = sky.values.flags
    if overwrite and flags.writeable and flags.c_contiguous:
        return sky
    return Map(np.array(sky.values, order="C"), sky.geometry, sky.unit)
