"""The rule by which every command writes, so that no file is lost.

A file belongs to the command that wrote it, or else to the user. Without `overwrite`, a command
replaces only its own files, and only to finish or resume its work on the same source. With it, it
also replaces its earlier output and whatever stands where it writes; another command's output then
goes whole, since part of one would mislead. No input is ever replaced.
"""

from __future__ import annotations

import itertools
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.io.outputs.locks import LOCK, locked
from mdmc_sphere.io.outputs.manifest import (
    JOB,
    MANIFEST,
    MOVING,
    SUMMARY,
    UNKNOWN,
    Listing,
    fingerprint,
    read_manifest,
    verified,
    write_manifest,
)

_STAGING = ".mdmc-staging-"
_MEND = "Choose another --out, or pass --overwrite."


def is_finished(folder: Path) -> bool:
    """Whether `folder` holds a whole result, of which the summary is the last file to appear."""
    return (folder / SUMMARY).is_file()


def is_intact(folder: Path, needs: Iterable[str] = (), *, quick: bool = False) -> bool:
    """Whether a job's output has the files `needs`, and all its files as they were written."""
    listings = (read_manifest(folder) or {}).values()
    files = next((each.files for each in listings if each.source == JOB), {})
    return files.keys() >= {SUMMARY, *needs} and all(
        verified(folder / name, each, quick=quick) for name, each in files.items()
    )


def check_file(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Apply the rule to an output that is one file. An input that is a folder counts whole."""
    _check_place(path)
    _check_no_input([path], inputs)
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists, and would be replaced. {_MEND}")


@contextmanager
def staged_folder(
    folder: Path,
    command: str,
    *,
    overwrite: bool = False,
    inputs: Iterable[Path] = (),
    expected: Iterable[str] = (),
    source: str | None = None,
    marker: str = SUMMARY,
) -> Iterator[Path]:
    """Give an empty folder to write a whole output in, and move its files to `folder` on success.

    A clash with the names in `expected` is found before the work. `marker` moves last.
    """
    with claimed(folder, command, source=source, overwrite=overwrite, inputs=inputs) as output:
        output.discard()
        output.check(expected)
        with output.staged(marker=marker) as staging:
            yield staging


@contextmanager
def claimed(
    folder: Path,
    command: str,
    *,
    source: str | None = None,
    aliases: Iterable[str] = (),
    overwrite: bool = False,
    inputs: Iterable[Path] = (),
) -> Iterator[Output]:
    """Lock `folder` for one command, or refuse it.

    Parameters
    ----------
    source, aliases
        For work that can be resumed, a digest of what it depends on, and those that earlier
        formats gave to the same.
    """
    with _opened(folder, command, overwrite, inputs) as output:
        output._begin(source, aliases)
        yield output


@contextmanager
def staged_addition(folder: Path, command: str, *, overwrite: bool) -> Iterator[Path]:
    """As `staged_folder`, for files that join a command's finished output and will go with it."""
    with _opened(folder, command, overwrite, ()) as output, output.staged() as staging:
        yield staging


class Output:
    """One command's files in a folder that it has locked."""

    def __init__(
        self,
        folder: Path,
        command: str,
        overwrite: bool,
        inputs: list[Path],
        confirm_lock: Callable[[], None],
    ) -> None:
        self.folder = folder
        self._command, self._overwrite, self._inputs = command, overwrite, inputs
        self._confirm_lock = confirm_lock
        if (listings := read_manifest(folder)) is None:
            check_file(folder / MANIFEST, overwrite=overwrite)
        self._others = listings or {}
        self._own = self._others.pop(command, Listing())
        self._outdated: set[str] = set()  # its own too, until the next files move in

    @property
    def names(self) -> set[str]:
        """Those of its files, whatever has become of them."""
        return set(self._own.files)

    def intact(self) -> set[str]:
        """The names of its files that are as they were written. None are, with `overwrite`."""
        files = self._own.files
        found = {name: verified(self.folder / name, each) for name, each in files.items()}
        if renewed := {name: each for name, each in found.items() if each and each != files[name]}:
            files.update(renewed)
            self._record()
        return {name for name, each in found.items() if each}

    def discard(self, names: Iterable[str] | None = None) -> None:
        """Have these of its files, or all, removed when the next ones move in."""
        for name in self._own.files.keys() & set(self._own.files if names is None else names):
            del self._own.files[name]
            self._outdated.add(name)

    def retain(self, name: str) -> None:
        """Keep a file that was to be removed, as all are at first with `overwrite`."""
        if name in self._outdated:
            self._outdated.remove(name)
            self._own.files[name] = UNKNOWN

    def keep_edits(self, names: Iterable[str]) -> None:
        """Rename those of these files that someone has changed, before they are written anew."""
        for name in names:
            path, before = self.folder / name, self._own.files.get(name, MOVING)
            if before == MOVING or not path.exists() or verified(path, before):
                continue
            spare = (path.with_stem(f"{path.stem}-edited-{n}") for n in itertools.count(1))
            kept = path.rename(next(each for each in spare if not os.path.lexists(each)))
            warn("edited_output_kept", f"{path} has been edited. It is kept as {kept}.")

    def check(self, names: Iterable[str]) -> None:
        """Refuse now, rather than after the work, if it may not write these files."""
        self._displaced(set(names))

    @contextmanager
    def staged(self, *, marker: str = SUMMARY) -> Iterator[Path]:
        """Give an empty folder to write in. On success its files join the output, `marker` last."""
        staging = self.folder / f"{_STAGING}{uuid.uuid4().hex}"
        staging.mkdir()
        try:
            yield staging
            self._publish(staging, marker)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _begin(self, source: str | None, aliases: Iterable[str]) -> None:
        earlier = self._own.source
        if self._overwrite or (earlier is None and self._own.is_unfinished(self.folder)):
            self.discard()
        elif source is None or earlier not in (source, *aliases):
            if self._present(self._own.files):
                raise InputError(f"{self.folder} {self._held(source)}. {_MEND}")
            self._own.files.clear()
        self._own.source = source

    def _held(self, source: str | None) -> str:
        if source is None or self._own.source is None:
            return f"already holds a result of `mdmc {self._command}`"
        kind = "study" if self._command == "montecarlo" else "result"
        return f"holds a {kind} of another sky, model, seed or release"

    def _displaced(self, names: set[str]) -> list[str]:
        """The other commands whose outputs would go, if the rule lets `names` be written."""
        others = {
            command: present
            for command, listing in self._others.items()
            if names & listing.files.keys() and (present := self._present(listing.files))
        }
        going = names.union(self._outdated, *others.values())
        _check_no_input([self.folder / name for name in sorted(going)], self._inputs)
        if others and not self._overwrite:
            command = next(iter(others))
            raise InputError(f"{self.folder} already holds a result of `mdmc {command}`. {_MEND}")
        for name in sorted(names):
            is_own = name in self._own.files or name in self._outdated
            check_file(self.folder / name, overwrite=self._overwrite or is_own)
        return list(others)

    def _publish(self, staging: Path, marker: str) -> None:
        self._confirm_lock()
        names = {p.relative_to(staging).as_posix() for p in staging.rglob("*") if p.is_file()}
        for command in self._displaced(names):
            self._outdated |= self._others.pop(command).files.keys()
        for listing in self._others.values():
            listing.files = {
                name: each for name, each in listing.files.items() if name not in names
            }
        # Listed before they move, so that a writer killed here leaves files the next may replace.
        self._own.files |= dict.fromkeys(names, MOVING)
        self._record()
        for name in sorted(self._outdated - (names - {marker}), key=lambda name: name != marker):
            if not (path := self.folder / name).is_dir():
                path.unlink(missing_ok=True)
        self._outdated.clear()
        for name in sorted(names, key=lambda name: name == marker):
            (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(staging / name, path)
            # Other outputs hold no times, so that the same seed gives the same bytes.
            is_watched = self._own.source or SUMMARY in self._own.files
            read = self._own.source is not None
            self._own.files[name] = fingerprint(path, read=read) if is_watched else UNKNOWN
        self._record()

    def _record(self) -> None:
        self._confirm_lock()
        own = Listing(self._own.source, dict.fromkeys(self._outdated, MOVING) | self._own.files)
        write_manifest(self.folder, self._others | {self._command: own})

    def _present(self, names: Iterable[str]) -> set[str]:
        return {name for name in names if os.path.lexists(self.folder / name)}


@contextmanager
def _opened(
    folder: Path, command: str, overwrite: bool, inputs: Iterable[Path]
) -> Iterator[Output]:
    is_new = not folder.exists()
    try:
        with locked(folder) as confirm:
            for left in folder.glob(_STAGING + "[0-9a-f]" * 32):  # by a writer that was killed
                shutil.rmtree(left, ignore_errors=True)
            yield Output(folder, command, overwrite, list(inputs), confirm)
    finally:
        with suppress(OSError):
            if is_new and os.listdir(folder) == [LOCK]:
                shutil.rmtree(folder)


def _check_place(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is to go. Choose another --out.")
    parent = next(each for each in path.absolute().parents if os.path.lexists(each))
    if not parent.is_dir():
        raise InputError(f"{parent} is a file, where a folder is to go. Choose another --out.")


def _check_no_input(targets: list[Path], inputs: Iterable[Path]) -> None:
    if not (targets := [path for path in targets if path.exists()]):
        return
    files = {_identity(file) for path in inputs for file in _files_of(path) if file.exists()}
    for target in targets:
        if _identity(target) in files:
            raise InputError(
                f"{target} would be replaced, but is also an input. Choose another --out."
            )


def _files_of(path: Path) -> list[Path]:
    """The file itself; or for a folder, those of the result that it holds."""
    if not path.is_dir():
        return [path]
    listings = (read_manifest(path) or {}).values()
    return [path / name for each in listings if SUMMARY in each.files for name in each.files]


def _identity(path: Path) -> tuple[int, int]:
    state = path.stat()
    return state.st_dev, state.st_ino
