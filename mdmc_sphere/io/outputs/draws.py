"""The draws of a Monte Carlo study, kept a few to a file so that a study can be resumed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.outputs.folders import Output
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.io.text import write_text
from mdmc_sphere.simulation.studies.study import Draw

DRAWS_VERSION = 1
_FOLDER = "draws"
_STUDY_FILE = "study.json"


def open_study(output: Output) -> dict[int, Draw]:
    """The draws that a study's folder holds, by index. Those of a damaged file are made again."""
    output.check([_STUDY_FILE])
    draws: dict[int, Draw] = {}
    intact = output.intact()
    for name in sorted(name for name in output.names if name.startswith(f"{_FOLDER}/")):
        found = _read(output.folder / name) if name in intact else []
        draws.update({draw.index: draw for draw in found})
        if not found:
            output.discard([name])
    return draws


def write_draws(output: Output, identity: str, draws: Sequence[Draw]) -> None:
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
    with output.staged() as folder:
        write_tree(folder / _FOLDER / name, tree, format_version=DRAWS_VERSION)
        content = {"format_version": DRAWS_VERSION, "identity": identity}
        write_text(folder / _STUDY_FILE, json.dumps(content) + "\n")


def _read(path: Path) -> list[Draw]:
    try:
        tree = read_tree(path, classes=[Draw], format_version=DRAWS_VERSION)
    except InputError:
        return []
    values = [(key, dict(zip(*stored, strict=True))) for key, stored in tree["values"].items()]
    return [
        replace(draw, values={values[k][0]: values[k][1][draw.index] for k in order})
        for draw, order in zip(tree["draws"], tree["order"], strict=True)
    ]
