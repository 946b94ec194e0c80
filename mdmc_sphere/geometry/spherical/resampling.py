"""Bringing masks and weights between pixels of the sphere that have nothing in common."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.frames import check_frames, rotate_directions
from mdmc_sphere.threads import for_chunks


class Located(Protocol):
    """What resampling needs of `SphericalPixels`."""

    @property
    def geometry(self) -> Geometry: ...

    def centres(self, pixels: Ints) -> Floats: ...

    def locate(self, directions: Floats) -> Ints: ...

    def interpolate(self, values: np.ndarray, directions: Floats) -> Floats: ...


def resample(values: np.ndarray, source: Located, target: Located) -> np.ndarray:
    """Interpolate weights at the centres of other pixels, or bring flags there.

    A coarser pixel is flagged if all whose centres it holds are, and a finer one if the one under
    its centre is. Flags that have been there and back are not changed by going again.
    """
    old, new = source.geometry, target.geometry
    check_frames([("the mask", old), ("the sky", new)])
    flags, values = values.dtype == bool, np.ascontiguousarray(values)
    result = np.empty(new.shape, values.dtype).reshape(-1)
    holds = np.zeros((2, result.size if flags else 0), bool)  # a centre unflagged, and one flagged

    def scatter(part: slice) -> None:
        centres = source.centres(np.arange(part.start, part.stop))
        under = target.locate(rotate_directions(centres, old.frame, new.frame))
        holds[values.reshape(-1)[part][under >= 0].astype(int), under[under >= 0]] = True

    def gather(part: slice) -> None:
        centres = target.centres(np.arange(part.start, part.stop))
        centres = rotate_directions(centres, new.frame, old.frame)
        if flags:
            under = source.locate(centres)
            result[part] = (values.take(under) | holds[1, part]) & ~holds[0, part] & (under >= 0)
        else:
            result[part] = source.interpolate(values, centres)

    # Coarser means a lower lmax, as for masks: a mean area hides CAR's largest pixels.
    if flags and old.lmax > new.lmax:
        for_chunks(scatter, values.size, None)
    for_chunks(gather, result.size, None)
    return result.reshape(new.shape)
