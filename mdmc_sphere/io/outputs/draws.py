"""The draws of a Monte Carlo study, kept a few to a file so that a study can be resumed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.io.tables.writing import check_tables_are_ours
from mdmc_sphere.io.text import write_text
from mdmc_sphere.simulation.studies.study import Draw

DRAWS_VERSION = 1
TABLE_STEM = "montecarlo"
_FOLDER = "draws"
_STUDY_FILE = "study.json"


def open_study(folder: Path, identity: str, *, overwrite: bool) -> dict[int, Draw]:
    """The draws that `folder` holds of the study `identity`, by index. Hold its lock first.

    A damaged file is removed, so that its draws are made again.
    """
    check_tables_are_ours(folder, TABLE_STEM, sign=folder / _STUDY_FILE)
    files = sorted((folder / _FOLDER).glob("draws-*.fits"))
    if files and not overwrite and _stored_identity(folder) != identity:
        raise InputError(
            f"{folder} holds a study of another sky, model, seed or release. "
            "Choose another --out, or pass --overwrite."
        )
    draws = {}
    for path in files:
        found = [] if overwrite else _read(path, identity)
        draws.update({draw.index: draw for draw in found})
        if not found:
            path.unlink()
    content = {"format_version": DRAWS_VERSION, "identity": identity}
    write_text(folder / _STUDY_FILE, json.dumps(content) + "\n")
    return draws


def write_draws(folder: Path, identity: str, draws: Sequence[Draw]) -> None:
    """Store draws in one file, with each quantity stacked into one array."""
    values = {}
    for key in dict.fromkeys(key for draw in draws for key in draw.values):
        holders = [draw for draw in draws if key in draw.values]
        stacked = np.array([draw.values[key] for draw in holders])
        values[key] = [draw.index for draw in holders], stacked
    keys = list(values)
    tree = {
        "identity": identity,
        "draws": [replace(draw, values={}) for draw in draws],
        "order": [[keys.index(key) for key in draw.values] for draw in draws],
        "values": values,
    }
    name = f"draws-{draws[0].index:06d}-{draws[-1].index:06d}.fits"
    write_tree(folder / _FOLDER / name, tree, format_version=DRAWS_VERSION)


def _read(path: Path, identity: str) -> list[Draw]:
    try:
        tree = read_tree(path, classes=[Draw], format_version=DRAWS_VERSION)
    except InputError:
        return []
    if tree["identity"] != identity:
        return []
    values = [(key, dict(zip(*stored, strict=True))) for key, stored in tree["values"].items()]
    return [
        replace(draw, values={values[k][0]: values[k][1][draw.index] for k in order})
        for draw, order in zip(tree["draws"], tree["order"], strict=True)
    ]


def _stored_identity(folder: Path) -> str | None:
    try:
        return json.loads((folder / _STUDY_FILE).read_bytes())["identity"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
