"""Maps of what a local filter does: its weights, and the noise that they leave."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.harmonics import combine, shells, synthesise
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.local.cells import FINEST, Cells, interpolate
from mdmc_sphere.separation.local.maps import by_multipole
from mdmc_sphere.separation.needlets import LocalWeights

_NOISE_STEPS = 48  # in l, over each of which the weights are taken as constant


def weight_maps(
    filter: Filter, output: str, ell: float, *, geometry: Geometry | None = None
) -> dict[str, Map]:
    """Map the weight that each beam-free channel has in an output, near one multipole.

    Parameters
    ----------
    filter
        A local one.
    output, ell
    geometry
        The pixels of the maps: a run's, or on the sphere any. The default is those that the
        weights were learnt on, with the border that a patch gains when it is filled.

    Returns
    -------
    dict of Map
        By channel.
    """
    local = _local(filter)
    weights = _weights(filter, local, output, np.array([float(ell)]))[0]
    return {
        name: _as_map(each, local, geometry)
        for name, each in zip(filter.channels, weights, strict=True)
    }


@plain_arguments()
def noise_map(
    filter: Filter, output: str, *, fwhm_arcmin: float = 0.0, geometry: Geometry | None = None
) -> Map:
    """Map the rms noise that a local filter is predicted to leave in each pixel of an output.

    `fwhm_arcmin` is the output's Gaussian beam, and `geometry` is as for `weight_maps`. The pixel
    window is left out.
    """
    local = _local(filter)
    found, area = shells(local.geometry, filter.lmax), pixels_of(local.geometry).whole_area
    density = found.count / area * Beam.gaussian(fwhm_arcmin).transfer(found.ell) ** 2
    noise = filter.interpolate(filter.noise, found.ell) * density[:, None]
    steps = np.unique(np.geomspace(filter.lmin + 1, filter.lmax + 2, _NOISE_STEPS).round()) - 1
    total = np.zeros(_cells(local).shape)
    for low, high in pairwise(steps):
        ell = np.array([(low + high - 1) / 2])
        rms = np.sqrt(noise[(low <= found.ell) & (found.ell < high)].sum(axis=0))[:, None, None]
        rms = rms * _weights(filter, local, output, ell)[0]
        if local.variance is not None:
            rms *= np.sqrt(local.variance)
        shared = np.eye(len(rms))
        if filter.noise_correlation is not None:
            shared = filter.interpolate(filter.noise_correlation, ell)[0]
        total += np.sum(rms * np.tensordot(shared, rms, 1), axis=0)
    # The logarithm cannot ring below zero.
    logarithm = _as_map(np.log(np.maximum(total, np.finfo(float).tiny)) / 2, local, geometry)
    return Map(np.exp(logarithm.values), logarithm.geometry, filter.units[output])


def _local(filter: Filter) -> LocalWeights:
    if filter.local is None:
        raise InputError(
            "The filter's weights are the same all over the sky: see its `weights_at` and "
            "`noise_spectrum`. For local ones, set local = true in [maps], or use `localise`."
        )
    return filter.local


def _cells(local: LocalWeights) -> Cells:
    return Cells(pixels_of(local.geometry).canvas(), FINEST)


def _weights(filter: Filter, local: LocalWeights, output: str, ell: Floats) -> Floats:
    """(L, D, rows, columns): the whole weights on the finest cells."""
    cells = _cells(local)
    total = filter.weights_at(output, ell)[..., None, None] + np.zeros(cells.shape)
    shares = filter.interpolate(local.shares[:, filter.outputs.index(output)], ell)
    for needlet in local.needlets:
        window = by_multipole(needlet.before, ell) * by_multipole(needlet.after, ell)
        factors = shares * window[:, None]
        if factors.any():
            mixed = np.tensordot(factors, needlet.weights, 1)
            mixed = np.einsum("nd,lnyx->ldyx", needlet.combinations, mixed, optimize=True)
            total += interpolate(cells.canvas, mixed, cells.shape)
    return total


def _as_map(values: Floats, local: LocalWeights, geometry: Geometry | None) -> Map:
    cells, geometry = _cells(local), geometry or local.geometry
    pixels = pixels_of(geometry)
    on = geometry if pixels.shares_modes(local.geometry) else local.geometry
    lmax = min(math.floor(math.pi / cells.spacing) - 3, on.lmax)
    modes = Modes(cells.canvas.to_modes(values, lmax, 1), local.geometry, lmax, False)
    modes = combine([(modes, np.ones_like)], geometry=on, lmax=lmax, pixel_window=False)
    made = synthesise({"T": modes}).values
    if on != geometry:
        corner = pixels.corner(on)
        made = made[*(slice(at, at + n) for at, n in zip(corner, geometry.shape, strict=True))]
    return Map(made, geometry)
