"""Bandpasses from tables."""

from __future__ import annotations

import re
import unicodedata
from functools import partial
from typing import cast

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.instrument.bandpass import Bandpass, Convention
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.tables.reading import Table, named_for_frequency, read_table
from mdmc_sphere.quantities import plain_arguments

_LIGHT_M_GHZ = 0.299792458
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3, "1/cm": 100 * _LIGHT_M_GHZ}
_METRES = {"angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_UNIT_WORD = re.compile(r"(?<![a-z])([kmgt]?hz|1/cm|angstrom|[num]m|cm)(?![a-z])")
_AXIS = r"(FREQ|NU(?![A-Z])|F(?![A-Z0-9])|[KMGT]?HZ|WAVE|LAMBDA).*"
_TRANSMISSION = r"TRANS(MISSION|MITTANCE)?|RESPONSE|BANDPASS|PASSBAND|THROUGHPUT|TAU|WEIGHTS?|RSRF"
_ERROR = r"(.*_)?(ERR|UNC|SIGMA|STD|FLAG).*"
_CHOICES = "GHz, Hz, MHz, THz, 1/cm, um or mm"


@plain_arguments()
def read_bandpass(
    path: PathLike,
    *,
    hdu: int | str | None = None,
    column: int | str | None = None,
    unit: str | None = None,
    convention: str | None = None,
    frequency_ghz: float | None = None,
) -> Bandpass:
    """Read a bandpass from a text, FITS or .npy table.

    Parameters
    ----------
    path : path
    hdu : number or name, optional
    column : number (from 0) or name of the transmission, optional
    unit : str, optional
        The unit of the frequency, wavenumber or wavelength; GHz if the file says nothing.
    convention : "intensity" or "rayleigh_jeans", optional
        See `Bandpass`. The default is the second for Planck LFI and WMAP, else the first.
    frequency_ghz : float, optional
        Picks the HDU in a file of several channels' bandpasses.
    """
    prefer = partial(_likely_hdus, frequency_ghz)
    table = read_table(path, prefix="bandpass", hdu=hdu, prefer=prefer)
    if len(table.columns) < 2:
        raise InputError(f"{table.path} has one column. A bandpass needs frequency, transmission.")
    axis = (table.matching(_AXIS) or [0])[0]
    frequency = _in_ghz(table, axis, unit)
    transmission = table.values(_transmission_column(table, axis, column))
    steps = np.diff(frequency)
    if steps.min() < 0 < steps.max() and np.unique(frequency).size < 0.9 * frequency.size:
        raise InputError(
            f"{table.path}: the frequencies in column {axis} go back and repeat. "
            "Keep one bandpass in the file, with the frequency first."
        )
    hfi = re.fullmatch(r"BANDPASS_(?:F|PSB)([1-9]\d\d)", str(table.header.get("EXTNAME")))
    try:
        bandpass = Bandpass(
            frequency,
            transmission,
            convention=cast(Convention, convention or _convention(table)),
            nominal_ghz=float(hfi[1]) if hfi else None,
        )
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    if not 1e-3 < bandpass.centre_ghz < 1e6:
        raise InputError(
            f"{table.path}: the band would be centred on {bandpass.centre_ghz:.3g} GHz. "
            f"Set `bandpass_unit` to {_CHOICES}."
        )
    return bandpass


def _likely_hdus(frequency_ghz: float | None, hdus: list[Hdu]) -> list[Hdu]:
    bands = [hdu for hdu in hdus if re.search("BANDPASS|PASSBAND", hdu.name.upper())]
    return named_for_frequency(bands, r"BANDPASS_F?(\d+)", frequency_ghz) or bands


def _plain_units(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().replace("\u03bc", "u")
    text = re.sub(r"cm\s*(\^|\*\*)?\s*[({]?[-\u2212]1[)}]?|\bicm\b|1\s*/\s*cm", "1/cm", text)
    return re.sub(
        r"angstroms|\u00e5", "angstrom", re.sub(r"microns?|micromet(er|re)s?", "um", text)
    )


def _in_ghz(table: Table, axis: int, unit: str | None) -> Floats:
    name = _plain_units(unit).strip() if unit else _stated_unit(table, axis)
    values = table.values(axis)
    if name in _GHZ:
        return values * _GHZ[name]
    if name not in _METRES:
        raise InputError(
            f"{table.path}: {unit or table.units[axis]!r} is not a known unit of frequency, "
            f"wavenumber or wavelength. Set `bandpass_unit` to {_CHOICES}."
        )
    if values.min() <= 0:
        raise InputError(f"{table.path}: a wavelength is not positive. Check `bandpass_unit`.")
    return _LIGHT_M_GHZ / (values * _METRES[name])


def _stated_unit(table: Table, axis: int) -> str:
    if table.units[axis].lower() not in ("", "n/a", "unknown", "-"):
        return _plain_units(table.units[axis])
    if match := _UNIT_WORD.search(_plain_units(table.names[axis])):
        return match[1]
    # "143 GHz" in a title names the channel, and says nothing of the column.
    notes = re.sub(r"(?<![/\w])\d[\d.]*[ -]?([kmgt]?hz|[num]m)", "", _plain_units(table.notes))
    hints = set(_UNIT_WORD.findall(notes))
    if not hints:
        hints = set(re.findall(r"wavenumber|wavelength|lambda\b(?!\.)", notes))
    if hints - {"ghz"}:
        raise InputError(
            f"{table.path} mentions {', '.join(sorted(hints))} but does not give the unit of "
            f"column {axis}. Set `bandpass_unit` to {_CHOICES}."
        )
    return "ghz"


def _transmission_column(table: Table, axis: int, column: int | str | None) -> int:
    others = [i for i in range(len(table.columns)) if i != axis]
    if column is not None:
        index = table.find(column)
        if index == axis:
            raise table.ambiguous(f"has its frequencies in column {axis}, not a transmission")
    elif len(named := table.matching(_TRANSMISSION, others)) == 1:
        index = named[0]
    else:
        index, *rest = [i for i in others if i not in table.matching(_ERROR)] or others
        # Further columns are usually errors, which are small beside the peak.
        peak = np.abs(table.values(index)).max()
        if any(np.abs(np.nan_to_num(table.columns[i])).max() > 0.3 * peak for i in rest):
            raise table.ambiguous("has several columns that could be the transmission")
    if table.units[index].lower() == "db":
        raise InputError(f"{table.path} is in decibels. Convert it to a linear transmission.")
    return index


def _convention(table: Table) -> Convention:
    """Radiometers' bandpasses are published against brightness temperature."""
    if re.fullmatch(r"BANDPASS_F?0(30|44|70)(-\w+)?", str(table.header.get("EXTNAME"))):
        return "rayleigh_jeans"
    words = f"{table.path.name} {table.notes}".upper()
    match = re.search(r"(?<![A-Z])(LFI|WMAP)(?![A-Z])", words)
    if match is None or "HFI" in words:
        return "intensity"
    warn(
        "bandpass_convention_assumed",
        f"{table.path} mentions {match[1]}, so its transmission is taken to multiply brightness "
        'temperature. Set `bandpass_convention` to "rayleigh_jeans" to confirm, or to "intensity".',
    )
    return "rayleigh_jeans"
