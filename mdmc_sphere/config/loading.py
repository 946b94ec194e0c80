"""From a TOML file, or a dictionary of the same keys, to a checked configuration."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from pydantic import ValidationError

from mdmc_sphere.config.checking import NO_BEAM, conflicts, describe, source_conflicts
from mdmc_sphere.config.schema import Config, Table
from mdmc_sphere.errors import InputError, raise_together
from mdmc_sphere.io.text import read_text
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import plain

T = TypeVar("T", bound=Table)
ConfigSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_QUOTED = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_DOTTED_KEY = re.compile(rf"(?:^|[\[{{,])((?:[ \t]*+(?:[\w-]++|{_QUOTED})[ \t]*+\.){{99}})", re.M)


@dataclass(frozen=True)
class LoadedConfig:
    """A configuration with the text that it came from, and its file if it has one.

    `problems` are left for the check of the files, so that all are reported in one round. The
    paths in `text` start from `folder`.
    """

    config: Config
    text: str
    path: Path | None
    problems: tuple[str, ...] = ()
    folder: Path = Path()

    @property
    def name(self) -> str:
        """What messages call it."""
        return _name(self.path)

    @property
    def input_files(self) -> list[Path]:
        """Every file that no output may replace."""
        return self.config.input_files + ([self.path] if self.path else [])


def load_config(source: ConfigSource, *, folder: Path | None = None) -> LoadedConfig:
    """Check a configuration, and report all of its mistakes in one InputError.

    Paths start from the file's folder; for a dictionary, from `folder` or the current one.
    """
    if isinstance(source, Mapping):
        path, raw = None, _as_toml_values("", source)
    else:
        path = Path(source)
        text = read_text(path, limit="config_bytes")
        raw, folder = parse_toml(text, path), path.parent
    later: list[str] = []
    config = validate(Config, raw, folder=folder or Path(), source=_name(path), later=later)
    if path is None:
        import tomlkit

        text = tomlkit.dumps(raw)
    return LoadedConfig(config, text, path, tuple(later), (folder or Path()).absolute())


def validate(
    schema: type[T],
    raw: Mapping[str, Any],
    *,
    folder: Path,
    source: str,
    later: list[str] | None = None,
) -> T:
    """Build `schema` from TOML's tables, or raise an InputError that lists all their mistakes.

    If beams are all that is lacking, and `later` is given, those problems are added to it instead.
    """
    _check_size(raw, source)
    problems = list(conflicts(raw, needs_maps=schema is Config))
    if schema is Config:
        problems += source_conflicts(raw)
    try:
        checked = schema.model_validate(raw, context={"folder": folder})
    except ValidationError as error:
        problems = [describe(found, raw, schema) for found in error.errors()] + problems
    if later is not None and all(problem.endswith(NO_BEAM) for problem in problems):
        later += problems
    else:
        raise_together(problems, source=source)
    return checked


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """The tables in `text`, which was read from `path`."""
    check_limit("config_bytes", len(text), source=path)
    for key in _DOTTED_KEY.findall(text):  # tomllib's time and memory go as the square of these
        check_limit("config_depth", re.sub(_QUOTED, "", key).count("."), source=path)
    try:
        raw = tomllib.loads(text)
    except RecursionError:
        check_limit("config_depth", max(text.count("["), text.count("{")), source=path)
        raise
    except ValueError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Put text in "straight quotes", write decimals '
            "with a point, and use / in paths."
        ) from error
    _check_size(raw, path)
    return raw


def _check_size(raw: Mapping[str, Any], source: object) -> None:
    level: list[Any] = [raw]
    count = depth = 0
    while level:
        below = [item for each in level if isinstance(each, list | Mapping) for item in each]
        below += [item for each in level if isinstance(each, Mapping) for item in each.values()]
        level, count, depth = below, count + len(below), depth + bool(below)
        check_limit("config_depth", depth, source=source)
        check_limit("config_values", count, source=source)
        longest = max((len(each) for each in level if isinstance(each, str)), default=0)
        check_limit("name", longest, source=source)


def _name(path: Path | None) -> str:
    return str(path) if path else "The configuration"


def _as_toml_values(key: object, value: Any, depth: int = 0) -> Any:
    check_limit("config_depth", depth, source=_name(None))
    if isinstance(value, Mapping):
        given = {name: item for name, item in value.items() if item is not None}
        return {name: _as_toml_values(name, item, depth + 1) for name, item in given.items()}
    if isinstance(value, list | tuple | range):
        check_limit("config_values", len(value), source=_name(None))
        return [_as_toml_values(key, item, depth + 1) for item in value]
    value = plain(str(key), value)
    if isinstance(value, np.ndarray | np.generic):
        check_limit("config_values", value.size, source=_name(None))
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
