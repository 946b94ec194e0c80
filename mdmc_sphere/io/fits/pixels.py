"""From the bytes of a file to native floats, with NaN for whatever marks a missing pixel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere.arrays import Floats
from mdmc_sphere.io.opening import is_compressed, open_binary, truncated

UNSEEN = -1.6375e30
CHUNK_BYTES = 1 << 20  # small enough that the checks find each piece still in the cache

# Wide enough for an UNSEEN that went through a change of unit or of sign with its map, but clear
# of hydrogen column densities.
_LOWEST, _HIGHEST = -1e20, 1e29
_WORTH_A_SEEK = 1 << 14


@dataclass(frozen=True)
class Column:
    """How one map is stored: `repeat` values, `start` bytes into each row."""

    dtype: np.dtype[Any]
    start: int = 0
    repeat: int = 1
    scale: float = 1.0
    zero: float = 0.0
    missing: float | None = None

    @property
    def stop(self) -> int:
        return self.start + self.repeat * self.dtype.itemsize


def float_type(columns: Sequence[Column]) -> np.dtype[Any]:
    """float32 if it holds every stored value exactly, else float64."""
    sizes = (column.dtype.itemsize * (1 if column.dtype.kind == "f" else 2) for column in columns)
    return np.dtype(np.float32 if max(sizes) <= 4 else np.float64)


def decode(stored: NDArray[Any], column: Column, out: Floats) -> tuple[float, float]:
    """Fill `out` from `stored`. Return its least and greatest values; NaN if all are missing."""
    if stored.dtype.kind == "S":  # FITS writes booleans as letters
        stored = stored == b"T"
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(out, stored, casting="unsafe")
        if column.missing is not None and _LOWEST < column.missing < _HIGHEST:
            out[stored == column.missing] = np.nan
        if (column.scale, column.zero) != (1, 0):
            out *= column.scale
            out += column.zero
    low, high = out.min(), out.max()
    if not (low > _LOWEST and high < _HIGHEST):  # also true of a NaN
        # Times 1/1 or 0/0: unlike a masked assignment, it is as fast for scattered holes.
        with np.errstate(invalid="ignore"):
            valid = ((out > _LOWEST) & (out < _HIGHEST)).astype(out.dtype)
            out *= np.divide(valid, valid, out=valid)
        low, high = np.fmin.reduce(out, axis=None), np.fmax.reduce(out, axis=None)
    return float(low), float(high)


def overall_range(ranges: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The least and greatest value of a map, from those of its pieces."""
    lows, highs = zip(*ranges, strict=True)
    return float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))


def read_columns(
    path: Path,
    columns: Sequence[Column],
    out: Sequence[Floats],
    *,
    offset: int,
    row_bytes: int,
) -> list[tuple[float, float]]:
    """Fill each 1-D array of `out` from its column, and return the range of each.

    The file passes through a small buffer, so other columns never take up memory.
    """
    n_rows = len(out[0]) // columns[0].repeat
    ranges: list[list[tuple[float, float]]] = [[] for _ in columns]
    with open_binary(path) as file:
        first, last = min(c.start for c in columns), max(c.stop for c in columns)
        if is_compressed(file) or row_bytes - (last - first) < _WORTH_A_SEEK:
            first, last = 0, row_bytes
        pieces = _row_pieces(file, path, offset + first, n_rows, row_bytes, last - first)
        for row, piece in pieces:
            for column, values, found in zip(columns, out, ranges, strict=True):
                stored = piece[:, column.start - first : column.stop - first].view(column.dtype)
                target = values.reshape(n_rows, -1)[row : row + len(piece)]
                found.append(decode(stored, column, target))
    return [overall_range(found) for found in ranges]


def _row_pieces(
    file: BinaryIO, path: Path, offset: int, n_rows: int, row_bytes: int, wanted: int
) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    """The first `wanted` bytes of every row, some rows at a time, in one reused buffer."""
    step = math.ceil(CHUNK_BYTES / wanted)
    buffer = np.empty((min(step, n_rows), wanted), np.uint8)
    # Between the parts of rows, a buffered file would read ahead for nothing.
    source: Any = file if wanted == row_bytes else getattr(file, "raw", file)
    for row in range(0, n_rows, step):
        piece = buffer[: n_rows - row]
        for i, part in enumerate([piece.reshape(-1)] if wanted == row_bytes else piece):
            position = source.seek(offset + (row + i) * row_bytes)
            if (got := source.readinto(part.data)) < part.size:
                raise truncated(path, offset + n_rows * row_bytes, position + got)
        yield row, piece
    while is_compressed(file) and file.read(CHUNK_BYTES):
        pass  # gzip compares its checksum only at the end
