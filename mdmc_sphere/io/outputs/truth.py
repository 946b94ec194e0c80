"""The truth of a simulation on disk, and the text files that describe its instrument."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Modes
from mdmc_sphere.geometry.pixels import GEOMETRIES
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.simulation.truth import Truth

FORMAT_VERSION = 2
_INDEX = "truth.fits"


def write_truth(folder: str | os.PathLike[str], truth: Truth) -> None:
    """Store the truth: `truth.fits`, and an array under `modes/` for each component's fields."""
    folder = Path(folder)
    for name, by_field in truth.modes.items():
        for field, modes in by_field.items():
            with atomic_path(_modes_path(folder, name, field)) as temporary:
                np.save(temporary, modes.values, allow_pickle=False)
    index = {field.name: getattr(truth, field.name) for field in dataclasses.fields(truth)}
    index["modes"] = {name: tuple(by_field) for name, by_field in truth.modes.items()}
    write_tree(folder / _INDEX, index, format_version=FORMAT_VERSION)


def read_truth(folder: str | os.PathLike[str]) -> Truth:
    """Read the `truth` folder of a simulation. Its modes stay on disk until they are used."""
    folder = Path(folder)
    if not (folder / _INDEX).is_file():
        raise InputError(
            f"{folder} holds no {_INDEX}. Give the `truth` folder that `mdmc simulate` wrote."
        )
    index = read_tree(folder / _INDEX, classes=GEOMETRIES, format_version=FORMAT_VERSION)
    try:
        outline = Truth(**index)
    except TypeError:
        raise InputError(f"{folder / _INDEX} is not the truth of a simulation.") from None
    modes = {
        name: {
            field: _read_modes(
                _modes_path(folder, name, field), outline.geometry, outline.lmax, field
            )
            for field in fields
        }
        for name, fields in outline.modes.items()
    }
    return dataclasses.replace(outline, modes=modes)


def write_columns(path: Path, columns: Mapping[str, Floats]) -> None:
    """Write a text table under one line of column names, with every digit kept."""
    with atomic_path(path) as temporary:
        np.savetxt(
            temporary, np.column_stack(list(columns.values())), "%.17g", header=" ".join(columns)
        )


def _modes_path(folder: Path, name: str, field: str) -> Path:
    return folder / "modes" / f"{safe_name(name)}_{safe_name(field)}.npy"


def _read_modes(path: Path, geometry: Geometry, lmax: int, field: str) -> Modes:
    try:
        return Modes(np.load(path, mmap_mode="r", allow_pickle=False), geometry, lmax, False, field)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Simulate again.") from error
