"""The part of the sky that a run uses, and how a map is readied for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.depth import BRIGHT, FAINT, Depths, on_pixels
from mdmc_sphere.geometry.fill import Fill, prepare_fill
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.geometry.masks import make_weights, observed, soft_part
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.purity import Purifier, pure_taper
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.io.outputs.cache import digest
from mdmc_sphere.pipeline.inputs.sources import Source, read_alone
from mdmc_sphere.spectra.measure import Spectrometer
from mdmc_sphere.threads import overlapped

T = TypeVar("T")
_SAMPLE_SIZE = 200_000
_SAME_AREA = 0.95


class _UnmaskedHoles(Exception):
    """A map lacks pixels that the coverage keeps."""


class Coverage:
    """A mask joined with the channels' missing pixels, on the pixels of every channel.

    Spectra are measured on tapered maps. Components are made from maps whose masked pixels are
    filled, so that the kept ones stay whole up to the mask's edge.

    Attributes
    ----------
    geometry
        That of the outputs, in whose frame all modes are put: `output`, or the finest channel's.
    weights
        The taper times the weights for depth, on that geometry; None if the whole sky counts alike.
    depths
        The channels' hits.
    key
        A digest of every weight.
    for_maps
        The coverage that fills the maps: this one, or with `fills_apart` that of `fill_mask`.
    spectrometers
        Work on the weights that any number of skies and splits can share. `measure` fills it.
    """

    def __init__(
        self,
        geometries: Sequence[Geometry],
        *,
        mask: Map | None = None,
        apodize_deg: float | None = None,
        seen: Sequence[Map] = (),
        depths: Mapping[str, Callable[[], Map] | None] | None = None,
        purify: bool = True,
        output: Geometry | None = None,
        fills_apart: bool = False,
        fill_mask: Map | None = None,
        nthreads: int | None = None,
    ) -> None:
        self.geometry = common_geometry(geometries)
        if output is not None:
            frame = common_geometry(
                [*geometries, output], [*(["a map"] * len(geometries)), "`geometry`"]
            ).frame
            self.geometry = output if output.frame else replace(output, frame=frame)  # type: ignore[type-var]
        self._geometries = geometries
        geometries = list(dict.fromkeys([self.geometry, *geometries]))
        self.depths = Depths(depths or {}, self.geometry)
        seen = [*seen, *self.depths.seen]
        self._weights = (
            make_weights(
                geometries, mask=mask, observed=seen, width_deg=apodize_deg, nthreads=nthreads
            )
            or {}
        )
        if (by_depth := self.depths.weights(BRIGHT, nthreads)) is not None:
            tapers = {each: taper.values for each, taper in self._weights.items()}
            self._weights = {
                each: Map(tapers.get(each, 1) * on_pixels(by_depth, each), each)
                for each in geometries
            }
        self.weights = self._weights.get(self.geometry)
        self.key = digest(list(self._weights.values()), self.depths.key, purify, apodize_deg)
        self.spectrometers: dict[str, Spectrometer] = {}
        self._mask, self._purify = mask, purify and bool(self._weights)
        self._apodize_deg, self._nthreads = apodize_deg, nthreads
        self._prepared: dict[tuple[Callable[[Map], Any], Geometry], Any] = {}
        self._locks: dict[object, Lock] = {}
        self._apart: Coverage | None = None
        if fills_apart and (mask is not None or fill_mask is not None):
            self._apart = Coverage(
                self._geometries, mask=fill_mask, seen=seen, output=output, nthreads=nthreads
            )

    @property
    def for_maps(self) -> Coverage:
        return self._apart or self

    def check(self, sky: Map) -> None:
        """Leave `within_coverage`'s first attempt if `sky` lacks pixels that are kept."""
        seen, weights = observed(sky), self._weights.get(sky.geometry)
        if seen is not None and (weights is None or weights.values[seen.values == 0].any()):
            raise _UnmaskedHoles
        if self._apart is not None and seen is not None:
            self._apart.check(sky)

    def check_reach(self, lmax: int) -> None:
        """Refuse multipoles that some channel holds, but the pixels of the outputs do not."""
        if self.geometry.lmax < min(lmax, max(each.lmax for each in self._geometries)):
            raise InputError(
                f"The bands go to l = {lmax}, but the outputs' pixels, {self.geometry}, hold "
                f"multipoles up to {self.geometry.lmax}. Lower `lmax`, or change `geometry`."
            )

    def share_of_zeros(self, sky: Map) -> float:
        """The share of the kept pixels, in a sample, that are exactly 0 in every plane."""
        step = 1 + 2 * (sky.planes[0].size // _SAMPLE_SIZE)
        is_zero = np.asarray(~sky.planes.reshape(len(sky.planes), -1)[:, ::step].any(axis=0))
        if self._weights:
            is_zero = is_zero[self._weights[sky.geometry].values.reshape(-1)[::step] > 0]
        return float(is_zero.sum() / max(len(is_zero), 1))

    def tapered(self, sky: Map) -> Map:
        """The map to measure spectra on. `sky` is left as it is."""
        return self._once(Weighting, sky.geometry).apply(sky) if self._weights else sky

    def purifier(self, geometry: Geometry) -> Purifier | None:
        """What gives the pure B of maps on `geometry`, or None if plain B is to be measured."""
        return self._once(self._make_purifier, geometry) if self._purify else None

    def weights_of(self, field: str) -> Map | None:
        """The weights with which "T", "E" or "B" is measured, on `geometry`."""
        purifier = self.purifier(self.geometry) if field == "B" else None
        return purifier.weights if purifier else self.weights

    def _make_purifier(self, weights: Map) -> Purifier | None:
        if self._pure_taper is None:
            return None
        taper, lmax = self._pure_taper
        taper = Map(on_pixels(taper, weights.geometry), weights.geometry)
        return Purifier(taper, lmax, kept=weights, nthreads=self._nthreads)

    @cached_property
    def _pure_taper(self) -> tuple[Map, int] | None:
        soft = soft_part(self._mask), self.depths.weights(FAINT, self._nthreads)
        found = pure_taper(
            self._weights[self.geometry],
            soft=[each for each in soft if each],
            width_deg=self._apodize_deg,
            coarsest=min(self._weights, key=lambda each: each.lmax),
            nthreads=self._nthreads,
        )
        if found is None:
            warn(
                "too_narrow_to_purify",
                "The kept sky is too narrow for the smooth taper that pure B needs, so B is "
                "measured with E's leakage, which is subtracted but widens its errors. Fill small "
                "holes, use finer pixels or a smaller `apodize_deg`, or set `purify = false`.",
            )
        return found

    def filled(self, sky: Map) -> Map:
        """The map to filter. `sky` is overwritten."""
        if not self._weights:
            return sky
        # Offsets go first: filters drop l < 2, and the fill of a dipole is no dipole.
        cut = self._once(_cut, sky.geometry).remove_offsets(sky, overwrite=True)
        return self.fill(sky.geometry).apply(cut, overwrite=True)

    def fill(self, geometry: Geometry) -> Fill:
        """What fills the maps on `geometry`."""
        return self._once(self._make_fill, geometry)

    def _make_fill(self, weights: Map) -> Fill:
        return prepare_fill(weights, beside=self._geometries)

    def padded(self, geometry: Geometry) -> Geometry:
        """The geometry of `filled` maps: an image with open edges gains a border."""
        return pixels_of(geometry).graph()[0] if self._weights else geometry

    def crop(self, sky: Map) -> Map:
        """Take that border off a map on the outputs' geometry."""
        return sky if sky.geometry == self.geometry else self.fill(self.geometry).crop(sky)

    def _once(self, prepare: Callable[[Map], T], geometry: Geometry) -> T:
        with self._locks.setdefault(prepare, Lock()):
            if (prepare, geometry) not in self._prepared:
                self._prepared[prepare, geometry] = prepare(self._weights[geometry])
        return self._prepared[prepare, geometry]


def _cut(weights: Map) -> Weighting:
    return Weighting(weights, binary=True)


def within_coverage(
    work: Callable[[Coverage], T],
    sources: Sequence[Source],
    *,
    mask: Map | None,
    apodize_deg: float | None,
    purify: bool = True,
    output: Geometry | None = None,
    fills_apart: bool = False,
    fill_mask: Map | None = None,
    nthreads: int | None = None,
) -> T:
    """Do `work` with a coverage that leaves out every pixel that any source lacks.

    Most maps lack none outside the mask, so the first attempt assumes that and reads each once.
    """
    geometries = [source.geometry for source in sources]
    depths: dict[str, Callable[[], Map] | None] = {}
    for source in sources:  # a channel's own map comes before any difference of its splits
        depths.setdefault(source.channel.name, source.depth)
    coverage = partial(
        Coverage,
        geometries,
        mask=mask,
        apodize_deg=apodize_deg,
        depths=depths,
        purify=purify,
        output=output,
        fills_apart=fills_apart,
        fill_mask=fill_mask,
        nthreads=nthreads,
    )
    areas = {source.channel.name: _area_deg2(source.geometry) for source in sources}

    def attempt(within: Coverage) -> T:
        done, used = work(within), _area_deg2(within.geometry, within.weights)
        _say_which_sky(areas, used, masked=mask is not None or bool(within.depths.seen))
        return done

    with suppress(_UnmaskedHoles):
        return attempt(coverage())
    seen: dict[Geometry, Map] = {}
    every = overlapped(lambda source: observed(read_alone(source)), sources, nthreads)
    for source, found in zip(sources, every, strict=True):
        if found is not None:
            areas[source.channel.name] = _area_deg2(found.geometry, found)
            earlier = seen.get(found.geometry, found)
            seen[found.geometry] = replace(found, values=found.values * earlier.values)
    return attempt(coverage(seen=list(seen.values())))


def _area_deg2(geometry: Geometry, weights: Map | None = None) -> float:
    """The area of the pixels whose weight is above 0, or else of them all."""
    area = geometry.pixel_area * math.prod(geometry.shape)
    if weights is not None:
        pixels = pixels_of(weights.geometry)
        area = pixels.mean(weights.values > 0) * pixels.whole_area
    return area * math.degrees(1) ** 2


def _say_which_sky(areas: Mapping[str, float], used: float, *, masked: bool) -> None:
    """Say which sky is used, if the channels, whose `areas` these are, cover different parts."""
    shared = min(areas.values()) if masked else used
    if shared > _SAME_AREA * max(areas.values()):
        return
    groups: dict[str, list[str]] = {}
    for name, area in areas.items():
        groups.setdefault(_degrees(area), []).append(name)
    listed = "; ".join(f"{', '.join(names)}: {area}" for area, names in groups.items())
    warn(
        "different_footprints",
        f"The channels cover different parts of the sky ({listed} square degrees). Spectra and "
        f"maps are of the {_degrees(used)} that all share{' and the mask keeps' * masked}; "
        "elsewhere the maps hold no sky.",
    )


def _degrees(area: float) -> str:
    return f"{area:,.0f}" if area >= 100 else f"{area:.3g}"
