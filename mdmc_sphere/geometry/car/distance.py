"""The distance on the sphere from each pixel of a CAR map to the nearest masked one.

The nearest masked pixel of any one row is the nearest in longitude, so it is enough to find that
along every row, and then to compare the rows within reach by the haversine formula.
"""

from __future__ import annotations

import math

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.geometry.car.rings import Rings
from mdmc_sphere.threads import CHUNK, in_threads, slices

# Distance varies smoothly, so a long reach is followed on a coarser grid, with this many points.
_POINTS_PER_REACH = 6


def distance_to_mask(kept: Bools, rings: Rings, reach: float, nthreads: int | None) -> Floats:
    """Return the angle in radians, as float32, which past `reach` is only larger than that."""
    height, width = np.radians(np.abs(rings.step_deg))
    stride = max(int(reach / max(height, width) / _POINTS_PER_REACH), 1)
    limit = min(reach + 2 * stride * max(height, width), math.pi)
    rows, columns = (np.append(np.arange(0, n - 1, stride), n - 1) for n in kept.shape)
    lat, holed = rings.latitudes(), np.flatnonzero(~kept.all(axis=1))
    by_steps = np.sin(np.arange(rings.n_around // 2 + 1, dtype=np.float32) * float(width / 2)) ** 2
    along = np.empty((len(holed), len(columns)), np.float32)

    def measure_along(part: slice) -> None:
        steps = _steps_to_mask(kept[holed[part]], rings.n_around)[:, columns]
        along[part] = by_steps[steps] * np.cos(lat[holed[part], None]).astype(np.float32)

    def compare_rows(number: int) -> None:
        row, span = rows[number], limit / height
        near = slice(*np.searchsorted(holed, [row - span, row + span]))
        haversine = along[near] * np.float32(np.cos(lat[row]))
        haversine += (np.sin((lat[holed[near], None] - lat[row]) / 2) ** 2).astype(np.float32)
        least = haversine.min(axis=0, initial=math.sin(limit / 2) ** 2)
        distance[number] = 2 * np.arcsin(np.sqrt(least))

    distance = np.empty((len(rows), len(columns)), np.float32)
    in_threads(measure_along, slices(len(holed), 1 + CHUNK // kept.shape[1]), nthreads)
    in_threads(compare_rows, range(len(rows)), nthreads)
    return distance if stride == 1 else _refine(_refine(distance.T, columns).T, rows)


def _steps_to_mask(kept: Bools, n_around: int) -> Ints:
    """The columns to the nearest masked pixel of each row, either way round the sky."""
    column = np.arange(kept.shape[1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(kept, np.int32(-2 * n_around), column), axis=1)
    after = np.where(kept, np.int32(3 * n_around), column)[:, ::-1]
    after = np.minimum.accumulate(after, axis=1)[:, ::-1]
    return np.minimum(
        column - np.maximum(before, before[:, -1:] - n_around),
        np.minimum(after, after[:, :1] + n_around) - column,
    )


def _refine(values: Floats, nodes: Ints) -> Floats:
    """Interpolate linearly from the rows `nodes` to every row."""
    fine = np.empty((nodes[-1] + 1, values.shape[1]), np.float32)
    values = np.ascontiguousarray(values)
    for first, last, low, high in zip(nodes, nodes[1:], values, values[1:], strict=False):
        share = np.linspace(0, 1, last + 1 - first, dtype=np.float32)[:, None]
        fine[first : last + 1] = low + share * (high - low)
    return fine
