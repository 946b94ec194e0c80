"""Maps and masks from FITS and .npy files. The file decides the geometry."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.healpix.sphere import nested_to_ring
from mdmc_sphere.io.fits.hdus import Hdu, find_hdus, listed, matching, scan_hdus
from mdmc_sphere.io.fits.pixels import Range, decode, float_type
from mdmc_sphere.io.maps.description import (
    ANCILLARY,
    MapInfo,
    Request,
    StoredMap,
    label_of,
    stokes_letter,
)
from mdmc_sphere.io.maps.formats import FORMATS
from mdmc_sphere.io.maps.healpix import warn_if_misordered
from mdmc_sphere.io.maps.weighted import unweighted
from mdmc_sphere.io.npy import load_npy
from mdmc_sphere.io.opening import PathLike, file_kind
from mdmc_sphere.limits import check_limit
from mdmc_sphere.machine import memory_bytes
from mdmc_sphere.quantities import plain_arguments

OVERRIDES = ("unit", "frame", "ordering", "polcconv", "pixel_arcmin", "north")

_OF_PIXELS = ("ordering", "pixel_arcmin", "frame", "flat")
_MASK_RINGING = 0.02  # a mask smoothed in harmonic space overshoots 0 and 1 a little


class MapOptions(TypedDict, total=False):
    """The options of `read_map` that say how to read a file."""

    hdu: int | str | Sequence[int | str] | None
    column: int | str | Sequence[int | str] | None
    ordering: str | None
    frame: str | None
    unit: str | None
    polcconv: str | None
    pixel_arcmin: float | Sequence[float] | None
    periodic: bool | None
    flat: bool | None
    north: str | None


@plain_arguments()
def read_map(
    path: PathLike,
    *,
    fields: str = "T",
    allow_constant: bool = False,
    **options: Unpack[MapOptions],
) -> Map:
    """Read a HEALPix, CAR or flat map from a FITS file (gzipped or not) or a .npy file.

    HEALPix maps come back in RING order and U in healpy's (COSMO) convention. UNSEEN, infinite
    and absent pixels become NaN. float32 stays float32.

    Parameters
    ----------
    path : path
    fields : "T", "QU" or "IQU"
    allow_constant : bool
        Accept a map that has one value everywhere, which is otherwise taken for a mistake.
    hdu : number (0 is the primary) or name, optional
        Or a list of them, for Q, U or I, Q, U.
    column : number (from 0) or name, or a list of them, optional
        The column of a table, plane of a cube or row of an array.
    ordering : "RING" or "NESTED", optional
    frame : "G", "C" or "E", optional
    unit : str, optional
    polcconv : "COSMO" or "IAU", optional
        These four say what the file holds, and override its header. They convert nothing.
    pixel_arcmin : float or (height, width), optional
        Makes a flat patch of an array that has no world coordinates.
    periodic : bool, optional
        Whether a flat patch's opposite edges join.
    flat : bool, optional
        Whether a plate carree (CAR) image is a flat `Patch` or a `Car`. By default it is flat if
        it is at most 20 degrees long.
    north : "local" or "centre", optional
        Whether a flat patch's Q and U refer to each pixel's meridian, or to north at the centre.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/sky.npy", np.arange(48.0))
    ...     sky = read_map(f"{folder}/sky.npy", ordering="NESTED", unit="muK")
    >>> sky.geometry, sky.unit, sky.values[:4]
    (Sphere(nside=2, frame=None), 'uK_CMB', array([ 3.,  7., 11., 15.]))
    """
    stored = _open(_request(path, fields, options))
    info = stored.info
    values, ranges = _load(path, stored, info.dtype)
    for name, extremes in zip(info.columns, ranges, strict=True):
        which = f"{path}: the map {name!r}" if name else str(path)
        check_range(extremes, which, "`map`, `hdu` and `column`", allow_constant=allow_constant)
    if info.polcconv == "IAU":
        np.negative(values[-1], out=values[-1])
    return Map(values, info.geometry, info.unit)


def check_range(extremes: Range, label: str, keys: str, *, allow_constant: bool) -> None:
    """Refuse a map, by its least and greatest values, that holds nothing."""
    low, high = extremes
    if math.isnan(low):
        raise InputError(f"{label} has no valid pixel. Check {keys}.")
    if low == high and not allow_constant:
        raise InputError(f"{label} is constant: every valid pixel is {low:g}. Check {keys}.")


def inspect_map(path: PathLike, *, fields: str = "T", **options: Unpack[MapOptions]) -> MapInfo:
    """What `read_map` would find, from the headers alone. It refuses the same headers."""
    return _open(_request(path, fields, options)).info


def read_mask(path: PathLike, **options: Unpack[MapOptions]) -> Map:
    """Read a mask as float32 weights from 0 to 1, where 1 keeps. Missing pixels are 0."""
    stored = _open(Request(Path(path), "mask", **options))
    values, [(low, high)] = _load(path, stored, "float32")
    if not high > 0:
        raise InputError(
            f"{path} is an empty mask: it keeps no pixel. A mask is 1 where the sky is kept; "
            "check `map` and `column`."
        )
    if low < -_MASK_RINGING or high > 1 + _MASK_RINGING:
        raise InputError(
            f"{path} is not a mask: it runs from {low:g} to {high:g}, and a mask from 0 (drop) "
            "to 1 (keep). Rescale it, or check `map` and `column`."
        )
    np.fmax(values, 0, out=values)  # which also turns NaN to 0
    if high > 1:
        np.minimum(values, 1, out=values)
    return Map(values, stored.info.geometry)


def inspect_mask(path: PathLike, **options: Unpack[MapOptions]) -> MapInfo:
    """What `read_mask` would find, from the headers alone."""
    return _open(Request(Path(path), "mask", **options)).info


def _request(path: PathLike, fields: str, options: MapOptions) -> Request:
    if fields not in ("T", "QU", "IQU"):
        raise InputError(f'A map\'s `fields` are "T", "QU" or "IQU", not {fields!r}.')
    return Request(Path(path), fields, **options)


def _load(path: PathLike, stored: StoredMap, dtype: str) -> tuple[Floats, list[Range]]:
    info, is_nested = stored.info, stored.info.ordering == "NESTED"
    shape = len(info.columns), *info.geometry.shape
    # A partial or compressed file can be tiny, and its map vast.
    needed = math.prod(shape) * np.dtype(dtype).itemsize * (1 + is_nested)
    if needed > memory_bytes():
        raise InputError(
            f"{path} would take {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{memory_bytes() / 1e9:.3g} GB. Give it on coarser pixels."
        )
    values = np.empty(shape, dtype)
    ranges = stored.fill(values)
    values = nested_to_ring(values) if is_nested else values
    warn_if_misordered(Map(values, info.geometry), path, info.ordering)
    return values, ranges


def _open(request: Request) -> StoredMap:
    kind = file_kind(request.path)
    if kind == "npy":
        return _open_npy(request)
    if kind != "FITS":
        kind = "neither FITS nor .npy" if kind == "text" else kind
        raise InputError(f"{request.path} is {kind}. Set `map` to a FITS or .npy file.")
    hdus = scan_hdus(request.path)
    stored = _open_fits(request, hdus)
    header = hdus[0].header | hdus[stored.info.hdu or 0].header
    if header.get("WEIGHTED") is True and not header.get("ISWEIGHT") and request.fields != "mask":
        return unweighted(request, stored, lambda each: _open_fits(each, hdus))
    return stored


def _open_fits(request: Request, hdus: list[Hdu]) -> StoredMap:
    path, given = request.path, request.hdu
    wanted = [given] if isinstance(given, int | str | np.integer) else given or []
    named = [hdu for which in wanted for hdu in find_hdus(path, hdus, which, key="hdu")] or hdus
    maps = [hdu for hdu in named if any(form.holds(hdu) for form in FORMATS)]
    if not maps:
        where = "" if given is None else f" where `hdu` = {given!r} points"
        held = "; ".join(_contents(hdu) for hdu in hdus[:8])
        raise InputError(f"{path} holds no map{where}: {held}. Check `map` and `hdu`.")
    # A table that merely has a map's length gives way to one that says it is a map.
    declared = [hdu for hdu in maps if hdu.kind == "IMAGE" and len(hdu.shape) > 1]
    declared = [hdu for hdu in maps if hdu in declared or "ORDERING" in hdu.header] or maps
    if len(wanted) > 1:
        chosen = maps
        if not (len(wanted) == len(set(maps)) <= 3 and len({hdu.shape for hdu in maps}) == 1):
            raise InputError(f"{path}: `hdu` = {given!r} must be Q, U or I, Q, U, of one shape.")
    else:
        chosen = _stokes_hdus(request, declared) or [request.choose_hdu(declared)]
    return next(form for form in FORMATS if form.holds(chosen[0])).open(request, chosen, hdus[0])


def _stokes_hdus(request: Request, hdus: list[Hdu]) -> list[Hdu]:
    """The HDUs of a file that gives each Stokes parameter or weight one of its own, if it does."""
    chosen = [hdu for hdu in hdus if label_of(hdu)]
    letters = {stokes_letter(label_of(hdu)) for hdu in chosen}
    if letters <= {"I"} or request.fields == "mask" or len({hdu.shape for hdu in chosen}) > 1:
        return []
    others = [hdu for hdu in hdus if hdu not in chosen and hdu.shape == chosen[0].shape]
    others = [hdu for hdu in others if not matching([hdu.name], f"{ANCILLARY}|V")]
    if "I" not in letters and len(others) == 1:
        chosen = [*others, *chosen]
    return chosen if len(chosen) > 1 else []


def _contents(hdu: Hdu) -> str:
    if not hdu.n_bytes:
        return f"HDU {hdu} is empty"
    if hdu.kind == "IMAGE":
        return f"HDU {hdu} is an array of shape {hdu.shape}"
    names = [name.upper() for name in hdu.column_names]
    if names[:3] == ["INDEX", "REAL", "IMAG"]:
        return f"HDU {hdu} holds alm"
    return f"HDU {hdu} is a table of {hdu.shape[0]:,} rows with {listed(hdu.column_names, most=6)}"


def _open_npy(request: Request) -> StoredMap:
    if request.hdu is not None:
        raise InputError(f"{request.path} is not a FITS file. Remove `hdu`.")
    array = load_npy(request.path).squeeze()
    geometry = next(filter(None, (form.of_array(request, array.shape) for form in FORMATS)), None)
    if geometry is None:
        raise InputError(
            f"{request.path} holds an array of shape {array.shape}. A HEALPix map is "
            "(12 nside^2,) or (maps, 12 nside^2), with `ordering` set; a flat patch is "
            "(rows, columns) or (maps, rows, columns), with `pixel_arcmin` set."
        )
    is_stack = array.ndim > len(geometry.shape)
    check_limit("planes", len(array) if is_stack else 1, source=request.path)
    names = [""] * (len(array) if is_stack else 1)
    chosen = request.choose_columns(names, noun="unnamed maps")
    nside = getattr(geometry, "nside", None)
    info = MapInfo(
        geometry,
        request.choose_unit([], {}),
        columns=tuple(str(i) if is_stack else "" for i in chosen),
        available=tuple(map(str, range(len(names)))) if is_stack else ("",),
        dtype=float_type(array.dtype) if array.itemsize <= 8 else "float64",
        ordering=request.choose_ordering(None, nside) if nside else None,
        polcconv=request.choose_polcconv({}, default="COSMO"),
    )

    def fill(out: Floats) -> list[Range]:
        pairs = zip(chosen, out, strict=True)
        return [decode(array[i] if is_stack else array, values) for i, values in pairs]

    return StoredMap(info, fill)


def header_statements(path: Path, *, fields: str, **options: Any) -> dict[str, Any]:
    """The header's own word, or None, on each of `OVERRIDES`; its hints; the columns chosen.

    The arguments are those of `read_map`, and `fields` may be "mask". A run keeps this record of
    each file, from which `apply` learns whether an option corrected a header or only repeated it.
    """
    info = _peek(path, fields, options)
    stated = described(info)
    for key in set(OVERRIDES) & set(options):
        try:
            stated[key] = described(_peek(path, fields, _without(options, [key])))[key]
        except InputError:
            stated[key] = None
    return stated | {
        "columns": list(info.columns),
        "available": list(info.available),
        "frequency_ghz": info.frequency_ghz,
        "fwhm_arcmin": info.fwhm_arcmin,
    }


def without_refused(
    path: Path, options: Mapping[str, Any], *, fields: str, lent: Collection[str]
) -> dict[str, Any]:
    """The options, less those `lent` by another file that this one's kind or WCS rules out."""
    doubtful = [key for key in _OF_PIXELS if key in options and key in lent]
    for count in range(len(doubtful) + 1 if doubtful else 0):
        for dropped in combinations(doubtful, count):
            with suppress(InputError):
                _peek(path, fields, kept := _without(options, dropped))
                return kept
    return dict(options)


def _peek(path: Path, fields: str, options: Mapping[str, Any]) -> MapInfo:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return _open(Request(path, fields, **options)).info


def _without(options: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}


def described(info: MapInfo) -> dict[str, Any]:
    """Each of `OVERRIDES` as it would be read, in a form that can be compared."""
    sides = getattr(info.geometry, "pixel_rad", None)
    return {
        "unit": info.unit,
        "frame": info.geometry.frame,
        "ordering": info.ordering,
        "polcconv": info.polcconv,
        "north": getattr(info.geometry, "north", None),
        "pixel_arcmin": sides and [float(f"{60 * np.degrees(side):.6g}") for side in sides],
    }
