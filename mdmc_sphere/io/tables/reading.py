"""Small tables from text, FITS or .npy files, in one form."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.io.fits.hdus import (
    Hdu,
    find_column,
    find_hdus,
    listed,
    matching,
    numbered,
    scan_hdus,
)
from mdmc_sphere.io.npy import load_npy
from mdmc_sphere.io.opening import PathLike, file_kind
from mdmc_sphere.io.tables.delimited import parse_columns
from mdmc_sphere.io.text import read_text
from mdmc_sphere.limits import check_limit

_MULTIPOLE = r"(L|EL|ELLS?|LS|MULTIPOLES?(_MOMENT)?(_L|_ELL)?)(_EFF)?"
_UNIT_IN_NAME = re.compile(r"(.*?)\s*\[(.*)\]|(.+?)\s*\((?!\s*(?:l|ell|nu|f)\s*\))([^()]*)\)")


@dataclass(frozen=True)
class Table:
    """Columns of numbers, with all that the file says of them.

    `prefix` begins the configuration keys that messages name: "beam" for `beam_column`.
    """

    path: Path
    prefix: str
    names: list[str]
    units: list[str]
    columns: list[Floats]
    notes: str = ""
    header: dict[str, Any] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)

    def values(self, index: int) -> Floats:
        """One column, which must be all finite numbers."""
        values = self.columns[index]
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            fault = self.faults.get(index, f"row {bad[0] + 1} has {values[bad[0]]}")
            raise InputError(
                f"{self.path}: {fault} in column {index}, where a number is needed. "
                f"Mend it, or set `{self.prefix}_column` to another column."
            )
        return values

    def find(self, which: int | str) -> int:
        """The position of the column that the user named or numbered."""
        return find_column(self.path, self.names, which, key=f"{self.prefix}_column")

    def matching(self, pattern: str, among: Collection[int] | None = None) -> list[int]:
        """The columns whose plain name matches."""
        return [i for i in matching(self.names, pattern) if among is None or i in among]

    def ambiguous(self, cause: str) -> InputError:
        """The error that asks the user to choose a column."""
        return InputError(
            f"{self.path} {cause}. Set `{self.prefix}_column` to one of {numbered(self.names)}."
        )

    def multipole_column(self) -> int | None:
        """The column called l; else the first of several, if it counts up in whole numbers."""
        if named := self.matching(_MULTIPOLE):
            return named[0]
        if len(self.columns) < 2:
            return None
        first = self.columns[0][np.isfinite(self.columns[0])]
        is_whole = (first >= 0).all() and (first == np.round(first)).all()
        return 0 if is_whole and np.unique(first).size > 0.4 * first.size else None

    def band_column(self) -> int | None:
        """As `multipole_column`, but the first may also hold the fractional centres of bands."""
        index, first = self.multipole_column(), self.columns[0]
        are_centres = len(self.columns) > 1 and first[0] > 0 and (np.diff(first) >= 1).all()
        return 0 if index is None and are_centres else index

    def multipoles(self, index: int | None, *, lmin: int | None) -> Floats:
        """The l of each row: the column `index`, or with None a count from `lmin`."""
        if index is None:
            ell: Floats = np.arange(len(self.columns[0]), dtype=np.float64) + (lmin or 0)
        elif lmin is not None and lmin != self.values(index).min():
            raise InputError(f"{self.path} has its own column of l. Remove `{self.prefix}_lmin`.")
        else:
            ell = self.values(index)
        distinct, counts = np.unique(ell, return_counts=True)
        if distinct[0] < 0 or counts.max() > 1:
            cause = "is negative" if distinct[0] < 0 else "occurs more than once"
            wrong = distinct[0] if distinct[0] < 0 else distinct[counts > 1][0]
            raise InputError(f"{self.path}: l = {wrong:g} {cause}. Keep one row for each l >= 0.")
        if distinct[-1] < 2:
            raise InputError(f"{self.path} ends below l = 2. Check that it is tabulated in l.")
        check_limit("lmax", int(distinct[-1]), source=self.path)
        return ell

    def stated_lmin(self) -> int | None:
        """The first multipole, if a FITS header gives it."""
        values = (self.header.get(keyword) for keyword in ("L_MIN", "LMIN", "MIN-LPOL"))
        return next((value for value in values if type(value) is int), None)


def read_table(
    path: PathLike,
    *,
    prefix: str,
    hdu: int | str | None = None,
    prefer: Callable[[list[Hdu]], list[Hdu]] = list,
) -> Table:
    """Read a table. Among several HDUs, `prefer` picks the likely ones unless `hdu` is given."""
    path = Path(path)
    kind = file_kind(path)
    if kind == "FITS":
        return _from_fits(path, prefix, hdu, prefer)
    if hdu is not None:
        raise InputError(f"{path} is not a FITS file. Remove `{prefix}_hdu`.")
    if kind == "npy":
        return _from_array(path, prefix, load_npy(path), {})
    text = parse_columns(read_text(path, has_names=False), source=path)
    parts = [_UNIT_IN_NAME.fullmatch(name) for name in text.names]
    names = [(m[1] or m[3] or "") if m else n for m, n in zip(parts, text.names, strict=True)]
    units = [(m[2] or m[4] or "").strip() if m else "" for m in parts]
    return Table(path, prefix, names, units, text.columns, text.notes, faults=text.faults)


def named_for_frequency(hdus: list[Hdu], pattern: str, frequency_ghz: float | None) -> list[Hdu]:
    """The HDUs whose name matches `pattern` with, as its group, about this frequency."""
    if frequency_ghz is None:
        return []
    matches = [(hdu, re.fullmatch(pattern, hdu.name.upper())) for hdu in hdus]
    # Planck's "30 GHz" is centred on 28.4.
    return [hdu for hdu, m in matches if m and abs(int(m[1]) - frequency_ghz) < 0.1 * frequency_ghz]


def on_every_multipole(ell: Floats, values: Floats) -> Floats:
    """`values` at l = 0, 1, ...: interpolated across gaps, and held constant below the first l."""
    order = np.argsort(ell)
    ell, values = ell[order], values[order]
    every = np.arange(int(ell[-1]) + 1)
    if (np.diff(ell) == 1).all():
        return np.interp(every, ell, values)
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(ell, values)(np.maximum(every, ell[0]))


def _from_array(path: Path, prefix: str, array: np.ndarray, header: dict[str, Any]) -> Table:
    array = np.atleast_2d(array.squeeze())
    if array.shape[0] > array.shape[1]:
        array = array.T
    if array.ndim != 2 or len(array) > 64 or array.shape[1] < 2:
        raise InputError(f"{path} holds an array of shape {array.shape}, not a few columns.")
    check_limit("table_rows", array.shape[1], source=path)
    units = [str(header.get("BUNIT", ""))] * len(array)
    columns = list(np.array(array, dtype=np.float64))
    return Table(path, prefix, [""] * len(array), units, columns, header=header)


def _from_fits(
    path: Path, prefix: str, which: int | str | None, prefer: Callable[[list[Hdu]], list[Hdu]]
) -> Table:
    key = f"{prefix}_hdu"
    hdus = scan_hdus(path)
    found = hdus if which is None else find_hdus(path, hdus, which, key=key)
    found = [hdu for hdu in found if hdu.n_bytes and (hdu.kind != "IMAGE" or len(hdu.shape) == 1)]
    if not found:
        where = "" if which is None else f" where `{key}` = {which!r} points"
        raise InputError(f"{path} holds no table{where}. Its HDUs are {listed(hdus)}.")
    if which is None and len(found) > 1:
        found = prefer(found) or found
    if len({hdu.name for hdu in found}) == 1:
        first, *copies = (_read_hdu(path, prefix, hdu) for hdu in found)
        if all(np.array_equal(first.columns, copy.columns, equal_nan=True) for copy in copies):
            return first
    raise InputError(
        f"{path} holds several tables that differ. Set `{key}` to one of {listed(found, most=30)}."
    )


def _read_hdu(path: Path, prefix: str, hdu: Hdu) -> Table:
    if hdu.header.get("PIXTYPE") == "HEALPIX" and "ORDERING" in hdu.header:
        raise InputError(f"{path}: HDU {hdu} is a HEALPix map. Set `{prefix}` to a table.")
    check_limit("table_rows", hdu.shape[0], source=path)
    check_limit("table_bytes", hdu.n_bytes, source=path)
    with hdu.opened() as unit:
        data = unit.data
        if hdu.kind == "IMAGE":
            return _from_array(path, prefix, data, hdu.header)
        fields = [np.asarray(data.field(i)) for i in range(len(hdu.column_names))]
        notes = hdu.cards.tostring(sep="\n")
    size = max((values.size for values in fields if values.dtype.kind in "fiu"), default=0)
    if size < 2:
        raise InputError(f"{path}: HDU {hdu} has no column of numbers. Check `{prefix}_hdu`.")
    check_limit("table_rows", size, source=path)
    check_limit("table_bytes", 8 * size * len(fields), source=path)
    columns = [
        values.ravel().astype(np.float64)
        if values.dtype.kind in "fiu" and values.size == size
        else np.full(size, np.nan)
        for values in fields
    ]
    units = [str(hdu.header.get(f"TUNIT{i + 1}", "")).strip() for i in range(len(fields))]
    return Table(path, prefix, hdu.column_names, units, columns, notes, hdu.header)
