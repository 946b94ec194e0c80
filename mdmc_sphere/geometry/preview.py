"""Small images of maps, and a few words on their pixels, for figures and captions."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.frames import NAMES
from mdmc_sphere.geometry.pixels import Pixels, pixels_of


def preview(sky: Map, *, width: int = 600, like: Geometry | None = None) -> Floats:
    """Return an image of the map, at most `width` pixels across, whose first row is the bottom one.

    A sphere is shown in Mollweide's projection, with longitude 0 at the centre, east to the left
    and NaN outside. A patch keeps its own axes. Polarised maps give one image for each plane.
    A map of the sphere can be shown `like` one on other pixels, in their frame.

    Examples
    --------
    >>> from mdmc_sphere import Sphere
    >>> preview(Map(np.zeros((3, 48)), Sphere(2)), width=40).shape
    (3, 20, 40)
    """
    image = pixels_of(like or sky.geometry).project(sky.values, width, sky.geometry)
    return _block_mean(image, math.ceil(max(image.shape[-2:]) / width))


def pack_preview(image: Floats, geometry: Geometry) -> Floats | dict[str, Floats]:
    """The pixels that an image shows, if they are fewer than its own and give it back exactly."""
    if math.prod(geometry.shape) >= math.prod(image.shape[-2:]):
        return image
    shape, places = _places(pixels_of(geometry))
    if shape != image.shape[-2:]:
        return image
    values = np.where(places >= 0, image.reshape(*image.shape[:-2], -1)[..., places], 0)
    packed = {"pixels": values.reshape(*image.shape[:-2], *geometry.shape)}
    return packed if np.array_equal(unpack_preview(packed, geometry), image, True) else image


def unpack_preview(stored: Floats | dict[str, Floats], geometry: Geometry) -> Floats:
    """Undo `pack_preview`."""
    return preview(Map(stored["pixels"], geometry)) if isinstance(stored, dict) else stored


def describe_geometry(geometry: Geometry) -> str:
    """Return a few words that name the pixels and their frame."""
    frame = f", {NAMES.get(geometry.frame, geometry.frame)}" if geometry.frame else ""
    return pixels_of(geometry).describe() + frame


@lru_cache(maxsize=2)
def _places(pixels: Pixels[Any]) -> tuple[tuple[int, ...], Ints]:
    """The shape of a preview, and a place in it that shows each pixel, or -1."""
    geometry = pixels.geometry
    places = np.full(math.prod(geometry.shape), -1)
    shown = preview(Map(np.arange(float(places.size)).reshape(geometry.shape), geometry))
    inside = np.flatnonzero(np.isfinite(shown))
    places[shown.take(inside).astype(int)] = inside
    return shown.shape, places


def _block_mean(image: Floats, side: int) -> Floats:
    """Average the finite pixels of square blocks; the last ones may be cut short."""
    if side == 1:
        return np.where(np.isfinite(image), image, np.nan)
    shape = (*image.shape[:-2], *(-(-size // side) for size in image.shape[-2:]))
    total, count = np.zeros(shape, image.dtype), np.zeros(shape, np.float32)
    for row, column in np.ndindex(side, side):
        part = image[..., row::side, column::side]
        finite = np.isfinite(part)
        covered = (..., slice(part.shape[-2]), slice(part.shape[-1]))
        total[covered] += np.where(finite, part, 0.0)
        count[covered] += finite
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
