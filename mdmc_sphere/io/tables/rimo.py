"""Finding one channel in a file that describes a whole instrument, such as Planck's RIMO."""

from __future__ import annotations

import re

from mdmc_sphere.io.fits.hdus import Hdu


def named_for_frequency(hdus: list[Hdu], pattern: str, frequency_ghz: float | None) -> list[Hdu]:
    """The HDUs whose name matches `pattern` with, as its group, about this frequency."""
    if frequency_ghz is None:
        return []
    matches = [(hdu, re.fullmatch(pattern, hdu.name.upper())) for hdu in hdus]
    # Planck's "30 GHz" is centred on 28.4.
    return [hdu for hdu, m in matches if m and abs(int(m[1]) - frequency_ghz) < 0.1 * frequency_ghz]
