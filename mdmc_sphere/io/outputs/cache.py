"""Results of costly steps, kept on disk under a digest of everything that went into them."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xxhash

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.outputs.tree import read_tree, write_tree

T = TypeVar("T")
_PREFIX = "mdmc-"


def digest(*parts: Any) -> str:
    """A 128-bit digest of plain data: numbers, text, arrays, containers and dataclasses."""
    state = xxhash.xxh3_128()
    _feed(state, parts)
    return state.hexdigest()


@dataclasses.dataclass(frozen=True)
class Cache:
    """A folder of entries that never change, so that any number of runs can share it.

    With no folder, or one that cannot be written, every value is computed and kept in memory.
    """

    folder: Path | None = None

    def is_writable(self) -> bool:
        """Create the folder, and tell whether entries can be stored in it."""
        if self.folder is None:
            return False
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder.is_dir() and os.access(self.folder, os.W_OK)

    def holds_array(self, key: str) -> bool:
        """Whether there is an entry for `array` to read."""
        return self.folder is not None and os.path.exists(self._path(key, ".npy"))

    def array(self, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The array for `key`, mapped from its file so that it need not fit in memory."""
        if self.folder is None:
            return compute()
        path = self._path(key, ".npy")
        with suppress(OSError, ValueError, EOFError):
            return _mapped(path)
        values = compute()
        with suppress(OSError):
            with atomic_path(path) as temporary:
                np.save(temporary, values, allow_pickle=False)
            return _mapped(path)
        return values

    def tree(self, key: str, compute: Callable[[], T], *, classes: Iterable[type]) -> T:
        """The plain data for `key`, whose dataclasses are among `classes`."""
        if self.folder is None:
            return compute()
        path = self._path(key, ".fits")
        if path.exists():
            with suppress(InputError):
                return read_tree(_touched(path), classes=classes, format_version=1)
        tree = compute()
        with suppress(OSError):
            write_tree(path, tree, format_version=1)
        return tree

    def prune(self, n_bytes: float) -> None:
        """Remove the entries used longest ago, until those left take at most `n_bytes`."""
        if self.folder is None:
            return
        with suppress(OSError):  # another run may be pruning too
            entries = {path: path.stat() for path in self.folder.glob(f"{_PREFIX}{'?' * 32}.*")}
            for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
                n_bytes -= entries[path].st_size
                if n_bytes < 0:
                    path.unlink()

    def _path(self, key: str, suffix: str) -> Path:
        return Path(self.folder or "", f"{_PREFIX}{digest(key, _software())}{suffix}")


def _mapped(path: Path) -> np.ndarray:
    return np.asarray(np.load(_touched(path), mmap_mode="r", allow_pickle=False))


def _touched(path: Path) -> Path:
    with suppress(OSError):
        os.utime(path)
    return path


@functools.cache
def _software() -> str:
    """The code that computes the entries: an edit outdates them, as a new release does."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    libraries = [version(name) for name in ("ducc0", "healpy", "numpy", "scipy")]
    return digest(libraries, [path.read_bytes() for path in sources])


def _feed(state: xxhash.xxh3_128, value: Any) -> None:
    if isinstance(value, np.ndarray):
        state.update(f"array{value.dtype.str}{value.shape}".encode())
        state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif isinstance(value, bytes):
        _feed(state, np.frombuffer(value, np.uint8))
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        _feed(state, (type(value).__name__, [getattr(value, name) for name in names]))
    elif isinstance(value, Mapping):
        _feed(state, list(value.items()))
    elif isinstance(value, tuple | list):
        state.update(f"sequence{len(value)}".encode())
        for item in value:
            _feed(state, item)
    elif value is None or isinstance(value, bool | int | float | str | np.generic):
        state.update(f"{value!a},".encode())
    else:
        raise TypeError(f"a {type(value).__name__} is not plain data, and has no digest")
