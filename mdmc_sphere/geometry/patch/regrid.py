"""Bringing flat images, and their masks, onto one grid.

Plain interpolation smooths an image by an amount that changes from pixel to pixel, and leaves it
with its old pixel window. Here the image is first refined in Fourier space, where its window is
also exchanged for the new grid's; interpolating the refined image then costs under 0.1% of the
amplitude. Later stages can treat the result like any other map on the new grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.car.car import Car, car_wcs
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.patch.patch import (
    Patch,
    patch_from_wcs,
    same_grid,
    turn_onto_grid,
    turn_stokes,
    wcs_of,
)
from mdmc_sphere.geometry.wcs import pixel_to_pixel

_REFINEMENT = 4


def flattened(geometry: Geometry) -> Geometry:
    """Return an image's pixels as a patch whose Q and U refer to the grid, and others unchanged."""
    if isinstance(geometry, Car):
        return patch_from_wcs(car_wcs(geometry), geometry.shape, frame=geometry.frame)
    if isinstance(geometry, Patch) and geometry.north == "local":
        return replace(geometry, north="centre")
    return geometry


def flatten(sky: Map) -> Map:
    """Return a map on its `flattened` pixels."""
    own = sky.geometry
    values = turn_onto_grid(sky.planes, own) if isinstance(own, Patch) else sky.values
    return Map(values, flattened(own), sky.unit)


def common_grid(patches: Sequence[Geometry]) -> Patch:
    """Return the grid to bring images to: the commonest of those with the smallest pixels."""
    grids = [_as_patch(patch) for patch in patches]
    smallest = min(grid.pixel_area for grid in grids)
    finest = [grid for grid in dict.fromkeys(grids) if grid.pixel_area < 1.001 * smallest]
    return max(finest, key=lambda grid: sum(same_grid(grid, other) for other in grids))


def regrid(sky: Map, patch: Patch, *, pixel_window: bool = True) -> Map:
    """Resample an image of surface brightness onto another grid.

    The result holds no sky past ``sky.geometry.safe_lmax``, so end the channel's multipoles there.
    Noise that was white is multiplied by the ratio of the two pixel windows, so fit it band by
    band. Pixels that touch a missing one, or lie outside the image, are NaN.

    Parameters
    ----------
    sky
        An image with world coordinates.
    patch
        The new grid.
    pixel_window
        Whether pixels are averages, before and after. If not, they are samples at their centres.
    """
    source = _as_patch(sky.geometry)
    if same_grid(source, patch):
        return Map(sky.values, patch, sky.unit)
    finite = np.logical_and.reduce(np.isfinite(sky.planes))
    kept = regrid_kept(finite, source, patch)
    if not kept.any():
        raise InputError("the images do not overlap on the sky: check their world coordinates")
    if wcs_of(source).has_distortion:
        raise InputError("an image with distortion terms (SIP) is not flat: reproject it first")

    fill = prepare_fill(Map(finite, source))
    stretch, places = _stretch(source, patch), _places(source, patch)
    refined_places = (places + 1) * _REFINEMENT
    planes = np.array(
        [
            _interpolate(_refine(plane, stretch, pixel_window), refined_places, order=3)
            for plane in fill.apply(sky).planes
        ]
    )
    if len(planes) > 1:
        planes = turn_stokes(planes, _change_of_north(source, patch, places))
    return Map(np.where(kept, planes, np.nan).astype(sky.values.dtype), patch, sky.unit)


def regrid_kept(kept: Bools, source: Patch, target: Patch) -> Bools:
    """Return the pixels of `target` that lie wholly among the kept pixels of `source`."""
    from scipy.ndimage import binary_erosion

    # Interpolation looks one pixel around a point; a coarser pixel reaches further.
    reach = np.abs(np.linalg.inv(_stretch(source, target))).sum(axis=1).max() / 2
    if (steps := math.ceil(reach - 0.5 - 1e-3)) > 0:
        kept = binary_erosion(kept, np.ones((3, 3), bool), iterations=steps)
    return regrid_weights(kept.astype(float), source, target) > 1 - 1e-6


def regrid_weights(weights: Floats, source: Patch, target: Patch) -> Floats:
    """Interpolate weights linearly onto `target`, with 0 outside `source`."""
    values = _interpolate(weights, _places(source, target), order=1)
    return np.nan_to_num(values).astype(weights.dtype)


def _as_patch(geometry: Geometry) -> Patch:
    if not isinstance(geometry, Patch):
        raise InputError("only flat images are regridded: HEALPix maps keep their own nside")
    return geometry


def _stretch(source: Patch, target: Patch) -> Floats:
    """The steps (y, x) on `target` that make one step in y and in x on `source`, as columns."""
    if (source.wcs is None) != (target.wcs is None):
        raise InputError(
            "an image without world coordinates cannot be matched to one on another grid: "
            "give both a WCS, or the same pixels"
        )
    y, x = np.array([[0, 1, 0], [0, 0, 1]]) + (np.array(source.shape)[:, None] - 1) / 2
    landed = pixel_to_pixel(wcs_of(source), x, y, wcs_of(target), target.shape)
    if not np.isfinite(landed).all():
        raise InputError("the images do not overlap on the sky: check their world coordinates")
    return landed[:, 1:] - landed[:, :1]


def _places(source: Patch, target: Patch) -> Floats:
    """The rows and columns of `source` at the centres of the pixels of `target`, (2, ny, nx)."""
    y, x = np.indices(target.shape, dtype=float)
    return pixel_to_pixel(wcs_of(target), x, y, wcs_of(source), source.shape)


def _change_of_north(source: Patch, target: Patch, places: Floats) -> Floats:
    """How far east of the north of `source` that of `target` lies, at each of its pixels.

    Q and U refer to each image's grid, and two projections turn against each other over the sky.
    """

    def north_and_east(patch: Patch, y: Floats | float, x: Floats | float) -> Complexes:
        height, width = patch.pixel_rad
        offset = (y * height - 1j * x * width) * np.exp(-1j * patch.rotation_rad)
        return np.conj(offset) if patch.mirrored else offset

    per_row, per_column = np.gradient(north_and_east(source, *places))
    # Where one grid shears the other, rows and columns each have half the say.
    return np.angle(
        per_row / north_and_east(target, 1, 0) + per_column / north_and_east(target, 0, 1)
    )


def _refine(image: Floats, stretch: Floats, pixel_window: bool) -> Floats:
    """Oversample a periodic image, keeping what the new grid can hold and giving it its window."""
    from scipy.signal import resample

    old = np.array(np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij"))
    new = np.tensordot(np.linalg.inv(stretch).T, old, axes=1)  # both in cycles per pixel
    response = (np.abs(new) <= 0.5 + 1e-6).all(axis=0).astype(float)
    if pixel_window:
        response *= np.sinc(new).prod(axis=0) / np.sinc(old).prod(axis=0)
    image = np.fft.ifft2(np.fft.fft2(image.astype(float)) * response).real
    for axis in (0, 1):
        image = resample(image, _REFINEMENT * image.shape[axis], axis=axis)
    # Wrapping by one old pixel lets the interpolation reach the outer half of the first pixels.
    return np.pad(image, _REFINEMENT, mode="wrap")


def _interpolate(image: Floats, places: Floats, *, order: int) -> Floats:
    """Interpolate an image by splines at rows and columns, (2, ny, nx), with NaN outside it."""
    from scipy.ndimage import map_coordinates

    last = np.reshape(image.shape, (2, 1, 1)) - 1
    inside = (np.abs(places - last / 2) <= last / 2 + 0.5).all(axis=0)
    places = np.clip(np.nan_to_num(places), 0, last)
    return np.where(inside, map_coordinates(image, places, float, order, mode="mirror"), np.nan)
