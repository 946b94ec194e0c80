"""Opening a user's file, compressed or not, with a clear word on whatever prevents it."""

from __future__ import annotations

import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from mdmc_sphere.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_ZERO_TAIL = 2**20
_SIGNATURES = {
    b"SIMPLE  =": "FITS",
    b"\x93NUMPY": "npy",
    b"version https://git-lfs": "a Git LFS pointer, not the file that it stands for",
    b"PK\x03\x04": "a zip archive (such as .npz or .xlsx)",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or other office document",
    b"\x89HDF": "an HDF5 file",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x80\x02": "a pickle, which is never loaded",
    b"\x80\x03": "a pickle, which is never loaded",
    b"\x80\x04": "a pickle, which is never loaded",
    b"\x80\x05": "a pickle, which is never loaded",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
    b"<!DOCTYPE": "a web page, perhaps from a failed download",
    b"<!doctype": "a web page, perhaps from a failed download",
    b"<html": "a web page, perhaps from a failed download",
}


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, decompressed if it is gzipped, whatever its suffix."""
    try:
        with path.open("rb") as file:
            if file.peek(2)[:2] == b"\x1f\x8b":
                _refuse_zero_tail(file, path)
                with gzip.GzipFile(fileobj=file) as unzipped:
                    yield cast(BinaryIO, unzipped)
            else:
                yield file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.{_suggestion(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is truncated or damaged: it does not decompress. Copy or fetch it again."
        ) from error
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def is_compressed(file: BinaryIO) -> bool:
    """Whether `open_binary` is decompressing `file`."""
    return isinstance(file, gzip.GzipFile)


def file_kind(path: Path) -> str:
    """What the first bytes show: "FITS", "npy", "text", or a description of something else."""
    with open_binary(path) as file:
        start = file.read(32)
    if not start:
        return "empty"
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")


def truncated(path: Path, claimed: int, held: int | str) -> InputError:
    """The error for a file that ends before its header says it does."""
    held = f"{held:,}" if isinstance(held, int) else held
    return InputError(
        f"{path} is truncated: its header claims {claimed:,} bytes but the file holds {held}. "
        "Copy or fetch it again."
    )


def _refuse_zero_tail(file: BinaryIO, path: Path) -> None:
    """gzip would pass over zeros after its data one byte at a time."""
    if os.fstat(file.fileno()).st_size > _LONGEST_ZERO_TAIL:
        file.seek(-_LONGEST_ZERO_TAIL, os.SEEK_END)
        if not any(file.read(16)) and not file.read().strip(b"\0"):
            raise InputError(
                f"{path} ends in over {_LONGEST_ZERO_TAIL:,} zero bytes, as an unfinished download "
                "does. Copy or fetch it again."
            )
        file.seek(0)


def _suggestion(path: Path) -> str:
    try:
        close = get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
    except OSError:
        return f" The folder {path.parent} does not exist."
    return f" Did you mean {close[0]}?" if close else " Check the path."
