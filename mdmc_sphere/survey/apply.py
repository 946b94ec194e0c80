"""A saved filter on other maps: one set of them, or thousands."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np

from mdmc_sphere._version import __version__
from mdmc_sphere.errors import InputError, Notice, issue_warnings, recorded_warnings
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.io.maps.reading import MapOptions
from mdmc_sphere.io.outputs.applied import Applied, write_applied
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.outputs.folders import staged_folder
from mdmc_sphere.io.outputs.format1 import RELEASE, format_1_data
from mdmc_sphere.io.outputs.manifest import JOB, SUMMARY
from mdmc_sphere.io.outputs.results import RESULT_FILE, load_result
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.pipeline.maps import separate_sources
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.pipeline.transforms import Harmonics
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.result import Result
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.survey.job_names import Job, Row, Work
from mdmc_sphere.survey.jobs import DONE, run_jobs, warning_cells
from mdmc_sphere.survey.map_sets import MapSets, find_sets, listing_file
from mdmc_sphere.survey.other_maps import (
    MapSet,
    MapSource,
    conformed_sources,
    one_for_each,
    output_geometry,
    split_files,
    splits_of,
)
from mdmc_sphere.survey.workers import Resources
from mdmc_sphere.threads import thread_budget

if TYPE_CHECKING:
    from astropy.table import Table

ResultSource: TypeAlias = Result | str | os.PathLike[str]


@plain_arguments("maps")
def apply(
    result: ResultSource,
    maps: MapSet,
    out: str | os.PathLike[str] | None = None,
    *,
    components: Sequence[str] | None = None,
    as_fitted: bool = False,
    overwrite: bool = False,
    nthreads: int | None = None,
    **options: Unpack[MapOptions],
) -> Applied:
    """Pass other maps (a split, noise, a simulation) through a run's mask and filter.

    Parameters
    ----------
    result
        What `run` returned, or its folder.
    maps
        A file or a `Map` for each channel: a list in the channels' order, a dictionary by name,
        or one path with ``{channel}`` in it. `Splits`, or a path with ``{split}``, stand for
        their mean. Each must have its channel's beam. Units are
        converted, and missing pixels join the mask.
    out
        The folder to write `maps/` and `alms/` to. Without it, they are only returned.
    components
        The ones to make. The default is all that the run made.
    as_fitted
        Read each file with the keys that the configuration had for its channel, whatever its
        header says.
    overwrite
        Replace an earlier output in `out`.
    nthreads
        Every core by default.
    **options
        Those of `read_map`, for every file.

    Returns
    -------
    Separation
        `maps` and `alms` by component, as in a `Result`.
    """
    request = _Request(components, as_fitted, _read_options(options))
    origin = _opened(result)
    kept = [] if isinstance(result, Result) else [_folder(result) / RESULT_FILE]
    folder = None if out is None else Path(out)
    skies = one_for_each(maps, origin.channels)
    applied = _apply(origin, skies, request, folder, overwrite, nthreads, kept)
    issue_warnings(applied.warnings)
    return applied


@plain_arguments("sets")
def apply_many(
    result: ResultSource,
    sets: MapSets,
    out: str | os.PathLike[str],
    *,
    components: Sequence[str] | None = None,
    as_fitted: bool = False,
    format: str = "ecsv",
    overwrite: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    nthreads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[MapOptions],
) -> Table:
    """Do `apply` for many sets of files, each a job as in `batch`, and return the table of jobs.

    Parameters
    ----------
    result
        A run's folder, which each worker reads once; or a `Result`, which goes with every job.
    sets
        A path with ``{set}`` and ``{channel}`` in it; a path with ``{set}`` for each channel;
        a text file with a line for each set; or a dictionary of `apply`'s `maps` by name.
    out
        Gets `jobs/NAME/` for each set, and `jobs.ecsv`.
    components, as_fitted, **options
        As in `apply`.
    format, overwrite, executor, workers, nthreads, progress
        As in `batch`.
    """
    resources = Resources(executor, workers, nthreads)
    request = _Request(components, as_fitted, _read_options(options))
    origin = _opened(result)
    _chosen_filters(origin, components)
    identity = digest(*_essence(origin))
    older = digest(digest(*format_1_data(_essence(origin))), request)
    settings = f"{__version__} {digest(identity, request)}", f"{RELEASE} {older}"
    is_saved = not isinstance(result, Result)
    shared = _folder(result) if is_saved else replace(origin, maps={}, alms={}, trusted=None)

    def work(paths: list[Path]) -> Work:
        files = [file for path in paths for file in split_files(path)]
        if absent := [str(file) for file in files if not file.is_file()]:
            raise InputError(f"There is no file {', '.join(absent)}. Add it, or drop this set.")
        function = partial(_apply_as_job, shared, identity, paths, request)
        return Work("apply", settings, tuple(files), function)

    # A run that is done again in its folder is an edit to the same jobs.
    kept = [_folder(result) / RESULT_FILE] if is_saved else []
    values = digest(request, None if is_saved else identity)
    listing, jobs = listing_file(sets), []
    for place, (name, paths) in enumerate(find_sets(sets, origin.channels)):
        spare = f"{listing[0].stem}_{name}" if listing and name == str(place) else None  # unnamed
        jobs.append(Job(name, spare, [*kept, *paths], values, partial(work, paths)))
    keys: dict[str, Any] = {"format": format, "overwrite": overwrite, "progress": progress}
    return run_jobs(jobs, Path(out), resources, inputs=listing, **keys)


@dataclass(frozen=True)
class _Request:
    components: Sequence[str] | None
    as_fitted: bool
    options: Mapping[str, Any]


def _apply(
    origin: Result,
    maps: list[MapSource],
    request: _Request,
    out: Path | None,
    overwrite: bool,
    nthreads: int | None,
    kept: Sequence[Path],
    source: str | None = None,
) -> Applied:
    filters = _chosen_filters(origin, request.components)
    harmonics = Harmonics(
        origin.pixel_window, replace(origin.transform, nthreads=nthreads), purify=origin.purify
    )
    inputs = [*kept, *(each for sky in maps for each in splits_of(sky) if isinstance(each, Path))]
    rule: dict[str, Any] = {"overwrite": overwrite, "inputs": inputs, "source": source}
    staging = staged_folder(out, "apply", expected=[SUMMARY], **rule) if out else nullcontext()
    digests: dict[str, str] = {}
    with staging as folder, thread_budget(nthreads):
        with recorded_warnings() as doubts:
            sources = conformed_sources(origin, maps, request.options, as_fitted=request.as_fitted)
            separation = separate_sources(
                filters,
                [_noting_digest(source, digests) for source in sources],
                harmonics,
                beam=origin.beam,
                mask=origin.kept,
                bands=origin.bands,
                output=output_geometry(origin, sources),
            )
        if not origin.converged:
            text = "The fit behind this filter did not converge. See the run's warnings."
            doubts.append(Notice(text, "filter_not_converged", "wrong"))
        applied = Applied(
            **vars(separation),
            filters=filters,
            bands=origin.bands,
            transform=origin.transform,
            warnings=tuple(doubts),
            digests=digests,
        )
        if folder is not None:
            labels = {each.channel.name: Path(each.label).name for each in sources}
            write_applied(folder, applied, origin, inputs=labels)
    return applied


def _noting_digest(source: Source, digests: dict[str, str]) -> Source:
    def read() -> Map:
        sky = source.read()
        if sky.values.any():  # a map of zeros has no noise to share
            digests[source.channel.name] = digest(sky.values)
        return sky

    return replace(source, read=read)


def _apply_as_job(
    shared: Result | Path,
    identity: str,
    paths: list[Path],
    request: _Request,
    out: Path,
    overwrite: bool,
    nthreads: int,
) -> Row:
    origin = shared if isinstance(shared, Result) else _opened_once(shared, identity)
    kept = [] if isinstance(shared, Result) else [shared / RESULT_FILE]
    applied = _apply(origin, [*paths], request, out, overwrite, nthreads, kept, JOB)
    row: Row = {"status": DONE, **warning_cells(applied.warnings)}
    for name, sky in applied.maps.items():
        mean, trusted = pixels_of(sky.geometry).mean, applied.trusted
        region = np.ones(sky.geometry.shape, bool) if trusted is None else trusted.values > 0
        for stokes, plane in zip(sky.fields.replace("T", "I"), sky.planes, strict=True):
            power = np.divide(mean(np.square(plane) * region), mean(region))
            row[f"{name}_{stokes}_rms"] = float(np.sqrt(power))
    return row


def _chosen_filters(origin: Result, components: Sequence[str] | None) -> dict[str, Filter]:
    made = list(dict.fromkeys(name for each in origin.filters.values() for name in each.outputs))
    if not made:
        raise InputError("The run made no maps, so it has no filter. Set `components` in [maps].")
    wanted = [components] if isinstance(components, str) else components or made
    if unknown := [name for name in wanted if name not in made]:
        raise InputError(f"The filter makes no {unknown[0]!r}. Choose from {', '.join(made)}.")
    filters = {}
    for field, filter in origin.filters.items():
        if outputs := [name for name in filter.outputs if name in wanted]:
            filters[field] = filter.only(outputs)
    return filters


def _read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := set(options) - set(MapOptions.__annotations__):
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    return {key: value for key, value in sorted(options.items()) if value is not None}


def _essence(origin: Result) -> tuple:
    """All in a result that decides what it does to a map."""
    method: tuple = origin.beam, origin.pixel_window, origin.transform, origin.bands
    method += (origin.purify,) if origin.purify else ()  # format 1 had none
    sky = origin.geometry, origin.kept and origin.kept.values
    return origin.filters, origin.channels, origin.read_options, origin.headers, method, sky


def _opened(result: ResultSource) -> Result:
    return result if isinstance(result, Result) else load_result(result, maps=False)


@lru_cache(maxsize=1)
def _opened_once(folder: Path, identity: str) -> Result:
    origin = _opened(folder)
    if digest(*_essence(origin)) != identity:
        raise InputError(f"{folder} has changed since these jobs began. Run them again.")
    return origin


def _folder(result: Any) -> Path:
    path = Path(result).absolute()
    return path.parent if path.is_file() else path
