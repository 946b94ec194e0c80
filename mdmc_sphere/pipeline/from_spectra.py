"""A run that starts from a file of spectra, and so ends with the fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.loading import LoadedConfig
from mdmc_sphere.config.schema import Config, SpectraTable
from mdmc_sphere.errors import InputError, collected, raise_together, recorded_warnings, warn
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.spectra.bandpowers import Bandpowers, open_release, select
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.fitting.components import FieldComponents
from mdmc_sphere.pipeline.fitting.fields import field_warnings, fit_fields, fit_jointly
from mdmc_sphere.pipeline.progress import Stages, provenance
from mdmc_sphere.result import Result
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True)
class _Recipe:
    """What makes one field's model."""

    sky: FieldComponents
    noise: Any

    @property
    def channels(self) -> list[Channel]:
        return self.sky.channels

    def model(
        self,
        spectra: SpectralMatrices,
        bands: Bands,
        *,
        references: Mapping[str, str],
        gains: Floats | None,
    ) -> Model:
        options: dict[str, Any] = {} if gains is None else {"calibrate": None, "gains": gains}
        return self.sky.model(spectra, self.noise, references=references, **options)


def solve_spectra(loaded: LoadedConfig, stages: Stages) -> Result:
    """Read and fit the spectra. Warnings are recorded in the result, not issued."""
    config, problems = loaded.config, list[str]()
    table = cast(SpectraTable, config.spectra)
    with recorded_warnings() as doubts:
        with stages.step("spectra"), collected(problems, "[spectra]"):
            channels, data = _read(table, config.fields, joint=config.fit.joint)
        raise_together(problems, source=loaded.name)
        stacked = data.pop("TE", None)
        recipes = _recipes(config, data, channels, problems)
        raise_together(problems, source=loaded.name)
        spectra = {field: found.spectra for field, found in data.items()}
        first = spectra[config.fields[0]]
        bands = Bands(np.asarray(first.edges), "flat" if first.weighting == "flat" else "l(l+1)")
        try:
            fits, models = fit_fields(recipes, config.fit, bands, spectra, stages)
            joint = (
                fit_jointly(stacked.spectra, fits, models, config.fit, stages) if stacked else None
            )
        except InputError as error:
            raise InputError(f"{loaded.name}: {error}") from error
    every = fits | ({"TE": joint.fit} if joint else {})
    return Result(
        maps={},
        alms={},
        beam=Beam(),
        pixel_window=False,
        trusted=None,
        fits=fits,
        joint=joint,
        filters={},
        models=models,
        channels=tuple(channels.values()),
        bands=bands,
        geometry=None,
        transform=Transform(),
        weights=None,
        warnings=tuple(dict.fromkeys([*doubts, *field_warnings(every)])),
        previews={},
        read_options={},
        headers={},
        config=loaded.text,
        truth=None,
        provenance=provenance({name: {"file": table.file.name} for name in channels}, stages),
    )


def _read(
    table: SpectraTable, fields: str, *, joint: bool
) -> tuple[dict[str, Channel], dict[str, Bandpowers]]:
    """The run's channels, and the spectra of each field, which have theirs in the same order."""
    others = {"noise": table.noise, "fiducial": table.fiducial, "covariance": table.covariance}
    release = open_release(table.file, convention=table.convention, **others)
    offered = sorted(map(release.names, fields), key=len, reverse=True)
    order = table.channels or list(dict.fromkeys(name for names in offered for name in names))
    options = table.model_dump(include={"bands", "n_modes", "includes_noise"})
    data = {
        field: select(release, table.file, field, channels=order, **options)
        for field in [*fields, *["TE"] * joint]
    }
    found = {each.name: each for own in data.values() for each in own.channels}
    return {name: found[name] for name in order if name in found}, data


def _recipes(
    config: Config,
    data: Mapping[str, Bandpowers],
    channels: Mapping[str, Channel],
    problems: list[str],
) -> dict[str, _Recipe]:
    has_order = cast(SpectraTable, config.spectra).channels or any(
        len(found.channels) == len(channels) for found in data.values()
    )
    for table in config.component:
        if table.mixing is not None and not has_order:
            problems.append(
                f"[[component]] {table.name!r}: `mixing` needs an order of the channels, and no "
                "field has them all. List them in `channels` of [spectra]."
            )
        elif table.mixing is not None and len(table.mixing) != len(channels):
            problems.append(
                f"[[component]] {table.name!r}: `mixing` has {len(table.mixing)} entries. Give "
                f"one for each of the channels {', '.join(channels)}."
            )
    if problems:
        return {}
    fields = ["".join(f for f in data if name in data[f].spectra.channels) for name in channels]
    recipes = {}
    for field, found in data.items():
        stated = config.fit.noise
        if stated == "known" and isinstance(found.noise, str):
            problems.append('[fit]: `noise = "known"`, but the file gives none. Remove that key.')
        if stated == "white" and (found.spectra.white == 1).all():
            warn(
                "white_without_beams",
                'The file does not say how beams raise the noise, so `noise = "white"` is flat in '
                'the spectra as they are. If their beams were undone, use "free".',
            )
        sky = FieldComponents(field, config, list(channels.values()), problems, fields=fields)
        recipes[field] = _Recipe(sky, found.noise if stated in (None, "known") else stated)
    return recipes
