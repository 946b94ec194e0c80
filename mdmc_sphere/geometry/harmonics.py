"""From maps to modes and back, and the sums and products of modes, on any geometry."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import DEFAULT_TRANSFORM, Geometry, Map, Modes, Shells, Transform
from mdmc_sphere.geometry.frames import check_frames
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.pixels import common_frame, pixels_of
from mdmc_sphere.threads import count_threads

OfMultipole = Callable[[Floats], ArrayLike]

# The fields that are transformed together, for maps of 1, 2 and 3 planes.
_GROUPS = {"T": ("T",), "QU": ("EB",), "IQU": ("T", "EB")}
# HEALPix marks missing pixels with -1.6e30; no sky in any unit comes near.
_LARGEST_VALUE = 1e29
_KAISER, KERNEL_RADIUS = 6.0, 5.0


def analyse(
    sky: Map,
    *,
    lmax: int,
    wanted: int | None = None,
    pixel_window: bool = True,
    transform: Transform = DEFAULT_TRANSFORM,
) -> dict[str, Modes]:
    """Turn a map into modes.

    Parameters
    ----------
    sky
        T; Q and U; or I, Q and U, with no missing pixels.
    lmax
        The last multipole, at most ``sky.geometry.lmax``.
    wanted
        The last multipole of the bands, if those beyond serve only to correct for a mask.
    pixel_window
        Whether the pixels are averages, not samples at their centres. This is recorded for later
        stages; nothing is divided out here.
    transform
        The library, precision and threads.

    Returns
    -------
    dict
        The modes of "T"; "E" and "B"; or all three.

    Examples
    --------
    >>> modes = analyse(Map(np.ones(192), Sphere(4)), lmax=8)
    >>> round(float(modes["T"].values[0].real) ** 2 / np.pi, 6)
    4.0
    """
    geometry = sky.geometry
    if not 0 <= lmax <= geometry.lmax:
        raise InputError(
            f"lmax is {lmax}, but {geometry} holds multipoles from 0 to {geometry.lmax}: lower lmax"
        )
    if not -_LARGEST_VALUE < sky.values.min() <= sky.values.max() < _LARGEST_VALUE:
        raise InputError(
            "the map has missing pixels (NaN, infinite or UNSEEN), which would spoil every mode: "
            "mask or fill them first"
        )
    pixels, power = pixels_of(geometry), -int(pixel_window)
    modes = {}
    for group in _GROUPS[sky.fields]:
        planes = sky.planes[:1] if group == "T" else sky.planes[-2:]
        planes = planes.astype(float, copy=False) if transform.precise else planes
        planes = pixels.even_maps(planes, power, transform.nthreads)
        found = pixels.to_modes(planes, lmax, wanted or lmax, transform)
        for field, values in zip(group, pixels.even_modes(found, lmax, power), strict=True):
            modes[field] = Modes(values, geometry, lmax, pixel_window, field)
    return modes


def synthesise(
    modes: Mapping[str, Modes], *, unit: str | None = None, transform: Transform = DEFAULT_TRANSFORM
) -> Map:
    """Turn the modes of "T"; "E" and "B"; or all three into a map. No window is applied.

    If only one of E and B is given, the other is taken as zero.
    """
    if not modes or not set(modes) <= set("TEB"):
        raise InputError(f"cannot make a map of the fields {list(modes)}: give T, E and B, or all")
    geometry = next(iter(modes.values())).geometry
    if any(each.geometry != geometry for each in modes.values()):
        raise InputError("the fields of one map must share their pixels: combine them onto one")
    planes = []
    if "T" in modes:
        values = np.asarray(modes["T"].values)[None]
        planes.append(_to_maps(values, modes["T"], modes["T"].lmax, transform))
    if given := [modes[field] for field in "EB" if field in modes]:
        lmax = max(each.lmax for each in given)
        dtype = np.result_type(*(each.values for each in given))
        pair = np.zeros((2, geometry.layout(lmax).size), dtype)
        for row, field in zip(pair, "EB", strict=True):
            if field in modes:
                total = replace(modes[field], values=row, lmax=lmax)
                ones = np.ones_like(shells(geometry, modes[field].lmax).ell)
                geometry.layout(lmax).accumulate(total, modes[field], ones)
        planes.append(_to_maps(pair, given[0], lmax, transform))
    return Map(planes[0] if len(planes) == 1 else np.concatenate(planes), geometry, unit)


def _to_maps(values: Complexes, like: Modes, lmax: int, transform: Transform) -> Floats:
    pixels, power = pixels_of(like.geometry), int(like.pixel_window)
    maps = like.geometry.to_maps(pixels.even_modes(values, lmax, power), lmax, transform)
    return pixels.even_maps(maps, power, transform.nthreads)


def modes_from_alm(
    alm: ArrayLike, *, nside: int | None = None, pixel_window: bool = False, field: str = "T"
) -> Modes:
    """Wrap a_lm in healpy's layout, with mmax = lmax, such as `healpy.map2alm` returns.

    Parameters
    ----------
    alm : (size,) complex
        The coefficients of one field.
    nside
        The resolution of the map that they came from. By default, the first power of two that
        reaches lmax / 2.
    pixel_window
        Whether they carry the pixel window of `nside`, as those of an observed map do.
    field
        "T", "E" or "B".

    Examples
    --------
    >>> modes_from_alm(np.zeros(66, complex)).lmax
    10
    """
    values = np.asarray(alm)
    lmax = (math.isqrt(8 * values.size + 1) - 3) // 2
    if values.ndim != 1 or lmax < 0 or (lmax + 1) * (lmax + 2) != 2 * values.size:
        raise InputError(
            f"a_lm of shape {values.shape} are not in healpy's layout: "
            "give one field at a time, with mmax = lmax"
        )
    if values.dtype.kind != "c" or not np.isfinite(values).all():
        raise InputError("a_lm must be finite complex numbers: was a map given, or one with NaN?")
    if nside is None:
        if pixel_window:
            raise InputError("a pixel window depends on the map's resolution: give nside")
        nside = 1 << max((lmax - 1) // 2, 0).bit_length()
    if pixel_window and lmax > 4 * nside:
        raise InputError(f"a map of nside {nside} has no a_lm up to l = {lmax}: check nside")
    values = values.astype(np.complex64 if values.itemsize == 8 else complex, copy=False)
    return Modes(values, Sphere(nside), lmax, pixel_window, field)


def shells(geometry: Geometry, lmax: int) -> Shells:
    """Return the groups of modes, up to `lmax`, that share a multipole."""
    return geometry.layout(lmax).shells


def pixel_window(geometry: Geometry, lmax: int, field: str = "T") -> Floats:
    """Return the pixel window of each shell, (S,), as it stands in `cross_power`."""
    return geometry.layout(lmax).pixel_window(field)


def cross_power(modes: Sequence[Modes], *, nthreads: int | None = None) -> Floats:
    """Return the cross-spectra of D channels in each shell, (S, D, D), summed in float64.

    Beams and pixel windows are left in. On a patch, whose window depends on direction, each mode's
    is exchanged for its shell's; so on both geometries the sky comes out as C_l times the squares
    of the beam and of `pixel_window`, and white noise as a constant. Past a channel's last
    multipole its entries are zero.
    """
    geometry = common_geometry([each.geometry for each in modes])
    layout = geometry.layout(max(each.lmax for each in modes))
    aligned = [pixels_of(geometry).adopt(each) for each in modes]
    power = layout.sum_products(aligned, count_threads(nthreads))
    power /= layout.shells.count[:, None, None]
    return power


def combine(
    terms: Iterable[tuple[Modes, OfMultipole]], *, geometry: Geometry, lmax: int, pixel_window: bool
) -> Modes:
    """Sum modes times functions of the multipole, holding one term at a time.

    Each term's own pixel window is removed, and that of `geometry` is applied if `pixel_window`.
    A function is called once, with the multipoles of the shells that its term holds up to `lmax`.

    Examples
    --------
    >>> modes = modes_from_alm(np.ones(6, complex))
    >>> terms = [(modes, lambda ell: ell), (modes, lambda ell: 1)]
    >>> combine(terms, geometry=modes.geometry, lmax=1, pixel_window=False).values.real.tolist()
    [1.0, 2.0, 2.0]
    """
    (total,) = combine_many(terms, geometry=geometry, lmax=lmax, pixel_window=pixel_window)
    return total


def combine_many(
    terms: Iterable[tuple[Modes, OfMultipole]], *, geometry: Geometry, lmax: int, pixel_window: bool
) -> list[Modes]:
    """Make K sums like `combine` in one pass, from functions that return shape (K, S)."""
    layout = geometry.layout(lmax)
    totals: list[Modes] = []
    for term, function in terms:
        common_geometry([geometry, term.geometry], ["the output", "a channel"])
        term = pixels_of(geometry).adopt(term)
        ell = shells(geometry, min(lmax, term.lmax)).ell
        factors = np.atleast_2d(np.asarray(function(ell), float)) * np.ones_like(ell)
        if not np.isfinite(factors).all():
            where = ell[~np.isfinite(factors).all(axis=0)][0]
            raise InputError(f"a factor on the modes is not finite at l = {where:g}")
        dtype = term.values.dtype
        if not totals:
            zeros = (np.zeros(layout.size, dtype) for _ in factors)
            totals = [Modes(values, geometry, lmax, pixel_window, term.field) for values in zeros]
        elif dtype.itemsize > totals[0].values.itemsize:
            totals = [replace(total, values=total.values.astype(dtype)) for total in totals]
        for total, factor in zip(totals, factors, strict=True):
            layout.accumulate(total, term, factor)
        del term  # so that it is freed before the next is made
    if not totals:
        raise InputError("there are no modes to combine: give at least one channel")
    return totals


def smooth_modes(sky: Map, lmax: int, nthreads: int | None = None) -> Modes:
    """Return the modes of a scalar map, smoothed by a kernel that has none past `lmax`.

    The kernel is Kaiser's, the narrowest for its rings. Its radius is `KERNEL_RADIUS` / `lmax`.
    """
    transform = Transform(nthreads=nthreads)
    modes = analyse(sky, lmax=lmax, pixel_window=False, transform=transform)["T"]

    def kernel(ell: Floats) -> Floats:
        return np.i0(_KAISER * np.sqrt(1 - (ell / (lmax + 1)) ** 2)) / np.i0(_KAISER)

    return combine([(modes, kernel)], geometry=sky.geometry, lmax=lmax, pixel_window=False)


def draw_modes(
    geometry: Geometry,
    cl: OfMultipole,
    *,
    lmax: int,
    rng: np.random.Generator | int | None = None,
    field: str = "T",
) -> Modes:
    """Draw a Gaussian field whose spectrum is ``cl(ell)``, with no beam or pixel window."""
    layout = geometry.layout(lmax)
    ell = layout.shells.ell
    power = np.asarray(cl(ell), float) * np.ones_like(ell)
    if field != "T" and pixels_of(geometry).spherical:
        power[:2] = 0
    if not np.all(np.isfinite(power) & (power >= 0)):
        raise InputError("a spectrum to draw from must be finite and not negative, also at l = 0")
    values = layout.draw(np.sqrt(power), np.random.default_rng(rng))
    return Modes(values, geometry, lmax, False, field)


def common_geometry(geometries: Sequence[Geometry], names: Sequence[str] | None = None) -> Geometry:
    """Return the finest of geometries whose modes can be analysed together.

    Maps of the sphere may differ in pixels and frame; patches must share one grid. `names` label
    them in messages.
    """
    if not geometries:
        raise InputError("there are no maps: give at least one channel")
    labels = names or [f"map {number + 1}" for number in range(len(geometries))]
    named = list(zip(labels, geometries, strict=True))
    first = pixels_of(geometries[0])
    for name, other in named:
        if first.shares_modes(other):
            continue
        if type(other) is type(first.geometry):
            raise InputError(
                f"{labels[0]} and {name} are images on different grids: regrid them onto one"
            )
        raise InputError(
            f"{labels[0]} and {name} are a HEALPix map and a flat image: "
            "project them onto one geometry, or the image onto plate carree (CAR)"
        )
    finest: Any = max(geometries, key=lambda each: each.lmax)
    check_frames(named)
    frame = finest.frame if first.spherical and finest.frame else common_frame(named)
    return finest if finest.frame == frame else replace(finest, frame=frame)
