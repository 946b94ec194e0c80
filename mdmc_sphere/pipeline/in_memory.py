"""Maps and alm as users hold them in memory, turned into sources and modes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import modes_from_alm
from mdmc_sphere.geometry.healpix.rings import nside_of
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.pipeline.sources import STOKES, Source, memory_source, on_one_sky

Data: TypeAlias = Sequence[Map | ArrayLike] | Mapping[str, Map | ArrayLike] | np.ndarray
_UNSEEN_BELOW = -1.6e30  # healpy's mark for a missing pixel, in either precision


def with_channels(
    data: Data, channels: Sequence[Channel] | None
) -> tuple[list[Any], list[Channel]]:
    """Each channel's map or alm, and the channels: by default, with no beams."""
    if isinstance(data, Map) or not len(data):
        raise InputError("`data` must be a list with one map, or one array of alm, per channel.")
    if channels is None:
        names = data if isinstance(data, Mapping) else map(str, range(len(data)))
        channels = [Channel(name) for name in names]
    if isinstance(data, Mapping):
        if absent := [channel.name for channel in channels if channel.name not in data]:
            raise InputError(f"`data` has no entry for the channels {', '.join(absent)}.")
        return [data[channel.name] for channel in channels], list(channels)
    if len(data) != len(channels):
        raise InputError(f"`data` has {len(data)} entries, for {len(channels)} channels.")
    return list(data), list(channels)


def are_alm(items: Sequence[Any]) -> bool:
    """Whether the entries are alm, not maps."""
    kinds = {not isinstance(item, Map) and np.iscomplexobj(item) for item in items}
    if len(kinds) > 1:
        raise InputError("`data` mixes maps and alm. Give one kind.")
    return kinds.pop()


def as_map(item: Map | ArrayLike, label: str) -> Map:
    """A Map as it is, or a healpy array in RING order, whose UNSEEN pixels become NaN."""
    if not isinstance(item, Map):
        values = np.asanyarray(item)
        nside = nside_of(values.shape[-1]) if values.ndim else 0
        if not nside:
            raise InputError(
                f"{label} has the shape {values.shape}, which is no HEALPix map's. "
                "Give a flat image as Map(values, Patch(shape, pixel_rad))."
            )
        item = Map(values, Sphere(nside))
    unseen = item.values < _UNSEEN_BELOW
    if not unseen.any():
        return item
    return Map(np.where(unseen, np.nan, item.values), item.geometry, item.unit)


def as_sources(
    items: Sequence[Any], channels: Sequence[Channel], fields: Sequence[str], *, pixel_window: bool
) -> list[Source]:
    """Sources on one sky. `fields` holds what is needed of each channel: "T", "EB" or "TEB"."""
    sources = []
    for item, channel, needed in zip(items, channels, fields, strict=True):
        label = f"The map of channel {channel.name!r}"
        sky = as_map(item, label)
        if sky.fields not in (STOKES[needed], "IQU"):
            raise InputError(f"{label} holds {sky.fields}, but {STOKES[needed]} is needed.")
        if len({Channel("", unit=sky.unit).unit, channel.unit} - {None}) > 1:
            raise InputError(
                f"{label} is in {sky.unit}, but the channel is in {channel.unit}. "
                "Convert the map, or correct one of the units."
            )
        sources.append(memory_source(sky, channel, fields=needed))
    return on_one_sky(sources, pixel_window=pixel_window)


def as_modes(
    items: Sequence[Any],
    fields: Sequence[str],
    *,
    nside: int | Sequence[int] | None,
    pixel_window: bool,
) -> list[dict[str, Modes]]:
    """Each channel's modes, for the letters in its entry of `fields`."""
    if pixel_window and nside is None:
        raise InputError(
            "alm do not tell which pixel window they carry. Give `nside`, that of the maps "
            "they came from, or `pixel_window=False` if they carry none."
        )
    nsides = list(nside) if isinstance(nside, Iterable) else [nside] * len(items)
    if len(nsides) != len(items):
        raise InputError("`nside` must be one number, or one for each channel.")
    modes = []
    for item, needed, own in zip(items, fields, nsides, strict=True):
        rows = np.atleast_2d(item)
        held = {1: needed[:1], 2: "EB", 3: "TEB"}.get(len(rows), "")
        if not set(needed) <= set(held):
            raise InputError(
                f"alm of shape {rows.shape} do not hold {needed}. Give (T, E, B) as "
                "healpy.map2alm returns them, or (E, B)."
            )
        modes.append(
            {
                field: modes_from_alm(row, nside=own, pixel_window=pixel_window, field=field)
                for field, row in zip(held, rows, strict=True)
                if field in needed
            }
        )
    return modes
