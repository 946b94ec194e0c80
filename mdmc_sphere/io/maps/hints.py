"""A map's frequency and beam width, where its header leaves no doubt of them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu

_GHZ = {"ghz": 1.0, "mhz": 1e-3, "thz": 1e3, "hz": 1e-9}
_ARCMIN = {"arcmin": 1.0, "arcsec": 1 / 60, "deg": 60.0}
_LIGHT_UM_GHZ = 299_792.458


def frequency_hint(hdus: Sequence[Hdu]) -> float | None:
    """The frequency in GHz from the first of these headers that gives one."""
    for hdu in hdus:
        header = hdu.header
        if found := _with_unit(hdu, "FREQ", _GHZ):
            return found
        if (value := number(header, "FREQ", 0)) > 0:  # Planck's is in GHz, radio software's in Hz
            return value / 1e9 if value > 1e6 else float(value)
        if (value := number(header, "RESTFRQ", 0) or number(header, "RESTFREQ", 0)) > 0:
            return value / 1e9
        if wavelength := _with_unit(hdu, "WAVELNTH", {"micro": 1.0, "um": 1.0, "mm": 1e3}):
            return round(_LIGHT_UM_GHZ / wavelength, 3)
    return None


def fwhm_hint(hdus: Sequence[Hdu]) -> float | None:
    """The beam's width in arcminutes from the first of these headers that gives one."""
    for hdu in hdus:
        if (found := number(hdu.header, "FWHMAMIN")) is not None:
            return found
        # HEALPix writes FWHM in degrees and most others in arcminutes, so the card must say.
        if (found := _with_unit(hdu, "FWHM", _ARCMIN)) is not None:
            return found
        major = number(hdu.header, "BMAJ", 0)
        if major > 0 and (minor := number(hdu.header, "BMIN", major)) > 0:
            return 60 * (major * minor) ** 0.5
    return None


def _with_unit(hdu: Hdu, keyword: str, scales: dict[str, float]) -> float | None:
    """A card's number, converted from the unit that its value or comment names."""
    if keyword not in hdu.header:
        return None
    card = f"{hdu.header[keyword]} {hdu.cards.comments[keyword]}".lower()
    value = re.match(r" *(\d+\.?\d*(?:[ed][-+]?\d+)?)", card)
    unit = re.search(f"(?<![a-z])({'|'.join(scales)})", card)
    return float(value[1].replace("d", "e")) * scales[unit[1]] if value and unit else None
