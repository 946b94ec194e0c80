"""Lists of jobs: tables of values, and lines of file names. Text stays as it was typed."""

from __future__ import annotations

import csv
import math
import re
import shlex
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.io.opening import file_kind, open_binary
from mdmc_sphere.io.text import read_text
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import without_unit

_DELIMITERS = (",", ";", "\t", "|", None)
_MOST_LINES_ABOVE = 200
_BLANK = re.compile(r"[\s,;|\"]*|[-=+|:\s]{3,}|sep=.|```\w*")
_COMMENT = re.compile(r"\s*\"?(#+|%+|!|//|;+(?= +\w))")
_NUMBERED = re.compile(r"\s*#\d|\s*\"#[^\s\"]")  # a name such as #1, or one that is quoted
_REMARK = re.compile(r"\s+#\s[^\"]*$")
_UNIT = re.compile(r"[\[(][^\[\]()\d,]*[\])]|-*")
_TOTAL = re.compile(r"(grand |sub)?(tota(ls?|le|al)|sum(m?[ae])?|somme|gesamt|ergebnis):?", re.I)
# 1,000 could be a thousand.
_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+([eE][-+]?\d+)?")

Row = dict[str, Any]


def read_rows(path: Path, names: Collection[str] = ()) -> list[Row]:
    """The rows of a FITS, ECSV or .npy table, or of text with a line of column names.

    The `names` that are expected, in any case, tell that line from a title or a comment.
    """
    wanted = {name.lower(): name for name in ("job", *names)}

    def named(columns: list[str]) -> list[str]:
        columns = [name if name in names else wanted.get(name.lower(), name) for name in columns]
        if twice := [name for name in columns if name and columns.count(name) > 1]:
            raise InputError(f"{path} names the column {twice[0]!r} twice. Rename one.")
        return columns

    kind = file_kind(path)
    text = "" if kind in ("FITS", "npy") else read_text(path)
    if kind in ("FITS", "npy") or text.lstrip().startswith("# %ECSV"):
        columns, rows = _typed_table(path, kind, text)
    else:
        columns, rows = _text_table(path, text, wanted)
    columns = named(columns)
    if len(rows) > 1 and _are_totals(rows[-1], rows[:-1]):
        del rows[-1]
        warn(
            "job_commented_out",
            f"{path}: the last row holds totals, and is skipped. If it is a job, move it up.",
        )
    return [{k: cell for k, cell in zip(columns, row, strict=True) if k} for row in rows]


def rows_of(table: Any) -> list[Row]:
    """The rows of an astropy table. Those numbers that have a unit are Quantities."""
    from astropy.table import Table

    table = Table(table)
    table.convert_bytestring_to_unicode()
    rows = zip(*map(_values, table.columns.values()), strict=True)
    return [dict(zip(table.colnames, row, strict=True)) for row in rows]


def has_columns(path: Path, names: Collection[str]) -> bool:
    """Whether a file is a table, with a column for each of `names`."""
    if file_kind(path) in ("FITS", "npy"):
        return True
    wanted = {name.lower() for name in names}
    lines = [each for each in _lines(path, read_text(path)) if not _COMMENT.match(each[1])]
    headers = (cells for merit, _, _, cells in _headers(lines, wanted) if merit[0])
    return any(wanted <= {cell.lower() for cell in cells} for cells in headers)


def read_word_lines(path: Path, *, n_words: int) -> Iterator[tuple[int, str | None, list[str]]]:
    """The number of each line that is no comment, the name before its colon, and its words.

    Spaces part the words, unless another separator gives `n_words`. Quotes keep one whole.
    """
    for number, line in _lines(path, read_text(path)):
        label = re.match(r"\s*(\"[^\"]*:\"|'[^']*:'|(\"[^\"]*\"|'[^']*'|\S+?):)[\s,;|]+", line)
        if _COMMENT.match(line) and not (label and _NUMBERED.match(line)):
            continue
        name = label and label[1].strip("\"'").removesuffix(":").strip("\"'")
        rest = _REMARK.sub("", line[label.end() :] if label else line)
        splits = [[*filter(None, _try_cells(rest, mark) or ())] for mark in _DELIMITERS]
        fitting = [cells for cells in splits if len(cells) == n_words]
        yield number, name, fitting[0] if fitting else _cells_of(path, number, rest, None)


def _are_totals(last: list, rows: list[list]) -> bool:
    """Whether a row is called a total, and has nothing else but its columns' sums or counts."""

    def is_total(cell: Any, column: tuple) -> bool:
        try:
            numbers = (float(without_unit(each) or 0) for each in column)
            number = float(without_unit(cell))
            return number == len(column) or math.isclose(number, sum(numbers), rel_tol=5e-3)
        except (TypeError, ValueError):
            return False

    pairs = zip(last, zip(*rows, strict=True), strict=True)
    cells = [(cell, column) for cell, column in pairs if str(cell) not in ("None", "")]
    is_named = len(last) > 1 and cells and _TOTAL.fullmatch(str(cells[0][0]))
    return bool(is_named) and all(is_total(*each) for each in cells[1:])


def _lines(path: Path, text: str) -> list[tuple[int, str]]:
    """Those that hold something. A quoted cell may go on over several."""
    lines: list[tuple[int, str]] = []
    is_open = False
    for number, line in enumerate(text.replace("\u200b", "").split("\n"), 1):
        if is_open:
            lines[-1] = lines[-1][0], f"{lines[-1][1]} {line}"
            is_open = line.count('"') % 2 == 0
        elif not _BLANK.fullmatch(line):
            lines.append((number, line))
            opens = re.search(r'(^|[,;\t|])"([^"]|"")*$', line) and line.count('"') % 2
            is_open = bool(opens) and not _COMMENT.match(line)
    if is_open:
        raise InputError(f"{path}, line {lines[-1][0]}: a quote is never closed. Check its quotes.")
    check_limit("table_rows", len(lines), source=path)
    return lines


def _text_table(path: Path, text: str, wanted: Collection[str]) -> tuple[list[str], list[list]]:
    lines = _lines(path, text)
    _, place, delimiter, columns = max(
        _headers(lines, wanted), key=lambda each: each[0], default=((), 0, None, [])
    )
    is_named = [column.lower() == "job" for column in columns]
    rows: list[list] = []
    skipped = []
    for number, line in lines[place + 1 :]:
        if mark := _COMMENT.match(line):
            is_row = len(_row(line, delimiter, columns) or ()) == len(columns)
            if not is_row or line[mark.end() :][:1].isspace():
                continue
            if mark[1].startswith("#") and not (is_named[0] and _NUMBERED.match(line)):
                skipped.append(number)
                continue
        cells = _row(line, delimiter, columns) or _cells_of(path, number, line, delimiter)
        if cells == columns or (not rows and all(map(_UNIT.fullmatch, cells))):
            continue
        if len(cells) > len(columns) or (len(cells) < len(columns) and not delimiter):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values for the {len(columns)} columns "
                f"{', '.join(columns)}. Put quotes around a value that holds the separator."
            )
        row = [c if is_named[k] else _with_point(c) for k, c in enumerate(cells)]
        rows.append(row + [None] * (len(columns) - len(row)))
    if not rows:
        raise InputError(f"{path} needs a line of column names, and then a line for each job.")
    if skipped:
        warn(
            "job_commented_out",
            f"{path}: line {skipped[0]}{' and others' * (len(skipped) > 1)} begins with #, and is "
            "skipped. If it is a job, put its first cell in quotes.",
        )
    return columns, rows


def _headers(
    lines: list[tuple[int, str]], wanted: Collection[str]
) -> Iterator[tuple[tuple, int, str | None, list[str]]]:
    """Each way to take a line for the header: its merit, place, delimiter and cells."""
    for place, (_, line) in enumerate(lines[:_MOST_LINES_ABOVE]):
        mark = _COMMENT.match(line)
        line = _REMARK.sub("", line[mark.end() :] if mark else line)
        below = (each for _, each in islice(lines, place + 1, None))
        following = next(filterfalse(_COMMENT.match, below), "")
        for delimiter in _DELIMITERS:
            if (delimiter or "") in line and (cells := _try_cells(line, delimiter)):
                while cells and not cells[-1]:
                    cells.pop()
                if delimiter == "\t":  # more tabs only align
                    cells[1:] = filter(None, cells[1:])
                cells = [re.sub(r"\s*\[.*\]$", "", cell) or cell for cell in cells]
                n_known = len({cell.lower() for cell in cells} & set(wanted))
                fits = len(_row(following, delimiter, cells) or ()) == len(cells)
                yield (n_known > 0 and fits, not mark, n_known, fits), place, delimiter, cells


def _row(line: str, delimiter: str | None, columns: list[str]) -> list[str] | None:
    """A line's cells, less the empty ones that only pad or align it."""
    line = _REMARK.sub("", line)
    cells = _try_cells(line, delimiter)
    if len(columns) == 1 and not delimiter and len(cells or ()) != 1:
        return [line.strip()]
    while cells and len(cells) > len(columns) and not cells[-1]:
        cells.pop()
    if cells and delimiter == "\t" and len(cells) > len(columns):
        return [cell for cell in cells if cell]
    return cells


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is not None:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [re.sub(r"^'(.*)'$", r"\1", cell.strip()) for cell in cells]
    words = shlex.shlex(line.replace("\u00a0", " "), posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    return list(words)


def _try_cells(line: str, delimiter: str | None) -> list[str] | None:
    with suppress(ValueError, csv.Error):
        return _cells(line, delimiter)
    return None


def _cells_of(path: Path, number: int, line: str, delimiter: str | None) -> list[str]:
    try:
        return _cells(line, delimiter)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {number}: {error}. Check its quotes.") from error


def _with_point(cell: str) -> str:
    """A number with the signs that TOML knows; other text as it is."""
    cell = re.sub(r"^\u2212(?=[\d.,]+$)", "-", cell)
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell


def _typed_table(path: Path, kind: str, text: str) -> tuple[list[str], list[list]]:
    from astropy.table import Table

    try:
        with open_binary(path) as file, warnings.catch_warnings(action="ignore"):
            if kind == "npy":
                table = Table(np.load(file, allow_pickle=False))
            elif kind == "FITS":
                table = Table.read(file, format="fits")
            else:
                table = Table.read(text.strip().split("\n"), format="ascii.ecsv")
    except (OSError, ValueError, TypeError, KeyError, EOFError) as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check it.") from error
    check_limit("table_rows", len(table), source=path)
    return table.colnames, [list(row.values()) for row in rows_of(table)]


def _values(column: Any) -> list:
    from astropy.units import Quantity

    unit, kind = column.unit, column.dtype.kind
    if kind == "f" and column.dtype.itemsize < 8:
        column = column.astype(str).astype(float)  # 1.1, not 1.100000023841858
    values = [each.rstrip() if isinstance(each, str) else each for each in column.tolist()]
    if unit is None or kind not in "fiu":
        return values
    return [None if each is None else Quantity(each, unit, dtype=None) for each in values]
