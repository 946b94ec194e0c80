"""From sources to modes, two channels at a time, reusing what the cache holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import warn
from mdmc_sphere.geometry.base import DEFAULT_TRANSFORM, Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.frames import differ, rotate_alm
from mdmc_sphere.geometry.harmonics import analyse
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.io.outputs.cache import Cache, digest
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.sources import Source, read_alone
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import channel_lmax
from mdmc_sphere.threads import Backlog, overlapped

_MOST_PREVIEWS = 12
_MOST_ZEROS = 0.01
_ALONE_BYTES = 4e7  # a map this large keeps every core busy, so the next is readied meanwhile


@dataclass(frozen=True)
class Harmonics:
    """How every map of a run is transformed.

    With `purify`, fills keep E out of the maps' B. With `b_alone`, spectra of E are not wanted.
    """

    pixel_window: bool = True
    transform: Transform = DEFAULT_TRANSFORM
    cache: Cache = field(default_factory=Cache)
    purify: bool = True
    b_alone: bool = False


@dataclass(frozen=True, eq=False)
class Transformed:
    """One channel's modes by field.

    Attributes
    ----------
    content
        A digest of the map's values.
    key
        A digest of all that `for_spectra` depends on.
    for_spectra, for_maps
        Of the tapered and of the filled map, which are one where there is no mask. Each is empty
        if it was not asked for. The first may hold "pure B" too. The second may be still in a
        `Backlog`, and then using it waits.
    preview
        A small image of the map, for the first few channels.
    """

    source: Source
    content: str
    key: str
    for_spectra: dict[str, Modes]
    for_maps: Mapping[str, Modes]
    preview: Floats | None


class _Awaited(Mapping[str, Modes]):
    def __init__(self, result: Callable[[], Mapping[str, Modes]]) -> None:
        self._result = result

    def __getitem__(self, field: str) -> Modes:
        return self._result()[field]

    def __iter__(self) -> Iterator[str]:
        return iter(self._result())

    def __len__(self) -> int:
        return len(self._result())


def transform_sources(
    sources: Sequence[Source],
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
    *,
    for_spectra: bool = True,
    for_maps: bool = True,
    previews: bool = False,
    backlog: Backlog | None = None,
) -> Iterator[Transformed]:
    """Yield the modes of each source that `bands` need. Call it through `within_coverage`.

    The filled maps of the last sources, as many as it has room for, are left to the `backlog`.
    """
    sizes = [each.n_bytes for each in sources]

    turn = Lock() if max(sizes, default=0) > _ALONE_BYTES else nullcontext()

    def step(number: int) -> Transformed:
        return _transform(
            sources[number],
            coverage,
            bands,
            harmonics,
            turn,
            for_spectra=for_spectra,
            for_maps=for_maps,
            is_first=number == 0,
            with_preview=previews and number < _MOST_PREVIEWS,
            backlog=backlog if backlog and sum(sizes[number:]) <= backlog.room else None,
        )

    return overlapped(step, range(len(sources)), harmonics.transform.nthreads)


def _transform(
    source: Source,
    coverage: Coverage,
    bands: Bands,
    harmonics: Harmonics,
    turn: AbstractContextManager[Any],
    *,
    for_spectra: bool,
    for_maps: bool,
    is_first: bool,
    with_preview: bool,
    backlog: Backlog | None,
) -> Transformed:
    sky = read_alone(source)
    coverage.check(sky)
    filling = coverage.for_maps
    zeros = max(each.share_of_zeros(sky) for each in {coverage, filling}) if for_spectra else 0.0
    if zeros > _MOST_ZEROS:
        warn(
            "zero_pixels",
            f"{source.label}: {zeros:.0%} of the pixels in use are exactly 0, and count as sky. "
            f"If they were not observed, mask them{' in [maps] too' * (filling is not coverage)}.",
            severity="wrong",
        )
    content = digest(sky.values)
    image = preview(sky, like=coverage.geometry) if with_preview else None
    method = replace(harmonics.transform, nthreads=None), harmonics.pixel_window
    frame = coverage.geometry.frame
    origin = digest(content, source.geometry, frame, method)

    def modes(
        key: str, make: Callable[[], Iterable[Modes]], fields: str, on: Geometry, lmax: int
    ) -> dict[str, Modes]:
        def compute() -> np.ndarray:
            arrays = [each.values for each in make()]
            alm = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
            return rotate_alm(alm, lmax, geometry.frame, frame, transform.nthreads)

        rows = zip(fields, harmonics.cache.array(key, compute), strict=True)
        on = replace(on, frame=frame) if differ(on.frame, frame) else on  # type: ignore[type-var]
        return {name: Modes(row, on, lmax, harmonics.pixel_window, name) for name, row in rows}

    def tapered_modes() -> Iterable[Modes]:
        ready = coverage.tapered(sky)
        with turn:
            return analyse(ready, lmax=lmax, wanted=wanted, **options).values()

    def filled_modes(fill: Callable[[], Map], how: Transform) -> Iterable[Modes]:
        ready = fill()
        with turn if backlog is None else nullcontext():
            found = analyse(ready, lmax=wanted, pixel_window=harmonics.pixel_window, transform=how)
            if harmonics.purify and filling.weights is not None:
                found = filling.fill(geometry).purified(found, how)
        return found.values()

    geometry, transform = source.geometry, harmonics.transform
    options: dict[str, Any] = {"pixel_window": harmonics.pixel_window, "transform": transform}
    wanted = channel_lmax(source.channel, geometry, bands, None)
    lmax = channel_lmax(source.channel, geometry, bands, coverage.weights)
    key = digest(origin, coverage.key, "tapered", lmax, wanted)
    if coverage.weights is None and filling.weights is None:
        whole = modes(key, tapered_modes, source.fields, geometry, lmax)
        return Transformed(source, content, key, whole, whole, image)
    own = digest(origin, filling.key, "filled", wanted, harmonics.purify)
    to_fill = for_maps and not harmonics.cache.holds_array(own)
    if is_first and to_fill and filling.weights is not None:
        filling.fill(geometry)  # now, while the second source has a transform to do meanwhile
    purifier = coverage.purifier(geometry) if for_spectra and "B" in source.fields else None
    needs_plain = for_spectra and not (purifier and harmonics.b_alone)
    tapered = modes(key, tapered_modes, source.fields, geometry, lmax) if needs_plain else {}
    if purifier:
        pure = partial(purifier.apply, sky, lmax=lmax, **options)
        with turn:
            tapered[PURE_B] = modes(digest(key, PURE_B), lambda: [pure()], "B", geometry, lmax)["B"]
    if not for_maps:
        return Transformed(source, content, key, tapered, {}, image)

    def filled(fill: Callable[[], Map], nthreads: int | None) -> dict[str, Modes]:
        make = partial(filled_modes, fill, replace(transform, nthreads=nthreads))
        return modes(own, make, source.fields, filling.padded(geometry), wanted)

    if backlog is None or not to_fill:
        now = filled(partial(filling.filled, sky), transform.nthreads)
        return Transformed(source, content, key, tapered, now, image)
    # The fill's many short steps would each wait for the fit to release Python's lock.
    ready = filling.filled(sky)
    later = _Awaited(backlog.add(partial(filled, lambda: ready)))
    return Transformed(source, content, key, tapered, later, image)
