"""A folder of jobs: each is done once, recorded, and listed with its status in one table."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mdmc_sphere.errors import InputError, Notice, warn
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.folders import Output, claimed, is_intact
from mdmc_sphere.io.outputs.locks import holder, locked, warn_of_waiting
from mdmc_sphere.io.outputs.manifest import JOB, LEDGER, read_manifest
from mdmc_sphere.io.outputs.records import (
    Entry,
    Record,
    contents_of,
    read_ledger,
    read_record,
    stamp_of,
    write_ledger,
    write_record,
)
from mdmc_sphere.io.tables.writing import FORMATS, check_format, make_table, write_table
from mdmc_sphere.io.text import write_text
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.survey.job_names import Job, Row, Work, check_distinct, name_jobs
from mdmc_sphere.survey.workers import Failure, Resources

if TYPE_CHECKING:
    from astropy.table import Table

DONE, NOT_CONVERGED, BAD_INPUT, FAILED = "done", "not converged", "bad input", "failed"
PENDING = "pending"
COLUMNS = ("job", "status", "folder", "seconds", "message")
_TABLES = [f"jobs.{format}" for format in FORMATS]
# A job holds its maps' modes twice over under a mask, and a few maps besides.
_MEMORY_PER_INPUT_BYTE = 3
_SECONDS_BETWEEN_TABLES = 60


def warning_cells(notices: Sequence[Notice]) -> Row:
    """A job's warnings, and the codes of those which say that a number is wrong."""
    codes = dict.fromkeys(each.code for each in notices if each.severity == "wrong")
    return {"message": " ".join(notices)} | ({"untrusted": " ".join(codes)} if codes else {})


def run_jobs(
    jobs: Sequence[Job],
    out: Path,
    resources: Resources,
    *,
    format: str,
    overwrite: bool,
    progress: Progress | None,
    inputs: Sequence[Path] = (),
) -> Table:
    """Do the jobs that `out` lacks, and write the table before them and after, however they end.

    The file lists all the jobs of the folder. The table returned lists these, and its
    `meta["reused"]` counts those that were found finished.
    """
    check_format(format)
    check_distinct(jobs)
    report = progress or (lambda stage, done, total: None)
    with claimed(out, "batch", source=JOB, overwrite=overwrite, inputs=inputs) as output:
        ledger = _Ledger(output, format)
        missing = list(ledger.admit(jobs, overwrite))
        ledger.write()
        report("jobs", len(jobs) - len(missing), len(jobs))
        out = ledger.out
        if resources.executor is not None:  # what a cluster's worker says does not reach the user
            for home in filter(holder, (entry.home(out) for entry, _ in missing)):
                warn_of_waiting(home)
        largest = max((work.n_bytes for _, work in missing), default=0)
        try:
            with resources.pool(len(missing), task_bytes=_MEMORY_PER_INPUT_BYTE * largest) as pool:
                do = partial(_do, overwrite=overwrite, nthreads=pool.nthreads)
                tasks = ((e, partial(do, work, out / e.folder, e.home(out))) for e, work in missing)
                with closing(pool.run(tasks)) as outcomes:
                    for n_ended, (entry, outcome) in enumerate(outcomes, 1):
                        ledger.enter(entry, outcome)
                        ledger.write(if_due=True)
                        report("jobs", len(jobs) - len(missing) + n_ended, len(jobs))
        finally:
            ledger.write()
    if ledger.n_older:
        warn(
            "earlier_release",
            f"{ledger.n_older} of the jobs were done by an earlier release, and are kept. Pass "
            "--overwrite to do them again with what has been corrected since.",
        )
    return ledger.table(ledger.asked)


class _Ledger:
    """The jobs of a folder, those that are asked for now, and the rows of those that have ended."""

    def __init__(self, output: Output, format: str) -> None:
        self._output, self._format = output, format
        self.out = output.folder.absolute()
        self._entries = {each.folder.lower(): each for each in read_ledger(self.out)}
        self._rows: dict[Entry, Row] = {}
        self._logs: dict[str, str] = {}
        self._n_reused, self._written = 0, time.monotonic()
        self.asked: list[Entry] = []
        self.n_older = 0

    def admit(self, jobs: Sequence[Job], overwrite: bool) -> Iterator[tuple[Entry, Work]]:
        """Enter the jobs that are surely finished or cannot start, and yield the others."""
        works = [_prepared(job) for job in jobs]
        earlier = list(self._entries.values())
        named = name_jobs(jobs, works, earlier, self.out, overwrite=overwrite)
        self._output.check([LEDGER, *_TABLES, *(_log(entry) for entry, _ in named)])
        self._output.keep_edits(_TABLES)
        self.asked = [entry for entry, _ in named]
        for (entry, refusal), work in zip(named, works, strict=True):
            if refusal:  # the row in the file stays that of the job that has this name
                self._rows[entry] = {"status": BAD_INPUT, "message": refusal}
                continue
            self._entries[entry.folder.lower()] = entry
            record = None if overwrite else read_record(entry.home(self.out))
            if isinstance(work, Failure):
                self.enter(entry, work)
            elif record and _is_current(record, work, self.out / entry.folder):
                self.enter(entry, (record, True))
            else:
                yield entry, work
        for entry in set(earlier).intersection(self._entries.values()):
            self._keep(entry)

    def _keep(self, entry: Entry) -> None:
        """Give a job that is not asked for now the row, and the log, that are still true of it."""
        record, folder = read_record(entry.home(self.out)), self.out / entry.folder
        if entry.files and not any(entry.found(self.out)) and not folder.exists():
            del self._entries[entry.folder.lower()]  # a path that was mistyped
        elif entry.failure:
            self._rows[entry] = entry.failure
            self._output.retain(_log(entry))
        elif record and record.describes(folder) and is_intact(folder):
            self._rows[entry] = record.row | {"folder": entry.folder}

    def enter(self, entry: Entry, outcome: tuple[Record, bool] | Failure) -> None:
        """Note how a job ended, and keep the traceback of a failure."""
        self._output.discard([_log(entry)])
        if isinstance(outcome, Failure):
            status = BAD_INPUT if outcome.is_bad_input else FAILED
            entry.failure = {"status": status, "message": " ".join(outcome.message.split())}
            self._rows[entry] = entry.failure
            if outcome.details and not outcome.is_bad_input:
                self._logs[_log(entry)] = outcome.details
        else:
            record, is_reused = outcome
            self._rows[entry] = record.row | {"folder": entry.folder}
            self._n_reused += is_reused
            self.n_older += record.is_format_1

    def write(self, *, if_due: bool = False) -> None:
        """Write the table as it stands."""
        if if_due and time.monotonic() < self._written + _SECONDS_BETWEEN_TABLES:
            return
        entries = list(self._entries.values())
        self._output.discard(_TABLES)
        with self._output.staged() as folder:
            write_ledger(folder, entries)
            write_table(folder / f"jobs.{self._format}", self.table(entries))
            for name, text in self._logs.items():
                write_text(folder / name, text)
        self._logs, self._written = {}, time.monotonic()

    def table(self, entries: Sequence[Entry]) -> Table:
        """A row for each of these jobs."""
        blank = {"status": PENDING, "folder": "", "seconds": float("nan"), "message": ""}
        rows = [{"job": e.name} | e.labels | blank | self._rows.get(e, {}) for e in entries]
        leading = ["job", "status", *(label for entry in entries for label in entry.labels)]
        table = make_table(rows, leading=leading, meta={"reused": self._n_reused})
        order = [name for name in table.colnames if name not in COLUMNS[2:]]
        return table[[*order, *COLUMNS[2:]]]


def _prepared(job: Job) -> Work | Failure:
    try:
        return job.prepare()
    except (InputError, OSError) as error:
        return Failure(str(error), is_bad_input=True)


def _log(entry: Entry) -> str:
    return f"errors/{safe_name(entry.name)}.txt"


def _is_current(record: Record, work: Work, output: Path) -> bool:
    """Whether a job is finished, as far as can be told without reading its maps."""
    is_same = record.stamp == stamp_of(work.settings[0], work.inputs)
    return is_same and record.describes(output) and is_intact(output, work.needs, quick=True)


def _do(
    work: Work, output: Path, home: Path, *, overwrite: bool, nthreads: int
) -> tuple[Record, bool]:
    """Return a job's record, and whether its output was there already."""
    # A cluster's worker may still be at this job for a run that has been interrupted.
    with locked(home, wait=True):
        start = time.perf_counter()
        # Taken before the work, so that an input which changes meanwhile outdates it.
        stamp = stamp_of(work.settings[0], work.inputs)
        contents = contents_of(work.settings, work.inputs)
        record = None if overwrite else read_record(home)
        if record and record.describes(output):
            if not read_manifest(output):  # it was lost, but the record shows whose this is
                overwrite = True
            elif record.content in contents:
                with claimed(output, work.command, source=JOB) as kept:
                    kept.intact()  # notes the files' present times, to spare the next reading
                if is_intact(output, work.needs):
                    record = replace(record, content=contents[0], stamp=stamp)
                    return write_record(home, record), True
        row = work.function(output, overwrite, nthreads)
        row["seconds"] = round(time.perf_counter() - start, 3)
        return write_record(home, Record.of(output, contents[0], stamp, row)), False
