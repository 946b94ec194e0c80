"""Many sets of maps, found by a pattern or read from a list."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.tables.job_lists import read_word_lines
from mdmc_sphere.survey.other_maps import MapSet, one_for_each

MapSets: TypeAlias = (
    str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, MapSet]
)

SET = "{set}"


def find_sets(sets: MapSets, channels: Sequence[Channel]) -> list[tuple[str, list[Path]]]:
    """Each set's name, and the absolute path of each channel's file, which need not exist."""
    if isinstance(sets, Mapping):
        return [(str(name), _paths(maps, channels, Path())) for name, maps in sets.items()]
    if isinstance(sets, str | os.PathLike) and SET not in os.fspath(sets):
        return list(_listed(Path(sets), channels))
    patterns = [str(path) for path in _paths(sets, channels, Path())]
    names = {name for pattern in patterns if SET in pattern for name in _matches(pattern)}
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
    for place, (number, words) in enumerate(read_word_lines(path)):
        name = words.pop(0).removesuffix(":") if words[0].endswith(":") else str(place)
        try:
            yield name, _paths(words, channels, path.parent)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from error


def _paths(maps: MapSet, channels: Sequence[Channel], folder: Path) -> list[Path]:
    paths = []
    for each in one_for_each(maps, channels):
        if isinstance(each, Map):
            raise InputError("The maps of a job are files. For maps in memory, call `apply`.")
        paths.append((folder / Path(each).expanduser()).absolute())
    return paths


def _matches(pattern: str) -> Iterator[str]:
    parts = pattern.split(SET)
    first, *others = map(re.escape, parts)
    expression = re.compile(f"{first}(?P<set>.+){'(?P=set)'.join(others)}")
    for path in glob.iglob("*".join(map(glob.escape, parts))):
        if match := expression.fullmatch(path):
            yield match["set"]


def _in_natural_order(name: str) -> list[str]:
    return [part.rjust(20, "0") if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
