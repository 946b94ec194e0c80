"""The layout of a FITS file, from its headers alone, and the choice of an HDU or column."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.fits.cards import BLOCK, CARD, padded, parse_cards
from mdmc_sphere.io.opening import is_compressed, open_binary, truncated

_MOST_HEADER_BLOCKS = 5000
_BEST_COMPRESSION = 1032  # deflate cannot do better


@dataclass(frozen=True)
class Hdu:
    """One header and the place of its data: `n_bytes` from `offset`, after decompression."""

    number: int
    header: dict[str, Any]
    text: str
    offset: int
    shape: tuple[int, ...]  # slowest axis first, as NumPy has it
    n_bytes: int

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
        count = self.header.get("TFIELDS", 0)
        numbers = range(1, min(count, 999) + 1) if isinstance(count, int) else ()
        return [str(self.header.get(f"TTYPE{number}", "")).strip() for number in numbers]

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)


def scan_hdus(path: Path) -> list[Hdu]:
    """Every HDU of a FITS file. A file shorter than its headers claim is refused."""
    hdus: list[Hdu] = []
    with open_binary(path) as file:
        size = os.fstat(file.fileno()).st_size
        while text := _read_header(file, path, len(hdus)):
            hdu = _describe(path, len(hdus), text, file.tell())
            hdus.append(hdu)
            end = hdu.offset + hdu.n_bytes
            if not is_compressed(file):
                if end > size:
                    raise truncated(path, end, size)
            elif end > size * _BEST_COMPRESSION:
                raise truncated(path, end, f"only {size:,} compressed bytes")
            elif padded(end) % 2**32 == _recorded_size(path):
                break  # the last HDU: no need to decompress its data to learn so
            elif (reached := file.seek(end)) < end:
                raise truncated(path, end, reached)
            file.seek(padded(end))
    return hdus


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


def _read_header(file: BinaryIO, path: Path, number: int) -> str | None:
    blocks: list[bytes] = []
    while len(blocks) < _MOST_HEADER_BLOCKS:
        block = file.read(BLOCK)
        if number and not blocks and not block.startswith(b"XTENSION"):
            return None  # the end, or the stray bytes that some writers leave after it
        blocks.append(block)
        if len(block) < BLOCK:
            break
        if any(block[i : i + 8] == b"END     " for i in range(0, BLOCK, CARD)):
            return b"".join(blocks).decode("latin-1")
    raise InputError(
        f"{path} is truncated or damaged: the header of HDU {number} has no end. "
        "Copy or fetch it again."
    )


def _describe(path: Path, number: int, text: str, offset: int) -> Hdu:
    header = parse_cards(text)

    def count(keyword: str, default: int | None = None) -> int:
        value = header.get(keyword, default)
        if type(value) is not int or value < 0:
            raise InputError(f"{path} is damaged: HDU {number} has {keyword} = {value}.")
        return value

    if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise InputError(f"{path} is damaged: HDU {number} has BITPIX = {header.get('BITPIX')}.")
    shape = tuple(count(f"NAXIS{axis}") for axis in range(count("NAXIS"), 0, -1))
    n_values = count("GCOUNT", 1) * (count("PCOUNT", 0) + math.prod(shape)) if shape else 0
    if header.get("ZIMAGE"):
        shape = tuple(count(f"ZNAXIS{axis}") for axis in range(count("ZNAXIS"), 0, -1))
    return Hdu(number, header, text, offset, shape, n_values * abs(int(header["BITPIX"])) // 8)


def _recorded_size(path: Path) -> int:
    """The uncompressed size, modulo 2^32, from the end of a gzip file."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little")
