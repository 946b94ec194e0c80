"""From a TOML file, or a dictionary of the same keys, to a checked configuration."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from pydantic import ValidationError

from mdmc_sphere.config.checking import conflicts, describe
from mdmc_sphere.config.schema import Config, Table
from mdmc_sphere.errors import InputError, raise_together
from mdmc_sphere.io.text import read_text

T = TypeVar("T", bound=Table)
ConfigSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedConfig:
    """A configuration with the text that it came from, and its file if it has one."""

    config: Config
    text: str
    path: Path | None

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
        path, raw = None, _as_toml_values(source)
    else:
        path = Path(source)
        text = read_text(path)
        raw, folder = parse_toml(text, path), path.parent
    config = validate(Config, raw, folder=folder or Path(), source=_name(path))
    if path is None:
        import tomlkit

        text = tomlkit.dumps(raw)
    return LoadedConfig(config, text, path)


def validate(schema: type[T], raw: Mapping[str, Any], *, folder: Path, source: str) -> T:
    """Build `schema` from TOML's tables, or raise an InputError that lists all their mistakes."""
    problems = list(conflicts(raw))
    try:
        checked = schema.model_validate(raw, context={"folder": folder})
    except ValidationError as error:
        problems = [describe(found, raw, schema) for found in error.errors()] + problems
    raise_together(problems, source=source)
    return checked


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """The tables in `text`, which was read from `path`."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Put text in "straight quotes", write decimals '
            "with a point, and use / in paths."
        ) from error


def _name(path: Path | None) -> str:
    return str(path) if path else "The configuration"


def _as_toml_values(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_toml_values(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml_values(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
