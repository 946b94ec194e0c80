"""Many sets of maps, found by a pattern or read from a list."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.tables.job_lists import has_columns, read_rows, read_word_lines
from mdmc_sphere.survey.other_maps import MapSet, matches, one_for_each

MapSets: TypeAlias = (
    str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, MapSet]
)

SET = "{set}"


def listing_file(sets: MapSets) -> list[Path]:
    """The file that lists the sets, if there is one."""
    return [Path(sets)] if isinstance(sets, str | os.PathLike) and SET not in str(sets) else []


def find_sets(sets: MapSets, channels: Sequence[Channel]) -> list[tuple[str, list[Path]]]:
    """Each set's name, and the absolute path of each channel's file, which need not exist."""
    if isinstance(sets, Mapping):
        return [(str(key), _paths(maps, channels, Path())) for key, maps in sets.items()]
    if listing := listing_file(sets):
        return list(_listed(listing[0], channels))
    patterns = [str(path) for path in _paths(sets, channels, Path())]
    names = {name for pattern in patterns if SET in pattern for name in matches(pattern, SET)}
    if not names:
        raise InputError(
            f"No file matches {patterns[0]}. Check the path; {SET} stands for part of a name, "
            f"and {{channel}} for each of {', '.join(channel.name for channel in channels)}."
        )
    return [
        (name, [Path(pattern.replace(SET, name)) for pattern in patterns])
        for name in sorted(names, key=_in_natural_order)
    ]


def _listed(path: Path, channels: Sequence[Channel]) -> Iterator[tuple[str, list[Path]]]:
    for place, (where, name, maps) in enumerate(_entries(path, [c.name for c in channels])):
        try:
            paths = _paths(maps, channels, path.parent)
        except InputError as error:
            raise InputError(f"{path}, {where}: {error}") from error
        yield name or str(place), paths


def _entries(path: Path, names: list[str]) -> Iterator[tuple[str, str | None, list[str]]]:
    """Where in the file each set is, its name and its maps: of a table, or of plain lines."""
    if not has_columns(path, names):
        for number, name, words in read_word_lines(path, n_words=len(names)):
            yield f"line {number}", name, words
        return
    for number, row in enumerate(read_rows(path, [*names, "set"]), 1):
        label = row.get("job", row.get("set"))
        maps = [str(row[name]) for name in names if row.get(name)]
        yield f"row {number}", None if label is None else str(label), maps


def _paths(maps: MapSet, channels: Sequence[Channel], folder: Path) -> list[Path]:
    paths = []
    for each in one_for_each(maps, channels):
        if not isinstance(each, str | os.PathLike):
            raise InputError("The maps of a job are files. For maps in memory, call `apply`.")
        paths.append((folder / Path(each).expanduser()).absolute())
    return paths


def _in_natural_order(name: str) -> list[str]:
    return [part.rjust(20, "0") if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
