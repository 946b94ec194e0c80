"""Lists of jobs: tables of values, and lines of file names."""

import csv
import shlex
from pathlib import Path
from typing import Any

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.text import read_text


def read_rows(path: Path) -> list[dict[str, Any]]:
    """The rows of an ECSV or FITS table, or of text whose first line names the columns."""
    if path.suffix.lower() in (".ecsv", ".fits"):
        return _read_typed_rows(path)
    lines = _lines(path)
    if len(lines) < 2:
        raise InputError(f"{path} needs a line of column names, and then a line for each job.")
    delimiter = next((each for each in ",;\t" if each in lines[0][1]), None)
    names, *rows = [_cells(path, number, line, delimiter) for number, line in lines]
    if len(set(names)) < len(names):
        raise InputError(f"{path} names a column twice: {', '.join(names)}. Rename one.")
    for (number, _), cells in zip(lines[1:], rows, strict=True):
        if len(cells) != len(names):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values for the {len(names)} columns "
                f"{', '.join(names)}. Put quotes around a value that holds the separator."
            )
    return [dict(zip(names, cells, strict=True)) for cells in rows]


def read_word_lines(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the words of each line that is no comment. Quotes keep a word whole."""
    return [(number, _cells(path, number, line, None)) for number, line in _lines(path)]


def _lines(path: Path) -> list[tuple[int, str]]:
    numbered = enumerate(read_text(path).splitlines(), 1)
    return [(n, line) for n, line in numbered if line.strip(" \t,;")[:1] not in ("", "#")]


def _cells(path: Path, number: int, line: str, delimiter: str | None) -> list[str]:
    try:
        if delimiter is not None:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        words = shlex.shlex(line, posix=True)
        words.whitespace_split, words.escape, words.commenters = True, "", ""
        return list(words)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {number}: {error}. Check its quotes.") from error


def _read_typed_rows(path: Path) -> list[dict[str, Any]]:
    from astropy.io.registry import IORegistryError
    from astropy.table import Table

    try:
        table = Table.read(path)
    except (OSError, ValueError, IORegistryError) as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check it.") from error
    table.convert_bytestring_to_unicode()
    columns = [column.tolist() for column in table.columns.values()]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
