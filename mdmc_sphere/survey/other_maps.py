"""Other maps, brought to the units and the sky of a fit's channels, or refused."""

from __future__ import annotations

import glob
import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from mdmc_sphere.errors import DataWarning, InputError, collected, raise_together, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.frames import differ
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.response import conversion_factor
from mdmc_sphere.instrument.units import as_kind_of
from mdmc_sphere.io.fits.hdus import listed
from mdmc_sphere.io.maps.arrays import as_map
from mdmc_sphere.io.maps.reading import (
    OVERRIDES,
    described,
    header_statements,
    inspect_map,
    read_map,
    read_mask,
    without_refused,
)
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.pipeline.inputs.checks import screened
from mdmc_sphere.pipeline.inputs.sources import (
    STOKES,
    Source,
    file_source,
    finest_geometry,
    memory_source,
    on_one_sky,
    relabelled,
)
from mdmc_sphere.pipeline.splits import Splits, mean_and_differences
from mdmc_sphere.result import Result

_SELECTORS = ("hdu", "column")
_BEAM_TOLERANCE = 0.02

MapSource: TypeAlias = str | os.PathLike[str] | Map | Splits
MapSet: TypeAlias = str | os.PathLike[str] | Iterable[MapSource] | Mapping[str, MapSource]

CHANNEL, SPLIT = "{channel}", "{split}"


def one_for_each(maps: MapSet, channels: Iterable[Channel]) -> list[MapSource]:
    """A list in the channels' order: from a list, a dictionary, or a path that has {channel}."""
    names = [channel.name for channel in channels]
    if isinstance(maps, Mapping):
        by_name = {str(name): sky for name, sky in maps.items()}
        if set(by_name) != set(names):
            raise InputError(
                f"The maps are of {', '.join(by_name)}. Give one for each of the channels "
                f"{', '.join(names)}."
            )
        return [_path_or_map(by_name[name]) for name in names]
    given: list[MapSource] = [maps] if isinstance(maps, str | os.PathLike | Map) else list(maps)
    given = [_path_or_map(each) for each in given]
    paths = [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
    if len(given) == len(paths) == 1 and CHANNEL in paths[0]:
        return [paths[0].replace(CHANNEL, name) for name in names]
    if len(given) != len(names):
        raise InputError(
            f"The filter needs {len(names)} maps, not {len(given)}. Give one for each of "
            f"{', '.join(names)}, in that order, or one path with {CHANNEL} in it."
        )
    return given


def _path_or_map(given: object) -> MapSource:
    return given if isinstance(given, str | os.PathLike | Splits) else as_map(given, "A map")


def splits_of(given: MapSource) -> list[Path | Map]:
    """A channel's one map, or its splits: given as `Splits`, or as a path that has {split}."""
    if isinstance(given, Splits):
        return [sky for each in given.maps for sky in splits_of(_path_or_map(each))]
    if isinstance(given, Map):
        return [given]
    return [*split_files(given)]


def split_files(given: str | os.PathLike[str]) -> list[Path]:
    """The file at a path; or if it has {split}, those that it matches, which must be of a kind."""
    if SPLIT not in (path := str(Path(given).expanduser())):
        return [Path(path)]
    labels = sorted(matches(path, SPLIT))
    if len(labels) < 2:
        raise InputError(f"{path} matches {len(labels)} files. {SPLIT} must stand for two or more.")
    # Such as hm1 and hm2, A to D, or odd and even; but not 0, 1 and hits.
    forms = {re.sub(r"\d+|(?<![a-z])[a-z]$", "0", label.lower()) for label in labels}
    if len(forms) > 1 and not (len(labels) == 2 and all(map(str.isalpha, labels))):
        raise InputError(
            f"In {path}, {SPLIT} matches {listed(labels)}, which do not all look like splits of "
            "one map. Spell out more of the name, or move the other files."
        )
    return [Path(path.replace(SPLIT, label)) for label in labels]


def matches(pattern: str, placeholder: str) -> set[str]:
    """All that a placeholder stands for in the paths of files. A further {split} is any text."""
    parts = pattern.split(placeholder)
    first, *others = (re.escape(part).replace(re.escape(SPLIT), ".+?") for part in parts)
    expression = re.compile(f"{first}(?P<own>.+){'(?P=own)'.join(others)}")
    paths = glob.iglob("*".join(map(glob.escape, parts)).replace(SPLIT, "*"))
    return {match["own"] for path in paths if (match := expression.fullmatch(path))}


def conformed_sources(
    result: Result, maps: list[MapSource], given: Mapping[str, Any], *, as_fitted: bool
) -> list[Source]:
    """A source for each of the result's channels, in its unit. No map is read yet."""
    problems: list[str] = []
    sources: list[Source] = []
    assumed: dict[str, dict[str, None]] = {}

    def conform(sky: Path | Map, channel: Channel) -> Source:
        if isinstance(sky, Map):
            source, unit, keys = _from_memory(sky, channel, result)
        else:
            source, unit, keys = _from_file(sky, channel, result, given, as_fitted)
        if source.geometry.frame is None and _fitted_geometry(result).frame is not None:
            keys.append("frame")
        for key in keys:
            assumed.setdefault(key, {})[channel.name] = None
        return _converted(_on_fitted_sky(source, result), unit)

    for sky, channel in zip(maps, result.channels, strict=True):
        with collected(problems):
            found = [conform(each, channel) for each in splits_of(sky)]
            sources.append(mean_and_differences(found)[0])
    raise_together(problems, source="The set of maps")
    for key, names in assumed.items():
        if not as_fitted and (key != "frame" or any(result.headers[n]["frame"] for n in names)):
            warn(
                "header_assumed",
                f"The maps of {', '.join(names)} do not give their {key}, so it is taken to be "
                "that of the fitted maps. If it is not, state it.",
            )
    mask, declared = result.weights, {}
    if (stored := result.provenance.get("premultiplied")) is not None:
        declared = dict.fromkeys(stored["channels"] if as_fitted else (), True)
        if as_fitted or Path(stored["mask"]).is_file():
            mask = read_mask(stored["mask"], **stored["options"])
    return screened(sources, mask, declared)


def _from_memory(sky: Map, channel: Channel, result: Result) -> tuple[Source, str | None, list]:
    fields = result.read_options[channel.name]["fields"]
    if sky.fields not in (STOKES[fields], "IQU"):
        raise InputError(
            f"The map of channel {channel.name!r} holds {sky.fields}. Give {STOKES[fields]}."
        )
    unit = as_kind_of(sky.unit, channel.unit)
    assumed = ["unit"] if unit is None and channel.unit is not None else []
    return memory_source(sky, channel, fields=fields), unit, assumed


def _from_file(
    path: Path, channel: Channel, result: Result, given: Mapping[str, Any], as_fitted: bool
) -> tuple[Source, str | None, list[str]]:
    options, assumed = options_for(path, channel, result, given, as_fitted=as_fitted)
    unit = inspect_map(path, **options).unit
    if unit is None and channel.unit is not None and not as_fitted:
        raise InputError(
            f"{path} gives no unit, though the fitted file did ({channel.unit}). Pass --unit, or "
            "--as-fitted if each map is in its channel's unit."
        )
    options["fields"] = result.read_options[channel.name]["fields"]
    source = file_source(path, channel, allow_constant=True, **options)
    return replace(source, channel=channel), unit, assumed


def _on_fitted_sky(source: Source, result: Result) -> Source:
    """The source on the fit's own grid, or on its own pixels of the sphere, with a frame."""
    fitted = _fitted_geometry(result)
    try:
        [source] = on_one_sky([source], pixel_window=result.pixel_window, grid=fitted)
    except InputError as error:
        raise InputError(f"{source.label}: {error}") from error
    own: Any = source.geometry
    if pixels_of(own).spherical and own.frame is None:
        before = result.provenance["inputs"][source.channel.name].get("frame")
        own = replace(own, frame=before or fitted.frame)
    common_geometry([fitted, own], ["the fit", source.label])
    return relabelled(source, own if pixels_of(own).spherical else fitted)


def output_geometry(result: Result, sources: Sequence[Source]) -> Geometry:
    """The pixels that the run's rule gives for these maps, unless their kind or frame is new."""
    name, fitted = result.provenance.get("geometry_of"), _fitted_geometry(result)
    own = finest_geometry([each for each in sources if name in (None, each.channel.name)])
    return own if type(own) is type(fitted) and not differ(own.frame, fitted.frame) else fitted


def _fitted_geometry(result: Result) -> Geometry:
    assert result.geometry is not None  # a run from spectra has no filter, so never comes here
    return result.geometry


def _converted(source: Source, unit: str | None) -> Source:
    channel = source.channel
    if unit is None or unit == channel.unit:
        return source
    if channel.unit is None:
        raise InputError(
            f"{source.label} is in {unit}, but the fitted map of {channel.name!r} had no unit to "
            'convert that to. If they are in the same one, pass --unit "".'
        )
    try:
        factor = conversion_factor(channel, unit, channel.unit)
    except InputError as error:
        raise InputError(
            f"{source.label} is in {unit}, which cannot be converted to the fitted map's "
            f"{channel.unit}. {error}"
        ) from error

    def read() -> Map:
        sky = source.read()
        sky.values[...] *= factor
        return replace(sky, unit=channel.unit)

    return replace(source, read=read)


def options_for(
    path: Path, channel: Channel, result: Result, given: Mapping[str, Any], *, as_fitted: bool
) -> tuple[dict[str, Any], list[str]]:
    """The options of `read_map` for this channel's new file, and the keys that were assumed.

    `given` are the caller's own options, which nothing overrides.
    """
    fitted = result.read_options[channel.name] | dict(given)
    fitted = {key: fitted[key] for key in (*OVERRIDES, *_SELECTORS, "periodic") if key in fitted}
    fitted["fields"] = STOKES[result.read_options[channel.name]["fields"]]
    if as_fitted:
        return fitted, []
    before = result.headers[channel.name]
    options = _selecting(path, fitted, before, given)
    fields, lent = options.pop("fields"), options.keys() - given.keys()
    options = without_refused(path, options, fields=fields, lent=lent) | {"fields": fields}
    stated, forced = header_statements(path, **options), described(inspect_map(path, **options))
    inherited = [key for key in OVERRIDES if key in options and key not in given]
    silent = [key for key in inherited if stated[key] is None]
    differing = [key for key in inherited if stated[key] not in (None, forced[key])]
    doubtful = [key for key in differing if stated[key] == before[key]]
    if (silent or doubtful) and _is_fitted_map(path, options, channel, result):
        return options, []
    if doubtful:
        key = doubtful[0]
        raise InputError(
            f"{path} gives its {key} as {stated[key]}, as the fitted file did, but the run read "
            f"that one as {forced[key]}. Pass --as-fitted if this header is wrong too, or else "
            f"--{key.replace('_', '-')} with the right value."
        )
    _check_hints(path, stated, before, channel, result)
    return {key: value for key, value in options.items() if key not in differing}, silent


def _selecting(
    path: Path, fitted: dict[str, Any], before: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Keep `hdu` and `column` only as far as they find columns named as the fitted ones."""
    inherited = [key for key in _SELECTORS if key in fitted and key not in given]
    plain = {key: value for key, value in fitted.items() if key not in inherited}
    if not inherited:
        return plain
    names = before["columns"]
    by_name = [fitted | {"column": names}, plain | {"column": names}]
    for options in [fitted, *(by_name if "column" in inherited else [])]:
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
            info = inspect_map(path, **options)
            is_named = all(name and not name.isdecimal() for name in names)
            is_alike = is_named or list(info.available) == before["available"]
            if "column" in given or (list(info.columns) == names and is_alike):
                return options
    return plain


def _is_fitted_map(path: Path, options: dict[str, Any], channel: Channel, result: Result) -> bool:
    fitted = result.provenance["inputs"][channel.name]
    if path.name != fitted["file"]:  # spares other files a second reading
        return False
    sky = read_map(path, allow_constant=True, **options)
    return digest(sky.values) == fitted["digest"]


def _check_hints(
    path: Path,
    stated: Mapping[str, Any],
    before: Mapping[str, Any],
    channel: Channel,
    result: Result,
) -> None:
    """Refuse a map that seems to be another channel's, and warn of one with another beam."""
    files = {name: each["file"] for name, each in result.provenance["inputs"].items()}
    owners = [name for name, file in files.items() if file == path.name]
    frequency = stated["frequency_ghz"]
    if frequency and channel.nominal_ghz and frequency != before["frequency_ghz"]:
        known = {each.name: each.nominal_ghz for each in result.channels if each.nominal_ghz}
        gaps = {name: abs(math.log(ghz / frequency)) for name, ghz in known.items()}
        if gaps[channel.name] > 0.1 + min(gaps.values()):
            owners = [min(gaps, key=gaps.__getitem__)]
    if owners and channel.name not in owners:
        raise InputError(
            f"{path} is given for channel {channel.name!r}, but by its name or frequency it is "
            f"of {owners[0]!r}. Give the maps in the order {', '.join(files)}, or pass --as-fitted."
        )
    fwhm, own = stated["fwhm_arcmin"], channel.beam.fwhm_arcmin
    if fwhm and fwhm != before["fwhm_arcmin"] and abs(fwhm - own) > _BEAM_TOLERANCE * own:
        warn(
            "beam_differs",
            f"{path} gives its beam as {fwhm:g}', but the filter takes it to be that of channel "
            f"{channel.name!r}, {own:.4g}'. Smooth the map to that beam.",
            severity="wrong",
        )
