"""Tables of results, written as ECSV or FITS."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.names import cell_text, header_text, safe_name

if TYPE_CHECKING:
    from astropy.table import Table

TABLE_VERSION = 1
FORMATS = ("ecsv", "fits")
_LONGEST_COLUMN_NAME = 68  # what one FITS card holds
_NUMBER = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")


def make_table(
    rows: Sequence[Mapping[str, Any]], *, leading: Sequence[str] = (), meta: Mapping[str, Any] = {}
) -> Table:
    """A table with every key of any row. A cell with no value is nan, or empty if it is text."""
    from astropy.table import Table

    names = dict.fromkeys([*leading, *(name for row in rows for name in row)])
    columns = {name: _column([row.get(name) for row in rows]) for name in names}
    return Table(columns, meta={"format_version": TABLE_VERSION, **meta})


def check_format(format: str) -> None:
    """Refuse a format that `write_table` lacks, before the work that fills the table."""
    if format not in FORMATS:
        raise InputError(f'A table\'s format is "ecsv" or "fits", not {format!r}.')


def write_table(path: Path, table: Table) -> None:
    """Write ECSV or FITS, as the suffix says, with no text that a spreadsheet would run."""
    from astropy.table import Table

    format = path.suffix.lower().removeprefix(".")
    check_format(format)

    def safe(text: str) -> str:
        if _NUMBER.fullmatch(text):  # a label such as -1.10 is no formula
            return text
        return header_text(cell_text(text)) if format == "fits" else cell_text(text)

    stored, notes = Table(), []
    for name, column in table.columns.items():
        is_text = column.dtype.kind == "U"
        label = safe(name)
        if format == "fits" and len(label) > _LONGEST_COLUMN_NAME:
            whole, label = label, f"{label[:34]}-{safe_name(name + ' ')[-8:]}-{label[-24:]}"
            notes.append(f"{label} is the column {whole}")
        stored[label] = np.array([*map(safe, column)], str) if is_text else column
    if format == "ecsv":
        stored.meta = dict(table.meta)
    else:
        meta = dict(table.meta)
        stored.meta["MDMCFMT"] = meta.pop("format_version")
        stored.meta["comments"] = [header_text(f"{key}: {value}") for key, value in meta.items()]
        stored.meta["comments"] += notes
    with atomic_path(path) as temporary:
        if format == "fits":
            # Components name some columns, and FITS only recommends plain names.
            with warnings.catch_warnings(action="ignore"):
                stored.write(temporary, format="fits")
        else:
            text = io.StringIO()
            stored.write(text, format="ascii.ecsv")
            temporary.write_text(_with_no_false_comment(text.getvalue()), encoding="utf-8")


def _with_no_false_comment(ecsv: str) -> str:
    """Quote a first cell that begins with #, which astropy leaves bare and then reads past."""
    header, schema, body = ecsv.partition("\n# schema: astropy-2.0\n")
    return header + schema + re.sub(r"(?m)^#[^ \n]*", r'"\g<0>"', body)


def _column(values: list[Any]) -> np.ndarray:
    given = [value for value in values if value is not None]
    if not all(isinstance(value, int | float) for value in given) or not given:
        return np.array(["" if value is None else str(value) for value in values], str)
    return np.array([np.nan if value is None else value for value in values])
