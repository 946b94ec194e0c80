"""ducc0's plain sums between rings of pixels and a_lm.

Large HEALPix maps go through its two halves, the FFT along the rings and the Legendre sum across
them, which is quicker than its single call and needs less memory. Rings of one length then follow
each other and share an FFT plan, and the orders m are taken a few at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats
from mdmc_sphere.geometry.spherical.precision import CHEAP_PIXELS
from mdmc_sphere.threads import slices

_ORDERS_PER_THREAD = 256  # even, or ducc0 would not interpolate
_INTERPOLATED = 0.7  # of the orders; the higher ones have too few l to repay it


def sum_to_alm(
    maps: Floats, rings: dict[str, Any], weights: Floats, *, lmax: int, spin: int, nthreads: int
) -> Complexes:
    """Sum maps, (1 or 2, pixels), times the harmonics and each ring's weight.

    `rings` are the arguments that describe them to `ducc0.sht`.
    """
    from ducc0 import sht

    options = {"lmax": lmax, "spin": spin, "nthreads": nthreads}
    in_halves = _in_halves(rings)
    if np.ptp(rings["nphi"]):  # ducc0 has a quicker way with evenly spaced rings, if it has all
        used = _hold_something(maps, rings)
        rings = {key: each[used] if np.ndim(each) else each for key, each in rings.items()}
        weights = weights[used]
    if not in_halves:
        return sht.adjoint_synthesis(map=maps, ringfactor=weights, **options, **rings)
    order, along = _by_length(rings)
    waves = _waves(len(maps), rings, lmax, np.result_type(maps, np.complex64))
    sht.map2leg(
        map=maps, leg=waves, mmax=lmax, ringfactor=weights[order], nthreads=nthreads, **along
    )
    alm = np.empty((len(maps), (lmax + 1) * (lmax + 2) // 2), waves.dtype)
    for part in _parts(waves, rings, order, nthreads):
        sht.leg2alm(alm=alm, **part, **options)
    return alm


def sum_to_maps(
    alm: Complexes, rings: dict[str, Any], *, lmax: int, spin: int, nthreads: int
) -> Floats:
    """Return the values of a_lm, (1 or 2, size), at the pixels of `rings`."""
    from ducc0 import sht

    options = {"lmax": lmax, "spin": spin, "nthreads": nthreads}
    if not _in_halves(rings):
        return sht.synthesis(alm=alm, **options, **rings)
    order, along = _by_length(rings)
    waves = _waves(len(alm), rings, lmax, alm.dtype)
    for part in _parts(waves, rings, order, nthreads):
        sht.alm2leg(alm=alm, **part, **options)
    maps = np.empty((len(alm), int(rings["nphi"].sum())), alm.real.dtype)
    return sht.leg2map(leg=waves, map=maps, nthreads=nthreads, **along)


def _in_halves(rings: dict[str, Any]) -> bool:
    return bool(rings["nphi"].sum() > CHEAP_PIXELS and np.ptp(rings["nphi"]))


def _hold_something(maps: Floats, rings: dict[str, Any]) -> Bools:
    """The rings that are not all 0, as most are around a small footprint; and the first."""
    starts, stops = rings["ringstart"], rings["ringstart"] + rings["nphi"]
    used = np.asarray(maps[:, starts].any(axis=0))
    for ring in np.flatnonzero(~used).tolist():
        used[ring] = ring == 0 or maps[:, starts[ring] : stops[ring]].any()
    return used


def _by_length(rings: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    order = np.lexsort((rings["phi0"], rings["nphi"]))
    return order, {key: rings[key][order] for key in ("nphi", "phi0", "ringstart")}


def _waves(n_maps: int, rings: dict[str, Any], lmax: int, dtype: Any) -> Complexes:
    """Room for each ring's Fourier coefficients, (maps, rings, m), stored one m after another."""
    count = len(rings["theta"])
    # Rows of nearly a power of two would compete for the same places in the processor's cache.
    return np.empty((n_maps, lmax + 1, count + 9), dtype)[:, :, :count].transpose(0, 2, 1)


def _parts(
    waves: Complexes, rings: dict[str, Any], order: Any, nthreads: int
) -> Iterator[dict[str, Any]]:
    import ducc0

    count, is_signed = waves.shape[2], ducc0.__version__.startswith("0.41.")  # each takes only one
    orders = np.arange(count, dtype=np.int64 if is_signed else np.uintp)
    step, cut = _ORDERS_PER_THREAD * nthreads, 2 * int(_INTERPOLATED * count / 2)
    for part in slices(cut, step) + slices(count, step, cut):
        yield {
            "leg": waves[:, :, part],
            "theta": rings["theta"][order],
            "mval": orders[part],
            "mstart": orders[part] * (2 * count - 1 - orders[part]) // 2,
            "theta_interpol": rings.get("theta_interpol", False) and part.start < cut,
        }
