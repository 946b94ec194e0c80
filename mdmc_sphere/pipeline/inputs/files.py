"""The channels, maps and mask that a configuration names, checked from their headers."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mdmc_sphere.config.schema import ChannelTable, Config, DetectorTable, MapKeys, MaskTable
from mdmc_sphere.errors import InputError, collected
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.masks import check_mask_suits
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.reading import (
    OVERRIDES,
    header_statements,
    inspect_map,
    inspect_mask,
    read_map,
    read_mask,
    without_refused,
)
from mdmc_sphere.io.tables.bandpasses import read_bandpass
from mdmc_sphere.io.tables.beams import read_beam
from mdmc_sphere.io.tables.transfers import read_transfer
from mdmc_sphere.pipeline.inputs.sources import STOKES, Source, file_source, on_one_sky
from mdmc_sphere.pipeline.splits import mean_and_differences


@dataclass(frozen=True)
class Inputs:
    """A source for each channel, and its maps of noise: differences of splits, or of halves."""

    sources: list[Source]
    differences: list[Source]
    others: dict[str, Geometry] = field(default_factory=dict)  # of masks and depths, by file


def open_inputs(config: Config, problems: list[str]) -> Inputs | None:
    """Read beams, bandpasses and headers. What is wrong goes to `problems`, and gives None."""
    sources, differences = [], []
    grids: dict[str, Geometry] = {}
    for table in config.channel:
        place = f"[[channel]] {table.name!r}"
        channel = read_channel(table, problems)
        if table.transfer is not None:
            with collected(problems, place):
                fields, options = read_options(table, config)["fields"], table.options("transfer")
                channel = replace(
                    channel, transfer=read_transfer(table.transfer, fields=fields, **options)
                )
        if table.premultiplied and not (config.mask and config.mask.map):
            problems.append(f"{place}: `premultiplied` needs the mask. Give its `map` in [mask].")
        with collected(problems, place):
            source = file_source(table.files[0], channel, **read_options(table, config))
            source = replace(source, depth=_depth(table, source, config, grids))
            if table.splits is not None:
                others = [_alike(path, table, source, config) for path in table.splits[1:]]
                source, own = mean_and_differences([source, *others])
                differences += own
            elif table.half_difference is not None:
                differences.append(_alike(table.half_difference, table, source, config))
            sources.append(source)
    problems += _shared_splits(config)
    mask = None
    if config.mask and config.mask.map:
        with collected(problems, "[mask]"):
            mask = inspect_mask(config.mask.map, **_file_options(config.mask, config))
            grids[str(config.mask.map)] = mask.geometry
    filled = config.maps.mask
    if isinstance(filled, Path):
        with collected(problems, "[maps] `mask`"):
            grids[str(filled)] = inspect_mask(filled, **_fill_options(filled, config)).geometry
    if len(sources) < len(config.channel):
        return None
    with collected(problems):
        matched = on_one_sky([*sources, *differences], pixel_window=config.pixel_window)
        if mask is not None and config.mask is not None:
            check_mask_suits(str(config.mask.map), mask.geometry, [s.geometry for s in matched])
        if isinstance(filled, Path) and str(filled) in grids:
            check_mask_suits(str(filled), grids[str(filled)], [s.geometry for s in matched])
        return Inputs(matched[: len(sources)], matched[len(sources) :], grids)
    return None


def read_configured_mask(config: Config) -> Map | None:
    """The mask as its file has it."""
    if config.mask is None or config.mask.map is None:
        return None
    return read_mask(config.mask.map, **_file_options(config.mask, config))


def read_fill_mask(config: Config) -> Map | None:
    """The mask of [maps], if that is a file."""
    path = config.maps.mask
    return read_mask(path, **_fill_options(path, config)) if isinstance(path, Path) else None


def _fill_options(path: Path, config: Config) -> dict[str, Any]:
    """It is read like the mask of [mask], or else like the first channel."""
    like = config.mask if config.mask and config.mask.map else config.channel[0]
    return _read_like(like, path, config, fields="mask")


def _read_like(
    table: ChannelTable | MaskTable, path: Path, config: Config, *, fields: str, **own: Any
) -> dict[str, Any]:
    """Options for a file that has no keys for its pixels: `own`, and those of another's table.

    Its header comes first, unless it says just what the table corrects in the other's.
    """
    shared = ("ordering", "frame", "pixel_arcmin", "periodic", "flat")
    lent = {key: each for key, each in _file_options(table, config).items() if key in shared}
    options = without_refused(path, lent | own, fields=fields, lent=lent)
    if overrides := options.keys() & {"ordering", "frame"}:
        stated = header_statements(path, fields=fields, **options)
        if isinstance(table, ChannelTable):
            other = stated_in_header(table.files[0], table, config)
        else:
            mask = Path(str(table.map))
            other = header_statements(mask, fields="mask", **_file_options(table, config))
        for key in overrides:
            if stated[key] not in (None, other[key]):
                del options[key]
    return options


def read_options(table: ChannelTable, config: Config) -> dict[str, Any]:
    """The arguments of `file_source` for a channel's map."""
    fields = "".join(name for name in config.fields if name in table.fields)
    if not fields:
        raise InputError(
            f'`fields = "{table.fields}"` has nothing for a run of "{config.fields}". '
            "Remove the channel."
        )
    return {"fields": fields} | _file_options(table, config)


def stated_in_header(path: Path, table: ChannelTable, config: Config) -> dict[str, Any]:
    """What a channel's file says for itself of the keys that can override it."""
    options = read_options(table, config)
    return header_statements(path, **options | {"fields": STOKES[options["fields"]]})


def _file_options(table: MapKeys, config: Config) -> dict[str, Any]:
    return table.file_options() | {"periodic": config.periodic}


def read_channel(table: DetectorTable, problems: list[str]) -> Channel:
    """The channel, less any part that is wrong, so that its other parts can still be checked."""
    place = f"[[channel]] {table.name!r}"
    frequency, bandpass, beam = table.frequency_ghz, None, Beam.gaussian(table.fwhm_arcmin or 0)
    if table.bandpass is not None:
        with collected(problems, place):
            options = table.options("bandpass")
            bandpass = read_bandpass(table.bandpass, frequency_ghz=frequency, **options)
            # Planck's 353-psb map is of some of the bolometers, whose bandpass the RIMO has apart.
            if isinstance(table, ChannelTable) and "353-psb" in table.files[0].name.lower():
                options.setdefault("hdu", "BANDPASS_PSB353")
                with suppress(InputError):
                    bandpass = read_bandpass(table.bandpass, **options)
    if table.beam is not None:
        with collected(problems, place):
            nominal = frequency or (bandpass.nominal_ghz if bandpass else None)
            beam = read_beam(table.beam, frequency_ghz=nominal, **table.options("beam"))
    with collected(problems):
        return Channel(
            table.name,
            frequency_ghz=frequency,
            bandpass=bandpass,
            beam=beam,
            lmin=table.lmin,
            lmax=table.lmax,
        )
    return Channel(table.name)


def _depth(
    table: ChannelTable, source: Source, config: Config, grids: dict[str, Geometry]
) -> Callable[[], Map] | None:
    """What reads a channel's hits or inverse variance, once its header has been checked."""
    if table.hits and table.ivar:
        raise InputError("both `hits` and `ivar` are given. Keep one.")
    key, path = ("hits", table.hits) if table.hits else ("ivar", table.ivar)
    if path is None:
        return None
    try:
        options = _read_like(table, path, config, fields="T", **table.options(key))
        grids[str(path)] = inspect_map(path, **options).geometry
        check_mask_suits(str(path), grids[str(path)], [source.geometry])
    except InputError as error:
        text = re.sub("`(hdu|column)`", rf"`{key}_\1`", str(error))
        raise InputError(f"`{key}`: {text}") from error
    return partial(read_map, path, allow_constant=True, **options)


def _shared_splits(config: Config) -> Iterator[str]:
    """Two channels with one split in common would seem only to have correlated noise."""
    owners: dict[tuple[Path, str], str] = {}
    for table in config.channel:
        for path in table.splits or ():
            owner = owners.setdefault((path.resolve(), repr((table.hdu, table.column))), table.name)
            if owner != table.name:
                yield f"{path} is a split of both {owner!r} and {table.name!r}. Correct `splits`."


def _alike(path: Path, table: ChannelTable, source: Source, config: Config) -> Source:
    """A further file of a channel. Its header must not differ on what the keys override."""
    options = read_options(table, config)
    own, maps = (stated_in_header(each, table, config) for each in (path, table.files[0]))
    for key in {"unit", *options} & set(OVERRIDES):
        if own[key] not in (None, maps[key], options.get(key)):
            raise InputError(
                f"the header of {path} gives `{key}` as {own[key]}, unlike the map's in "
                f"{source.label}. Save the two alike."
            )
    found = file_source(path, source.channel, **options)
    if found.geometry.shape != source.geometry.shape:
        raise InputError(
            f"{path} has other pixels than the map in {source.label}. Give it on the same ones."
        )
    return found
