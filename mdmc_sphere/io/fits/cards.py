"""FITS header cards, to and from plain values.

Importing astropy.io.fits takes longer than reading a Planck map, so the few kinds of card that
maps need are handled here. The tests check both directions against astropy.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.names import header_text

BLOCK = 2880
CARD = 80
Header: TypeAlias = Mapping[str, Any]

_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([EeDd][-+]?\d+)?")
_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")
_LONG_KEYWORD = re.compile(r"[A-Z0-9_.-][A-Z0-9_. -]{0,39}")
_COMMENTARY = ("COMMENT", "HISTORY")


def parse_cards(text: str) -> dict[str, Any]:
    """The values of a header's cards. Where a keyword is repeated, the first counts."""
    cards: list[tuple[str, Any]] = []
    for start in range(0, len(text), CARD):
        card = text[start : start + CARD]
        keyword = card[:8].strip().upper()
        if keyword == "END":
            break
        if keyword == "CONTINUE" and cards and str(cards[-1][1]).endswith("&"):
            cards[-1] = cards[-1][0], cards[-1][1][:-1] + str(_parse_value(card[8:]) or "")
        elif keyword == "HIERARCH" and "=" in card:
            keyword, value = card[8:].split("=", 1)
            cards.append((keyword.strip().upper(), _parse_value(value)))
        elif card[8:9] == "=" and keyword not in _COMMENTARY:
            cards.append((keyword, _parse_value(card[9:])))
    return {keyword: value for keyword, value in reversed(cards) if value is not None}


def format_cards(header: Header) -> bytes:
    """A whole header. An entry is a value or (value, comment); None leaves the card out."""
    cards = []
    for keyword, entry in header.items():
        keyword = keyword.strip().upper()
        if keyword in _COMMENTARY:
            for line in map(header_text, [entry] if isinstance(entry, str) else entry):
                cards += [f"{keyword} {line[i : i + 72]}" for i in range(0, len(line), 72)]
            continue
        value, comment = entry if isinstance(entry, tuple) else (entry, "")
        if value is not None:
            cards += _value_cards(keyword, value, header_text(comment))
    text = "".join(card[:CARD].ljust(CARD) for card in (*cards, "END"))
    return text.ljust(padded(len(text))).encode("ascii")


def number(header: Header, keyword: str, default: Any = None) -> Any:
    """A header's value if it is a number, also one written as text; else `default`."""
    value = header.get(keyword)
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", value):
        return float(value)
    return value if type(value) in (int, float) else default


def padded(n_bytes: int) -> int:
    """`n_bytes` rounded up to whole FITS blocks."""
    return -(-n_bytes // BLOCK) * BLOCK


def _parse_value(text: str) -> str | bool | int | float | None:
    if match := _STRING.match(text):
        return match[1].replace("''", "'").rstrip()
    text = text.split("/")[0].strip()
    if text in ("T", "F"):
        return text == "T"
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text.upper().replace("D", "E"))
    return text or None


def _value_cards(keyword: str, value: object, comment: str) -> list[str]:
    if keyword in ("END", "CONTINUE") or not _LONG_KEYWORD.fullmatch(keyword):
        raise InputError(
            f"{keyword!r} cannot be a FITS keyword. Use up to 40 letters, digits, - and _."
        )
    start = f"{keyword:8}= " if _KEYWORD.fullmatch(keyword) else f"HIERARCH {keyword} = "
    note = f" / {comment}" if comment else ""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return [f"{start}{'T' if value else 'F':>20}{note}"]
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return [f"{start}{repr(value).upper():>20}{note}"]
    text, cards = header_text(str(value)), []
    while len(start) + len(text) + 2 > CARD:
        room = CARD - len(start) - 3
        cards.append(f"{start}'{text[:room]}&'")
        start, text = "CONTINUE  ", text[room:]
    return [*cards, f"{start}'{text:8}'{note}"]
