"""Channels' maps that are read only when their turn comes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.patch.regrid import common_grid, flatten, flattened, regrid
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.reading import inspect_map, read_map

STOKES = {"T": "T", "EB": "QU", "TEB": "IQU"}
_READING = Lock()


@dataclass(frozen=True)
class Source:
    """One channel's map, not yet in memory.

    Attributes
    ----------
    label
        What messages call it.
    fields
        "T", "EB" or "TEB".
    itemsize
        The bytes of one pixel of one plane.
    read
        Returns a fresh copy of the map, which the caller may overwrite.
    resampled_from
        The image's own grid, if `geometry` is another.
    depth
        Returns the hits or inverse variance of each pixel, if they are known.
    """

    label: str
    channel: Channel
    geometry: Geometry
    fields: str
    itemsize: int
    read: Callable[[], Map]
    resampled_from: Geometry | None = None
    depth: Callable[[], Map] | None = None

    @property
    def n_bytes(self) -> int:
        """The size of the map in memory."""
        return self.itemsize * len(self.fields) * math.prod(self.geometry.shape)


def read_alone(source: Source) -> Map:
    """Read a map while no other thread does: astropy's world coordinates are not safe in two."""
    with _READING:
        return source.read()


@contextmanager
def read_ahead(sources: Sequence[Source], room: float) -> Iterator[list[Source]]:
    """The same sources, of which a thread starts to read the first `room` bytes.

    It stops short of any image with world coordinates, which must be read alone.
    """
    pool, started = ThreadPoolExecutor(1), {}
    for number, source in enumerate(sources):
        room -= source.n_bytes
        if room < 0 or source.resampled_from or getattr(source.geometry, "wcs", None):
            break
        started[number] = pool.submit(source.read)

    def read(number: int) -> Map:
        return started.pop(number).result() if number in started else sources[number].read()

    try:
        yield [replace(each, read=partial(read, number)) for number, each in enumerate(sources)]
    finally:
        pool.shutdown(cancel_futures=True)


def file_source(
    path: Path, channel: Channel, *, fields: str, allow_constant: bool = False, **options: Any
) -> Source:
    """Check a file's headers. `options` are `read_map`'s; a channel with no unit takes its."""
    info = inspect_map(path, fields=STOKES[fields], **options)
    read = partial(read_map, path, fields=STOKES[fields], allow_constant=allow_constant, **options)
    channel = replace(channel, unit=channel.unit or info.unit)
    itemsize = 4 if info.dtype == "float32" else 8
    return Source(str(path), channel, info.geometry, fields, itemsize, read)


def memory_source(sky: Map, channel: Channel, *, fields: str) -> Source:
    """Wrap a map in memory, of which `fields` are to be used. It is never changed."""
    planes = {"T": sky.planes[:1], "EB": sky.planes[-2:], "TEB": sky.planes}[fields]
    return Source(
        f"channel {channel.name!r}",
        channel,
        sky.geometry,
        fields,
        planes.itemsize,
        lambda: replace(sky, values=planes.copy()),
    )


def on_one_sky(
    sources: Sequence[Source], *, pixel_window: bool, grid: Geometry | None = None
) -> list[Source]:
    """Ready maps to be analysed together, or like those on `grid`, or else refuse them.

    Maps of the sphere keep their pixels, and CAR images beside them join them. Otherwise images
    are brought to one flat grid, by default the finest.
    """
    deciding = [grid] if grid else [source.geometry for source in sources]
    if any(pixels_of(each).spherical for each in deciding):
        sources = [relabelled(each, pixels_of(each.geometry).curved()) for each in sources]
    else:
        sources = [_flat(source) for source in sources]
        geometries = [source.geometry for source in sources]
        if not any(pixels_of(each).spherical for each in geometries):
            target = common_grid([grid] if grid else geometries)
            sources = [_on_grid(source, target, pixel_window) for source in sources]
    common_geometry([source.geometry for source in sources], [source.label for source in sources])
    return list(sources)


def finest_geometry(sources: Sequence[Source]) -> Geometry:
    """The pixels of the finest source."""
    return max((source.geometry for source in sources), key=lambda each: each.lmax)


def relabelled(source: Source, geometry: Geometry) -> Source:
    """The source with another description of the same pixels."""
    if geometry is source.geometry:
        return source
    return replace(
        source, geometry=geometry, read=lambda: replace(source.read(), geometry=geometry)
    )


def _flat(source: Source) -> Source:
    if (geometry := flattened(source.geometry)) is source.geometry:
        return source
    return replace(source, geometry=geometry, read=lambda: flatten(source.read()))


def _on_grid(source: Source, target: Patch, pixel_window: bool) -> Source:
    own = source.geometry
    if pixels_of(target).shares_modes(own):
        return source
    # Resampling leaves no sky past the Nyquist frequency of the image's own pixels.
    lmax = min(own.safe_lmax, source.channel.lmax or own.safe_lmax)
    return replace(
        source,
        channel=replace(source.channel, lmax=lmax),
        geometry=target,
        resampled_from=own,
        read=lambda: regrid(source.read(), target, pixel_window=pixel_window),
    )
