"""Columns of numbers in a text file, whatever separates them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.limits import check_limit

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|(?<=\d{4})([-+]\d{3}))?", re.ASCII
)
_GAP = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|\*+|#(n/a|\w+(/0)?[!?])", re.IGNORECASE)
_COMMENT = re.compile(r"\"?(#(?!N/A|[A-Z]+(/0)?[!?])|%|!|//|;+ +[^\s\d;+.,-])+?")
_STARTS_AS_NUMBER = re.compile(r"[\s\"',;|]*[-+]?[.,]?\d")
_BLANK = re.compile(r"[\s,;|\"]*|[-=+|\s]{3,}")
_UNIT = re.compile(r"[\[(][^\[\]()]*[\])]|-*|[kMGT]?Hz|[u\u00b5\u03bcm]m|1/cm|.{0,2}K\S*[2\u00b2]")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})


@dataclass(frozen=True)
class TextColumns:
    """A parsed text table. A cell that is no number is NaN, and `faults` tells of it by column."""

    names: list[str]
    columns: list[Floats]
    faults: dict[int, str]
    notes: str


def parse_columns(text: str, *, source: object) -> TextColumns:
    """Parse a table, with its title, comments and header line kept apart.

    Examples
    --------
    >>> table = parse_columns("My beam\\nl;b\\n0;1,0\\n1;9,5D-1\\n", source="example")
    >>> table.names, table.columns[1]
    (['l', 'b'], array([1.  , 0.95]))
    """
    check_limit("table_rows", text.count("\n"), source=source)
    comments, lines = _split_comments(text.translate(_TYPOGRAPHY))
    longest = max(lines.values(), key=len, default="")
    check_limit(
        "table_columns", len(re.findall(r"\d[\s,;|\"]", longest[:1_000_000])), source=source
    )
    delimiter = _delimiter([line for line in lines.values() if _STARTS_AS_NUMBER.match(line)])
    cells = {number: _split(line, delimiter) for number, line in lines.items()}
    rows = _data_rows(cells, lines, source)
    prose = comments | {number: line for number, line in lines.items() if number not in rows}
    first, width = min(rows), max(map(len, rows.values()))
    above = [prose[number] for number in sorted(prose) if number < first]
    header = next((lines[number] for number in reversed(lines) if number < first), "")
    names = _names(above, header, delimiter, width)
    _check_rows(rows, lines, delimiter, source, has_names=any(names))

    columns: list[Floats] = []
    faults = {}
    kept_names = []
    for i, name in enumerate(names):
        column = [row[i] if i < len(row) else "" for row in rows.values()]
        is_row_label = i == 0 and width > 2 and not name and all(names[1:])  # as pandas writes
        if is_row_label or not (name or any(column)):
            continue
        values = np.array([_number(cell) for cell in column])
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            faults[len(columns)] = f"line {list(rows)[bad[0]]} has {column[bad[0]]!r}"
        columns.append(values)
        kept_names.append(name)
    return TextColumns(kept_names, columns, faults, "\n".join(prose.values()))


def _split_comments(text: str) -> tuple[dict[int, str], dict[int, str]]:
    comments, lines = {}, {}
    for number, line in enumerate(text.split("\n"), 1):
        if _BLANK.fullmatch(line):
            continue
        if _COMMENT.match(line.lstrip()):
            comments[number] = line.strip().lstrip('"#%!/;').strip(" ")
        else:
            lines[number] = re.split(r"\s*#(?![A-Z/0]+[!?]|N/A)|\s[!%]\s|\s//", line)[0]
    return comments, lines


def _delimiter(lines: list[str]) -> str | None:
    """What separates the cells of these lines of numbers; None for any white space."""
    sample = lines[:: max(len(lines) // 500, 1)]

    def separates(mark: str) -> bool:
        rows = [_split(line, mark) for line in sample]
        clean = [len(row) > 1 and not any(len(cell.split()) > 1 for cell in row) for row in rows]
        return sum(clean) > len(clean) / 2

    for mark in ";|":
        if sum(mark in line for line in sample) > len(sample) / 2:
            return mark
    if separates("\t") and not any(",\t" in line for line in sample):
        # Two tabs in a row only align, unless some rows have fewer cells than others.
        return "\t" if len({len(line.split()) for line in lines}) > 1 else None
    if separates(","):
        return None if _is_one_decimal_column(sample) else ","
    return "," if sum(line.rstrip().endswith(",") for line in sample) > len(sample) / 2 else None


def _is_one_decimal_column(lines: list[str]) -> bool:
    """Whether lines such as "0,998" are one number each. Two columns would rise in the first."""
    matches = [re.fullmatch(r"\s*([-+]?\d+)(,\d+)?([eEdD][-+]?\d+)?\s*", line) for line in lines]
    firsts = [int(match[1]) for match in matches if match]
    return len(firsts) > 0.9 * len(lines) and not (np.diff(firsts) > 0).all()


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return np.nan
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def _is_data(cells: list[str]) -> bool:
    numeric = [bool(_NUMBER.fullmatch(cell) or _GAP.fullmatch(cell)) for cell in cells if cell]
    return bool(numeric) and numeric[0] and sum(numeric) > len(numeric) / 2


def _data_rows(
    cells: dict[int, list[str]], lines: dict[int, str], source: object
) -> dict[int, list[str]]:
    """The rows of numbers, by line. Words may stand above and below them, but not among them."""
    rows = {number: row for number, row in cells.items() if _is_data(row)}
    numbers = list(rows)
    if len(rows) > 2 and rows[numbers[0]] == [str(len(rows) - 1)] and len(rows[numbers[1]]) > 1:
        del rows[numbers.pop(0)]  # a count of the rows that follow
    if len(rows) < 2:
        raise InputError(
            f"{source} holds no table: fewer than two of its lines are rows of numbers. "
            "Write one row to a line, with spaces, tabs, commas or semicolons between the cells."
        )
    width = len(rows[numbers[0]])
    for number, row in cells.items():
        if number in rows or _is_data(row):
            continue
        if numbers[0] < number < numbers[-1] or (len(row) == width and _is_damaged_row(row)):
            mend = "Give plain numbers, with no words, units or thousands separators."
            raise _bad_line(source, number, lines, "is not a row of numbers", mend)
    return rows


def _is_damaged_row(cells: list[str]) -> bool:
    """Whether a line beside the numbers was meant as one of them, and is no title or header."""
    starts_as_number = re.fullmatch(r"[-+]?[\d.,]+(?![\d:]).{0,12}", cells[0])
    decimals = [cell for cell in cells if _NUMBER.fullmatch(cell) and not cell.isdigit()]
    return bool(starts_as_number) or len(decimals) >= len(cells) / 2


def _check_rows(
    rows: dict[int, list[str]],
    lines: dict[int, str],
    delimiter: str | None,
    source: object,
    *,
    has_names: bool,
) -> None:
    first = min(rows)
    # Without a header, a row with more commas may be a number that a comma has split.
    if delimiter is None or (delimiter == "," and not has_names):
        for number, row in rows.items():
            if len(row) != len(rows[first]):
                cause = f"has {len(row)} cells where line {first} has {len(rows[first])}"
                raise _bad_line(source, number, lines, cause, "Give every row the same cells.")

    def first_with(mark: str) -> int | None:
        return next((n for n, row in rows.items() if any(mark in cell for cell in row)), None)

    comma, point = first_with(","), first_with(".")
    if comma and point:
        cause = f"has a comma in a number, but line {point} has a point"
        mend = "Use one decimal mark, and no thousands separator."
        raise _bad_line(source, comma, lines, cause, mend)
    if delimiter == "," and not (point or comma or has_names) and len(rows[first]) > 2:
        cause = "may have commas both between its cells and as decimal marks"
        mend = "Separate the cells by semicolons, or add a line of column names."
        raise _bad_line(source, first, lines, cause, mend)


def _bad_line(
    source: object, number: int, lines: dict[int, str], cause: str, mend: str
) -> InputError:
    return InputError(f"{source}: line {number} ({lines[number].strip()[:60]!r}) {cause}. {mend}")


def _names(above: list[str], header: str, delimiter: str | None, width: int) -> list[str]:
    """Column names, from the last lines above the numbers; a line of units may follow them.

    `header` is the last of those lines that is no comment.
    """
    units: list[str] = []
    for line in reversed(above[-3:]):
        line = re.sub(r"^\s*(columns?|fields?)\s*[:=]", "", line, flags=re.IGNORECASE)
        delimited = _split(line, delimiter or "\t")
        padded = delimited + [""] * (width - len(delimited)) * bool(delimiter)
        splits = [delimited, _split(line, ","), re.split(r"\s{2,}", line.strip())]
        # A unit in brackets belongs to the word before it, unless the line is all units.
        splits += [re.split(r"\s+(?![\[(])", line.strip()), line.split()]
        fitting = [cells for cells in (*splits, padded) if len(cells) == width]
        if not units and (found := next(filter(_are_units, fitting), None)):
            units = [unit.strip("[]()") for unit in found]
            continue
        names = next((cells for cells in splits if len(cells) == width), None)
        if delimiter and len(delimited) > width and line == header == above[-1]:
            names = delimited  # its last columns are empty
        if names is not None:
            names = [re.sub(r"^\d+:", "", name) for name in names]
            pairs = zip_longest(names, units, fillvalue="")
            return [f"{n} [{u}]" if u and not n.endswith("]") else n for n, u in pairs]
    return [f"[{unit}]" if unit else "" for unit in units] + [""] * (width - len(units))


def _are_units(cells: list[str]) -> bool:
    return "-" in cells or all(_UNIT.fullmatch(cell) for cell in cells)
