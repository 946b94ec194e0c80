"""What a map file says of itself, and the choices that are the same for every format."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mdmc_sphere._version import __version__
from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.instrument.units import as_kind_of, tidy_unit
from mdmc_sphere.io.fits.cards import Header
from mdmc_sphere.io.fits.hdus import Hdu, find_columns, listed, matching, numbered, plain_name
from mdmc_sphere.io.names import from_header_text

_STOKES = {
    "I": r"(STOKES_?)?[IT](_STOKES|_?MAP)?|TEMP(ERATURE)?(_?MAP)?|INTENSITY|SIGNAL",
    "Q": r"(STOKES_?)?Q(_STOKES|_?MAP|_POLARI[SZ]ATION|_POL)?",
    "U": r"(STOKES_?)?U(_STOKES|_?MAP|_POLARI[SZ]ATION|_POL)?",
}
MASK = r".*MASK.*"
ANCILLARY = (
    r"(.*_)?(S?ERR(ORS?)?|UNC\w*|I?VAR(IANCE)?|COV(ERAGE|ARIANCE)?|WEIGHTS?|WHT|N?_?HITS?|N_?OBS"
    r"|\w*MASK|FLAGS?|DQ|RMS|STD(D?EV)?|SIGMA|EXPOSURE|CONF)(_.*)?|[TQU][TQU]"
)
_FRAMES = {
    "G": r"G|GAL.*",
    "C": r"C|Q|CEL.*|EQU?(AT.*)?|ICRS|FK5|J2000|RA_?DEC",
    "E": r"E|ECL.*",
}
_EVERY_FILE = {
    "POLCCONV": ("COSMO", "sign convention of U"),
    "CREATOR": f"mdmc_sphere {__version__}",
    "LONGSTRN": ("OGIP 1.0", "long text goes on in CONTINUE cards"),
}
_LAYOUT = re.compile(r"SIMPLE|XTENSION|B(SCALE|ZERO|LANK)|(NAXIS|T(TYPE|FORM|SCAL|ZERO|DIM))\d+")


@dataclass(frozen=True)
class MapInfo:
    """What the headers of a map file tell, together with the options given for it.

    Attributes
    ----------
    geometry, unit
        Those of the map that would be read. The unit is None if nothing names one.
    frequency_ghz, fwhm_arcmin
        Hints from the header, or None.
    hdu
        The number of the HDU; None for a .npy file.
    columns, available
        The names of the columns or image planes that would be read, and of all there are.
    ordering
        "RING" or "NESTED" as stored; None for an image.
    polcconv
        "COSMO" or "IAU" as stored; None if Q and U are not asked for.
    dtype
        "float32" or "float64", in memory.
    """

    geometry: Geometry
    unit: str | None
    columns: tuple[str, ...]
    available: tuple[str, ...]
    dtype: str
    hdu: int | None = None
    ordering: str | None = None
    polcconv: str | None = None
    frequency_ghz: float | None = None
    fwhm_arcmin: float | None = None


@dataclass(frozen=True)
class StoredMap:
    """A map that is yet to be read. `fill` reads it into (maps, *shape) and gives their ranges."""

    info: MapInfo
    fill: Callable[[Floats], list[tuple[float, float]]]


@dataclass(frozen=True)
class MapFormat:
    """How maps of one kind of `geometry` are stored. `formats.py` lists them."""

    geometry: type
    holds: Callable[[Hdu], bool]
    open: Callable[[Request, Sequence[Hdu], Hdu], StoredMap]  # the map's HDUs, and the primary
    write: Callable[[BinaryIO, Map, Header], None]
    of_array: Callable[[Request, tuple[int, ...]], Geometry | None]  # from a bare array's shape


def stokes_letter(name: str) -> str:
    """I, Q or U if a column or HDU is named for one, else nothing."""
    return next((letter for letter, names in _STOKES.items() if matching([name], names)), "")


def label_of(hdu: Hdu) -> str:
    """The Stokes parameter or weight that an HDU of one map says it holds, else nothing."""
    header, columns = hdu.header, hdu.column_names
    if header.get("ISWEIGHT") is True:
        return str(header.get("WTYPE", "TT"))
    if len(columns) > 1 + (header.get("INDXSCHM") == "EXPLICIT"):
        return ""
    names = [header.get("POLTYPE"), header.get("STOKES"), hdu.name, *columns[-1:]]
    return next((name for name in map(str, names) if stokes_letter(name)), "")


def with_extras(own: dict[str, Any], extras: Header) -> dict[str, Any]:
    """The cards that describe some data, then those of `extras` that contradict none of them."""
    own = {keyword: entry for keyword, entry in (own | _EVERY_FILE).items() if entry is not None}
    for keyword, entry in extras.items():
        if not _LAYOUT.fullmatch(keyword.upper()):
            own.setdefault(keyword.upper(), entry)
    return own


@dataclass(frozen=True)
class Request:
    """A file and the user's options for it. `fields` is "T", "QU", "IQU" or "mask"."""

    path: Path
    fields: str
    hdu: int | str | Sequence[int | str] | None = None
    column: int | str | Sequence[int | str] | None = None
    ordering: str | None = None
    frame: str | None = None
    unit: str | None = None
    polcconv: str | None = None
    pixel_arcmin: float | Sequence[float] | None = None
    periodic: bool | None = None
    flat: bool | None = None
    north: str | None = None

    @property
    def stokes(self) -> str:
        """One letter for each map to read."""
        return self.fields if self.fields in ("QU", "IQU") else "I"

    def choose_hdu(self, hdus: Sequence[Hdu]) -> Hdu:
        """The one HDU that holds the map, setting errors, hit counts and the like aside."""
        if len(hdus) > 1 and self.hdu is None:
            likely = self._likely([hdu.name or label_of(hdu) for hdu in hdus])
            hdus = [hdus[i] for i in likely] or hdus
        if len(hdus) > 1:
            several = f", or to a list for {', '.join(self.stokes)}" * (self.stokes != "I")
            raise InputError(
                f"{self.path} holds {len(hdus)} maps. Set `hdu` to one of {listed(hdus)}{several}."
            )
        return hdus[0]

    def names_of(self, hdus: Sequence[Hdu]) -> list[str]:
        """What each of several HDUs holds. One with no name, beside Q and U, is I."""
        if isinstance(self.hdu, list | tuple):
            return list("IQU"[-len(hdus) :])
        return [label_of(hdu) or "I" for hdu in hdus]

    def choose_columns(self, names: Sequence[str], *, noun: str = "columns") -> list[int]:
        """The positions of the maps to read, one for each letter of `stokes`."""
        if self.column is not None:
            chosen = find_columns(self.path, names, self.column, key="column")
            if len(chosen) == 3 and self.fields != "mask":  # I, Q, U serves for any `fields`
                chosen = [chosen["IQU".index(letter)] for letter in self.stokes]
            if len(set(chosen)) == len(chosen) == len(self.stokes):
                return chosen
            raise InputError(
                f"{self.path}: `column` = {self.column!r}, but one is needed for each of "
                f"{', '.join(self.stokes)}. The file has {numbered(names)}."
            )
        if self.stokes == "I" and len(likely := self._likely(names)) == 1:
            return likely
        found = [matching(names, _STOKES[letter]) for letter in self.stokes]
        if self.stokes != "I" and all(len(positions) == 1 for positions in found):
            return [positions[0] for positions in found]
        if self.stokes != "I" and not any(names) and len(names) in (len(self.stokes), 3):
            return list(range(len(names)))[-len(self.stokes) :]
        wanted = {"T": "temperature map", "mask": "mask"}.get(self.fields, ", ".join(self.stokes))
        if len(names) == 1 and self.hdu is not None and self.stokes != "I":
            raise InputError(
                f"{self.path}: HDU {self.hdu!r} holds one map, not {wanted}. Remove `hdu`, set it "
                "to a list with one for each, or change `fields`."
            )
        mend = "one" if self.stokes == "I" else "a list of them, or change `fields`"
        raise InputError(
            f"{self.path} holds the {noun} {numbered(names)}, and their names show no single "
            f"{wanted}. Set `column` to {mend}."
        )

    def _likely(self, names: Sequence[str]) -> list[int]:
        if self.fields == "mask" and (masks := matching(names, MASK)):
            return masks
        if named := matching(names, _STOKES["I"]):
            return named
        other = matching(names, f"{_STOKES['Q']}|{_STOKES['U']}")
        if len(names) > 1:
            other += matching(names, ANCILLARY)
        return [i for i in range(len(names)) if i not in other]

    def choose_unit(self, stated: Sequence[object], header: Header) -> str | None:
        """The option `unit`, or else the one unit that the chosen maps state."""
        if self.fields == "mask":
            return None
        if self.unit is not None:
            return tidy_unit(self.unit)
        kind = "K_RJ" if str(header.get("TEMPTYPE")).upper().startswith("ANT") else None
        units = {as_kind_of(from_header_text(str(text)), kind) for text in stated if text} - {None}
        if len(units) > 1:
            raise InputError(
                f"{self.path} gives its maps different units: {listed(sorted(map(str, units)))}. "
                "Convert them to one, or set `unit` if the header is wrong."
            )
        return units.pop() if units else None

    def choose_frame(self, stated: object = None) -> str | None:
        """The letter G, C or E from the option `frame` or else the header; None if unknown."""
        text = plain_name(str(stated or "") if self.frame is None else self.frame)
        for frame, pattern in _FRAMES.items():
            if re.fullmatch(pattern, text):
                return frame
        if text in ("", "UNKNOWN", "NONE", "N_A"):
            return None
        mend = 'Set `frame` to "G" (Galactic), "C" (equatorial) or "E" (ecliptic).'
        if self.frame is not None:
            raise InputError(f"{self.path}: `frame` = {self.frame!r} is not known. {mend}")
        warn("unknown_frame", f"{self.path}: the frame {stated!r} is not known. {mend}")
        return None

    def choose_ordering(self, stated: object, nside: int) -> str:
        """RING or NESTED, from the option `ordering`, or else from the header."""
        text = str(self.ordering or stated or "").strip().upper()
        if text in ("NEST", "NESTED"):
            if nside & (nside - 1):
                raise InputError(
                    f"{self.path} cannot be NESTED: nside {nside} is no power of 2. "
                    "Check `ordering`."
                )
            return "NESTED"
        if text == "RING":
            return text
        cause = f"has the unknown ordering {text!r}" if text else "does not give its ORDERING"
        raise InputError(f'{self.path} {cause}. Set `ordering` to "RING" or "NESTED".')

    def choose_polcconv(self, header: dict[str, Any], *, default: str | None) -> str | None:
        """The sign convention of U, if U is to be read."""
        if "U" not in self.stokes:
            return None
        stated = header.get("POLCCONV") or header.get("POLCONV") or header.get("POL_CONV")
        text = str(self.polcconv or stated or default or "").strip().upper()
        if text in ("COSMO", "IAU"):
            return text
        cause = f"has the unknown convention {text!r}" if text else "has no POLCCONV"
        raise InputError(
            f'{self.path} {cause}, so the sign of U is in doubt. Set `polcconv` to "COSMO" '
            '(as HEALPix and Planck) or "IAU".'
        )

    def pixel_rad(self) -> tuple[float, float]:
        """The option `pixel_arcmin` as a pixel's height and width in radians."""
        sides = np.atleast_1d(np.asarray(self.pixel_arcmin, dtype=float))
        if sides.shape not in ((1,), (2,)) or not ((sides > 0) & (sides < 600)).all():
            raise InputError(
                f"{self.path}: `pixel_arcmin` = {self.pixel_arcmin!r}. Give the side of a pixel, "
                "or its height and width, between 0 and 600."
            )
        return float(np.radians(sides[0] / 60)), float(np.radians(sides[-1] / 60))
