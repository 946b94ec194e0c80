"""Finding every mistake in a configuration at once, and putting each into words."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from inspect import signature
from itertools import combinations
from typing import Any

from mdmc_sphere.config.schema import ChannelTable, ComponentTable, Table, tables_of
from mdmc_sphere.instrument.seds import SEDS
from mdmc_sphere.model.noise import named_noise_models
from mdmc_sphere.model.noise.splits import SPLIT_MODELS
from mdmc_sphere.model.shapes import SHAPES

Raw = Mapping[str, Any]
NO_BEAM = "no beam is given. Set `fwhm_arcmin` (0 for no beam) or `beam`."
_REPEATED_TABLES = ("channel", "component", "template")
_FOR_MAPS = ("channel", "mask", "bands", "maps", "pixel_window", "periodic", "truth")
_READER_PREFIXES = ("bandpass", "beam", "noise", "spectrum", "hits", "ivar", "transfer")


def describe(error: Raw, raw: Raw, schema: type[Table]) -> str:
    """One of pydantic's errors as a sentence that names the table and the key."""
    location = list(error["loc"])
    section = location.pop(0) if len(location) > 1 else None
    place = f"[{section}]: " if section else ""
    if section in _REPEATED_TABLES:
        number = location.pop(0)
        place = f"{_label(section, number, raw[section][number])}: "
    if not location:
        return f"{place}should be a table of keys."
    key = location[0]
    match error["type"]:
        case "extra_forbidden":
            return f"{place}unknown key `{key}`. {_hint_for_key(str(key), section, schema)}"
        case "missing" if section is None:
            return f"there is no [[{key}]]. Add at least one."
        case "missing":
            return f"{place}`{key}` is missing. Add it."
        case "value_error":
            return f"{place}`{key}` {error['ctx']['error']}."
        case "list_type" if section is None:
            return f"`{key}` should be written [[{key}]], once for each {key}."
        case "string_type" if isinstance(error["input"], int | float):
            return f'{place}`{key}` should be text. Put it in quotes: "{error["input"]}".'
        case "model_type":
            return f"`{key}` should be one table, written [{key}]."
    cause = error["msg"].removeprefix("Input ").removeprefix("String ").removeprefix("List ")
    return f"{place}`{key}` {cause}; it is {_brief(error['input'])}."


def conflicts(raw: Raw, *, needs_maps: bool = True) -> Iterator[str]:
    """The mistakes that lie between keys. Values of the wrong type are passed over."""
    channels, components = _entries(raw, "channel"), _entries(raw, "component")
    channel_names, component_names = _names(channels), _names(components)
    yield from _repeated("channel", channel_names)
    yield from _repeated("component", component_names)
    slopes = [
        f"{table.get('name')}.{index}"
        for _, table in components
        if isinstance(sed := table.get("sed"), str) and sed in SEDS
        for index in SEDS[sed].indices
    ]
    for place, table in (*channels, *components):
        yield from (f"{place}: {text}" for text in _orphan_options(table))
    for place, table in channels:
        yield from (f"{place}: {text}" for text in _channel_conflicts(table))
        if needs_maps and not table.keys() & {"map", "splits"}:
            yield f"{place}: `map` is missing. Add it, or `splits`."
    for place, table in components:
        if channels:  # a file of spectra has names of its own
            yield from _unknown(place, table, "reference", channel_names)
        yield from _unknown(place, table, "deproject", [*component_names, *slopes])
        yield from _unknown(place, table, "correlated_with", component_names)
        yield from (f"{place}: {text}" for text in _component_conflicts(table, len(channels)))
    if channels:
        yield from _unknown("[fit]", _table(raw, "fit"), "calibrate", [*channel_names, "absolute"])
    if _table(raw, "fit").get("joint") is True and not str(raw.get("fields")).startswith("TE"):
        yield '[fit]: `joint` fits T and E together. Set `fields = "TEB"`, or remove it.'
    yield from _unknown("[maps]", _table(raw, "maps"), "components", component_names)
    yield from _unknown("[maps]", _table(raw, "maps"), "geometry", channel_names)
    for name, seen in _table(_table(raw, "maps"), "emission").items():
        yield from _unknown("[maps]", {"emission": name}, "emission", component_names)
        yield from _unknown("[maps]", {"emission": seen}, "emission", channel_names)
    if "spectra" not in raw:
        yield from _noise_conflicts(_table(raw, "fit").get("noise"), channels)
    bands = _table(raw, "bands")
    if "edges" in bands and bands.keys() & {"lmin", "lmax", "width"}:
        yield "[bands]: give either `edges`, or `lmin`, `lmax` and `width`, not both."


def source_conflicts(raw: Raw) -> Iterator[str]:
    """The mistakes of a run that should start either from maps or from spectra."""
    if "spectra" not in raw:
        if "channel" not in raw:
            yield "there is no [[channel]]. Add at least one, or [spectra]."
        if raw.get("fields") in ("E", "B", "TE"):
            yield f"`fields` is {raw['fields']!r}, which needs [spectra]. Maps give T, EB or TEB."
        return
    for key in filter(raw.__contains__, _FOR_MAPS):
        yield f"`{key}` is for a run from maps, and this one is from [spectra]. Remove one of them."


def _channel_conflicts(table: Raw) -> Iterator[str]:
    if "beam" in table and "fwhm_arcmin" in table:
        yield "both `beam` and `fwhm_arcmin` are given. Keep one."
    unknown = [str(key) for key in table if key not in ChannelTable.model_fields]
    is_misspelt = difflib.get_close_matches("fwhm_arcmin", unknown, 1, 0.5)
    if not (table.keys() & {"beam", "fwhm_arcmin"} or is_misspelt):
        yield NO_BEAM
    for pair in [("map", "splits"), *combinations(("noise", "half_difference", "splits"), 2)]:
        if set(pair) <= table.keys():
            yield f"both `{pair[0]}` and `{pair[1]}` are given. Keep one."


def _component_conflicts(table: Raw, n_channels: int) -> Iterator[str]:
    mixing = table.get("mixing")
    if isinstance(mixing, list) and n_channels and len(mixing) != n_channels:
        yield f"`mixing` has {len(mixing)} entries. Give one for each of the {n_channels} channels."
    for key in ("beta", "temperature_k", "indices", "moments", "reference_ghz"):
        if key in table and "sed" not in table:
            yield f"`{key}` belongs to an emission law. Add `sed`, or remove it."
    if "fit" in table and not table.keys() & {"sed", "spectrum"}:
        yield "`fit` belongs to an emission law. Add `sed`, or remove it."
    shape = SHAPES.get(str(table.get("spectrum")))
    if "pivot_ell" in table and not (shape and "pivot_ell" in signature(shape).parameters):
        yield '`pivot_ell` belongs to `spectrum = "power_law"`. Set that, or remove it.'
    if "unit" in table and ("sed" in table or "mixing" not in table):
        yield "`unit` labels a component of given `mixing`; others have their own. Remove it."
    if table.get("spectrum") == "camb" and table.get("sed") != "cmb":
        yield '`spectrum = "camb"` is the CMB\'s. Set `sed = "cmb"`, or give a file.'


def _orphan_options(table: Raw) -> Iterator[str]:
    for key in map(str, table):
        prefix = key.partition("_")[0]
        is_key = key in ChannelTable.model_fields or key in ComponentTable.model_fields
        if is_key and prefix in _READER_PREFIXES and prefix not in table:
            yield f"`{key}` describes a `{prefix}` file, and there is none. Add it, or remove this."


def _noise_conflicts(noise: Any, channels: list[tuple[str, Raw]]) -> Iterator[str]:
    given = {key for _, table in channels for key in ("noise", "half_difference") if key in table}
    kinds = sorted(given, reverse=True) + ["splits"] * any("splits" in t for _, t in channels)
    if len(kinds) > 1:
        yield f"some channels give `{kinds[0]}` and some `{kinds[1]}`. Use one kind for all."
    elif noise in SPLIT_MODELS and "splits" not in kinds:
        yield f'[fit]: `noise = "{noise}"` needs `splits` in the channels. Add them, or remove it.'
    elif given and noise in named_noise_models():
        yield (
            f'[fit]: `noise = "{noise}"` would ignore the channels\' `{given.pop()}`. '
            'Set it to "known", or remove those keys.'
        )
    elif given or noise == "known":
        for place, table in channels:
            if not table.keys() & {"noise", "half_difference"}:
                yield f"{place}: known noise needs `noise` or `half_difference` in every channel."


def _repeated(section: str, names: list[str]) -> Iterator[str]:
    # Names become file names, which some systems compare without regard to case.
    seen = set()
    for name in names:
        if name.casefold() in seen:
            yield f"two of [[{section}]] are named {name!r}. Rename one."
        seen.add(name.casefold())


def _unknown(place: str, table: Raw, key: str, names: list[str]) -> Iterator[str]:
    value = table.get(key)
    for name in value if isinstance(value, list) else [value]:
        if isinstance(name, str) and name not in names:
            yield f"{place}: `{key}` names {name!r}, which is unknown. {_suggestion(name, names)}"


def _hint_for_key(key: str, section: str | None, schema: type[Table]) -> str:
    tables = tables_of(schema)
    homes = ["at the top, above every table"] if key in schema.model_fields else []
    homes += [
        f"in [[{name}]]" if name in _REPEATED_TABLES else f"in [{name}]"
        for name, table in tables.items()
        if key in table.model_fields
    ]
    own_keys = (tables[section] if section else schema).model_fields
    if homes and not any(name.startswith(key) for name in own_keys):
        return f"It belongs {' or '.join(homes)}."
    return _suggestion(key, own_keys)


def _suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    lower = word.lower()
    close = difflib.get_close_matches(lower, by_lower, 1, 0.7)
    close = close or [name for name in by_lower if name.startswith(lower)]
    if close:
        return f"Did you mean `{by_lower[close[0]]}`?"
    return f"Choose from: {', '.join(by_lower.values())}."


def _table(raw: Raw, section: str) -> Raw:
    table = raw.get(section)
    return table if isinstance(table, Mapping) else {}


def _entries(raw: Raw, section: str) -> list[tuple[str, Raw]]:
    tables = raw.get(section)
    return [
        (_label(section, number, table), table)
        for number, table in enumerate(tables if isinstance(tables, list) else [])
        if isinstance(table, Mapping)
    ]


def _names(entries: list[tuple[str, Raw]]) -> list[str]:
    return [table["name"] for _, table in entries if isinstance(table.get("name"), str)]


def _label(section: str, number: int, table: Any) -> str:
    name = table.get("name") if isinstance(table, Mapping) else None
    return f"[[{section}]] " + (repr(name) if isinstance(name, str) else f"number {number + 1}")


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
