"""One run in memory: from checked inputs to a result."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mdmc_sphere.config.loading import LoadedConfig
from mdmc_sphere.config.schema import Config
from mdmc_sphere.errors import InputError, Notice, collected, raise_together, recorded_warnings
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.pipeline.fitting.fields import field_warnings, fit_fields, fit_jointly
from mdmc_sphere.pipeline.fitting.models import FieldModel
from mdmc_sphere.pipeline.footprint import Coverage, within_coverage
from mdmc_sphere.pipeline.inputs.checks import (
    check_distinct,
    screened,
    warn_of_coloured_noise,
    warn_of_unrelated,
    warn_of_wrong_units,
)
from mdmc_sphere.pipeline.inputs.files import (
    Inputs,
    open_inputs,
    read_configured_mask,
    read_fill_mask,
    read_options,
    stated_in_header,
)
from mdmc_sphere.pipeline.inputs.memory import backlog_bytes, check_memory, mode_store
from mdmc_sphere.pipeline.inputs.sources import read_ahead
from mdmc_sphere.pipeline.maps import filter_modes, output_beam, suited_to_sky, to_maps, trusted_sky
from mdmc_sphere.pipeline.null_tests import Measured, null_tests
from mdmc_sphere.pipeline.progress import Stages, provenance
from mdmc_sphere.pipeline.spectra import check_bands, choose_bands, measure
from mdmc_sphere.pipeline.splits import with_differences
from mdmc_sphere.pipeline.transforms import Harmonics, Transformed, transform_sources
from mdmc_sphere.result import Result
from mdmc_sphere.separation.design import make_filter
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.threads import Backlog, count_threads


@dataclass(frozen=True)
class Plan:
    """A run whose configuration, headers, tables and models have all been checked."""

    loaded: LoadedConfig
    inputs: Inputs
    models: dict[str, FieldModel]
    bands: Bands | None
    warnings: list[Notice]


def plan_run(loaded: LoadedConfig) -> Plan:
    """Check all that can be without reading a map, and report every problem in one error."""
    config, models, bands = loaded.config, {}, None
    problems = list(loaded.problems)
    with recorded_warnings() as doubts:
        inputs = open_inputs(config, problems)
        if config.bands.edges is not None:
            with collected(problems, "[bands]"):
                bands = Bands(tuple(config.bands.edges), config.bands.weighting)
        if inputs is not None:
            for field in config.fields:
                models[field] = FieldModel(field, config, inputs.sources, problems)
            with collected(problems):
                check_memory(config, inputs.sources, inputs.others)
            if config.fit.noise == "white":
                warn_of_coloured_noise(inputs.sources)
    raise_together(problems, source=loaded.name)
    return Plan(loaded, inputs or Inputs([], []), models, bands, doubts)


def solve(
    plan: Plan,
    stages: Stages,
    *,
    nthreads: int | None,
    use_cache: bool,
    meanwhile: Callable[[Result], None] | None = None,
) -> Result:
    """Transform, fit and filter. Warnings are recorded in the result, not issued.

    `meanwhile` gets the result without its maps, while those are being synthesised.
    """
    config, path = plan.loaded.config, plan.loaded.path
    sources, count = [*plan.inputs.sources, *plan.inputs.differences], len(plan.inputs.sources)
    transform = Transform(config.run.transform, config.run.precise, nthreads)
    home = path.parent if path and use_cache else None
    room = backlog_bytes(config, sources) if count_threads(nthreads) > 1 else 0
    with recorded_warnings() as doubts, ExitStack() as stack:
        cache = stack.enter_context(mode_store(config, sources, home=home))
        fill_mask = read_fill_mask(config)
        if config.mask is not None:  # whose reading and tapering leave a core idle
            # Not the differences: a read still under way in `measure` could lose later warnings.
            sources[:count] = stack.enter_context(read_ahead(sources[:count], room))
        purify = config.mask is None or config.mask.purify
        harmonics = Harmonics(config.pixel_window, transform, cache, purify)
        mask = read_configured_mask(config)
        sources = screened(
            sources, mask, {each.name: each.premultiplied for each in config.channel}
        )
        plan = replace(
            plan, inputs=replace(plan.inputs, sources=sources[:count], differences=sources[count:])
        )

        def work(coverage: Coverage) -> Result:
            with Backlog(room, nthreads) as backlog:
                return _solve_within(plan, coverage, harmonics, stages, backlog, meanwhile)

        result = within_coverage(
            work,
            sources,
            mask=mask,
            apodize_deg=config.mask.apodize_deg if config.mask else None,
            purify=purify,
            fills_apart=config.maps.fills_apart,
            fill_mask=fill_mask,
            output=next(
                (s.geometry for s in sources if s.channel.name == config.maps.geometry), None
            ),
            nthreads=nthreads,
        )
    notes = dict.fromkeys([*plan.warnings, *doubts, *result.warnings])
    return replace(result, warnings=tuple(notes))


def _solve_within(
    plan: Plan,
    coverage: Coverage,
    harmonics: Harmonics,
    stages: Stages,
    backlog: Backlog,
    meanwhile: Callable[[Result], None] | None,
) -> Result:
    config, nthreads = plan.loaded.config, harmonics.transform.nthreads
    channels = tuple(source.channel for source in plan.inputs.sources)
    run, noise = _measure(plan, coverage, harmonics, stages, backlog)
    bands, spectra = run.bands, run.spectra
    try:
        fits, models = fit_fields(plan.models, config.fit, bands, spectra, stages)
        joint = None
        if config.fit.joint:
            joint = fit_jointly(spectra["TE"], fits, models, config.fit, stages)
    except InputError as error:
        raise InputError(f"{plan.loaded.name}: {error}") from error
    nulls = null_tests(run, noise, fits, config)
    modes = [each.for_maps for each in run.transformed]
    origins = {each.source.channel.name: _origin(each) for each in run.transformed}
    previews = {t.source.channel.name: t.preview for t in run.transformed if t.preview is not None}
    del run, noise  # the maps need the room that their modes take
    with stages.step("maps"):
        filters, ready = {}, {}
        suit = partial(suited_to_sky, local=config.maps.local, nthreads=nthreads)
        for field, model in plan.models.items():
            if (options := model.filter_options()) is not None:
                made = make_filter(fits[field], channels=model.channels, field=field, **options)
                filters[field], ready[field] = suit(
                    made, fits[field], field, modes, channels, coverage
                )
        beam = output_beam(channels, config.maps.fwhm_arcmin, filters)
        result = Result(
            maps={},
            alms={},
            beam=beam,
            pixel_window=harmonics.pixel_window,
            trusted=None,
            fits=fits,
            filters=filters,
            models=models,
            channels=channels,
            bands=bands,
            geometry=coverage.geometry,
            transform=replace(harmonics.transform, nthreads=None),
            weights=coverage.weights,
            fills_apart=coverage.for_maps is not coverage,
            fill_mask=None if coverage.for_maps is coverage else _binary(coverage.for_maps.weights),
            purify=harmonics.purify,
            joint=joint,
            null_tests=nulls,
            warnings=field_warnings(fits | ({"TE": joint.fit} if joint else {})),
            previews=previews,
            read_options={table.name: read_options(table, config) for table in config.channel},
            headers={
                each.name: stated_in_header(each.files[0], each, config) for each in config.channel
            },
            config=plan.loaded.text,
            truth=config.truth,
            provenance={},
        )
        components = filter_modes(filters, modes, channels, coverage, harmonics, beam, ready)
        del modes, ready
        synthesised = backlog.add(lambda _: to_maps(components, filters, coverage, harmonics, beam))
        backlog.start()
        trusted = trusted_sky(coverage, channels, config.maps.fwhm_arcmin, nthreads)
        if meanwhile:
            meanwhile(result)
        separation = replace(synthesised(), trusted=trusted)
    notes = {"geometry_of": config.maps.geometry, "folder": str(plan.loaded.folder)}
    notes |= _mask_in_maps(config)
    return replace(result, **vars(separation), provenance=provenance(origins, stages) | notes)


def _measure(
    plan: Plan, coverage: Coverage, harmonics: Harmonics, stages: Stages, backlog: Backlog
) -> tuple[Measured, list[Transformed]]:
    """The channels' modes and spectra, and the modes of their differences."""
    config, sources = plan.loaded.config, plan.inputs.sources
    band_keys = config.bands.model_dump(exclude_none=True)
    bands = plan.bands or choose_bands(sources, coverage, band_keys)
    check_bands(sources, coverage, bands)
    for model in plan.models.values():
        model.check(bands)

    transformed: list[Transformed] = []
    for_maps = any(model.filter_options() is not None for model in plan.models.values())
    stream = transform_sources(
        sources, coverage, bands, harmonics, for_maps=for_maps, previews=True, backlog=backlog
    )
    for each in stages.each("transforms", stream, len(sources)):
        check_distinct(each, transformed)
        transformed.append(each)
    backlog.start()
    with stages.step("spectra"):
        spectra = measure(transformed, coverage, bands, harmonics, joint=config.fit.joint)
    first = config.fields[0]
    warn_of_unrelated(spectra[first], [each for each in sources if first in each.fields])
    if "T" in spectra and any(table.sed == "cmb" for table in config.component):
        warn_of_wrong_units(spectra["T"], plan.models["T"].channels, sources, coverage.weights)
    noise: list[Transformed] = []
    if differences := plan.inputs.differences:
        stream = transform_sources(differences, coverage, bands, harmonics, for_maps=False)
        noise = list(stages.each("differences", stream, len(differences)))
        spectra = with_differences(spectra, transformed, noise, coverage, bands, harmonics)
    return Measured(transformed, spectra, coverage, bands, harmonics.transform.nthreads), noise


def _mask_in_maps(config: Config) -> dict[str, Any]:
    """For `apply`: how to read the mask that maps were declared to be multiplied by."""
    names = [table.name for table in config.channel if table.premultiplied]
    if config.mask is None or not names:
        return {}
    options = config.mask.file_options() | {"periodic": config.periodic}
    return {"premultiplied": {"channels": names, "mask": str(config.mask.map), "options": options}}


def _origin(transformed: Transformed) -> dict[str, str]:
    return {"file": Path(transformed.source.label).name, "digest": transformed.content}


def _binary(weights: Map | None) -> Map | None:
    return weights and replace(weights, values=(weights.values > 0).astype("f4"))
