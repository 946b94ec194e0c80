"""Small images of maps, for figures."""

import math
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.healpix.rings import pixelisation
from mdmc_sphere.geometry.healpix.sphere import Sphere


def preview(sky: Map, *, width: int = 600) -> Floats:
    """Return an image of the map, at most `width` pixels across, whose first row is the bottom one.

    A sphere is shown in Mollweide's projection, with longitude 0 at the centre, east to the left
    and NaN outside. A patch keeps its own axes. Polarised maps give one image for each plane.

    Examples
    --------
    >>> preview(Map(np.zeros((3, 48)), Sphere(2)), width=40).shape
    (3, 20, 40)
    """
    if not isinstance(sky.geometry, Sphere):
        return _block_mean(sky.values, math.ceil(max(sky.geometry.shape) / width))
    # Averaging a few samples in each image pixel calms the noise of a much finer map.
    samples = 2 if 4 * sky.geometry.nside > width else 1
    pixels, inside = _mollweide(sky.geometry.nside, samples * max(width // 2, 1), samples * width)
    return _block_mean(np.where(inside, sky.values.take(pixels, axis=-1), np.nan), samples)


@lru_cache(maxsize=2)
def _mollweide(nside: int, rows: int, columns: int) -> tuple[Ints, Bools]:
    """The pixel under each point of the image, and whether the point is on the sky."""
    y, x = ((2 * np.arange(n) + 1) / n - 1 for n in (rows, columns))
    half_width = np.sqrt(1 - y**2)
    theta = np.arccos(2 / np.pi * (np.arcsin(y) + y * half_width))
    phi = -np.pi * x / half_width[:, None]
    angles = np.stack(np.broadcast_arrays(theta[:, None], phi % (2 * np.pi)), axis=-1)
    return pixelisation(nside).ang2pix(angles), np.abs(phi) <= np.pi


def _block_mean(image: Floats, side: int) -> Floats:
    """Average the finite pixels of square blocks; the last ones may be cut short."""
    shape = (*image.shape[:-2], *(-(-size // side) for size in image.shape[-2:]))
    total, count = np.zeros(shape, image.dtype), np.zeros(shape, np.float32)
    for row, column in np.ndindex(side, side):
        part = image[..., row::side, column::side]
        finite = np.isfinite(part)
        covered = (..., slice(part.shape[-2]), slice(part.shape[-1]))
        total[covered] += np.where(finite, part, 0.0)
        count[covered] += finite
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
