"""Galactic, equatorial and ecliptic coordinates, and the rotations between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Modes
from mdmc_sphere.threads import count_threads

NAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}
ASTROPY = {"G": "galactic", "C": "icrs", "E": "barycentricmeanecliptic"}


def check_frames(named: Sequence[tuple[str, Geometry]]) -> None:
    """Refuse geometries that state no frame, unless all the others agree on one and are alike."""
    stated = {each.frame: name for name, each in reversed(named) if each.frame}
    kinds = {type(each) for _, each in named}
    silent = [name for name, each in named if not each.frame]
    if silent and stated and (len(stated) > 1 or len(kinds) > 1):
        found = ", ".join(f"{name} is in {frame}" for frame, name in stated.items())
        raise InputError(
            f"{silent[0]} does not state its frame, which cannot be guessed ({found}): "
            'set its `frame` to "G" (Galactic), "C" (equatorial) or "E" (ecliptic)'
        )


def differ(first: str | None, second: str | None) -> bool:
    """Tell whether both frames are known, and are not the same."""
    return bool(first and second and first != second)


@lru_cache(maxsize=8)
def rotation(source: str, target: str) -> Floats:
    """Return the matrix that turns a unit vector's coordinates in `source` into `target`'s."""
    if not {source, target} <= set(ASTROPY):
        raise InputError(
            f'maps in the frames {source} and {target} cannot be rotated: give "G", "C" or "E"'
        )
    return axes_in(ASTROPY[source], ASTROPY[target])


def rotate_directions(directions: Floats, source: str | None, target: str | None) -> Floats:
    """Return unit vectors, (3, ...), in another frame; as they are if either is not known."""
    if not differ(source, target):
        return directions
    return np.tensordot(rotation(source, target), directions, 1)


def rotate_alm(
    alm: Complexes, lmax: int, source: str | None, target: str | None, nthreads: int | None = None
) -> Complexes:
    """Return a_lm, (size,) or (n, size), in another frame. Several cost little more than one.

    E and B turn as T does, which keeps Q and U right.
    """
    if not differ(source, target):
        return alm
    import ducc0
    from scipy.spatial.transform import Rotation

    angles = Rotation.from_matrix(rotation(source, target)).as_euler("zyz")
    return ducc0.sht.rotate_alm(np.asarray(alm), lmax, *angles, nthreads=count_threads(nthreads))


def rotate_modes(modes: Modes, frame: str | None) -> Modes:
    """Return the modes of a map of the sphere in another frame."""
    geometry: Any = modes.geometry
    if not differ(geometry.frame, frame):
        return modes
    values = rotate_alm(modes.values, modes.lmax, geometry.frame, frame)
    return replace(modes, values=values, geometry=replace(geometry, frame=frame))


def axes_in(source: Any, target: Any) -> Floats:
    """Return the rotation between two of astropy's frames."""
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=source)
    return axes.transform_to(target, merge_attributes=False).cartesian.xyz.value
