"""Monte Carlo studies, spread over workers and resumed where they stopped."""

from __future__ import annotations

import os
import pickle
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere._version import __version__
from mdmc_sphere.errors import InputError, Notice, issue_warnings, recorded_warnings
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.outputs.draws import open_study, write_draws
from mdmc_sphere.io.outputs.folders import Output, claimed
from mdmc_sphere.io.outputs.format1 import RELEASE, format_1_data
from mdmc_sphere.io.outputs.results import RESULT_FILE, load_result
from mdmc_sphere.io.tables.writing import FORMATS, check_format, make_table, write_table
from mdmc_sphere.limits import check_limit
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.fitting.fields import stated_options
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.pipeline.simulated.map_study import map_experiment
from mdmc_sphere.pipeline.simulated.preset_study import preset_study
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.studies.statistics import calibrate, summarise
from mdmc_sphere.simulation.studies.study import Draw, Study, fit_study
from mdmc_sphere.survey.workers import Failure, Resources
from mdmc_sphere.threads import thread_budget

if TYPE_CHECKING:
    from astropy.table import Table

_TABLES = [f"montecarlo.{format}" for format in FORMATS]
_MOST_DRAWS_IN_A_TASK = 50
_TASKS_PER_WORKER = 8
_BYTES_IN_FLIGHT = 5e8  # each task carries the study, templates and all
_MEMORY_PER_STUDY_BYTE = 10


@plain_arguments("templates")
def montecarlo(
    source: Result | Fit | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    draws: int = 100,
    seed: int = 0,
    model: Model | Mapping[str, Model] | None = None,
    maps: bool = False,
    format: str = "ecsv",
    overwrite: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Table:
    """Fit many seeded draws, and tabulate each parameter's bias, scatter and predicted error.

    Draw k depends on the source, `seed` and k alone. Each takes one thread, so that not even its
    rounding depends on the workers.

    Parameters
    ----------
    source
        A preset's name: maps are simulated, masked, transformed and fitted. Or a `Result`,
        its folder, or a `Fit`: Gaussian spectral matrices are drawn from the fitted model.
    out
        Gets the table `montecarlo.ecsv` and the draws. Calling again, also with more `draws`,
        makes only the missing ones.
    draws, seed
    model
        To fit to each draw, or one for each field. The default is that of the result, or of the
        preset's ready configuration. A `Fit` needs one.
    maps
        For a result, draw whole maps of its fitted sky and noise, with its mask, hits, beams and
        splits, and measure them as it did. Its input files must be where they were.
    format, overwrite, executor, workers, progress
        As in `batch`.
    **options
        For a preset, those of `simulate`, and `bands`. For any source, `solver` and
        `mixing_range`.

    Returns
    -------
    astropy.table.Table
        A row for each fitted number. `meta["not_converged"]` and `meta["failed"]` give, by
        index, why a draw was left out: its fit, or an error or a lost worker. `meta["p_values"]`
        gives, by field, the shares of the draws' p-values that are "below_0.05" and "above_0.95".
        For a result it has "calibrated" too: the share of draws that fit worse than the data did.

    Examples
    --------
    >>> table = montecarlo("paper", draws=3, workers=0)
    >>> table.meta["used"], table.colnames[-2:]
    (3, ['bias_over_scatter', 'scatter_over_predicted'])
    """
    check_format(format)
    if draws < 2:
        raise InputError(f"`draws` is {draws}. A scatter needs 2 or more.")
    check_limit("jobs", draws, source="`draws`")
    resources = Resources(executor, workers, nthreads=1)
    report = progress or (lambda stage, done, total: None)
    report("study", 0, 1)
    with thread_budget(1):
        study, ingredients, p_values = _study(source, model, seed, maps, options)
    report("study", 1, 1)
    identity = "" if out is None else digest(__version__, ingredients)
    with _claimed(out, identity, ingredients, overwrite) as output:
        found = open_study(output) if output else {}
        found = {index: draw for index, draw in found.items() if index < draws}
        missing = [index for index in range(draws) if index not in found]
        if output:
            output.discard(_TABLES)
        failed: dict[int, str] = {}
        doubts: dict[str, Notice] = {}  # one of each kind: draws repeat them with other numbers
        report("draws", len(found), draws)
        with closing(_draw_all(study, missing, resources)) as outcomes:
            for indices, outcome in outcomes:
                if isinstance(outcome, Failure):
                    failed |= dict.fromkeys(indices, outcome.message)
                else:
                    made, lost, texts = outcome
                    if output and made:
                        write_draws(output, identity, made)
                    found |= {draw.index: draw for draw in made}
                    failed |= lost
                    doubts |= {each.code: each for each in texts}
                report("draws", len(found) + len(failed), draws)
        table = _table(study, list(found.values()), failed, reused=draws - len(missing))
        table.meta["p_values"] = calibrate(found.values(), p_values)
        if output:
            with output.staged() as folder:
                write_table(folder / f"montecarlo.{format}", table)
    issue_warnings(doubts.values())
    return table


@contextmanager
def _claimed(
    out: str | os.PathLike[str] | None, identity: str, ingredients: tuple, overwrite: bool
) -> Iterator[Output | None]:
    if out is None:
        yield None
        return
    older = [digest(RELEASE, format_1_data(ingredients))]
    with claimed(
        Path(out), "montecarlo", source=identity, aliases=older, overwrite=overwrite
    ) as own:
        own.check(_TABLES)
        own.keep_edits(_TABLES)
        yield own


def _study(
    source: Any,
    model: Model | Mapping[str, Model] | None,
    seed: int,
    maps: bool,
    options: dict[str, Any],
) -> tuple[Study, tuple, dict[str, float]]:
    """The study, all that its draws depend on, and the p-values of the data that they imitate."""
    p_values: dict[str, float] = {}
    if isinstance(source, str) and source in PRESETS:
        if Path(source, RESULT_FILE).is_file():
            raise InputError(
                f"{source} is both a preset and the folder of a run. Write ./{source} for the "
                "run; for the preset, start from another folder."
            )
        study = preset_study(source, model, seed=seed, **options)
        sky = source, _plain(options)
    else:
        if extra := sorted(set(options) - {"solver", "mixing_range"}):
            raise InputError(
                f"`{extra[0]}` is for a preset. A fitted model has its own; remove it."
            )
        if isinstance(source, Fit):
            if model is None:
                raise InputError("A Fit does not hold its model. Give `model` too.")
            if maps:
                raise InputError("A Fit does not know its maps. Give a run's result, or no `maps`.")
            fits, joint = {"T": source}, None
        else:
            result = source if isinstance(source, Result) else _loaded(source)
            options = stated_options(result.config) | options
            fits, joint = result.fits, result.joint
            if model is None:
                model, p_values = (
                    result.models,
                    {f: fit.p_value for f, fit in result.all_fits.items()},
                )
        study = fit_study(fits, model, joint=joint, seed=seed, **options)
        sky = (("maps" if maps else "fit") + (" with TE" if joint else ""), fits)
        if maps:
            study = replace(study, experiment=map_experiment(result))
    return study, (sky, study.models, seed, study.solver, study.mixing_range), p_values


def _loaded(folder: str | os.PathLike[str]) -> Result:
    if not Path(folder).exists():
        raise InputError(
            f"{folder} is neither a preset ({', '.join(PRESETS)}) nor the folder of a run."
        )
    return load_result(folder, maps=False)


def _plain(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: list(value) if isinstance(value, range) else value
        for key, value in sorted(options.items())
    }


def _draw_all(study: Study, missing: list[int], resources: Resources) -> Generator[Any, None, None]:
    n_bytes = len(pickle.dumps(study)) if missing else 1
    with resources.pool(len(missing), task_bytes=_MEMORY_PER_STUDY_BYTE * n_bytes) as pool:
        share = len(missing) // (_TASKS_PER_WORKER * pool.workers)
        size = int(np.clip(share, 1, _MOST_DRAWS_IN_A_TASK))
        parts = [missing[start : start + size] for start in range(0, len(missing), size)]
        tasks = ((part, partial(_draw_some, study, part)) for part in parts)
        yield from pool.run(tasks, most_pending=_BYTES_IN_FLIGHT / n_bytes)


def _draw_some(study: Study, indices: Sequence[int]) -> tuple[list[Draw], dict[int, str], list]:
    made, lost = [], {}
    with recorded_warnings() as doubts:
        for index in indices:
            try:
                made.append(study.draw(index, nthreads=1))
            except Exception as error:
                lost[index] = Failure.of(error).message
    return made, lost, doubts


def _table(study: Study, draws: list[Draw], failed: dict[int, str], *, reused: int) -> Table:
    summary = summarise(draws)
    meta = {
        "seed": int(study.seed),
        "draws": len(draws) + len(failed),
        "used": len(draws) - len(summary.failures),
        "reused": reused,
        "not_converged": summary.failures,
        "failed": dict(sorted(failed.items())),
        "mismatch_per_dof": {key: float(each) for key, each in summary.mismatch_per_dof.items()},
    }
    rows = []
    for field in ("T", "E", "TE", "B"):
        own = {key: each for key, each in summary.parameters.items() if key[0] == field}
        if own:
            rows += replace(summary, parameters=own).rows(
                study.field_channels.get(field, study.channels)
            )
    return make_table(rows, leading=["field", "quantity"], meta=meta)
