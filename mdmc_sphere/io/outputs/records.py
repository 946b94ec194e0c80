"""What a folder of jobs remembers: which jobs it has, and whether a finished one still holds."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.names import from_header_text, safe_name
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.outputs.manifest import LEDGER, RECORDS, SUMMARY, file_digest
from mdmc_sphere.io.tables.job_lists import read_rows
from mdmc_sphere.io.text import write_text

RECORD_VERSION = 2
_RECORD = "record.json"


@dataclass(frozen=True)
class Record:
    """A finished job.

    Attributes
    ----------
    content
        A digest of its settings and of the bytes of its inputs.
    stamp
        A digest of its settings and of its inputs' sizes and times, which is quick to check.
    summary
        A digest of the summary that it wrote.
    row
        Its line in the table.
    sizes
        Of its files, if it was done in format 1, which knew no more of them.
    """

    content: str
    stamp: str
    summary: str
    row: dict[str, Any]
    sizes: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, output: Path, content: str, stamp: str, row: dict[str, Any]) -> Record:
        """That of the job which has just written the folder `output`."""
        return cls(content, stamp, file_digest(output / SUMMARY), row)

    @property
    def is_format_1(self) -> bool:
        """Whether the job was done by a release that wrote format 1."""
        return bool(self.sizes)

    def describes(self, output: Path) -> bool:
        """Whether the output in that folder is the one that this record was made of."""
        try:
            sizes = {name: (output / name).stat().st_size for name in self.sizes}
            return sizes == self.sizes and file_digest(output / SUMMARY) == self.summary
        except OSError:
            return False


@dataclass(eq=False)
class Entry:
    """A job in the ledger, finished or not.

    Attributes
    ----------
    name, labels
        Its first cells in the table.
    files, relative
        The paths that say which job it is, absolute and from the folder of jobs: either the
        output or all of it may be moved. Empty if it was given in Python, or by format 1.
    values
        A digest of what else says which job it is.
    failure
        Its status and message, if it last ended in an error.
    """

    name: str
    labels: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    relative: list[str] = field(default_factory=list)
    values: str = ""
    failure: dict[str, Any] | None = None

    @property
    def folder(self) -> str:
        """Where its output goes, within the folder of jobs."""
        return f"jobs/{safe_name(self.name)}"

    def home(self, out: Path) -> Path:
        """The folder of its record and its lock."""
        return out / RECORDS / safe_name(self.name)

    def found(self, out: Path) -> list[bool]:
        """Whether each of its files is still there."""
        pairs = zip(self.files, self.relative, strict=True)
        return [os.path.exists(path) or os.path.exists(out / other) for path, other in pairs]

    def is_orphan(self, out: Path) -> bool:
        """Whether its files can no longer say which job it is."""
        return not (self.files and all(self.found(out)))


def stamp_of(settings: str, inputs: Iterable[Path]) -> str:
    """Changes whenever an input is touched: a copy can keep a file's mtime, but not its ctime."""
    states = [(str(path), path.stat()) for path in inputs]
    return digest(settings, [(p, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in states])


def contents_of(settings: Iterable[str], inputs: Iterable[Path]) -> list[str]:
    """For each of some settings, a digest that changes only if they or an input's bytes do."""
    paths = list(inputs)
    digests = {path: file_digest(path) for path in set(paths)}
    return [digest(each, [digests[path] for path in paths]) for each in settings]


def write_record(home: Path, record: Record) -> Record:
    """Keep a record in the folder `home`, and return it."""
    write_text(home / _RECORD, json.dumps({"format_version": RECORD_VERSION, **vars(record)}))
    return record


def read_record(home: Path) -> Record | None:
    """The record in `home`, if it has one that can be read."""
    try:
        stored = json.loads((home / _RECORD).read_bytes())
        return Record(**stored) if stored.pop("format_version") <= RECORD_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def write_ledger(folder: Path, entries: Iterable[Entry]) -> None:
    """List the jobs of a folder, in the order of its table."""
    jobs = [vars(entry) for entry in entries]
    content = {"format_version": RECORD_VERSION, "jobs": jobs}
    write_text(folder / LEDGER, json.dumps(content, default=str))


def read_ledger(out: Path) -> list[Entry]:
    """The jobs that `out` has been given."""
    try:
        return [Entry(**each) for each in json.loads((out / LEDGER).read_bytes())["jobs"]]
    except (OSError, ValueError, KeyError, TypeError):
        return _unlisted_entries(out)


def _unlisted_entries(out: Path) -> list[Entry]:
    """Format 1 had no ledger. Its last table has the labels, and its records have every job."""
    homes = sorted(path.parent.name for path in out.glob(f"{RECORDS}/*/{_RECORD}"))
    entries: dict[str, Entry] = {}
    for table in filter(Path.exists, (out / "jobs.ecsv", out / "jobs.fits")):
        with suppress(InputError, KeyError):
            entries |= {safe_name(each.name): each for each in _entries(read_rows(table), out)}
    return [*entries.values(), *(Entry(name) for name in homes if name not in entries)]


def _entries(rows: list[dict[str, Any]], out: Path) -> Iterable[Entry]:
    for row in rows:
        name = from_header_text(str(row["job"]))
        if (out / RECORDS / safe_name(name.removeprefix("'"))).is_dir():
            name = name.removeprefix("'")
        failure = {"status": row["status"], "message": row["message"] or ""}
        has_failed = row["status"] in ("bad input", "failed")
        yield Entry(name, _labels(row), failure=failure if has_failed else None)


def _labels(row: Mapping[str, Any]) -> dict[str, Any]:
    """The cells between the status and the first number of a result."""
    labels = {}
    for key in list(row)[2:]:
        if key == "folder" or key.endswith(("_mismatch", "_rms")):
            break
        labels[key] = row[key]
    return labels
