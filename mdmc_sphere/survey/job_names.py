"""Jobs and their names. A job keeps the name that it has in a folder, and takes no other's."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.io.outputs.records import Entry, contents_of, read_record, stamp_of

Row = dict[str, Any]


@dataclass(frozen=True)
class Work:
    """What a job does.

    Attributes
    ----------
    command
        The one whose output it writes.
    settings, inputs
        All that its output depends on: a digest (then those that format 1 had), and files.
    function
        Takes a folder, `overwrite` and a number of threads, writes the output, and returns the
        job's cells in the table. It is pickled.
    needs
        Files that the output must have, though they change nothing else in it.
    """

    command: str
    settings: tuple[str, ...]
    inputs: tuple[Path, ...]
    function: Callable[[Path, bool, int], Row]
    needs: tuple[str, ...] = ()

    @property
    def n_bytes(self) -> int:
        """The size of its inputs."""
        return sum(path.stat().st_size for path in set(self.inputs))


@dataclass(frozen=True)
class Job:
    """A job as it is asked for.

    Attributes
    ----------
    name, spare_name
        The second is for when another job has the first. There is none if the user named it.
    files, values
        Paths and a digest that say which job it is. It stays that job when the files are edited.
    prepare
        Checks it, and gives its work.
    labels
        Its cells in the table.
    """

    name: str
    spare_name: str | None
    files: Sequence[Path]
    values: str
    prepare: Callable[[], Work]
    labels: Row = field(default_factory=dict)


def check_distinct(jobs: Sequence[Job]) -> None:
    """Refuse a job that is given twice, and a name that the user gave to two."""
    if not jobs:
        raise InputError("There are no jobs. Give at least one.")
    seen = set()
    for job in jobs:
        # Some file systems ignore case.
        key = (job.name, *job.files, job.values) if job.spare_name else job.name.lower()
        if key in seen:
            raise InputError(f"Two jobs are named {job.name!r}. Remove or rename one.")
        seen.add(key)


def name_jobs(
    jobs: Sequence[Job],
    works: Sequence[object],
    earlier: Sequence[Entry],
    out: Path,
    *,
    overwrite: bool,
) -> list[tuple[Entry, str]]:
    """Each job's entry among the `earlier` ones of `out`, and why it is refused if it is."""
    asked = [_entry(job, out) for job in jobs]
    names = _Names(earlier, out, overwrite)
    # Each way of telling comes first for all the jobs, so that none takes a surer one's name.
    found: dict[int, str] = {}
    for find in (names.by_origin, names.by_stamp, names.by_content, names.if_free, names.spare):
        waiting = (n for n in range(len(jobs)) if n not in found)
        for n in sorted(waiting, key=lambda n: jobs[n].spare_name is not None):
            if (name := find(jobs[n], asked[n], works[n])) is not None:
                found[n] = names.take(name)
    if names.renamed:
        first, spare = names.renamed[0]
        warn(
            "job_name_taken",
            f"Other jobs in {out} have the names of {len(names.renamed)} of these, which get "
            f"names of their own: {spare!r} in place of {first!r}, for one.",
        )
    return [
        (replace(entry, name=found[n]), "") if n in found else (entry, _refusal(entry, out))
        for n, entry in enumerate(asked)
    ]


class _Names:
    """The names in a folder, as they are handed out."""

    def __init__(self, earlier: Sequence[Entry], out: Path, overwrite: bool) -> None:
        self._out, self._overwrite = out, overwrite
        self._earlier = {_key(entry.name): entry for entry in earlier}
        self._taken: set[str] = set()
        self._orphans = {key for key, entry in self._earlier.items() if entry.is_orphan(out)}
        self._origins: dict[tuple[str, ...], list[Entry]] = {}
        self._digests: dict[str, list[Entry]] = {}
        for entry in earlier:
            for paths in (entry.files, entry.relative) if entry.values else ():
                self._origins.setdefault((entry.values, *paths), []).append(entry)
            if record := read_record(entry.home(out)):
                for each in (record.stamp, record.content):
                    self._digests.setdefault(each, []).append(entry)
        self.renamed: list[tuple[str, str]] = []

    def take(self, name: str) -> str:
        self._taken.add(_key(name))
        self._orphans.discard(_key(name))
        return name

    def by_origin(self, job: Job, entry: Entry, work: object) -> str | None:
        keys = [(entry.values, *paths) for paths in (entry.files, entry.relative)]
        return self._first(job, [each for key in keys for each in self._origins.get(key, ())])

    def by_stamp(self, job: Job, entry: Entry, work: object) -> str | None:
        return self._by_digests(job, work, lambda w: [stamp_of(s, w.inputs) for s in w.settings])

    def by_content(self, job: Job, entry: Entry, work: object) -> str | None:
        return self._by_digests(job, work, lambda w: contents_of(w.settings, w.inputs))

    def if_free(self, job: Job, entry: Entry, work: object) -> str | None:
        key = _key(job.name)
        if key in self._earlier:
            may_go = self._overwrite or not (self._out / self._earlier[key].folder).exists()
            if not (may_go and (job.spare_name is None or key in self._orphans)):
                return None
        return None if key in self._taken else job.name

    def spare(self, job: Job, entry: Entry, work: object) -> str | None:
        if job.spare_name is None:
            return None
        numbered = (f"{job.spare_name}-{n}" for n in itertools.count(2))
        for name in itertools.chain([job.spare_name], numbered):
            if _key(name) not in self._earlier and _key(name) not in self._taken:
                break
        self.renamed.append((job.name, name))
        return name

    def _by_digests(self, job: Job, work: object, of: Callable[[Work], list[str]]) -> str | None:
        """The same work, of a job with the name that the user gave or whose files have gone."""
        keys = self._orphans if job.spare_name else self._earlier.keys() & {_key(job.name)}
        if not keys or not isinstance(work, Work):
            return None
        same = [entry for each in of(work) for entry in self._digests.get(each, ())]
        return self._first(job, [entry for entry in same if _key(entry.name) in keys])

    def _first(self, job: Job, entries: list[Entry]) -> str | None:
        free = [entry.name for entry in entries if _key(entry.name) not in self._taken]
        if job.name in free:
            return job.name
        return free[0] if free and job.spare_name else None


def _key(name: str) -> str:
    return Entry(name).folder.lower()


def _entry(job: Job, out: Path) -> Entry:
    # A link to a configuration is a job of its own, since its paths start from where the link is.
    files = [str(path.parent.resolve() / path.name) for path in job.files]
    home = out.resolve()
    return Entry(job.name, job.labels, files, [os.path.relpath(f, home) for f in files], job.values)


def _refusal(entry: Entry, out: Path) -> str:
    return (
        f"{out / entry.folder} holds another job of that name, with other files or settings. "
        "Rename this one, choose another --out, or pass --overwrite."
    )
