"""One run, from a configuration to a result and its folder."""

from __future__ import annotations

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mdmc_sphere.config.loading import ConfigSource, LoadedConfig, load_config
from mdmc_sphere.errors import issue_warnings
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.folders import SUMMARY, staged_folder
from mdmc_sphere.io.outputs.results import REPORT_FILE, RESULT_FILE, TRUSTED_FILE, write_result
from mdmc_sphere.pipeline.from_spectra import solve_spectra
from mdmc_sphere.pipeline.progress import Progress, Stages
from mdmc_sphere.pipeline.reporting import ReportWriter
from mdmc_sphere.pipeline.solving import plan_run, solve
from mdmc_sphere.result import Result
from mdmc_sphere.threads import thread_budget


def run(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    report: bool = True,
    overwrite: bool = False,
    nthreads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit the maps that a configuration names, and separate them: what `mdmc run` does.

    With [spectra] in place of maps, the result has fits and no maps.

    Parameters
    ----------
    config
        A TOML file, or a dictionary with the same keys.
    out
        The folder to write the result to. Without it, the result is only returned.
    report
        Write `report.html` there too.
    overwrite
        Replace an earlier result in `out`, once the new one is whole.
    nthreads
        Overrides `threads` in [run]. The default is every core.
    progress
        Called with a stage's name, the steps done and the steps in all.

    Raises
    ------
    InputError
        With every problem that could be found before the maps were read.

    Warns
    -----
    ConvergenceWarning, DataWarning
        Each entry of `Result.warnings`.
    """
    result = run_quietly(
        load_config(config),
        None if out is None else Path(out),
        report=report,
        overwrite=overwrite,
        nthreads=nthreads,
        progress=progress,
    )
    issue_warnings(result.warnings)
    return result


def run_quietly(
    loaded: LoadedConfig,
    out: Path | None,
    *,
    report: bool = True,
    overwrite: bool = False,
    nthreads: int | None = None,
    progress: Progress | None = None,
    use_cache: bool = True,
    source: str | None = None,
) -> Result:
    """As `run`, but the warnings are only recorded.

    `use_cache` is for the default cache alone, and `source` is that of `staged_folder`.
    """
    plan, stages = None if loaded.config.spectra else plan_run(loaded), Stages(progress)
    nthreads = nthreads or loaded.config.run.threads
    rule: dict[str, Any] = {"overwrite": overwrite, "inputs": loaded.input_files, "source": source}
    rule["expected"] = _expected_files(loaded) + [REPORT_FILE] * report
    staging = staged_folder(out, "run", **rule) if out else nullcontext()
    with staging as folder, thread_budget(nthreads):
        page = ReportWriter() if report and folder else None
        if plan is None:
            result = solve_spectra(loaded, stages)
        else:
            early = page.begin if page else None
            result = solve(plan, stages, nthreads=nthreads, use_cache=use_cache, meanwhile=early)
        if folder is not None:
            with stages.step("files"):
                write_result(folder, result, destination=out)
            if page:
                with stages.step("report"):
                    page.write(result, folder / REPORT_FILE)
    return result


def _expected_files(loaded: LoadedConfig) -> list[str]:
    """Most of what the run will write, so that a clash is found before the work, not after."""
    wanted = [] if loaded.config.spectra else loaded.config.maps.components
    names = [table.name for table in loaded.config.component] if wanted is None else wanted
    maps = [f"{folder}/{safe_name(name)}.fits" for name in names for folder in ("maps", "alms")]
    return [SUMMARY, RESULT_FILE, *maps, *([TRUSTED_FILE] if loaded.config.mask else [])]
