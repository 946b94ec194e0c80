"""Many runs, and one table of their results."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.config.loading import ConfigSource, LoadedConfig, load_config, parse_toml
from mdmc_sphere.config.templates import Values, fill, placeholders, typed, value_rows
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import first_entry
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.text import read_text
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.pipeline.run import run_quietly
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.survey.jobs import COLUMNS, DONE, NOT_CONVERGED, Job, Row, Work, run_jobs
from mdmc_sphere.survey.workers import Resources

if TYPE_CHECKING:
    from astropy.table import Table


def batch(
    configs: ConfigSource | Iterable[ConfigSource],
    out: str | os.PathLike[str],
    *,
    values: Values | None = None,
    report: bool = False,
    format: str = "ecsv",
    overwrite: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    nthreads: int | None = None,
    progress: Progress | None = None,
) -> Table:
    """Run many configurations, or one over many values: what `mdmc batch` does.

    A job that fails is recorded, not raised. Calling again does only the jobs that are missing,
    or whose configuration or input files have changed.

    Parameters
    ----------
    configs
        TOML files or dictionaries, as for `run`.
    out
        Gets `jobs/NAME/`, each the folder of a run, and the table `jobs.ecsv`.
    values
        For the `{placeholders}` in the configurations: a dictionary of lists, of which every
        combination is a job; or a row for each job, as dictionaries or in a table's file.
        The value "job" names a job.
    report
        Write each job's `report.html` too.
    format : "ecsv" or "fits"
    overwrite
        Do the finished jobs again.
    executor
        Any `concurrent.futures.Executor`. The default is local processes, for which a script
        needs the guard ``if __name__ == "__main__":``.
    workers
        The number of local processes; 0 runs the jobs in this one. The default is one for each
        core, as far as memory allows.
    nthreads
        For each job. The default shares out the cores, or is 1 with an `executor`.
    progress
        Called with "jobs", the number that have ended and the number in all.

    Returns
    -------
    astropy.table.Table
        A row for each job. Its `status` is "done", "not converged", "bad input" or "failed".

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     table = batch(["absent.toml"], folder)
    >>> table["job", "status"].as_array().tolist()
    [('absent', 'bad input')]
    """
    resources = Resources(executor, workers, nthreads)
    sources = [configs] if isinstance(configs, str | os.PathLike | Mapping) else list(configs)
    named = zip(_config_names(sources), sources, strict=True)
    if values is None:
        jobs = [Job(name, partial(_work, source, report)) for name, source in named]
    else:
        rows, jobs = value_rows(values), []
        for name, source in named:
            jobs += _filled_jobs(source, rows, f"{name}_" if len(sources) > 1 else "", report)
    return run_jobs(
        jobs, Path(out), resources, format=format, overwrite=overwrite, progress=progress
    )


def _config_names(sources: Sequence[ConfigSource]) -> list[str]:
    """The parts in which the files' paths differ; for a dictionary, its place in the list."""
    paths = {
        place: Path(os.path.splitext(os.path.abspath(source))[0]).parts
        for place, source in enumerate(sources)
        if not isinstance(source, Mapping)
    }
    shared = set.intersection(*map(set, paths.values())) if paths else set()
    return [
        "_".join([part for part in paths[place] if part not in shared] or paths[place][-1:])
        if place in paths
        else str(place)
        for place in range(len(sources))
    ]


def _filled_jobs(
    source: ConfigSource, rows: Sequence[Row], prefix: str, report: bool
) -> Iterator[Job]:
    if isinstance(source, Mapping):
        template, folder, label = source, None, "The configuration"
    else:
        path = Path(source)
        template, folder, label = parse_toml(read_text(path), path), path.parent, str(path)
    used = placeholders(template)
    seen: dict[str, Row] = {}
    for row in rows:
        _check_row(row, used, label)
        filled = fill(template, row)
        name = prefix + _row_name(row, used)
        if (twin := seen.setdefault(repr(filled), row)) is not row:
            raise InputError(
                f"{label} is the same for the values {twin} and {row}. Remove one, or put "
                'a placeholder where they differ, as in map = "sim_{seed}.fits".'
            )
        labels = {key: typed(value) for key, value in row.items() if key != "job"}
        yield Job(name, partial(_work, filled, report, folder), labels)


def _row_name(row: Row, used: set[str]) -> str:
    if "job" in row:
        return str(row["job"])
    return "_".join(f"{key}-{value}" for key, value in row.items() if key in used)


def _check_row(row: Row, used: set[str], label: str) -> None:
    if lacking := sorted(name for name in used if row.get(name) is None):
        raise InputError(
            f"{label} has the placeholder {{{lacking[0]}}}, but {row} gives it no value. Add one."
        )
    if not used:
        raise InputError(
            f"{label} has no placeholder for the values {', '.join(row)}. "
            'Put their names in braces, as in map = "sim_{seed}.fits" or dim = "{dim}".'
        )
    if taken := [name for name in COLUMNS[1:] if name in row]:
        raise InputError(f"The table of jobs has its own column {taken[0]!r}. Rename that value.")


def _work(source: ConfigSource, report: bool, folder: Path | None = None) -> Work:
    loaded = load_config(source, folder=folder)
    keys = loaded.config.model_dump(exclude={"run": {"threads", "cache", "cache_gb", "memory_gb"}})
    files, inputs = {str(path) for path in loaded.config.input_files}, []

    def without_paths(value: Any) -> Any:
        """Files count by their bytes, so that a batch can be moved with its inputs."""
        if isinstance(value, dict):
            return {key: without_paths(item) for key, item in value.items()}
        if isinstance(value, list):
            return [without_paths(item) for item in value]
        if isinstance(value, str | Path) and str(value) in files:
            inputs.append(Path(value))
            return "file"
        return str(value) if isinstance(value, Path) else value

    if keys["truth"] is not None:
        keys["truth"] = keys["truth"].name
    settings = digest(without_paths(keys), report)
    loaded = replace(loaded, path=loaded.path and loaded.path.absolute())
    return Work(settings, tuple(inputs), partial(_run, loaded, report))


def _run(loaded: LoadedConfig, report: bool, out: Path, nthreads: int) -> Row:
    result = run_quietly(
        loaded, out, report=report, overwrite=True, nthreads=nthreads, use_cache=False
    )
    status = DONE if result.converged else NOT_CONVERGED
    row: Row = {"status": status, "message": " ".join(result.warnings)}
    for field, fit in result.fits.items():
        numbers = main_numbers(fit, result.bands)
        row |= {f"{field}_{name}": value for name, value in numbers.items()}
    return row


def main_numbers(fit: Fit, bands: Bands) -> dict[str, Any]:
    """The goodness of fit, each component's power, and the fitted indices and gains."""
    row = {"mismatch": float(fit.mismatch), "dof": int(fit.dof), "p_value": float(fit.p_value)}
    for name in fit.mixing:
        row |= {f"{name}_{key}": value for key, value in _component(fit, name, bands).items()}
    for index in np.flatnonzero(fit.gain_error):
        key = f"gain_{fit.spectra.channels[index]}"
        row |= _with_error(key, fit.gains[index], fit.gain_error[index])
    return row


def _component(fit: Fit, name: str, bands: Bands) -> dict[str, Any]:
    row: dict[str, Any] = _with_error("power", *_power(fit, name, bands))
    reference, mixing = fit.reference[name], fit.mixing[name]
    place = "" if reference is None else f" at {fit.spectra.channels[reference]}"
    row["unit"] = f"{fit.unit[name] or ''}{place}".strip()
    if mixing.ndim > 1 or fit.dimension_choice is not None:
        row["dim"] = mixing.size // len(mixing)
    for index, error in fit.index_error.get(name, {}).items():
        if error != 0:
            row |= _with_error(index, fit.indices[name][index], error)
    if name in fit.amplitude:
        row |= _with_error("amplitude", fit.amplitude[name], fit.amplitude_error[name])
    return row


def _power(fit: Fit, name: str, bands: Bands) -> tuple[float, float]:
    """The spectrum and its error as one wide band; of a subspace, at its reference channel."""
    ell, n_bands = np.arange(bands.lmin, bands.lmax + 1.0), bands.n_bands
    weight = np.bincount(bands.index(ell), (2 * ell + 1) * bands.weight(ell), n_bands)
    weight = weight / weight.sum()
    spectrum = first_entry(fit.spectrum[name])
    covariance = fit.spectrum_covariance[name].reshape(n_bands, n_bands, -1)[:, :, 0]
    if not np.isfinite(covariance).all():
        return weight @ spectrum, math.inf
    return weight @ spectrum, math.sqrt(max(weight @ covariance @ weight, 0))


def _with_error(key: str, value: float, error: float) -> dict[str, float]:
    return {key: float(value), f"{key}_error": float(error)}
