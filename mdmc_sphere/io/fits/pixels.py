"""From stored pixels to native floats, with NaN for whatever marks a missing one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.opening import is_compressed, open_binary, truncated
from mdmc_sphere.quantities import HIGHEST, LOWEST
from mdmc_sphere.threads import slices

Range: TypeAlias = tuple[float, float]
_Pieces: TypeAlias = Iterable[tuple[int, list[NDArray[Any]]]]

CHUNK_BYTES = 1 << 20  # small enough that the checks find each piece still in the cache
_WORTH_A_SEEK = 1 << 14


@dataclass(frozen=True)
class Column:
    """How one map is stored: `repeat` values, `start` bytes into each row. An image has one."""

    dtype: np.dtype[Any] | None  # None for text and the like
    repeat: int
    missing: float | None
    is_plain: bool  # neither scaled, packed nor tile-compressed
    position: int | None = None  # in a table
    start: int = 0
    stop: int = 0


def columns_of(hdu: Hdu) -> list[Column]:
    """Every column of a binary table, or the one of an image."""
    header, bad = hdu.header, number(hdu.header, "BAD_DATA")

    def scaling(scale_key: str, zero_key: str, null_key: str) -> tuple[float | None, bool]:
        scale, zero = number(header, scale_key, 1), number(header, zero_key, 0)
        null = number(header, null_key)
        return bad if null is None else null * scale + zero, (scale, zero) == (1, 0)

    if hdu.kind == "IMAGE":
        missing, is_plain = scaling("BSCALE", "BZERO", "BLANK")
        is_tiled = bool(header.get("ZIMAGE"))
        dtype = np.dtype(fits.BITPIX2DTYPE[header["ZBITPIX" if is_tiled else "BITPIX"]])
        return [Column(dtype, 1, missing, is_plain and not is_tiled, stop=dtype.itemsize)]
    columns, stop = [], 0
    for n in range(1, len(hdu.column_names) + 1):
        try:
            described = fits.Column("pixels", header.get(f"TFORM{n}", ""), ascii=False)
        except (fits.VerifyError, ValueError, TypeError, OverflowError):
            raise InputError(f"{hdu.path} is damaged: HDU {hdu} has no valid TFORM{n}.") from None
        form, start, stop = described.format, stop, stop + described.dtype.itemsize
        missing, is_plain = scaling(f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
        base = described.dtype.base if form.format in "LXBIJKED" else None
        is_plain = is_plain and form.format in "BIJKED"
        columns.append(Column(base, form.repeat, missing, is_plain, n - 1, start, stop))
    if hdu.shape[1:] != (stop,):
        raise InputError(f"{hdu.path} is damaged: the columns of HDU {hdu} do not fill its rows.")
    return columns


def float_type(*dtypes: Any) -> str:
    """float32 if it holds every value of these types exactly, else float64."""
    return np.result_type(np.float32, *dtypes).name


def decode(stored: NDArray[Any], out: Floats, missing: float | None = None) -> Range:
    """Fill `out` from `stored`. Return its least and greatest values; NaN if all are missing."""
    ranges = []
    for part in slices(len(out), math.ceil(CHUNK_BYTES / out[:1].nbytes)):
        piece = out[part]
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(piece, stored[part], casting="unsafe")
            if missing is not None and LOWEST < missing < HIGHEST:
                piece[stored[part] == missing] = np.nan
            low, high = piece.min(), piece.max()
            if not (low > LOWEST and high < HIGHEST):  # also true of a NaN
                # Times 1/1 or 0/0: unlike a masked assignment, it is as fast for scattered holes.
                valid = ((piece > LOWEST) & (piece < HIGHEST)).astype(piece.dtype)
                piece *= np.divide(valid, valid, out=valid)
                low, high = np.fmin.reduce(piece, axis=None), np.fmax.reduce(piece, axis=None)
        ranges.append((low, high))
    return _overall(ranges)


def read_columns(
    hdu: Hdu, columns: Sequence[Column], out: Sequence[Floats], *, plane: int = 0
) -> list[Range]:
    """Fill each 1-D array of `out` from its column, and return the range of each."""
    n_rows = len(out[0]) // columns[0].repeat
    targets = [values.reshape(n_rows, -1) for values in out]
    ranges: list[list[Range]] = [[] for _ in columns]
    read = _streamed if all(column.is_plain for column in columns) else _unpacked
    for row, pieces in read(hdu, columns, plane * n_rows, n_rows):
        for column, stored, target, found in zip(columns, pieces, targets, ranges, strict=True):
            found.append(decode(stored, target[row : row + len(stored)], column.missing))
    return [_overall(found) for found in ranges]


def _overall(ranges: Sequence[Range]) -> Range:
    lows, highs = zip(*ranges, strict=True)
    return float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))


def _unpacked(hdu: Hdu, columns: Sequence[Column], first: int, n_rows: int) -> _Pieces:
    with hdu.opened() as unit:
        if hdu.kind == "IMAGE":  # only the tiles of one plane are decompressed
            sizes = np.cumprod(hdu.shape[::-1])[::-1]
            outer = hdu.shape[: np.count_nonzero(sizes > n_rows)]
            plane = map(int, np.unravel_index(first // n_rows, outer or (1,)))
            arrays = [unit.section[tuple(plane)] if outer else unit.data]
        else:
            arrays = [unit.data.field(column.position) for column in columns]
    return [(0, [array.reshape(n_rows, -1) for array in arrays])]


def _streamed(hdu: Hdu, columns: Sequence[Column], first: int, n_rows: int) -> _Pieces:
    """Rows through one small buffer, where astropy would hold every column of the table."""
    width = columns[0].stop if hdu.kind == "IMAGE" else hdu.shape[1]
    with open_binary(hdu.path) as file:
        start, stop = min(c.start for c in columns), max(c.stop for c in columns)
        skips = not is_compressed(file) and width - (stop - start) >= _WORTH_A_SEEK
        start, stop = (start, stop) if skips else (0, width)
        source = getattr(file, "raw", file) if skips else file  # a buffer would read ahead
        step = math.ceil(CHUNK_BYTES / (stop - start))
        buffer = np.empty((min(step, n_rows), stop - start), np.uint8)
        types = [np.dtype(column.dtype).newbyteorder(">") for column in columns]
        for row in range(0, n_rows, step):
            piece = buffer[: n_rows - row]
            for i, part in enumerate(piece if skips else [piece.reshape(-1)], first + row):
                position = source.seek(hdu.offset + i * width + start)
                if (got := source.readinto(part.data)) < part.size:  # type: ignore[union-attr]
                    raise truncated(hdu.path, hdu.offset + hdu.n_bytes, position + got)
            pairs = zip(columns, types, strict=True)
            yield row, [piece[:, c.start - start : c.stop - start].view(t) for c, t in pairs]
        hdu.read_to_end(file)
