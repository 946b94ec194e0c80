"""A folder of jobs: each is done once, recorded, and listed with its status in one table."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdmc_sphere._version import __version__
from mdmc_sphere.errors import InputError
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.folders import locked
from mdmc_sphere.io.outputs.records import content_of, read_record, stamp_of, write_record
from mdmc_sphere.io.tables.writing import (
    check_format,
    check_tables_are_ours,
    make_table,
    replace_table,
)
from mdmc_sphere.io.text import write_text
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.survey.workers import Failure, Resources

if TYPE_CHECKING:
    from astropy.table import Table

DONE, NOT_CONVERGED, BAD_INPUT, FAILED = "done", "not converged", "bad input", "failed"
PENDING = "pending"
TABLE_STEM = "jobs"
COLUMNS = ("job", "status", "folder", "seconds", "message")
_RECORDS = ".records"
# A job holds its maps' modes twice over under a mask, and a few maps besides.
_MEMORY_PER_INPUT_BYTE = 3

Row = dict[str, Any]


@dataclass(frozen=True)
class Work:
    """What a job does.

    Attributes
    ----------
    settings, inputs
        All that its output depends on: a digest, and files.
    function
        Takes a folder and a number of threads, replaces the folder's output, and returns the
        job's cells in the table. It is pickled.
    """

    settings: str
    inputs: tuple[Path, ...]
    function: Callable[[Path, int], Row]


@dataclass(frozen=True)
class Job:
    """A name, cells that label it in the table, and a function that checks and gives its work."""

    name: str
    prepare: Callable[[], Work]
    labels: Row = field(default_factory=dict)

    @property
    def folder(self) -> str:
        """Where its output goes, within the batch's folder."""
        return f"jobs/{safe_name(self.name)}"


def run_jobs(
    jobs: Sequence[Job],
    out: Path,
    resources: Resources,
    *,
    format: str,
    overwrite: bool,
    progress: Progress | None,
) -> Table:
    """Do the jobs that `out` lacks, and write the table before them and after, however they end.

    The table's `meta["reused"]` counts the jobs that were found finished.
    """
    check_format(format)
    _check_names(jobs)
    report = progress or (lambda stage, done, total: None)
    ledger = _Ledger(jobs, out.absolute(), format)
    with locked(out):
        check_tables_are_ours(out, TABLE_STEM, sign=out / _RECORDS)
        (out / _RECORDS).mkdir(exist_ok=True)
        missing = ledger.find_missing(overwrite)
        ledger.write()
        report("jobs", len(ledger.rows), len(jobs))
        needed = _MEMORY_PER_INPUT_BYTE * ledger.largest_input
        try:
            with resources.pool(len(missing), task_bytes=needed) as pool:
                tasks = (
                    (job, partial(_do, work, *ledger.places(job), overwrite, pool.nthreads))
                    for job, work in missing
                )
                with closing(pool.run(tasks)) as outcomes:
                    for job, outcome in outcomes:
                        ledger.enter(job, outcome)
                        report("jobs", len(ledger.rows), len(jobs))
        finally:
            table = ledger.write()
    return table


class _Ledger:
    """The rows of the jobs that have ended."""

    def __init__(self, jobs: Sequence[Job], out: Path, format: str) -> None:
        self._jobs, self._out, self._format = jobs, out, format
        self._reused = 0
        self.rows: dict[str, Row] = {}
        self.largest_input = 0

    def places(self, job: Job) -> tuple[Path, Path]:
        """The folders of a job's output and of its record."""
        return self._out / job.folder, self._out / _RECORDS / safe_name(job.name)

    def find_missing(self, overwrite: bool) -> list[tuple[Job, Work]]:
        """Enter the jobs that are surely finished or cannot start, and return the others."""
        missing = []
        for job in self._jobs:
            output, home = self.places(job)
            try:
                work = job.prepare()
                stamp = stamp_of(_settings(work), work.inputs)
                n_bytes = sum(path.stat().st_size for path in set(work.inputs))
            except (InputError, OSError) as error:
                self.enter(job, Failure(str(error), is_bad_input=True))
                continue
            record = None if overwrite else read_record(home, output)
            if record is not None and record.stamp == stamp:
                self.enter(job, (record.row, True))
            else:
                missing.append((job, work))
                self.largest_input = max(self.largest_input, n_bytes)
        return missing

    def enter(self, job: Job, outcome: tuple[Row, bool] | Failure) -> None:
        """Note how a job ended, and keep the traceback of a failure."""
        log = self._out / "errors" / f"{safe_name(job.name)}.txt"
        if isinstance(outcome, Failure):
            status = BAD_INPUT if outcome.is_bad_input else FAILED
            self.rows[job.name] = {"status": status, "message": " ".join(outcome.message.split())}
        else:
            self.rows[job.name] = outcome[0] | {"folder": job.folder}
            self._reused += outcome[1]
        with suppress(OSError):  # the disk may be full
            log.unlink(missing_ok=True)
            if isinstance(outcome, Failure) and not outcome.is_bad_input:
                write_text(log, outcome.details)

    def write(self) -> Table:
        """Write the table as it stands."""
        blank = {"status": PENDING, "folder": "", "seconds": float("nan"), "message": ""}
        rows = [
            {"job": job.name} | job.labels | blank | self.rows.get(job.name, {})
            for job in self._jobs
        ]
        leading = ["job", "status", *self._jobs[0].labels]
        table = make_table(rows, leading=leading, meta={"reused": self._reused})
        order = [name for name in table.colnames if name not in COLUMNS[2:]]
        table = table[[*order, *COLUMNS[2:]]]
        replace_table(self._out, TABLE_STEM, self._format, table)
        return table


def _do(work: Work, output: Path, home: Path, overwrite: bool, nthreads: int) -> tuple[Row, bool]:
    """Return a job's row, and whether its output was there already."""
    # A cluster's worker may still be at this job for a run that has been interrupted.
    with locked(home, wait=True):
        start = time.perf_counter()
        # Taken before the work, so that an input which changes meanwhile outdates it.
        stamp = stamp_of(_settings(work), work.inputs)
        content = content_of(_settings(work), work.inputs)
        record = None if overwrite else read_record(home, output)
        if record is not None and record.content == content:
            row, is_reused = record.row, True
        else:
            row, is_reused = work.function(output, nthreads), False
            row["seconds"] = round(time.perf_counter() - start, 3)
        write_record(home, output, content=content, stamp=stamp, row=row)
    return row, is_reused


def _settings(work: Work) -> str:
    return f"{__version__} {work.settings}"


def _check_names(jobs: Sequence[Job]) -> None:
    if not jobs:
        raise InputError("There are no jobs. Give at least one.")
    seen: set[str] = set()
    for job in jobs:
        if job.folder.lower() in seen:  # some file systems ignore case
            raise InputError(f"Two jobs are named {job.name!r}. Remove or rename one.")
        seen.add(job.folder.lower())
