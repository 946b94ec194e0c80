"""Files whose header says WEIGHTED = T: they hold W x sky, beside the weight matrix W."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.io.fits.pixels import Range, decode
from mdmc_sphere.io.maps.description import Request, StoredMap, stokes_letter
from mdmc_sphere.threads import CHUNK, slices

WEIGHT_NAMES = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_LEAST_DETERMINANT = 1e-7  # of W scaled to a unit diagonal: below it, float32 leaves no digit


def unweighted(
    request: Request, stored: StoredMap, open_stored: Callable[[Request], StoredMap]
) -> StoredMap:
    """The same maps with the weights divided out. Pixels with no weight are missing."""
    info, whole = stored.info, replace(request, fields="T", hdu=None)
    if any(name.upper() in WEIGHT_NAMES for name in info.columns):
        return stored

    def part(column: int | str) -> StoredMap:
        return open_stored(replace(whole, column=column))

    try:
        if len(info.available) > 1:
            whole = replace(whole, hdu=info.hdu if info.ordering else None)
        names = part("TT").info.available
        letters = [stokes_letter(name) for name in names]
        stokes = "IQU" if {"Q", "U"} <= set(letters) else "I"
        parts = [part(letters.index(letter)) for letter in stokes]
        parts += [part(name) for name in WEIGHT_NAMES[: 6 if len(stokes) == 3 else 1]]
        rows = [stokes.index(stokes_letter(name) or "I") for name in info.columns]
    except ValueError:
        raise InputError(
            f"{request.path} says WEIGHTED = T, so it holds weight x sky, but not all of its "
            "weights (TT; with Q and U, also TQ, TU, QQ, QU and UU). Save it with the weights "
            "divided out and WEIGHTED = F."
        ) from None

    def fill(out: Floats) -> list[Range]:
        planes = np.empty((len(parts), *out.shape[1:]), out.dtype)
        for each, plane in zip(parts, planes, strict=True):
            each.fill(plane[None])
        flat = planes.reshape(len(parts), -1)
        for piece in slices(flat.shape[1], CHUNK):
            flat[: len(stokes), piece] = _solve(*np.split(flat[:, piece], [len(stokes)]))
        return [decode(planes[row], values) for row, values in zip(rows, out, strict=True)]

    return StoredMap(info, fill)


def _solve(maps: Floats, weights: Floats) -> Floats:
    """(n, pixels): the sky, from the weighted maps and the upper triangle of W."""
    n = len(maps)
    matrices = np.empty((maps.shape[1], n, n))
    upper = np.triu_indices(n)
    matrices[:, *upper] = matrices[:, *upper[::-1]] = np.nan_to_num(weights.T)
    scale = np.diagonal(matrices, axis1=1, axis2=2).prod(axis=1)
    known = (scale > 0) & (np.linalg.det(matrices) > _LEAST_DETERMINANT * scale)
    sky = np.full(maps.shape, np.nan)
    sky[:, known] = np.linalg.solve(matrices[known], maps.T[known, :, None])[..., 0].T
    return sky
