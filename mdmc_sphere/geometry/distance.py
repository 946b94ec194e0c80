"""The distance from each pixel to the nearest masked one."""

import math

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.healpix import rings
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.threads import count_threads

# Distance varies smoothly, so on a large map it is found on a coarser grid and interpolated. That
# grid keeps this many pixels within the reach, and at least this nside.
_PIXELS_PER_REACH = 4
_COARSEST_NSIDE = 256


def distance_to_mask(
    kept: Bools, geometry: Geometry, reach: float, nthreads: int | None = None
) -> Floats:
    """Return the angle in radians to the centre of the nearest masked pixel, as float32.

    Past `reach` it is only known to be larger than that. The edges of a patch do not count.
    """
    if kept.all():
        return np.full(kept.shape, 2 * reach, np.float32)
    if isinstance(geometry, Patch):
        return _on_patch(kept, geometry, reach)
    return _on_sphere(kept, rings.nside_of(kept.size), reach, count_threads(nthreads))


def _on_patch(kept: Bools, patch: Patch, reach: float) -> Floats:
    from scipy.ndimage import distance_transform_edt

    my, mx = (
        min(math.ceil(reach / side), size) if patch.periodic else 0
        for side, size in zip(patch.pixel_rad, patch.shape, strict=True)
    )
    wrapped = np.pad(kept, ((my, my), (mx, mx)), mode="wrap")
    distance = distance_transform_edt(wrapped, sampling=patch.pixel_rad)
    return distance[my : my + patch.shape[0], mx : mx + patch.shape[1]].astype(np.float32)


def _on_sphere(kept: Bools, nside: int, reach: float, nthreads: int) -> Floats:
    from scipy.spatial import KDTree

    edge = rings.pixelisation(nside).pix2vec(rings.edge_pixels(kept, nside))
    tree = KDTree(edge, leafsize=32, balanced_tree=False)

    def measure(grid: int, wanted: Bools, limit: float) -> Floats:
        points = rings.pixelisation(grid).pix2vec(np.flatnonzero(wanted))
        bound = 2 * math.sin(min(limit, math.pi) / 2)
        chord = tree.query(points, distance_upper_bound=bound, workers=nthreads)[0]
        return np.where(np.isfinite(chord), 2 * np.arcsin(np.minimum(chord / 2, 1)), limit)

    grid = nside
    while grid // 2 >= _COARSEST_NSIDE and _PIXELS_PER_REACH * _spacing(grid // 2) <= reach:
        grid //= 2
    limit = reach + _spacing(grid)
    near = kept.copy() if grid == nside else _sample(kept, nside, grid)
    distance = np.where(near, np.float32(limit), np.float32(0))
    if grid % 4 == 0:
        # Most of the sky is far from any edge: rule it out sixteen pixels at a time.
        wide = limit + rings.pixelisation(grid // 4).max_pixrad()
        close = measure(grid // 4, np.ones(12 * (grid // 4) ** 2, bool), wide) < wide
        near &= rings.double(rings.double(close, grid // 4), grid // 2)
    distance[near] = measure(grid, near, limit)
    return distance if grid == nside else rings.interpolate(distance, grid, nside)


def _sample(kept: Bools, nside: int, grid: int) -> Bools:
    return kept[rings.containing(np.arange(12 * grid**2), grid, nside)]


def _spacing(nside: int) -> float:
    return math.sqrt(math.pi / 3) / nside
