"""The record of a finished job, and the fingerprints that tell whether it still holds."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xxhash

from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.io.outputs.folders import SUMMARY
from mdmc_sphere.io.text import write_text

RECORD_VERSION = 1
_RECORD = "record.json"
_BLOCK_BYTES = 2**22


@dataclass(frozen=True)
class Record:
    """A finished job.

    Attributes
    ----------
    content
        A digest of its settings and of the bytes of its inputs.
    stamp
        A digest of its settings and of its inputs' sizes and times, which is quick to check.
    summary, sizes
        A digest of the summary that it wrote, and the size of each file.
    row
        Its line in the table.
    """

    content: str
    stamp: str
    summary: str
    sizes: dict[str, int]
    row: dict[str, Any]


def stamp_of(settings: str, inputs: Iterable[Path]) -> str:
    """Changes whenever an input is touched: a copy can keep a file's mtime, but not its ctime."""
    states = [(str(path), path.stat()) for path in inputs]
    return digest(settings, [(p, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in states])


def content_of(settings: str, inputs: Iterable[Path]) -> str:
    """Changes only if the settings or the bytes of an input do."""
    paths = list(inputs)
    digests = {path: file_digest(path) for path in set(paths)}
    return digest(settings, [digests[path] for path in paths])


def file_digest(path: Path) -> str:
    """A digest of a file's bytes."""
    state = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            state.update(block)
    return state.hexdigest()


def write_record(home: Path, output: Path, *, content: str, stamp: str, row: dict) -> None:
    """Note in the folder `home` that the folder `output` holds a finished job."""
    folders = ("", "maps/", "alms/", "masks/")
    files = [path for folder in folders for path in output.glob(f"{folder}[!.]*.fits")]
    sizes = {path.relative_to(output).as_posix(): path.stat().st_size for path in files}
    record = Record(content, stamp, file_digest(output / SUMMARY), sizes, row)
    write_text(home / _RECORD, json.dumps({"format_version": RECORD_VERSION, **vars(record)}))


def read_record(home: Path, output: Path) -> Record | None:
    """The record in `home`, if `output` still holds all that it describes."""
    try:
        stored = json.loads((home / _RECORD).read_bytes())
        if stored.pop("format_version") != RECORD_VERSION:
            return None
        record = Record(**stored)
        sizes = {name: (output / name).stat().st_size for name in record.sizes}
        is_whole = sizes == record.sizes and file_digest(output / SUMMARY) == record.summary
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    return record if is_whole else None
