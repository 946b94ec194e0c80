"""Known power spectra, of a component or of noise, from tables."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.instrument.units import parse_unit, tidy_unit
from mdmc_sphere.io.fits.hdus import plain_name
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.tables.reading import Table, on_every_multipole, read_table
from mdmc_sphere.quantities import plain_arguments

_POWER = r"[CDN]_?(?:L|ELL)"
_FIELDS = {"T": "TT?|TEMPERATURE", "E": "EE?|GRADIENT", "B": "BB?|CURL"}
_CROSS = "T[EBGC]|E[TB]|B[TE]|GC|PP|[TE]P|P[TE]"
_SQUARED_UNIT = re.compile(
    r"(?<![\w\\])\(?((micro|\\?mu ?|[num\u03bc])?K(_?(CMB|RJ|cmb|rj))?|[kM]?Jy/sr)\)?"
    r"((\^|\*\*)2|(?<![ (]K)2)(?!\w)"
)
_CMB_PEAK_UK2 = 5700.0  # D_l at l = 220


@plain_arguments()
def read_spectrum(
    path: PathLike,
    *,
    field: str = "T",
    kind: str | None = None,
    hdu: int | str | None = None,
    column: int | str | Mapping[str, int | str] | None = None,
    lmin: int | None = None,
    unit: str | None = None,
    to_unit: str | None = None,
    lmax: int | None = None,
    prefix: str = "spectrum",
) -> Floats:
    """Read one field's power spectrum from a text, FITS or .npy table.

    Parameters
    ----------
    path : path
    field : "T", "E" or "B"
    kind : "cl" or "dl", optional
        Whether the table holds C_l or l(l+1) C_l / 2 pi. Needed unless the file shows which.
    hdu : number or name, optional
    column : number (from 0) or name, or one for each field, optional
    lmin : int, optional
        The l of the first row, if there is no column of l.
    unit : str, optional
        The table's unit, such as "uK^2" or "uK", if the file does not give it or is wrong.
    to_unit : str, optional
        The unit whose square the result is in. A table of no stated unit is taken to be in it.
    lmax : int, optional
        Refuse a table that ends below this multipole.
    prefix : str
        What the configuration keys in messages begin with: "spectrum" or "noise".

    Returns
    -------
    (last l + 1,) C_l from l = 0.
    """
    if field not in _FIELDS:
        raise InputError(f"A spectrum has the fields T, E and B, not {field!r}.")
    if kind not in (None, "cl", "dl"):
        raise InputError(f'`{prefix}_kind` is "cl" or "dl", not {kind!r}.')
    table = read_table(path, prefix=prefix, hdu=hdu)
    ell_column = table.band_column()
    others = [i for i in range(len(table.columns)) if i != ell_column]
    choice = column.get(field) if isinstance(column, Mapping) else column
    index = _choose_column(table, others, field, choice)
    if ell_column is None and lmin is None:
        lmin = _first_multipole(table, index)
    ell = table.multipoles(ell_column, lmin=lmin)
    values = on_every_multipole(ell, table.values(index))
    _check_range(table, index, ell, lmax)

    temperature = (_named(table, others, _FIELDS["T"]) or others)[0]
    shape, peak = _as_cmb(on_every_multipole(ell, np.nan_to_num(table.columns[temperature])))
    if shape is not None and index == temperature and field != "T":
        raise table.ambiguous(f"has the CMB's TT in column {index}, not {field}{field}")
    kind = _kind(table, index, kind, shape, has_ell=ell_column is not None)
    factor = _unit_factor(table, unit or table.units[index] or _unit_in_notes(table), to_unit)
    if shape is not None and unit is None:
        _check_cmb_amplitude(table, peak * factor, to_unit)

    every = np.arange(len(values))
    if kind == "dl":
        held = np.maximum(every, max(ell.min(), 1))
        values = np.where(every > 0, values * 2 * np.pi / (held * (held + 1)), 0.0)
    values[every < min(ell.min(), 2)] = 0.0
    return values * factor


def _named(table: Table, among: list[int], pattern: str) -> list[int]:
    return table.matching(rf"({_POWER}_?|[CDN]_)?({pattern})(_?{_POWER})?", among)


def _choose_column(table: Table, others: list[int], field: str, column: int | str | None) -> int:
    if not others:
        raise InputError(f"{table.path} has a column of l but no spectrum. Add one.")
    if column is not None:
        if (index := table.find(column)) not in others:
            raise table.ambiguous(f"has l in column {index}, not a spectrum")
        return index
    if len(named := _named(table, others, _FIELDS[field])) == 1:
        return named[0]
    if not _named(table, others, "|".join([*_FIELDS.values(), _CROSS])):
        candidates = table.matching(_POWER, others) or others
        if len(candidates) == 1:
            return candidates[0]
    raise table.ambiguous(f"has no one column that is named as {field}{field}")


def _first_multipole(table: Table, index: int) -> int:
    if (stated := table.stated_lmin()) is not None:
        return stated
    # HEALPix's FITS files and NumPy arrays are indexed by l; text often starts at 2.
    if table.header or table.path.suffix == ".npy" or not table.values(index)[:2].any():
        return 0
    raise InputError(
        f"{table.path} has no column of l. Set `{table.prefix}_lmin` to the l of its first row."
    )


def _check_range(table: Table, index: int, ell: Floats, lmax: int | None) -> None:
    if (negative := ell[(table.values(index) < 0) & (ell >= 2)]).size:
        raise table.ambiguous(f"has a negative power at l = {negative[0]:g} in column {index}")
    if lmax is not None and ell.max() < lmax:
        raise InputError(
            f"{table.path} ends at l = {ell.max():g} but the bands reach {lmax}. "
            f"Set `{table.prefix}` to a longer table, or end the bands sooner."
        )
    if ell.min() > 2:
        warn(
            "spectrum_extended",
            f"{table.path} starts at l = {ell.min():g}; C_l is held constant below. "
            "Start the bands there, or give a table from l = 2.",
        )


def _as_cmb(values: Floats) -> tuple[str | None, float]:
    """The kind, if any, under which this has the CMB's plateau, peak and trough; and the peak."""
    if len(values) > 420:
        ell = np.arange(len(values))
        for kind, dl in (("dl", values), ("cl", values * ell * (ell + 1) / (2 * np.pi))):
            plateau, peak, trough = (dl[a:b].mean() for a, b in ((10, 30), (200, 240), (400, 420)))
            if 2.5 * plateau < peak < 12 * plateau and 0.15 * peak < trough < 0.5 * peak:
                return kind, float(peak)
    return None, 0.0


def _kind(table: Table, index: int, given: str | None, shape: str | None, *, has_ell: bool) -> str:
    stated = given or _stated_kind(table, index, has_ell=has_ell)
    key = f"`{table.prefix}_kind`"
    if stated and shape and stated != shape:
        if given is None:
            cause = f'is labelled as "{stated}" but has the shape of the CMB as "{shape}"'
        else:
            cause = f'has the shape of the CMB as "{shape}", but {key} is "{given}"'
        raise InputError(f'{table.path} {cause}. Set {key} = "{shape}".')
    if found := stated or shape:
        return found
    raise InputError(
        f"{table.path} does not say whether it holds C_l or D_l = l(l+1) C_l / 2 pi. "
        f'Set {key} to "cl" or "dl".'
    )


def _stated_kind(table: Table, index: int, *, has_ell: bool) -> str | None:
    scaled = r"(?<![a-z])(l|ell)\s*\*?\s*\(\s*\\?(l|ell)\s*\+\s*1\s*\)"
    symbol = r"(?<![a-z]){}_?[({{]?\\?(l|ell)(?![a-z])"
    label = f"{table.names[index]} {table.units[index]}".lower()
    name, notes = plain_name(table.names[index]), table.notes.lower()
    if re.search(scaled, label) or re.search(r"(^|_)D(_?(L|ELL)|_[TEB]{2})", name):
        return "dl"
    says_dl = re.search(scaled, notes) or re.search(symbol.format("d"), notes)
    # A column is often called C_l under a comment that explains it to be scaled.
    if re.search(r"(^|_)[CN]_?(L|ELL)", name):
        return None if says_dl else "cl"
    says_cl = re.search(symbol.format("[cn]"), re.sub(scaled + r"[^,;\n]*", "", notes))
    if says_dl or says_cl:
        return None if says_dl and says_cl else "dl" if says_dl else "cl"
    return "cl" if table.header and not has_ell and table.matching("TEMPERATURE") else None


def _unit_in_notes(table: Table) -> str:
    """A squared unit from the comments, as in "N_l in uK^2". Several are left for the user."""
    notes = unicodedata.normalize("NFKC", table.notes)
    found = {match[0].strip("(") for match in _SQUARED_UNIT.finditer(notes)}
    return " or ".join(sorted(text.replace(")", "") for text in found))


def _unit_factor(table: Table, squared: str, to_unit: str | None) -> float:
    text = unicodedata.normalize("NFKC", squared)
    text = re.sub(r"(\^|\*\*)?\{?2\}?(?=$|[_ .*])([ .*]+sr$)?", "", text.strip())
    text = text[1:-1] if re.fullmatch(r"\(.*\)", text) else text
    source, target = tidy_unit(text.strip("-")), tidy_unit(to_unit)
    if source is None or target is None or source == target:
        return 1.0
    try:
        old, new = parse_unit(source), parse_unit(target)
    except InputError:
        pass
    else:
        if old.kind == new.kind:
            return (old.scale / new.scale) ** 2
    raise InputError(
        f"{table.path} is in {squared!r}, which is no multiple of {target} squared. "
        f"Convert the table, or set `{table.prefix}_unit` if its label is wrong."
    )


def _check_cmb_amplitude(table: Table, peak: float, to_unit: str | None) -> None:
    if not (tidy_unit(to_unit) or "").endswith("K_CMB"):
        return
    ratio = peak * (parse_unit(str(to_unit)).scale * 1e6) ** 2 / _CMB_PEAK_UK2
    if not 1e-3 < ratio < 1e3:
        raise InputError(
            f"{table.path} has the shape of the CMB's spectrum, but {ratio:.2g} times its power "
            f'if it is in {to_unit} squared. Set `{table.prefix}_unit`, such as "K^2" or "uK^2".'
        )
