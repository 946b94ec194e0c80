"""A first configuration, drafted from what the maps' headers say."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomlkit

from mdmc_sphere.errors import InputError, collected, raise_together, recorded_warnings
from mdmc_sphere.fitting.printing import printable
from mdmc_sphere.geometry.frames import check_frames
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.units import parse_unit
from mdmc_sphere.io.fits.hdus import matching
from mdmc_sphere.io.maps.description import MapInfo
from mdmc_sphere.io.maps.reading import inspect_map, read_mask
from mdmc_sphere.io.outputs.folders import check_file
from mdmc_sphere.io.text import write_text

_UNKNOWN = "# TO DO:"
_MASK_NAME = r".*(MASK|APOD|TAPER|WINDOW|FOOTPRINT).*"
_DEPTH_NAME = r"(.*_)?(N?HITS?(MAP)?|N_?OBS|I?VAR(IANCE)?|WEIGHTS?)(_.*)?"
# As in ACT's set0, Planck's halfmission-1, ringhalf-2 and oddring, and WMAP's yr3; not 9yr_23.
_SPLIT_NAME = re.compile(
    r"[_-]?(?<![a-z])((split|set|bundle|half|halfmission|ringhalf|hm|hr|(?<!\d)(year|yr))[_-]?"
    r"(\d+|[ab])|(odd|even)(ring)?)(?![a-z\d])",
    re.IGNORECASE,
)

_OPENING = """\
# Drafted from the maps' headers. Settle each line marked TO DO, then: mdmc run THIS_FILE
# Paths start from this file's folder.

fields = "T"          # or "EB", "TEB"; each field has its own fit
pixel_window = true   # false if the maps were sampled at pixel centres
"""
_BANDS = """
[bands]
weighting = "l(l+1)"  # or "flat"
# lmax = 300          # the default bands suit the pixels and beams; or give edges = [2, 10, ...]
"""
_NO_MASK = """
# [mask]
# map = "mask.fits"   # 1 keeps. Real skies need one for the Galactic plane and bright sources
"""
_CMB = """
[[component]]
name = "cmb"
sed = "cmb"           # or tsz, dust, synchrotron, freefree; or mixing = [...]
"""
_FOREGROUNDS = """
[[component]]
name = "foregrounds"  # no sed and no mixing: the emission law is fitted
dim = "auto"          # or the number of correlated emissions
"""
_FREE_NOISE = """
[fit]
noise = "free"        # or "white", which needs fewer channels
"""
_SPLIT_NOISE = """
[fit]
noise = "splits"      # from their differences; or "uncorrelated_splits", or "free"
"""
_CLOSING = """
[maps]
filter = "unbiased"   # or "wiener", "gls", "pinv", "ilc", "empirical"
"""
_LOCAL = "local = true          # weights that vary over the sky; masked pixels are not filled\n"
# What to assume of a header that is refused, only to get at the rest of what it says.
_TRIAL_OPTIONS = {"ordering": "RING", "column": 0, "hdu": 1, "pixel_arcmin": 1.0}


def write_draft(paths: Sequence[Path], out: Path, *, overwrite: bool) -> int:
    """Write a configuration for these maps, and return how many keys are left to the user."""
    check_file(out, overwrite=overwrite, inputs=paths)
    text = _draft(paths, out.parent)
    write_text(out, text)
    return text.count(_UNKNOWN)


def _draft(paths: Sequence[Path], folder: Path) -> str:
    """The text of a configuration, to be saved in `folder`, for these maps."""
    problems: list[str] = []
    every = []
    for path in paths:
        with collected(problems):
            if re.search("[\ud800-\udfff]", _as_seen_from(folder, path)):
                raise InputError(
                    f"the name {str(path)!a} is not UTF-8, as TOML must be. Rename it."
                )
            every.append((path, *_inspect(path)))
    raise_together(problems, source="The list of maps")
    roles = [_role(*each) for each in every]
    found = [each for each, role in zip(every, roles, strict=True) if role == "sky"]
    if not found:
        raise InputError("These files are all masks or maps of depth. Add the maps of the sky.")
    for _, info, open_keys in every:
        try:
            check_frames(
                [("", each.geometry) for _, each, _ in every if each is info or each.geometry.frame]
            )
        except InputError:
            open_keys["frame"] = 'not in the header, and the maps differ. "G", "C" or "E"'
    parts = [_OPENING]
    if all(hasattr(info.geometry, "periodic") for _, info, _ in found):
        parts.append("periodic = false      # true if opposite edges of the patch join\n")
    parts.append(_BANDS)
    masks = [each for each, role in zip(every, roles, strict=True) if role == "mask"]
    if masks:
        path, _, open_keys = masks[0]
        lines = ["", "[mask]", _line("map", _as_seen_from(folder, path))]
        lines += [_to_do(key, reason) for key, reason in open_keys.items()]
        lines += [_comment(f"Or the mask {_as_seen_from(folder, each[0])}") for each in masks[1:]]
        parts.append("\n".join(lines) + "\n")
    else:
        parts.append(_NO_MASK)
    for (path, _, _), role in zip(every, roles, strict=True):
        if role == "depth":
            seen = _as_seen_from(folder, path)
            parts.append(f"\n{_comment(f'No channel, but its `hits` or `ivar`: {seen}')}\n")
    channels, headers = _by_channel([each[:2] for each in found]), {f[0]: f[1:] for f in found}
    for name, (_, own) in zip(_channel_names([c[0] for c in channels]), channels, strict=True):
        files = [_as_seen_from(folder, path) for path in own]
        parts.append(_channel(name, files, *headers[own[0]]))
    parts.append(_CMB)
    if len(channels) > 2:
        parts.append(_FOREGROUNDS)
    parts += [_FREE_NOISE if len(channels) == len(found) else _SPLIT_NOISE, _CLOSING]
    # The Galactic plane is what local weights are for, and they need channels to choose among.
    pixels = [pixels_of(info.geometry) for _, info, _ in found]
    is_whole = all(each.spherical and not each.edges() for each in pixels)
    return "".join([*parts, _LOCAL if is_whole and len(channels) > 3 else f"# {_LOCAL}"])


def _by_channel(maps: Sequence[tuple[Path, MapInfo]]) -> list[tuple[Path, list[Path]]]:
    """Gather files whose paths differ only in the number of a split, under their common name."""
    groups: dict[tuple[str, object], list[Path]] = {}
    for number, (path, info) in enumerate(maps):
        name, count = _SPLIT_NAME.subn("", path.as_posix())
        # A file that is given twice is left for the run to refuse.
        groups.setdefault((name, info.frequency_ghz if count else -1 - number), []).append(path)
    return [(Path(key[0]) if len(own) > 1 else own[0], sorted(own)) for key, own in groups.items()]


def _inspect(path: Path) -> tuple[MapInfo, dict[str, str]]:
    """The header's facts, and for each key that the user must give, the reason."""
    open_keys: dict[str, str] = {}
    while True:
        try:
            options = {key: _TRIAL_OPTIONS[key] for key in open_keys}
            return inspect_map(path, **options), open_keys  # type: ignore[arg-type]
        except InputError as error:
            asked = [key for key in _TRIAL_OPTIONS if re.search(rf"`{key}\b", str(error))]
            if not asked or asked[0] in open_keys:
                raise
            open_keys[asked[0]] = str(error).removeprefix(str(path)).lstrip(": ")


def _role(path: Path, info: MapInfo, open_keys: dict[str, str]) -> str:
    """What a file holds: a "mask" by its values, "depth" by its name, or else "sky"."""
    names = [path.name, *info.columns]
    is_named = bool(matching(names, _MASK_NAME))
    if not _is_physical(info.unit) or is_named:
        options = {key: _TRIAL_OPTIONS[key] for key in open_keys}
        with suppress(InputError), recorded_warnings():
            if is_named or len(info.available) == 1:
                values = read_mask(path, **options).values  # type: ignore[arg-type]
                if np.mean(values == 1) > 0.01 or (is_named and values.max() > 0.9):
                    return "mask"
    return "depth" if matching(names, _DEPTH_NAME) and not _is_physical(info.unit) else "sky"


def _channel(name: str, files: list[str], info: MapInfo, open_keys: dict[str, str]) -> str:
    given = _line("map", files[0]) if len(files) == 1 else _line("splits", files)
    lines = ["", "[[channel]]", _line("name", name), given]
    lines += [_to_do(key, reason) for key, reason in open_keys.items()]
    if len(info.available) > 1 and "column" not in open_keys:
        lines.append(_comment(f"Columns: {', '.join(info.available)}. T is {info.columns[0]}."))
    if _is_physical(info.unit):
        lines.append(_line("unit", info.unit))
    else:
        said = f"the header has {info.unit!r}" if info.unit else "not in the header"
        lines.append(_to_do("unit", f'{said}. Such as "mK_CMB", "K_RJ" or "MJy/sr"'))
    if info.frequency_ghz is not None:
        lines.append(_line("frequency_ghz", info.frequency_ghz))
    elif str(info.unit).endswith("K_CMB"):
        lines.append(_comment('frequency_ghz =   Or bandpass = "file". The CMB needs neither'))
    else:
        needless = (
            "" if _is_physical(info.unit) else ". Needless if the unit is K_CMB or a multiple"
        )
        lines.append(_to_do("frequency_ghz", f'not in the header. Or bandpass = "file"{needless}'))
    if info.fwhm_arcmin is None:
        lines.append(_to_do("fwhm_arcmin", 'not in the header. 0 for no beam; or beam = "file"'))
    else:
        lines.append(_line("fwhm_arcmin", info.fwhm_arcmin) + "  # unless it was smoothed since")
    return "\n".join(lines) + "\n"


def _is_physical(unit: str | None) -> bool:
    try:
        parse_unit(unit or "")
    except InputError:
        return False
    return True


def _channel_names(paths: Sequence[Path]) -> list[str]:
    """The words in which the files' names differ."""
    stems = [re.sub(r"(\.(fits?|fts|npy|gz))+$", "", path.name, flags=re.I) for path in paths]
    words = [re.split(r"[_\s-]+", stem) for stem in stems]
    shared = set.intersection(*map(set, words))
    names = [
        "_".join(word for word in own if word not in shared) or stem or "map"
        for own, stem in zip(words, stems, strict=True)
    ]
    folded = [name.casefold() for name in names]
    return [
        name if folded.count(name.casefold()) == 1 else f"{name}_{number}"
        for number, name in enumerate(names, 1)
    ]


def _as_seen_from(folder: Path, path: Path) -> str:
    relative = Path(os.path.relpath(path, folder))
    # Through a symbolic link, ".." leads elsewhere than it seems to.
    is_right = (folder / relative).resolve() == path.resolve()
    return (relative if is_right else path.absolute()).as_posix()


def _line(key: str, value: object) -> str:
    return f"{key} = {tomlkit.item(value).as_string()}"


def _to_do(key: str, reason: str) -> str:
    return f"# {key} =   {_UNKNOWN} {printable(reason)}"


def _comment(text: str) -> str:
    return f"# {printable(text)}"
