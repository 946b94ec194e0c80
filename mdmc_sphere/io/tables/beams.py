"""Beam transfer functions from tables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.io.fits.hdus import Hdu, find_columns, plain_name
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.tables.reading import Table, named_for_frequency, on_every_multipole, read_table
from mdmc_sphere.quantities import plain_arguments

_FIELD_NAMES = {
    "T": r"(B_?L_?|BEAM_)?(T|TT|TEMPERATURE)|INT_BEAM",
    "E": r"(B_?L_?|BEAM_)?(E|EE|GRADIENT|POL)|POL_BEAM",
    "B": r"(B_?L_?|BEAM_)?(B|BB|CURL)",
}
_TRANSFER = r"B_?(L|ELL)|BEAM|(BEAM_)?TRANSFER(_FUNCTION)?"
_SQUARED = r"W_?(L|ELL)|(B|BEAM)_?(L|ELL)?_?(2|SQ|SQUARED)(_L|_ELL)?|TT_2_TT"
_ANGLE = r"(.*_)?(R|RADIUS|RADIAL|THETA|ANGLE|OFFSET|DEG|DEGREES?|ARCMIN|ARCSEC|RAD|RADIANS?)(_.*)?"


@plain_arguments()
def read_beam(
    path: PathLike,
    *,
    hdu: int | str | None = None,
    column: int | str | Sequence[int | str] | None = None,
    lmin: int | None = None,
    kind: str | None = None,
    frequency_ghz: float | None = None,
) -> Beam:
    """Read a beam transfer function from a text, FITS or .npy table.

    Parameters
    ----------
    path : path
    hdu : number or name, optional
    column : number (from 0) or name, or a list of them for T, E and B, optional
    lmin : int, optional
        The l of the first row, if there is no column of l. The default is 0.
    kind : "bl" or "bl2", optional
        Declares the column to be b_l, or its square. Without it, a table that looks like a radial
        profile, a squared beam or an unnormalised one is refused.
    frequency_ghz : float, optional
        Picks the HDU in a file of several channels' beams.
    """
    if kind not in (None, "bl", "bl2"):
        raise InputError(f'`beam_kind` is "bl", or "bl2" for its square, not {kind!r}.')
    table = read_table(path, prefix="beam", hdu=hdu, prefer=partial(_likely_hdus, frequency_ghz))
    ell_column = table.multipole_column()
    _refuse_profile(table, ell_column, is_declared=kind is not None)
    if ell_column is None and lmin is None:
        lmin = table.stated_lmin()
    ell = table.multipoles(ell_column, lmin=lmin)
    chosen = _choose_columns(table, ell_column, column)
    tables = [on_every_multipole(ell, table.values(index)) for index in chosen]
    if kind is None:
        _refuse_doubtful(table, chosen[0], tables[0], int(ell.min()))
    if min(values.max() for values in tables) <= 0:
        raise table.ambiguous("has a beam that is nowhere positive")
    if kind == "bl2":
        tables = [np.sqrt(np.maximum(values, 0)) for values in tables]
    if ell.min() > 2:
        warn(
            "beam_extended",
            f"{table.path} starts at l = {ell.min():g}; the beam is held constant below. "
            "Set the channel's `lmin` to leave those multipoles out.",
        )
    temperature, e, b = (*tables, None, None)[:3]
    return Beam(temperature, table_e=e, table_b=b)


def _likely_hdus(frequency_ghz: float | None, hdus: list[Hdu]) -> list[Hdu]:
    beams = [hdu for hdu in hdus if re.search("BEAM|WINDOW", hdu.name.upper())]
    return named_for_frequency(beams, r"BEAMWF_(\d+)X\1", frequency_ghz) or beams


def _refuse_profile(table: Table, ell_column: int | None, *, is_declared: bool) -> None:
    first = table.columns[0]
    label = plain_name(f"{table.names[0]} {table.units[0]}")
    words = f"{table.path.name} {table.notes}".lower()
    is_named_ell = ell_column is not None and table.matching("L.*|EL.*|MULTI.*", [ell_column])
    if is_named_ell:
        return
    steps = np.diff(first)
    is_axis = (steps > 0).all() or (
        steps[0] < 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    )
    if ell_column is None and len(table.columns) > 1 and is_axis:
        sign = f"its first column runs from {first[0]:g} to {first[-1]:g} in fractions"
        mend = "If that column is l, call it so in a header line."
    elif is_declared:
        return
    elif re.fullmatch(_ANGLE, label):
        sign, mend = f"its first column is {label}", 'If it is b_l, set `beam_kind` = "bl".'
    elif (match := re.search(r"profile|radial|radius", words)) and not re.search(
        r"multipole|transfer|window|\bb_?\(?(l|ell)\b", words
    ):
        sign, mend = f"it says {match[0]!r}", 'If it is b_l, set `beam_kind` = "bl".'
    else:
        return
    raise InputError(
        f"{table.path} looks like a radial profile, not a transfer function b_l: {sign}. "
        f"Set `beam` to its transform (healpy.beam2bl), or use `fwhm_arcmin`. {mend}"
    )


def _choose_columns(
    table: Table, ell_column: int | None, column: int | str | Sequence[int | str] | None
) -> list[int]:
    """The columns of T, then of E and B if there are any."""
    others = [i for i in range(len(table.columns)) if i != ell_column]
    if column is not None:
        chosen = find_columns(table.path, table.names, column, key="beam_column")
        if ell_column in chosen or not 1 <= len(chosen) <= 3:
            raise table.ambiguous("needs one column other than l, or up to three for T, E and B")
        return chosen
    if not others:
        raise InputError(f"{table.path} has a column of l but no beam. Add a column of b_l.")
    t, e, b = (table.matching(pattern, others) for pattern in _FIELD_NAMES.values())
    if len(t) == 1:
        return t + e[:1] + (b[:1] if e else [])
    if len(named := table.matching(_TRANSFER, others)) == 1:
        return named
    # Further columns are usually errors, which are small where the beam starts.
    heights = [np.nan_to_num(table.columns[i][:5]).max() for i in others]
    if any(height > 0.5 * heights[0] for height in heights[1:]):
        raise table.ambiguous("has several columns that could be the beam")
    return others[:1]


def _refuse_doubtful(table: Table, index: int, values: Floats, first_ell: int) -> None:
    if table.matching(_SQUARED, [index]) or "\u00b2" in table.names[index]:
        raise InputError(
            f"{table.path}: the column {table.names[index]!r} may be the square of b_l. "
            'Set `beam_kind` to "bl2" if it is, or to "bl" if not.'
        )
    start = values[first_ell : first_ell + 3].max()
    if not 0.8 < start < 1.25 or values.max() > 2:
        raise InputError(
            f"{table.path} does not look like a beam, which starts near 1 and falls: it is "
            f"{start:.3g} near l = {first_ell} and peaks at {values.max():.3g}. Normalise it, "
            'check `beam_column`, or set `beam_kind` = "bl" to use it as it is.'
        )
