"""What a map's own pixels show to be amiss: a mask already applied, or one wild value."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.masks import kept_on

_SAMPLE = 100_000
_LEVELS = (1e-4, 0.1, 0.3, 0.6, 0.9)  # of a mask, over its peak
_FEWEST = 50  # pixels at a level, for a median to mean something


@lru_cache(maxsize=4)
def _sample(size: int) -> Ints:
    """The same scattered pixels each time, but never the last: each has one after it."""
    if size <= _SAMPLE:
        return np.arange(size - 1)
    return np.sort(np.random.default_rng(0).integers(size - 1, size=_SAMPLE))


def fading(values: Floats, weights: Floats) -> tuple[bool, bool]:
    """Whether a map fades with a mask's taper, and whether it is just sky x mask.

    It is if it is 0 wherever the mask is, and its quotient by the mask is as rough from pixel to
    pixel at every level of the taper.

    Examples
    --------
    >>> sky = np.random.default_rng(0).normal(size=9000)
    >>> taper = np.clip(np.linspace(-1, 2, 9000), 0, 1)
    >>> fading(sky * (taper > 0), taper), fading(sky * taper, taper), fading(sky * taper**2, taper)
    ((False, False), (True, True), (True, False))
    """
    pairs = _sample(values.size) + np.arange(2)[:, None]
    sky, mask = values.reshape(-1)[pairs], weights.reshape(-1)[pairs]
    is_cut = bool((mask == 0).any() and not np.nan_to_num(sky[mask == 0]).any())
    used = ((mask > 0) & np.isfinite(sky) & (sky != 0)).all(axis=0)
    sky, mask = sky[:, used], mask[:, used]
    level = np.searchsorted(_LEVELS, mask[0] / mask.max(initial=0))
    groups = [level == k for k in range(1, len(_LEVELS) + 1) if np.sum(level == k) >= _FEWEST]
    if len(groups) < 2:
        return False, False
    rough = np.abs(np.diff(sky / mask, axis=0)[0])
    weight, size, roughness = (
        np.array([np.median(each[group]) for group in groups])
        for each in (mask[0], np.abs(sky[0]), rough)
    )
    # Nearer to the mask's fall than to none. Real skies and their noise rise towards a mask.
    fades = bool(size[0] / size[-1] < min(np.sqrt(weight[0] / weight[-1]), 0.5))
    # A narrow taper shows better between neighbours, where the sky itself hardly changes.
    fall, drop = np.diff(np.log([mask, np.abs(sky)]), axis=1)[:, 0]
    follows = drop[abs(fall) > 0.25] / fall[abs(fall) > 0.25] > 0.5
    fades |= bool(follows.sum() > follows.size / 2 + 3 * np.sqrt(follows.size))
    chance = 4 * 1.2 / np.sqrt([group.sum() for group in groups])
    is_even = np.abs(np.log(roughness / (roughness[-1] or np.nan) + 1e-30)) < 0.15 + chance
    return fades, fades and is_cut and bool(is_even.all())


def hot_pixel(sky: Map, mask: Map | None) -> tuple[tuple[int, ...], float] | None:
    """The place and value of a kept pixel that holds more power than all ordinary ones together."""
    for plane in sky.planes:
        typical = plane.reshape(-1)[_sample(plane.size)]
        ordinary = typical[np.isfinite(typical) & (typical != 0)].astype(float)
        if ordinary.size < 2 * _FEWEST:
            continue
        centre, count = np.median(ordinary), plane.size * ordinary.size / typical.size
        bound = np.sqrt(count) * np.quantile(np.abs(ordinary - centre), 0.99, method="lower")
        extremes = np.array([np.fmin.reduce(plane, axis=None), np.fmax.reduce(plane, axis=None)])
        if 0 < bound < np.abs(extremes - centre).max():
            excess = np.nan_to_num(np.abs(plane - plane.dtype.type(centre))) * (plane != 0)
            excess *= True if mask is None else kept_on(mask, sky.geometry)
            place = np.unravel_index(excess.argmax(), plane.shape)
            if excess[place] > bound:
                return tuple(map(int, place)), float(plane[place])
    return None
