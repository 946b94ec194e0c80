"""Bringing masks and weights to other pixels. Sky maps never pass through here."""

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.healpix import rings
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.patch.regrid import regrid_kept, regrid_weights
from mdmc_sphere.geometry.patch.wcs import same_grid


def kept_on(mask: Map, geometry: Geometry) -> Bools:
    """The pixels of `geometry` that the mask keeps whole."""
    source = mask.geometry
    if isinstance(source, Patch) and isinstance(geometry, Patch):
        if same_grid(source, geometry):
            common_geometry([source, geometry], ["the mask", "the sky"])
            return mask.values > 0
        return regrid_kept(mask.values > 0, source, geometry)
    if isinstance(source, Sphere) and isinstance(geometry, Patch):
        return _look_up(mask.values, source, geometry) > 0
    common_geometry([source, geometry], ["the mask", "the sky"])
    return change_nside(mask.values > 0, _nside(source), _nside(geometry))


def resample_weights(weights: Floats, source: Geometry, target: Geometry) -> Floats:
    """Average weights onto coarser pixels, or interpolate them to finer ones."""
    if isinstance(source, Patch) and isinstance(target, Patch):
        if same_grid(source, target):
            return weights
        return regrid_weights(weights, source, target)
    if isinstance(source, Sphere) and isinstance(target, Patch):
        return _look_up(weights, source, target)
    if _nside(target) > _nside(source):
        return rings.interpolate(weights, _nside(source), _nside(target))
    return change_nside(weights, _nside(source), _nside(target))


def _look_up(values: Floats, sphere: Sphere, patch: Patch) -> Floats:
    """The values of a HEALPix mask at the centres of an image's pixels."""
    if patch.wcs is None or sphere.frame is None or sphere.frame != patch.frame:
        raise InputError(
            f"a HEALPix mask (frame {sphere.frame}) fits a flat image (frame {patch.frame}) only "
            "if the image has a WCS and both state the same frame: give the mask as an image"
        )
    directions = np.moveaxis(patch.directions(), 0, -1)
    return values[rings.pixelisation(sphere.nside).vec2pix(directions)]


def _nside(geometry: Geometry) -> int:
    return rings.nside_of(geometry.shape[0])


def change_nside(values: np.ndarray, nside: int, target: int) -> np.ndarray:
    """Copy pixels to finer ones, or reduce them to coarser: flags by "all", weights by mean."""
    flags = values.dtype == bool
    while target % (2 * nside) == 0:
        values, nside = rings.double(values, nside), 2 * nside
    while nside % (2 * target) == 0:
        values = rings.halve(values, nside, np.logical_and if flags else np.add)
        values, nside = values if flags else values / 4, nside // 2
    if nside == target:
        return values
    # The pixels of the two grids do not nest, so each is placed by its centre.
    size = 12 * target**2
    at_centres = values[rings.containing(np.arange(size), target, nside)]
    dropped = rings.containing(np.flatnonzero(values == 0), nside, target)
    at_centres[dropped] = 0
    return at_centres
