"""Units of sky brightness, as people and file headers spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mdmc_sphere.errors import InputError

Kind: TypeAlias = Literal["K_CMB", "K_RJ", "Jy/sr"]

_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIX_WORDS = {"nano": "n", "micro": "u", "mu": "u", "milli": "m", "kilo": "k", "mega": "M"}
_NO_UNIT = {"", "unknown", "unknownunit", "unknownunits", "none", "na", "n/a", "?", "undefined"}

_FACTOR = re.compile(
    r"\s*(?:10\s*(?:\^|\*\*)\s*[({]?(?P<power>[-+]?\d{1,2})[)}]?"
    r"|(?P<number>\d+(?:\.\d*)?(?:[eE][-+]?\d{1,2})?))\s*\*?"
)
_DECORATION = re.compile(r"\\(?:mathrm|rm|text|,)|[\s_,\-(){}\[\]$\\^*.·'\"]")
_TEMPERATURE = re.compile(
    r"(?P<prefix>nano|micro|milli|mu|[num]|)k(?:elvins?)?"
    r"(?:(?P<cmb>t?cmb|thermo(?:dynamic)?|td|)|t?rj|rayleighjeans|t?b|brightness|ant(?:enna)?)"
    r"(?:temp(?:erature)?)?",
    re.IGNORECASE | re.ASCII,
)
_BARE_KELVIN = re.compile(r"(nano|micro|milli|mu|[num\u00b5\u03bc]|) ?k(elvins?)?", re.IGNORECASE)
_INTENSITY = re.compile(
    r"(?P<prefix>micro|milli|kilo|mega|mu|[numkg]|)(?P<jansky>jy|janskys?)"
    r"(?:(?:/|per)(?:sr|str|ster|steradian)|(?:sr|steradian)~)",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Unit:
    """`scale` times one of the base units K_CMB, K_RJ and Jy/sr. `str` gives its usual spelling."""

    kind: Kind
    scale: float = 1.0

    def __str__(self) -> str:
        allowed = _PREFIXES if self.kind == "Jy/sr" else ("n", "u", "m", "")
        for prefix in allowed:
            if math.isclose(self.scale, _PREFIXES[prefix], rel_tol=1e-12):
                return prefix + self.kind
        return f"{self.scale:.12g} {self.kind}"


def parse_unit(text: str) -> Unit:
    """Understand a unit of brightness. A kelvin with no qualifier is thermodynamic.

    Examples
    --------
    >>> [str(parse_unit(text)) for text in ("Kcmb", "muK", "mK, antenna", "MJy sr-1")]
    ['K_CMB', 'uK_CMB', 'mK_RJ', 'MJy/sr']
    """
    factor, word = _split_factor(unicodedata.normalize("NFKC", text))
    word = re.sub(r"\\mu|\u03bc", "u", word)
    # The exponent is marked before hyphens and brackets go, so that "Jy sr" is not "Jy sr-1".
    word = _DECORATION.sub("", re.sub(r"[-\u2212]\s*1", "~", word))
    if factor > 0 and (match := _TEMPERATURE.fullmatch(word)):
        kind: Kind = "K_RJ" if match["cmb"] is None else "K_CMB"
        return Unit(kind, factor * _prefix_scale(match["prefix"]))
    if factor > 0 and (match := _INTENSITY.fullmatch(word)):
        if match["prefix"] == "m" and not match["jansky"].startswith("J"):
            raise InputError(f"The unit {text!r} could be MJy/sr or mJy/sr. Set `unit` to one.")
        scale = 1e6 if match["prefix"] == "M" else _prefix_scale(match["prefix"])
        return Unit("Jy/sr", factor * scale)
    advice = "Set `unit` to K_CMB, K_RJ, MJy/sr or a multiple such as uK_CMB."
    if re.search(r"/(beam|pix)", word, re.IGNORECASE):
        advice = "Divide the map by the solid angle, and set `unit` to Jy/sr or a multiple."
    raise InputError(f"The unit {text!r} is not a known unit of brightness. {advice}")


def tidy_unit(text: str | None) -> str | None:
    """The usual spelling of a known unit, other text as it is, or None where it names no unit.

    Examples
    --------
    >>> tidy_unit("mK, thermodynamic"), tidy_unit("counts"), tidy_unit("unknown")
    ('mK_CMB', 'counts', None)
    """
    if text is None or "".join(text.lower().split()) in _NO_UNIT:
        return None
    try:
        return str(parse_unit(text))
    except InputError:
        return text.strip()


def _is_bare_kelvin(text: str | None) -> bool:
    """Whether a unit is a multiple of the kelvin that does not say which temperature it means."""
    return text is not None and _BARE_KELVIN.fullmatch(_split_factor(text)[1].strip()) is not None


def as_kind_of(text: str | None, other: str | None) -> str | None:
    """`text`, in which a bare kelvin is Rayleigh-Jeans if `other` is: astropy has only the one.

    Examples
    --------
    >>> as_kind_of("mK", "uK_RJ"), as_kind_of("mK", "uK_CMB"), as_kind_of("mK_CMB", "uK_RJ")
    ('mK_RJ', 'mK_CMB', 'mK_CMB')
    """
    is_rayleigh_jeans = _is_bare_kelvin(text) and (tidy_unit(other) or "").endswith("K_RJ")
    return tidy_unit(f"{text}_RJ" if is_rayleigh_jeans else text)


def scale_between(source: str | None, target: str | None) -> float | None:
    """The factor from one unit to another of its kind; None if they are not of one known kind."""
    try:
        old, new = parse_unit(source or ""), parse_unit(target or "")
    except InputError:
        return 1.0 if source == target else None
    return old.scale / new.scale if old.kind == new.kind else None


def _split_factor(text: str) -> tuple[float, str]:
    match = _FACTOR.match(text)
    if match is None:
        return 1.0, text
    return float(match["number"] or f"1e{match['power']}"), text[match.end() :]


def _prefix_scale(prefix: str) -> float:
    prefix = prefix.lower()
    return _PREFIXES["G" if prefix == "g" else _PREFIX_WORDS.get(prefix, prefix)]
