"""Map-making transfer functions from tables."""

from __future__ import annotations

import math
from collections.abc import Mapping

from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.transfer import Transfer
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.tables.reading import Table, on_every_multipole, read_table

Column = int | str


def read_transfer(
    path: PathLike,
    *,
    fields: str = "TEB",
    hdu: int | str | None = None,
    column: Column | Mapping[str, Column] | None = None,
    lmin: int | None = None,
) -> Transfer:
    """Read what map-making kept of the sky's power from a text, FITS or .npy table.

    Rows may be any multipoles, and are interpolated. Nothing is kept below the first.

    Parameters
    ----------
    path : path
    fields : "T", "EB" or "TEB"
        Those that are needed.
    hdu : number or name, optional
    column : number (from 0) or name, or one for each field, optional
        By default they are found by the names TT, EE and BB. Without names, one column serves for
        all fields, two are EE and BB, and three are TT, EE and BB.
    lmin : int, optional
        The l of the first row, if there is no column of l. The default is 0.
    """
    table = read_table(path, prefix="transfer", hdu=hdu)
    ell_column = table.band_column()
    if ell_column is None and lmin is None:
        lmin = table.stated_lmin()
    ell = table.multipoles(ell_column, lmin=lmin)
    columns = _columns(table, ell_column, column)
    if missing := [field for field in fields if field not in columns]:
        raise table.ambiguous(f"has no column that is clearly {missing[0] * 2}'s")
    tables = {field: on_every_multipole(ell, table.values(columns[field])) for field in fields}
    for values in tables.values():
        values[: math.floor(ell.min())] = 0
    try:
        return Transfer(tables[fields[0]], table_e=tables.get("E"), table_b=tables.get("B"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _columns(
    table: Table, ell_column: int | None, column: Column | Mapping[str, Column] | None
) -> dict[str, int]:
    if isinstance(column, Mapping):
        return {field: table.find(each) for field, each in column.items()}
    if column is not None:
        return dict.fromkeys("TEB", table.find(column))
    others = [index for index in range(len(table.columns)) if index != ell_column]
    named = {field: table.matching(f"(.*_)?{field}{field}?", others) for field in "TEB"}
    if len(others) == 1 and not (named["E"] or named["B"] or table.matching("(.*_)?TT", others)):
        return dict.fromkeys("TEB", others[0])
    if any(table.names[index] for index in others):
        return {field: found[0] for field, found in named.items() if len(found) == 1}
    return dict(zip("TEB"[-len(others) :], others, strict=True)) if 0 < len(others) <= 3 else {}
