"""The layout of a FITS file, from its headers alone, and the choice of an HDU or column."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.fits.cards import Header, card_values, make_header, quietly
from mdmc_sphere.io.opening import is_compressed, open_binary, truncated
from mdmc_sphere.limits import LIMITS, check_limit

BLOCK = 2880
EMPTY_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}

_BEST_COMPRESSION = 1032  # deflate cannot do better


@dataclass(frozen=True, eq=False)
class Hdu:
    """One header and the place of its data: `n_bytes` from `offset`, after decompression."""

    path: Path
    number: int
    source: fits.Header | str  # the cards, or their text
    header: dict[str, Any]  # the cards' values
    offset: int
    shape: tuple[int, ...]  # slowest axis first, as NumPy has it
    n_bytes: int
    file_end: int = 0  # of the last HDU

    @cached_property
    def cards(self) -> fits.Header:
        """With their comments. Most readers need only `header`."""
        if not isinstance(self.source, str):
            return self.source
        with quietly():
            cards = fits.Header.fromstring(self.source)
            card_values(cards)  # mends those that break the standard
        return cards

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if self.number else "PRIMARY")).strip()

    @property
    def kind(self) -> str:
        """IMAGE, BINTABLE or TABLE. A tile-compressed image counts as an IMAGE."""
        if self.header.get("ZIMAGE"):
            return "IMAGE"
        return str(self.header.get("XTENSION", "IMAGE")).strip().upper()

    @property
    def column_names(self) -> list[str]:
        numbers = range(1, self.header.get("TFIELDS", 0) + 1 if self.kind != "IMAGE" else 0)
        return [str(self.header.get(f"TTYPE{number}", "")).strip() for number in numbers]

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The HDU as astropy has it, whose data are decompressed and scaled."""
        with open_binary(self.path) as file:
            self.read_to_end(file)
            file.seek(0)
            with _damage_named(self.path, self.number), fits.open(file, memmap=False) as units:
                yield units[self.number]

    def read_to_end(self, file: BinaryIO) -> None:
        """Let gzip compare its checksum, as it does only there, but not after endless zeros."""
        if is_compressed(file):
            reached = file.seek(self.file_end + LIMITS["padding_bytes"] + 1)
            check_limit("padding_bytes", reached - self.file_end, source=self.path)


def scan_hdus(path: Path) -> list[Hdu]:
    """Every HDU of a FITS file. A file shorter than its headers claim is refused.

    ``fits.open`` would decompress all of a gzipped map to reach the end of its one HDU.
    """
    hdus: list[Hdu] = []
    header_bytes = end = 0
    with open_binary(path) as file:
        size, is_plain = os.fstat(file.fileno()).st_size, not is_compressed(file)
        while text := _read_header(file, path, len(hdus), header_bytes):
            hdus.append(_describe(path, len(hdus), text, file.tell()))
            check_limit("hdus", len(hdus), source=path)
            header_bytes, claimed = header_bytes + len(text), hdus[-1].offset + hdus[-1].n_bytes
            end = claimed + -claimed % BLOCK
            if claimed > size * (1 if is_plain else _BEST_COMPRESSION):
                raise truncated(path, claimed, size if is_plain else f"only {size:,} compressed")
            if not is_plain:
                check_limit("gzip_bytes", end, source=path)
                if end % 2**32 == _recorded_size(path):
                    break  # the last HDU: no need to decompress its data to learn so
            if (reached := file.seek(end)) < claimed:
                raise truncated(path, claimed, reached)
    if is_plain:
        check_limit("padding_bytes", size - end, source=path)
    return [replace(hdu, file_end=end) for hdu in hdus]


def write_hdu(file: BinaryIO, cards: Header, pieces: Iterable[np.ndarray]) -> None:
    """Append a header and its data, which must be big-endian already."""
    with quietly():
        file.write(make_header(cards).tostring().encode("ascii"))
    for piece in pieces:
        file.write(piece.reshape(-1).view(np.uint8).data)
    file.write(bytes(-file.tell() % BLOCK))


def table_cards(row: np.dtype[Any], n_rows: int, units: Sequence[str | None]) -> dict[str, Any]:
    """The cards that describe a binary table, whose rows are yet to be made."""
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": row.itemsize, "NAXIS2": n_rows, "PCOUNT": 0, "GCOUNT": 1}
    cards["TFIELDS"] = len(units)
    for n, (column, unit) in enumerate(zip(fits.ColDefs(np.empty(0, row)), units, strict=True), 1):
        cards |= {f"TTYPE{n}": column.name, f"TFORM{n}": column.format, f"TUNIT{n}": unit}
    return cards


def find_hdus(path: Path, hdus: Sequence[Hdu], which: int | str, *, key: str) -> list[Hdu]:
    """The HDU with this number (0 is the primary), or all those with this name."""
    if isinstance(which, str):
        found = [hdu for hdu in hdus if hdu.name.upper() == which.strip().upper()]
    else:
        found = [hdu for hdu in hdus if hdu.number == which]
    if not found:
        raise InputError(f"{path} has no HDU {which!r}. Set `{key}` to one of {listed(hdus)}.")
    return found


def find_column(path: Path, names: Sequence[str], which: int | str, *, key: str) -> int:
    """The position of the column with this name (in any case) or number (0 is the first)."""
    if isinstance(which, str):
        found = [i for i, name in enumerate(names) if name == which] or [
            i for i, name in enumerate(names) if name.upper() == which.strip().upper()
        ]
    else:
        found = [int(which)] if 0 <= which < len(names) else []
    if len(found) != 1:
        cause = "several columns called" if found else "no column"
        raise InputError(f"{path} has {cause} {which!r}. Set `{key}` to one of {numbered(names)}.")
    return found[0]


def find_columns(
    path: Path, names: Sequence[str], which: int | str | Sequence[int | str], *, key: str
) -> list[int]:
    """As `find_column`, for one or several."""
    given = [which] if isinstance(which, int | str | np.integer) else which
    return [find_column(path, names, each, key=key) for each in given]


def plain_name(name: str) -> str:
    """A column's or HDU's name in capitals, with one underscore for each run of punctuation."""
    return re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """The positions of the names whose plain form matches."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, plain_name(name))]


def listed(items: Sequence[object], *, most: int = 12) -> str:
    """Items for a message, cut short in the middle if there are many."""
    texts = [str(item) for item in items]
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 3], "...", *texts[-2:]])


def numbered(names: Sequence[str]) -> str:
    """Columns for a message, each with the number that selects it."""
    return listed([f"{i} ({name})" if name else i for i, name in enumerate(names)])


@contextmanager
def _damage_named(path: Path, number: int) -> Iterator[None]:
    try:
        with quietly():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy and each of its codecs fail in their own ways
        raise InputError(
            f"{path}: HDU {number} is damaged ({error}). Copy or fetch it again."
        ) from error


def _read_header(file: BinaryIO, path: Path, number: int, earlier: int) -> str | None:
    text, block = "", file.read(BLOCK)
    if number and not block.startswith(b"XTENSION"):
        return None  # the end, or the stray bytes that some writers leave after it
    while len(block) == BLOCK:
        check_limit("header_bytes", earlier + len(text), source=path)
        text += re.sub(rb"[^ -~]", b" ", block).decode()
        if re.match(r"(.{80})*?END {5}", text[-BLOCK:]):
            return text
        block = file.read(BLOCK)
    raise InputError(
        f"{path} is truncated or damaged: the header of HDU {number} has no end. "
        "Copy or fetch it again."
    )


def _describe(path: Path, number: int, text: str, offset: int) -> Hdu:
    with _damage_named(path, number):
        header, shape, n_bytes = _parse(text)
    return Hdu(path, number, text, dict(header), offset, shape, n_bytes)


@lru_cache(maxsize=32)  # a run opens each file several times, and its maps often share a header
def _parse(text: str) -> tuple[Header, tuple[int, ...], int]:
    cards = fits.Header.fromstring(text)
    header = card_values(cards)
    for key, value in header.items():
        if re.fullmatch(r"Z?NAXIS\d*|[PG]COUNT|TFIELDS", key):
            most = 999 if key.endswith("S") else 2**63
            if type(value) is not int or not 0 <= value <= most:
                raise ValueError(f"{key} = {value}")
    z = "Z" if header.get("ZIMAGE") else ""
    if {header["BITPIX"], header[f"{z}BITPIX"]} - set(fits.BITPIX2DTYPE):
        raise ValueError(f"BITPIX = {header['BITPIX']}")
    shape = tuple(header[f"{z}NAXIS{axis}"] for axis in range(header[f"{z}NAXIS"], 0, -1))
    return header, shape, int(cards.data_size)


def _recorded_size(path: Path) -> int:
    """The uncompressed size, modulo 2^32, from the end of a gzip file."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little")
