"""The pixel window of a CAR map.

A pixel averages over its height and its width, which shrinks towards the poles, so the window
depends on direction and on place. It is removed exactly: along columns by an FFT, and along rows as
a factor on each m. A round window then takes its place, which later stages treat as any other.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.car.rings import Rings
from mdmc_sphere.threads import count_threads

_MARGIN = 16  # rows that continue a column past each end
_LATITUDES, _ANGLES = 16, 8


@lru_cache(maxsize=16)
def round_window(rings: Rings, lmax: int, *, polarised: bool = False) -> Floats:
    """Return the window, (lmax + 1,), that leaves white noise as it is over the whole image."""
    below = np.cumsum(rings.areas) / rings.areas.sum()
    lat = rings.latitudes(np.searchsorted(below, (np.arange(_LATITUDES) + 0.5) / _LATITUDES))
    angle = (np.arange(_ANGLES) + 0.5) * np.pi / (2 * _ANGLES)
    ell = np.arange(lmax + 1.0)
    height, width = np.abs(rings.step_deg) / 360  # cycles in a pixel for each multipole
    along = np.sinc(np.outer(ell, np.cos(angle)).clip(max=0.5 / height) * height)
    inverse = np.zeros(lmax + 1)
    for cosine in np.cos(lat):
        across = np.sinc(np.outer(ell, cosine * np.sin(angle)).clip(max=0.5 / width) * width)
        inverse += np.mean((along * across) ** -2, axis=1) / _LATITUDES
    return inverse**-0.5


def filter_columns(maps: Floats, rings: Rings, power: int, nthreads: int | None) -> Floats:
    """Return maps, (n, ny, nx), with the window of a pixel's height applied `power` times."""
    import ducc0

    (rows, columns), nthreads = rings.shape, count_threads(nthreads)
    size = ducc0.fft.good_size(rows + 2 * _MARGIN, True)
    kernel = np.fft.irfft(np.sinc(np.fft.rfftfreq(size)) ** power, size).astype(maps.dtype)
    # Columns continue as their mirror images, which past a pole lie on the opposite meridian.
    places = (np.arange(size) + _MARGIN) % size - _MARGIN
    outside = places < 0, places >= rows
    sources = places.copy()
    for past, end, sign, spare in zip(
        outside, (0, rows - 1), (-1, 1), rings.spare_rows, strict=True
    ):
        on_pole = spare == 0 and rings.rule == "CC"
        sources[past] = 2 * end - places[past] + (0 if on_pole else sign)
    result, longer = np.empty(maps.shape, maps.dtype), np.empty((size, columns), maps.dtype)
    for plane, filtered in zip(maps, result, strict=True):
        plane.take(sources, axis=0, out=longer, mode="clip")
        for past, spare in zip(outside, rings.spare_rows, strict=True):
            if spare == 0 and rings.wraps:
                longer[past] = np.roll(longer[past], columns // 2, axis=1)
        ducc0.fft.convolve_axis(longer, longer, 0, kernel, nthreads)
        filtered[...] = longer[:rows]
    return result


def exchange_width(alm: Complexes, rings: Rings, lmax: int, power: int) -> Complexes:
    """Multiply a_lm by the window of a pixel's width over the round one, to a power."""
    by_l = (round_window(rings, lmax) ** -power).astype(alm.real.dtype)
    by_m = np.sinc(np.arange(lmax + 1) / rings.n_around) ** power
    start, result = 0, np.empty_like(alm)
    for m, factor in enumerate(by_m.tolist()):
        order = slice(start, start + lmax + 1 - m)
        np.multiply(alm[..., order], factor * by_l[m:], out=result[..., order])
        start = order.stop
    return result
