"""Output folders that are either finished or visibly not, whatever stops the writer."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mdmc_sphere.errors import InputError

SUMMARY = "summary.json"
_LOCK = ".lock"
_STAGING = ".staging"
_MANIFEST = ".files.json"


def is_finished(folder: Path, *, marker: str = SUMMARY) -> bool:
    """Whether `folder` holds a whole output. The marker file is the last to appear."""
    return (folder / marker).is_file()


def refuse_finished(folder: Path, *, overwrite: bool, marker: str = SUMMARY) -> None:
    """Protect an earlier output, unless the user asked to replace it."""
    if is_finished(folder, marker=marker) and not overwrite:
        raise InputError(
            f"{folder} already holds a result. Choose another --out, or pass --overwrite."
        )


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Create `folder` and keep other writers out. The lock ends with the process."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK, timeout=-1 if wait else 0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another --out. "
            f"If there is none, remove {folder / _LOCK}."
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
        ) from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def staged_folder(
    folder: Path,
    *,
    overwrite: bool = False,
    inputs: Iterable[Path] = (),
    marker: str = SUMMARY,
    wait: bool = False,
) -> Iterator[Path]:
    """Give an empty folder to write in, and move its files into `folder` on success.

    An earlier output stays whole until the new one has been written in full. Files in `folder`
    that belong to neither are left alone, and no file in `inputs` is ever replaced.
    """
    inputs = list(inputs)
    is_new = not folder.exists()
    staging = folder / _STAGING
    with locked(folder, wait=wait):
        refuse_finished(folder, overwrite=overwrite, marker=marker)
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            yield staging
            _publish(staging, folder, overwrite=overwrite, inputs=inputs, marker=marker)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            if is_new and os.listdir(folder) == [_LOCK]:
                shutil.rmtree(folder, ignore_errors=True)


def check_replaceable(
    folder: Path, names: Iterable[str], *, overwrite: bool, inputs: Iterable[Path]
) -> None:
    """Refuse to write the files `names` over an input or, unless asked, over a stranger's file."""
    ours = _written_before(folder)
    sources = [path for path in inputs if path.exists()]
    for name in names:
        target = folder / name
        if not target.exists():
            continue
        if any(target.samefile(source) for source in sources):
            raise InputError(f"The output {target} is also an input. Choose another --out.")
        if not overwrite and name not in ours:
            raise InputError(f"{target} already exists. Choose another --out, or pass --overwrite.")


def _publish(
    staging: Path, folder: Path, *, overwrite: bool, inputs: list[Path], marker: str
) -> None:
    names = {path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file()}
    outdated = _written_before(folder) - names
    check_replaceable(folder, names | outdated, overwrite=overwrite, inputs=inputs)
    # Listed before they move, so that a writer killed here leaves files the next may replace.
    _record(staging, folder, names | outdated)
    for name in [marker, *outdated]:
        (folder / name).unlink(missing_ok=True)
    for name in sorted(names - {marker}):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(staging / name, folder / name)
    _record(staging, folder, names)
    os.replace(staging / marker, folder / marker)


def _record(staging: Path, folder: Path, names: set[str]) -> None:
    listing = {"format_version": 1, "files": sorted(names)}
    (staging / _MANIFEST).write_text(json.dumps(listing), encoding="ascii")
    os.replace(staging / _MANIFEST, folder / _MANIFEST)


def _written_before(folder: Path) -> set[str]:
    try:
        names = json.loads((folder / _MANIFEST).read_text(encoding="ascii"))["files"]
    except (OSError, ValueError, KeyError):
        return set()
    return {name for name in names if (folder / name).resolve().is_relative_to(folder.resolve())}
