"""A user's own instrument and templates, from a TOML file to the arguments of `simulate`."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from mdmc_sphere.config.loading import parse_toml, validate
from mdmc_sphere.config.schema import Setup, TemplateTable
from mdmc_sphere.errors import collected, raise_together
from mdmc_sphere.io.maps.reading import read_map
from mdmc_sphere.io.text import read_text
from mdmc_sphere.pipeline.inputs.files import read_channel
from mdmc_sphere.pipeline.inputs.sources import STOKES
from mdmc_sphere.simulation.sky.templates import Template


def read_setup(path: Path, *, knee: float | None = None) -> dict[str, Any]:
    """The keyword arguments of `simulate`. `knee` is for the channels that give none."""
    setup = _checked(path)
    problems: list[str] = []
    options: dict[str, Any] = {"templates": {}} | ({} if knee is None else {"knee": knee})
    if tables := setup.channel:
        options |= {
            "channels": [replace(read_channel(each, problems), unit=each.unit) for each in tables],
            "depth": [each.depth for each in tables],
            "polarisation_depth": [
                math.sqrt(2) * each.depth
                if each.polarisation_depth is None
                else each.polarisation_depth
                for each in tables
            ],
            "knee": [(knee or 0.0) if each.knee is None else each.knee for each in tables],
            "gains": [each.gain for each in tables],
        }
    for table in setup.template:
        with collected(problems, f"[[template]] {table.name!r}"):
            options["templates"][table.name] = _template(table)
    raise_together(problems, source=path)
    return options


def setup_files(path: Path) -> list[Path]:
    """The file itself and those that it names, which no output may replace."""
    setup = _checked(path)
    tables = [*setup.channel, *setup.template]
    return [path, *(value for table in tables for _, value in table if isinstance(value, Path))]


def _checked(path: Path) -> Setup:
    return validate(Setup, parse_toml(read_text(path), path), folder=path.parent, source=str(path))


def _template(table: TemplateTable) -> Template:
    return Template(
        read_map(table.map, fields=STOKES[table.fields], **table.file_options()),
        sed=table.sed,
        frequency_ghz=table.frequency_ghz,
        indices=table.model_dump(include={"beta", "temperature_k"}, exclude_none=True),
    )
