"""From filters and the channels' modes to component maps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import issue_warnings
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.depth import variance_on
from mdmc_sphere.geometry.harmonics import synthesise
from mdmc_sphere.geometry.masks import trusted_region
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.pipeline.footprint import Coverage, within_coverage
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.pipeline.transforms import Harmonics, transform_sources
from mdmc_sphere.result import Separation
from mdmc_sphere.separation.apply import apply_filter
from mdmc_sphere.separation.checks import is_bad_map
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.local.cells import FINEST, Cells
from mdmc_sphere.separation.local.design import (
    Depth,
    checked_on_whole_sky,
    localise_filter,
    on_cells,
)
from mdmc_sphere.separation.local.maps import NeedletMaps
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.threads import count_threads


def output_beam(
    channels: Sequence[Channel], fwhm_arcmin: float | None, filters: Mapping[str, Filter]
) -> Beam:
    """A Gaussian of the given width, or else the finest channel's beam."""
    if fwhm_arcmin is not None:
        return Beam.gaussian(fwhm_arcmin)
    finest = min((channel.beam for channel in channels), key=lambda beam: beam.fwhm_arcmin)
    # A table is 0 past its end, and would cut off what the other channels still see.
    ends_early = finest.lmax is not None and any(finest.lmax < f.lmax for f in filters.values())
    return Beam.gaussian(finest.fwhm_arcmin) if ends_early else finest


def separate_sources(
    filters: Mapping[str, Filter],
    sources: Sequence[Source],
    harmonics: Harmonics,
    *,
    beam: Beam,
    mask: Map | None,
    bands: Bands,
    output: Geometry | None = None,
) -> Separation:
    """Filter maps that were not fitted. `mask` is a mask or a taper: only its zeros count."""

    def work(coverage: Coverage) -> Separation:
        coverage.check_reach(bands.lmax)
        transformed = transform_sources(sources, coverage, bands, harmonics, for_spectra=False)
        modes = [each.for_maps for each in transformed]
        channels = [source.channel for source in sources]
        return make_maps(filters, modes, channels, coverage, harmonics, beam=beam)

    nthreads = harmonics.transform.nthreads
    return within_coverage(
        work, sources, mask=mask, apodize_deg=None, output=output, nthreads=nthreads
    )


def suited_to_sky(
    made: Filter,
    fit: Fit,
    field: str,
    modes: Sequence[Mapping[str, Modes]],
    channels: Sequence[Channel],
    coverage: Coverage,
    *,
    local: bool,
    nthreads: int | None,
) -> tuple[Filter, list[Modes] | None]:
    """Make a filter `local`, or else check it on any sky that it was not fitted to.

    Returns it with any `corrections` for `filter_modes`.
    """
    filling = coverage.for_maps
    if not local and filling is coverage:
        return made, None
    geometry, kept = filling.padded(coverage.geometry), 1.0
    if filling.weights is not None:
        pixels = pixels_of(coverage.geometry)
        kept = pixels.mean(filling.weights.values > 0) * pixels.whole_area
        kept /= pixels_of(geometry).whole_area
    own, channels = _of_field(field, modes, channels)
    maker = NeedletMaps(own, channels, geometry, field, count_threads(nthreads))
    depth = _depth(coverage, maker)
    if local:
        return localise_filter(made, fit, maker, kept=kept, depth=depth)
    return checked_on_whole_sky(made, fit, maker, kept=kept, depth=depth), None


def _depth(coverage: Coverage, maker: NeedletMaps) -> Depth | None:
    """How the channels' noise varies over the sky that is filtered, if any has hits."""
    readers = [coverage.depths.variances.get(channel.name) for channel in maker.channels]
    if not any(readers):
        return None
    geometry, filling = coverage.geometry, coverage.for_maps
    pixels, fitted = pixels_of(geometry), coverage.weights_of(maker.field)
    kept = np.ones(geometry.shape, bool) if filling.weights is None else filling.weights.values > 0
    emphasis = kept if fitted is None else fitted.values**2

    @cache
    def measured(read: Callable[[], Map] | None) -> tuple[float, Floats]:
        if read is None:
            return 1.0, np.ones(len(Cells(maker.canvas, FINEST).areas))
        variance = variance_on(read(), geometry)
        mean = pixels.mean(variance * kept) / pixels.mean(kept)
        sky = Map(np.log(np.where(variance > 0, variance / mean, 1.0)), geometry)
        sky = sky if filling.weights is None else filling.fill(geometry).apply(sky, overwrite=True)
        in_fit = pixels.mean(variance * emphasis) / pixels.mean(emphasis)
        return mean / in_fit, np.exp(on_cells(sky, maker))

    means, variances = zip(*map(measured, readers), strict=True)
    inside = Map(kept.astype(np.float32), geometry)
    return Depth(np.array(means), np.transpose(variances), _observed(inside, filling, maker))


def _observed(kept: Map, filling: Coverage, maker: NeedletMaps) -> Floats:
    """The share of each finest cell that holds data. A filled border holds none."""
    if filling.weights is not None:
        kept = filling.fill(kept.geometry).pad(kept)
    return on_cells(kept, maker).clip(0, 1)


def _of_field(
    field: str, modes: Sequence[Mapping[str, Modes]], channels: Sequence[Channel]
) -> tuple[list[Modes], list[Channel]]:
    rows = [row for row, by_field in enumerate(modes) if field in by_field]
    return [modes[row][field] for row in rows], [channels[row] for row in rows]


def make_maps(
    filters: Mapping[str, Filter],
    modes: Sequence[Mapping[str, Modes]],
    channels: Sequence[Channel],
    coverage: Coverage,
    harmonics: Harmonics,
    *,
    beam: Beam,
) -> Separation:
    """Apply each field's filter, and join the fields of each component into one map."""
    components = filter_modes(filters, modes, channels, coverage, harmonics, beam, {})
    trusted = trusted_sky(coverage, channels, beam.fwhm_arcmin, harmonics.transform.nthreads)
    return replace(to_maps(components, filters, coverage, harmonics, beam), trusted=trusted)


def filter_modes(
    filters: Mapping[str, Filter],
    modes: Sequence[Mapping[str, Modes]],
    channels: Sequence[Channel],
    coverage: Coverage,
    harmonics: Harmonics,
    beam: Beam,
    corrections: Mapping[str, Sequence[Modes] | None],
) -> dict[str, dict[str, Modes]]:
    """The first half of `make_maps`: the modes of each output, by field."""
    coverage = coverage.for_maps
    components: dict[str, dict[str, Modes]] = {}
    for field, filter in filters.items():
        place = "" if len(filters) == 1 else f"Field {field}: "
        issue_warnings(note.prefixed(place) for note in filter.warnings if is_bad_map(note))
        outputs = apply_filter(
            filter,
            *_of_field(field, modes, channels),
            beam=beam,
            geometry=coverage.padded(coverage.geometry),
            field=field,
            pixel_window=harmonics.pixel_window,
            nthreads=harmonics.transform.nthreads,
            corrections=corrections.get(field),
        )
        for name, output in outputs.items():
            components.setdefault(name, {})[field] = output
    return components


def to_maps(
    components: Mapping[str, Mapping[str, Modes]],
    filters: Mapping[str, Filter],
    coverage: Coverage,
    harmonics: Harmonics,
    beam: Beam,
) -> Separation:
    """The second half, for which the channels' modes need no longer be in memory."""
    coverage = coverage.for_maps
    units = {name: unit for filter in filters.values() for name, unit in filter.units.items()}

    def make_map(name: str) -> Map:
        sky = synthesise(components[name], unit=units[name], transform=harmonics.transform)
        return coverage.crop(sky)

    return Separation(
        maps={name: make_map(name) for name in components},
        alms=_alms(components, coverage.geometry),
        beam=beam,
        pixel_window=harmonics.pixel_window,
        trusted=None,
    )


def _alms(
    components: Mapping[str, Mapping[str, Modes]], geometry: Geometry
) -> dict[str, dict[str, Complexes]]:
    if not pixels_of(geometry).spherical:
        return {}
    return {
        name: {field: np.asarray(each.values) for field, each in modes.items()}
        for name, modes in components.items()
    }


def trusted_sky(
    coverage: Coverage, channels: Sequence[Channel], fwhm_arcmin: float | None, nthreads: int | None
) -> Map | None:
    """The pixels beyond the widest beam from any fill, be it a channel's or `fwhm_arcmin`."""
    if (weights := coverage.for_maps.weights) is None:
        return None
    widest = max(fwhm_arcmin or 0.0, *(channel.beam.fwhm_arcmin for channel in channels))
    return trusted_region(weights, widest / 60, nthreads=nthreads)
