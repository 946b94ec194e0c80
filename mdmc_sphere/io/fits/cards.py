"""FITS header cards as plain values. astropy parses and formats them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from mdmc_sphere.errors import InputError, ignoring
from mdmc_sphere.io.names import header_text

Header: TypeAlias = Mapping[str, Any]

_KEYWORD = re.compile(r"(?!(END|CONTINUE)$)[A-Z0-9_.-][A-Z0-9_. -]{0,39}")
_COMMENTARY = ("COMMENT", "HISTORY", "")


def quietly() -> AbstractContextManager[None]:
    """Silence astropy's remarks on departures from the standard, which most files have."""
    return ignoring(AstropyWarning)


def card_values(header: fits.Header) -> dict[str, Any]:
    """The values of a header's cards. Where a keyword is repeated, the first counts."""
    values: dict[str, Any] = {}
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            card.verify("silentfix+ignore")
            if card.keyword not in _COMMENTARY and card.value is not fits.card.UNDEFINED:
                values.setdefault(card.keyword.upper(), card.value)
    return values


def make_header(entries: Header) -> fits.Header:
    """An entry is a value or (value, comment); None leaves the card out. Any text will do."""
    cards = []
    for keyword, entry in entries.items():
        keyword = keyword.strip().upper()
        if not _KEYWORD.fullmatch(keyword):
            raise InputError(
                f"{keyword!r} cannot be a FITS keyword. Use up to 40 letters, digits, - and _."
            )
        if keyword in _COMMENTARY:
            lines = [entry] if isinstance(entry, str) else entry
            cards += [fits.Card(keyword, header_text(line)) for line in lines]
            continue
        value, comment = entry if isinstance(entry, tuple) else (entry, "")
        if value is not None:
            cards.append(_card(keyword, value, header_text(comment)))
    return fits.Header(cards)


def number(header: Header, keyword: str, default: Any = None) -> Any:
    """A header's value if it is a number, also one written as text; else `default`."""
    value = header.get(keyword)
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", value):
        return float(value)
    return value if type(value) in (int, float) else default


def _card(keyword: str, value: object, comment: str) -> fits.Card:
    value = value.item() if isinstance(value, np.generic) else value
    is_short = re.fullmatch(r"[\w-]{1,8}", keyword)
    if isinstance(value, float) and math.isfinite(value):  # astropy would drop the last digits
        start = f"{keyword:8}=" if is_short else f"HIERARCH {keyword} ="
        image = f"{start} {repr(value).upper():>20}" + (comment and f" / {comment}")
        return fits.Card.fromstring(image[:80])
    card = fits.Card(keyword if is_short else f"HIERARCH {keyword}", comment=comment)
    card.value = value if isinstance(value, int) else header_text(str(value))
    return card
