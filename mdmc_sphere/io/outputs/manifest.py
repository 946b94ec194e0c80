"""The hidden list of a folder's outputs: which command wrote which files, and from what."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import xxhash

from mdmc_sphere.io.text import write_text

MANIFEST = ".files.json"
MANIFEST_VERSION = 2
SUMMARY = "summary.json"
RECORDS = ".records"
LEDGER = ".jobs.json"
JOB = "job"  # the source of each job's output, and of the table of jobs
_BLOCK_BYTES = 2**22

# A file's stamp and digest; or one of these two.
Fingerprint: TypeAlias = str
MOVING, UNKNOWN = "moving", "unknown"


@dataclass
class Listing:
    """One command's output. It can be resumed by the same `source`, and if that is None by none."""

    source: str | None = None
    files: dict[str, Fingerprint] = field(default_factory=dict)

    def is_unfinished(self, folder: Path) -> bool:
        """Whether it is only what a writer left that was killed while the files were moving in."""
        if MOVING in self.files.values():
            return True
        left = {name: each for name, each in self.files.items() if (folder / name).exists()}
        return SUMMARY in self.files.keys() - left.keys() and all(
            each == UNKNOWN or verified(folder / name, each, quick=True)
            for name, each in left.items()
        )


def read_manifest(folder: Path) -> dict[str, Listing] | None:
    """The outputs in `folder` by command; None if a file that is no manifest has its name."""
    try:
        if not (text := (folder / MANIFEST).read_bytes()):  # as a node's crash can leave it
            return _format_1_outputs(folder, [])
        stored = json.loads(text)
        if stored["format_version"] == MANIFEST_VERSION:
            listings = {key: Listing(**each) for key, each in stored["outputs"].items()}
        elif stored["format_version"] == 1:
            listings = _format_1_outputs(folder, stored["files"])
        else:
            return None
        inside = folder.resolve()
        for listing in listings.values():
            listing.files = {
                name: each
                for name, each in listing.files.items()
                if (folder / name).parent.resolve().is_relative_to(inside)
            }
    except (FileNotFoundError, NotADirectoryError):
        return _format_1_outputs(folder, [])
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    return listings


def write_manifest(folder: Path, listings: Mapping[str, Listing]) -> None:
    """Replace the manifest of `folder`. Hold its lock first."""
    outputs = {command: vars(each) for command, each in listings.items() if each.files}
    content = {"format_version": MANIFEST_VERSION, "outputs": outputs}
    write_text(folder / MANIFEST, json.dumps(content, sort_keys=True))


def file_digest(path: Path) -> str:
    """A digest of a file's bytes."""
    state = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            state.update(block)
    return state.hexdigest()


def fingerprint(path: Path, *, read: bool = True) -> Fingerprint:
    """What tells later whether a file is as it was; if it is not read, whether it was touched."""
    return f"{_stamp(path)} {file_digest(path) if read else UNKNOWN}"


def verified(path: Path, before: Fingerprint, *, quick: bool = False) -> Fingerprint | None:
    """The file's present fingerprint, if it holds the bytes that it did.

    It is read only if it has been touched or copied since; with `quick` it then fails unread.
    """
    try:
        if before.startswith(f"{_stamp(path)} "):
            return before
        now = None if quick else fingerprint(path)
    except OSError:
        return None
    return now if now and before.split()[-1] in (now.split()[-1], UNKNOWN) else None


def _stamp(path: Path) -> str:
    state = path.stat()  # a copy can keep a file's mtime, but not its ctime
    return f"{state.st_size} {state.st_mtime_ns} {state.st_ctime_ns}"


def _format_1_outputs(folder: Path, listed: list[str]) -> dict[str, Listing]:
    """Format 1 named no command, and listed nothing for batches and studies."""
    outputs = {}

    def add(command: str, source: str | None, *patterns: str) -> None:
        names = [path.relative_to(folder).as_posix() for p in patterns for path in folder.glob(p)]
        outputs[command] = Listing(source, dict.fromkeys(names, UNKNOWN))

    signs = {"result.fits": "run", "applied.fits": "apply", "config.toml": "simulate"}
    if command := next((signs[name] for name in listed if name in signs), None):
        home = folder.absolute().parent.parent / RECORDS / folder.name
        is_killed = home.is_dir() and not (folder / SUMMARY).exists()
        is_job = folder.parent.name == "jobs" and (is_killed or (home / "record.json").exists())
        outputs[command] = Listing(JOB if is_job else None, dict.fromkeys(listed, UNKNOWN))
    if identity := _format_1_study(folder / "study.json"):
        tables = "montecarlo.ecsv", "montecarlo.fits"
        add("montecarlo", identity, "study.json", "draws/draws-*-*.fits", *tables)
    records = folder / RECORDS
    if records.is_dir() and all(home.is_dir() for home in records.iterdir()):
        logs = [f"errors/{home.name}.txt" for home in records.iterdir()]
        add("batch", JOB, "jobs.ecsv", "jobs.fits", LEDGER, *logs)
    return outputs


def _format_1_study(path: Path) -> Any:
    try:
        stored = json.loads(path.read_bytes())
        return set(stored) == {"format_version", "identity"} and stored["identity"]
    except (OSError, ValueError, TypeError):
        return None
