"""Maps and alm as users hold them in memory, turned into sources and modes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Complexes
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import modes_from_alm
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.response import conversion_factor
from mdmc_sphere.instrument.units import as_kind_of, scale_between
from mdmc_sphere.io.maps.arrays import as_map
from mdmc_sphere.io.maps.reading import check_range
from mdmc_sphere.limits import check_limit
from mdmc_sphere.pipeline.inputs.sources import STOKES, Source, memory_source, on_one_sky
from mdmc_sphere.quantities import split_unit, unit_text

Data: TypeAlias = Sequence[Map | ArrayLike] | Mapping[str, Map | ArrayLike] | np.ndarray


def with_channels(
    data: Data, channels: Sequence[Channel] | None
) -> tuple[list[Any], list[Channel]]:
    """Each channel's map or alm, and the channels: by default, with no beams."""
    is_many = isinstance(data, Iterable) and not isinstance(data, str)
    if is_many and getattr(data, "ndim", 2) > 1:
        data = {str(k): v for k, v in data.items()} if isinstance(data, Mapping) else list(data)
    if not isinstance(data, list | Mapping) or not data:
        raise InputError("`data` must be a list with one map, or one array of alm, per channel.")
    check_limit("channels", len(data), source="`data`")
    if channels is None:
        names = data if isinstance(data, Mapping) else map(str, range(len(data)))
        channels = [Channel(name) for name in names]
    if isinstance(data, Mapping):
        if absent := [channel.name for channel in channels if channel.name not in data]:
            raise InputError(f"`data` has no entry for the channels {', '.join(absent)}.")
        data = [data[channel.name] for channel in channels]
    if len(data) != len(channels):
        raise InputError(f"`data` has {len(data)} entries, for {len(channels)} channels.")
    carried = [_carried_unit(item) for item in data]
    # As with files, a channel with no unit takes its map's, or the first one of that kind.
    units = [next((u for u in carried if own and scale_between(own, u)), None) for own in carried]
    pairs = zip(channels, units, strict=True)
    return data, [replace(channel, unit=channel.unit or unit) for channel, unit in pairs]


def are_alm(items: Sequence[Any]) -> bool:
    """Whether the entries are alm, not maps."""
    kinds = {np.iscomplexobj(_first(item)) for item in items}
    if len(kinds) > 1:
        raise InputError("`data` mixes maps and alm. Give one kind.")
    return kinds.pop()


def as_sources(
    items: Sequence[Any],
    channels: Sequence[Channel],
    fields: Sequence[str],
    *,
    pixel_window: bool,
    allow_constant: bool = False,
) -> list[Source]:
    """Sources on one sky. `fields` holds what is needed of each channel: "T", "EB" or "TEB"."""
    sources = []
    for item, channel, needed in zip(items, channels, fields, strict=True):
        label = f"The map of channel {channel.name!r}"
        sky = as_map(item, label)
        if sky.fields not in (STOKES[needed], "IQU"):
            raise InputError(f"{label} holds {sky.fields}, but {STOKES[needed]} is needed.")
        planes = sky.planes[:1] if needed == "T" else sky.planes[-len(STOKES[needed]) :]
        extremes = np.fmin.reduce(planes, axis=None), np.fmax.reduce(planes, axis=None)
        check_range(extremes, label, "`data`", allow_constant=allow_constant)
        # A Map's unit is a label, and either label may be the wrong one. A Quantity's is a fact.
        if not isinstance(item, Map):
            if (factor := _to_channel_unit(sky.unit, channel, label)) != 1:
                sky = Map(sky.values * factor, sky.geometry, channel.unit)
        elif len({as_kind_of(sky.unit, channel.unit), channel.unit} - {None}) > 1:
            raise InputError(
                f"{label} is in {sky.unit}, but the channel is in {channel.unit}. "
                "Convert the map, or correct one of the units."
            )
        sources.append(memory_source(sky, channel, fields=needed))
    return on_one_sky(sources, pixel_window=pixel_window)


def as_modes(
    items: Sequence[Any],
    channels: Sequence[Channel],
    fields: Sequence[str],
    *,
    nside: int | Sequence[int] | None,
    pixel_window: bool,
    lmax: int | None,
) -> list[dict[str, Modes]]:
    """Each channel's modes, for the letters in its entry of `fields`, to be used up to `lmax`."""
    if pixel_window and nside is None:
        raise InputError(
            "alm do not tell which pixel window they carry. Give `nside`, that of the maps "
            "they came from, or `pixel_window=False` if they carry none."
        )
    nsides = list(nside) if isinstance(nside, Iterable) else [nside] * len(items)
    if len(nsides) != len(items):
        raise InputError("`nside` must be one number, or one for each channel.")
    modes = []
    for item, channel, needed, own in zip(items, channels, fields, nsides, strict=True):
        label = f"The array of alm of channel {channel.name!r}"
        values, unit = split_unit(item, label)
        if (factor := _to_channel_unit(unit, channel, label)) != 1:
            values = values * factor
        rows = np.atleast_2d(values)
        held = {1: needed[:1], 2: "EB", 3: "TEB"}.get(len(rows), "")
        if rows.ndim > 2 or not set(needed) <= set(held):
            raise InputError(
                f"alm of shape {rows.shape} do not hold {needed}. Give (T, E, B) as "
                "healpy.map2alm returns them, or (E, B)."
            )
        modes.append(
            {
                field: modes_from_alm(row, nside=own, pixel_window=pixel_window, field=field)
                for field, row in zip(held, _with_every_m(rows, label, lmax), strict=True)
                if field in needed
            }
        )
    return modes


def _first(item: Any) -> Any:
    while isinstance(item, list | tuple) and item:
        item = item[0]
    return item


def _carried_unit(item: Any) -> str | None:
    return None if isinstance(item, Map) else unit_text(getattr(_first(item), "unit", None))


def _to_channel_unit(unit: str | None, channel: Channel, label: str) -> float:
    if unit is None or channel.unit is None:
        return 1.0
    unit = str(as_kind_of(unit, channel.unit))
    try:
        return scale_between(unit, channel.unit) or conversion_factor(channel, unit, channel.unit)
    except InputError as error:
        raise InputError(f"{label} is in {unit}, the channel in {channel.unit}. {error}") from None


def _with_every_m(rows: Complexes, label: str, needed: int | None) -> Complexes:
    """Pad alm whose mmax is under their lmax, which their length alone does not always show."""
    lmax, mmax = _extent(max(rows, key=np.count_nonzero))
    if mmax == lmax:
        return rows
    if needed is None or mmax < needed:
        warn(
            "short_mmax",
            f"{label} ends at m = {mmax}, under its lmax of {lmax}. Higher m count as 0, so above "
            f"l = {mmax} power is lost unless the sky has none there. Transform with mmax = lmax.",
            severity="wrong",
        )
    return np.pad(rows, [(0, 0), (0, (lmax - mmax) * (lmax - mmax + 1) // 2)])


def _extent(alm: Complexes) -> tuple[int, int]:
    """The lmax and mmax at which m = 0 is real, and m = 1 complex at just the same multipoles."""
    count = np.arange(int(np.sqrt(2 * len(alm))), 1, -1)  # of values of m
    length, rest = np.divmod(len(alm) + count * (count - 1) // 2, count)  # of the run of m = 0
    possible = (rest == 0) & (length >= count)
    for n_ell, n_m in zip(length[possible].tolist(), count[possible].tolist(), strict=True):
        zero, one = alm[:n_ell], alm[n_ell : 2 * n_ell - 1]
        is_real = (np.abs(zero.imag) <= 1e-6 * np.abs(zero.real).max()).all()
        # Monopoles and dipoles are often removed by hand, and not always whole.
        if is_real and np.array_equal(zero[2:] != 0, one[1:].imag != 0):
            return n_ell - 1, n_m - 1
    return 0, 0  # taken as whole, or refused, by their length
