"""One configuration with {placeholders}, and the values that make many of it."""

from __future__ import annotations

import itertools
import math
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.tables.job_lists import read_rows, rows_of
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import unit_in_name, without_unit


@dataclass(frozen=True)
class Varied:
    """Values as the command line gives them: each row of a table, with every `--vary`."""

    table: Path | None
    variations: Sequence[str]


Values: TypeAlias = (
    str | os.PathLike[str] | Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | Varied
)

_PLACEHOLDER = re.compile(r"\{([A-Za-z_]\w*)(?::([^{}]*))?\}")
_RANGE = re.compile(r"(\d+)\.\.(\d+)")


def table_of(values: Values | None) -> list[Path]:
    """The file that holds the values, if there is one."""
    table = values.table if isinstance(values, Varied) else values
    return [Path(table)] if isinstance(table, str | os.PathLike) else []


def value_rows(values: Values, names: Collection[str] = ()) -> list[dict[str, Any]]:
    """A row for each job: from a table's file, from every combination of lists, or as given.

    `names` are those of the placeholders.

    Examples
    --------
    >>> value_rows({"seed": range(2), "dim": [1]})
    [{'seed': 0, 'dim': 1}, {'seed': 1, 'dim': 1}]
    """
    if isinstance(values, str | os.PathLike):
        return read_rows(Path(values), names)
    if isinstance(values, Varied):
        return combined_rows(values.table, values.variations, names)
    if isinstance(values, Mapping):
        lists = [_as_list(each) for each in values.values()]
        check_limit("jobs", math.prod(map(len, lists)), source="values")
        values = [dict(zip(values, row, strict=True)) for row in itertools.product(*lists)]
    return [{name: _plain(value) for name, value in row.items()} for row in _as_rows(values)]


def _as_rows(table: Any) -> list[dict[str, Any]]:
    if hasattr(table, "colnames"):  # astropy's, whose rows do not know their units
        return rows_of(table)
    if hasattr(table, "to_dict"):  # pandas', which would give its columns' names
        return table.to_dict("records")
    try:
        return [dict(row) for row in table]
    except (TypeError, ValueError):
        raise InputError(
            '`values` does not name its values. Give a dictionary of lists, as in {"seed": '
            "[0, 1]}, or a dictionary for each job."
        ) from None


def combined_rows(
    table: Path | None, variations: Sequence[str], wanted: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Each row of a table's file with every combination of the variations."""
    lists = [parse_variation(text) for text in variations]
    rows = [{}] if table is None else read_rows(table, wanted)
    names = [name for name, _ in lists] + [name for row in rows[:1] for name in row]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The values of {twice[0]!r} are given twice. Give them in one place.")
    check_limit("jobs", len(rows) * math.prod(len(each) for _, each in lists), source="values")
    varied = value_rows(dict(lists))
    return [_joined(row, others) for row in rows for others in varied]


def parse_variation(text: str) -> tuple[str, list[str]]:
    """Read NAME=a,b,c. A range holds both its ends, and keeps leading zeros.

    Examples
    --------
    >>> parse_variation("seed=08..10,42")
    ('seed', ['08', '09', '10', '42'])
    """
    name, _, listed = text.partition("=")
    values = []
    for item in map(str.strip, listed.split(",")):
        if match := _RANGE.fullmatch(item):
            first, last = match.groups()
            check_limit("jobs", int(last) - int(first), source=text)
            width = len(first) if first.startswith("0") else 0
            values += [f"{n:0{width}d}" for n in range(int(first), int(last) + 1)] or [""]
        else:
            values.append(item)
    if not (name.strip().isidentifier() and all(values)):
        raise InputError(f"--vary {text} is not understood. Write NAME=a,b,c or NAME=0..99.")
    return name.strip(), values


def placeholders(template: Any) -> set[str]:
    """The names in braces, in all the text of a configuration."""
    if isinstance(template, Mapping):
        template = list(template.values())
    if isinstance(template, list | tuple):
        return set().union(*map(placeholders, template))
    if isinstance(template, str | os.PathLike):
        return {match[1] for match in _PLACEHOLDER.finditer(os.fspath(template))}
    return set()


def fill(template: Any, row: Mapping[str, Any], key: str = "") -> Any:
    """Put a row's values in. Text that is one placeholder and no more takes its value's type.

    A Quantity keeps its unit, to be converted, where the `key` that it fills has one.

    Examples
    --------
    >>> fill({"map": "sim{n:03d}.fits", "dim": "{n}", "name": "{n:s}"}, {"n": "7"})
    {'map': 'sim007.fits', 'dim': 7, 'name': '7'}
    """
    if isinstance(template, Mapping):
        return {name: fill(value, row, str(name)) for name, value in template.items()}
    if isinstance(template, list | tuple):
        return [fill(value, row, key) for value in template]
    if not isinstance(template, str | os.PathLike):
        return template
    text = os.fspath(template)
    if (whole := _PLACEHOLDER.fullmatch(text)) and whole[2] is None:
        return typed(row[whole[1]] if unit_in_name(key) else without_unit(row[whole[1]]))
    return _PLACEHOLDER.sub(lambda match: _formatted(match, without_unit(row[match[1]])), text)


def typed(value: Any) -> Any:
    """Text that TOML reads as a number, true, false or a list, as that; all else as it is."""
    if not isinstance(value, str):
        return value
    if value.lower() in ("true", "false"):  # spreadsheets save TRUE
        return value.lower() == "true"
    if re.fullmatch(r"[-+]?(\d+\.|\.\d+)", value, re.ASCII):
        return float(value)
    try:
        found = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return value
    return found if isinstance(found, int | float | list) and "_" not in value else value


def as_label(value: Any) -> Any:
    """A value for the table of jobs: a number only if that shows it as it was typed.

    Examples
    --------
    >>> as_label("1.1"), as_label("1.10"), as_label("0x10")
    (1.1, '1.10', '0x10')
    """
    found = typed(value)
    is_exact = not isinstance(found, int) or abs(found) <= 2**53  # a column may be of floats
    return found if is_exact and str(found).lower() == str(value).lower() else str(value)


def _joined(row: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    if row.get("job") not in (None, ""):  # a row's name must stay its own among its variations
        suffix = "".join(f"_{key}-{value}" for key, value in others.items())
        row = row | {"job": f"{row['job']}{suffix}"}
    return row | others


def _formatted(match: re.Match[str], value: Any) -> str:
    if match[2] in (None, "s"):
        return str(value)
    try:
        is_whole = isinstance(value, str) and value.isdecimal()
        return format(int(value) if is_whole else typed(value), match[2])
    except (ValueError, TypeError) as error:
        raise InputError(f"{match[0]} cannot hold {value!r}: {error}. Check the format.") from error


def _as_list(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
