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

from mdmc_sphere._version import __version__
from mdmc_sphere.config.loading import ConfigSource, LoadedConfig, load_config, parse_toml
from mdmc_sphere.config.templates import Values, as_label, fill, placeholders, table_of, value_rows
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import first_entry
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.outputs.format1 import RELEASE, format_1_keys
from mdmc_sphere.io.outputs.manifest import JOB
from mdmc_sphere.io.outputs.results import REPORT_FILE, has_report
from mdmc_sphere.io.spectra.dataset import files_named_by
from mdmc_sphere.io.text import read_text
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.pipeline.run import run_quietly
from mdmc_sphere.quantities import without_unit
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.survey.job_names import Job, Row, Work
from mdmc_sphere.survey.jobs import COLUMNS, DONE, NOT_CONVERGED, run_jobs, warning_cells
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

    A job that fails is recorded, not raised. Calling again does only the jobs that are missing
    or damaged, or whose configuration or input files have changed. Another configuration file,
    or another dictionary, is another job.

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
        A row for each of these jobs, whose `status` is "done", "not converged", "bad input" or
        "failed". The file also lists the other jobs of the folder.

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
    templates = [] if values is None else [_template(source) for source in sources]
    rows = None if values is None else value_rows(values, placeholders(templates))
    jobs: list[Job] = []
    for k, (name, source) in enumerate(zip(_config_names(sources), sources, strict=True)):
        if rows is not None:
            jobs += _filled_jobs(source, templates[k], rows, report, name, len(sources) == 1)
        elif isinstance(source, Mapping):
            jobs.append(Job(name, name, [], _text_digest(source), partial(_work, source, report)))
        else:
            path = Path(source).absolute()
            spare = f"{path.parent.name}_{path.stem}"
            jobs.append(Job(name, spare, [path], digest(), partial(_work, source, report)))
    options: dict[str, Any] = {"format": format, "overwrite": overwrite, "progress": progress}
    return run_jobs(jobs, Path(out), resources, inputs=table_of(values), **options)


def _config_names(sources: Sequence[ConfigSource]) -> list[str]:
    """The parts in which the files' paths differ; for a dictionary, its place in the list."""
    paths = {
        place: Path(os.path.splitext(os.path.abspath(source))[0]).parts
        for place, source in enumerate(sources)
        if not isinstance(source, Mapping)
    }

    def shared(order: int) -> set[int]:
        """The places, counted from one end, at which all have the same part."""
        columns = zip(*(parts[::order] for parts in paths.values()), strict=False)
        return {k for k, column in enumerate(columns) if len(set(column)) == 1}

    early, late = shared(1), shared(-1)
    names = [str(place) for place in range(len(sources))]
    for place, parts in paths.items():
        own = [p for k, p in enumerate(parts) if k not in early and len(parts) - 1 - k not in late]
        names[place] = "_".join(own or parts[-1:])
    return names


def _template(source: ConfigSource) -> Mapping[str, Any]:
    return source if isinstance(source, Mapping) else parse_toml(read_text(source), Path(source))


def _filled_jobs(
    source: ConfigSource,
    template: Mapping[str, Any],
    rows: Sequence[Row],
    report: bool,
    name: str,
    is_alone: bool,
) -> Iterator[Job]:
    path = None if isinstance(source, Mapping) else Path(source)
    label = str(path or "The configuration")
    used = placeholders(template)
    seen: dict[str, Row] = {}
    for row in rows:
        _check_row(row, used, label)
        filled = fill(template, row)
        row = {key: without_unit(value) for key, value in row.items()}
        if (twin := seen.setdefault(repr(filled), row)) is not row:
            raise InputError(
                f"{label} is the same for the values {twin} and {row}. Remove one, or put "
                'a placeholder where they differ, as in map = "sim_{seed}.fits".'
            )
        given = "" if row.get("job") is None else str(row["job"])
        own = given or "_".join(f"{key}-{value}" for key, value in row.items() if key in used)
        full = f"{name}_{own}"
        yield Job(
            own if is_alone else full,
            None if given else full,
            [path.absolute()] if path else [],
            _text_digest({key: row[key] for key in used} if path else filled),
            partial(_work, filled, report, path and path.parent),
            {key: as_label(value) for key, value in row.items() if key != "job"},
        )


def _text_digest(values: Mapping[str, Any]) -> str:
    """The same for the number 3 given in Python as for the text 3 on a command line."""
    return digest(sorted((key, str(value)) for key, value in values.items()))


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
    resources = {"run": {"threads", "cache", "cache_gb", "memory_gb"}}
    keys = loaded.config.model_dump(exclude=resources)
    given = loaded.config.model_dump(exclude=resources, exclude_unset=True)
    files = {str(path) for path in loaded.config.input_files}
    inputs: list[Path] = []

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
        keys["truth"] = given["truth"] = keys["truth"].name
    older = without_paths(format_1_keys(given))
    spectra = loaded.config.spectra
    read = (*inputs, *(files_named_by(spectra.file) if spectra else ()))
    settings = [f"{__version__} {digest(without_paths(keys))}"]
    settings += [f"{RELEASE} {digest(older, had_report)}" for had_report in (False, True)]
    loaded = replace(loaded, path=loaded.path and loaded.path.absolute())
    needs = (REPORT_FILE,) if report else ()
    return Work("run", tuple(settings), read, partial(_run, loaded, report), needs)


def _run(loaded: LoadedConfig, report: bool, out: Path, overwrite: bool, nthreads: int) -> Row:
    result = run_quietly(
        loaded,
        out,
        report=report or has_report(out),
        overwrite=overwrite,
        nthreads=nthreads,
        use_cache=False,
        source=JOB,
    )
    status = DONE if result.converged else NOT_CONVERGED
    row: Row = {"status": status, **warning_cells(result.warnings)}
    for field, fit in result.fits.items():
        # In a file of spectra each field may have bands of its own.
        numbers = _main_numbers(fit, Bands(np.asarray(fit.spectra.edges), result.bands.weighting))
        row |= {f"{field}_{name}": value for name, value in numbers.items()}
    if result.joint is not None:
        row["TE_p_value"] = float(result.joint.fit.p_value)
    if result.null_tests:
        row["least_null_p_value"] = float(np.fmin.reduce([t.p_value for t in result.null_tests]))
    return row


def _main_numbers(fit: Fit, bands: Bands) -> dict[str, Any]:
    """The goodness of fit, each component's power, and the fitted parameters and gains."""
    row = {"mismatch": float(fit.mismatch), "dof": int(fit.dof), "p_value": float(fit.p_value)}
    for name in fit.mixing:
        row |= {f"{name}_{key}": value for key, value in _component(fit, name, bands).items()}
    for name, error in fit.parameter_error.items():
        owner, _, key = name.rpartition(".")
        is_of_channel = owner in fit.spectra.channels and owner not in fit.mixing
        if error != 0 and not is_of_channel:
            row |= _with_error(f"{owner}_{key}", fit.parameter_value[name], error)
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
