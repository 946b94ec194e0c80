"""The two ends of a run, on maps or alm in memory. `fit` and `make_filter` go between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import DEFAULT_TRANSFORM, FIELDS, Geometry, Map, Transform
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.arrays import as_map
from mdmc_sphere.pipeline.footprint import Coverage, within_coverage
from mdmc_sphere.pipeline.inputs.checks import (
    check_distinct,
    check_distinct_alm,
    screened,
    share_a_sky,
    warn_of_unrelated,
    warn_of_wrong_units,
)
from mdmc_sphere.pipeline.inputs.in_memory import (
    Data,
    are_alm,
    as_modes,
    with_channels,
)
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.pipeline.maps import make_maps, output_beam, separate_sources, suited_to_sky
from mdmc_sphere.pipeline.spectra import choose_bands, measure
from mdmc_sphere.pipeline.splits import split_sources, with_differences
from mdmc_sphere.pipeline.transforms import Harmonics, transform_sources
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.result import Separation
from mdmc_sphere.separation.filter import Filter, check_channels
from mdmc_sphere.separation.nodes import band_edges
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import default_bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import measure_spectra
from mdmc_sphere.threads import budgeted


@budgeted
@plain_arguments("data", "mask", "hits")
def spectral_matrices(
    data: Data,
    channels: Sequence[Channel] | None = None,
    bands: Bands | Sequence[int] | None = None,
    *,
    field: str = "T",
    mask: Map | ArrayLike | None = None,
    apodize_deg: float | None = None,
    premultiplied: bool | None = None,
    purify: bool = True,
    hits: Map | ArrayLike | Data | None = None,
    pixel_window: bool = True,
    nside: int | Sequence[int] | None = None,
    transform: Transform = DEFAULT_TRANSFORM,
) -> SpectralMatrices:
    """Measure the channels' auto- and cross-spectra in bands, free of beams and of the mask.

    Parameters
    ----------
    data
        For each channel, in order or by name: a Map, a healpy array in RING order, an enmap, or
        alm from `healpy.map2alm`. A Quantity is converted to its channel's unit. With `Splits` of
        maps, the result has their `differences` too.
    channels
        Their names and beams. By default they have no beams.
    bands
        Bands, or their edges. The default suits the pixels, beams and mask.
    field
        "T", "E" or "B". Or "TE", for `fit_joint`: the channels "T:NAME" and then "E:NAME".
    mask, apodize_deg
        1 keeps, and a binary mask is tapered. With alm, `mask` is the weights that the maps were
        multiplied by, and is used as it is.
    premultiplied
        Whether the maps are already multiplied by `mask`. By default their pixels tell.
    purify
        Whether B of a cut sky is measured pure, with a wide taper of its own. alm cannot be.
    hits
        The depth of each pixel up to a factor, as hits or inverse variance: one map for all the
        channels, or one (or None) for each. Pixels are weighted by it.
    pixel_window
        Whether the maps are pixel averages.
    nside
        With alm, that of the maps they came from.
    transform
        The library, precision and threads.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(2, 12 * 16**2))
    >>> spectra = spectral_matrices(noise, bands=[2, 16, 32], pixel_window=False)
    >>> spectra.matrices.shape
    (2, 2, 2)
    """
    if field not in (*FIELDS, "TE"):
        raise InputError(f'`field` is {field!r}. Give "T", "E" or "B", or "TE" for a joint fit.')
    items, channels = with_channels(data, channels)
    given = bands if bands is None or isinstance(bands, Bands) else Bands(tuple(bands))
    weights = None if mask is None else as_map(mask, "`mask`")
    group = {"T": "T", "TE": "TEB"}.get(field, "EB")

    if are_alm(items):
        if apodize_deg is not None:
            raise InputError("alm cannot be tapered. Taper the maps, and give that as `mask`.")
        if field == "TE":
            raise InputError('`field = "TE"` is measured on maps. Give I, Q and U, not alm.')
        if hits is not None:
            raise InputError("alm cannot be weighted by depth. Give maps, or leave out `hits`.")
        needed = field if weights is None else group
        lmax = given.lmax if given else None
        modes = as_modes(
            items,
            channels,
            [needed] * len(items),
            nside=nside,
            pixel_window=pixel_window,
            lmax=lmax,
        )
        by_field = {name: [each[name] for each in modes] for name in needed}
        geometries = [each.geometry for each in by_field[field]]
        if given is None:
            choose = partial(default_bands, geometries, channels, weights=weights, fields=group)
            given = choose()
            if (held := max(each.lmax for each in by_field[field])) < given.lmax:
                given = choose(lmax=held)
        check_distinct_alm(by_field[field], channels)
        matrices = measure_spectra(
            by_field, channels, given, weights=weights, nthreads=transform.nthreads
        )[field]
        if field == "T" and share_a_sky(matrices):
            warn_of_wrong_units(matrices, channels)
        return matrices

    sources, differences = split_sources(
        items, channels, [group] * len(items), pixel_window=pixel_window
    )
    declared = {channel.name: premultiplied for channel in channels}
    sources = screened(_with_depths(sources, hits), weights, declared)
    differences = screened(differences, weights, declared)
    harmonics = Harmonics(pixel_window, transform, b_alone=field == "B")

    def work(coverage: Coverage) -> SpectralMatrices:
        chosen = given or choose_bands(sources, coverage, {})
        every = [*sources, *differences]
        found = list(transform_sources(every, coverage, chosen, harmonics, for_maps=False))
        for count in range(1, len(sources)):
            check_distinct(found[count], found[:count])
        spectra = measure(found[: len(sources)], coverage, chosen, harmonics, joint=field == "TE")
        warn_of_unrelated(spectra.get(group[0], spectra[field]), sources)
        if field == "T" and share_a_sky(spectra["T"]):
            warn_of_wrong_units(spectra["T"], channels, sources, coverage.weights)
        return with_differences(
            spectra, found[: len(sources)], found[len(sources) :], coverage, chosen, harmonics
        )[field]

    return within_coverage(
        work,
        sources,
        mask=weights,
        apodize_deg=apodize_deg,
        purify=purify,
        nthreads=transform.nthreads,
    )


def _with_depths(sources: list[Source], hits: Any) -> list[Source]:
    names = [source.channel.name for source in sources]
    if isinstance(hits, Mapping):
        if unknown := set(hits) - set(names):
            raise InputError(f"`hits` names {sorted(unknown)}, but the channels are {names}.")
        hits = [hits.get(name) for name in names]
    elif hits is None or isinstance(hits, Map) or _is_one_array(hits):
        hits = [hits] * len(sources)
    if len(hits) != len(sources):
        raise InputError(
            f"`hits` holds {len(hits)} maps for {len(sources)} channels. Give one for all, or one "
            "for each; a flat image as Map(values, Patch(...))."
        )
    return [
        source if each is None else replace(source, depth=partial(as_map, each, "`hits`"))
        for source, each in zip(sources, hits, strict=True)
    ]


def _is_one_array(hits: Any) -> bool:
    if isinstance(hits, np.ndarray):
        return hits.ndim == 1 + hasattr(hits, "wcs")
    return not isinstance(hits, Sequence) or np.isscalar(hits[0])


@budgeted
@plain_arguments("data", "mask")
def separate(
    filters: Filter | Mapping[str, Filter],
    data: Data,
    channels: Sequence[Channel] | None = None,
    *,
    mask: Map | ArrayLike | None = None,
    premultiplied: bool | None = None,
    fwhm_arcmin: float | None = None,
    geometry: Geometry | None = None,
    pixel_window: bool = True,
    nside: int | Sequence[int] | None = None,
    transform: Transform = DEFAULT_TRANSFORM,
) -> Separation:
    """Filter the channels into component maps and alm.

    Parameters
    ----------
    filters
        From `make_filter`: one for temperature, or one for each of the fields "T", "E" and "B".
    data, channels, premultiplied, pixel_window, nside, transform
        As for `spectral_matrices`.
    mask
        Pixels where it is 0 are filled from their surroundings before filtering. Not for alm.
    fwhm_arcmin
        The Gaussian beam of the outputs. The default is the finest channel's beam.
    geometry
        On the sphere, the pixels and frame of the outputs. The default is the finest channel's.
    """
    by_field = {"T": filters} if isinstance(filters, Filter) else dict(filters)
    if not by_field or not set(by_field) <= set(FIELDS):
        raise InputError('`filters` must be one Filter, or a dictionary with keys "T", "E", "B".')
    items, channels = with_channels(data, channels)
    fields = [_fields_of(channel, by_field, len(channels)) for channel in channels]
    beam = output_beam(channels, fwhm_arcmin, by_field)
    harmonics = Harmonics(pixel_window, transform)

    if are_alm(items):
        if mask is not None:
            raise InputError("alm cannot be masked. Give maps, or leave out `mask`.")
        lmax = max(filter.lmax for filter in by_field.values())
        modes = as_modes(items, channels, fields, nside=nside, pixel_window=pixel_window, lmax=lmax)
        coverage = Coverage(
            [each.geometry for group in modes for each in group.values()], output=geometry
        )
        return make_maps(by_field, modes, channels, coverage, harmonics, beam=beam)

    groups = ["T" * ("T" in each) + "EB" * (each != "T") for each in fields]
    sources, _ = split_sources(
        items, channels, groups, pixel_window=pixel_window, allow_constant=True
    )
    weights = None if mask is None else as_map(mask, "`mask`")
    sources = screened(sources, weights, {channel.name: premultiplied for channel in channels})
    nodes = np.concatenate([[*filter.ell, filter.lmax + 1] for filter in by_field.values()])
    return separate_sources(
        by_field,
        sources,
        harmonics,
        beam=beam,
        mask=weights,
        output=geometry,
        bands=Bands(tuple(np.unique(nodes.astype(int)))),
    )


@budgeted
@plain_arguments("data", "mask", "hits", "fit_mask")
def localise(
    filter: Filter,
    fit: Fit,
    data: Data,
    channels: Sequence[Channel] | None = None,
    *,
    field: str = "T",
    mask: Map | ArrayLike | None = None,
    hits: Map | ArrayLike | Data | None = None,
    fit_mask: Map | ArrayLike | None = None,
    premultiplied: bool | None = None,
    geometry: Geometry | None = None,
    pixel_window: bool = True,
    nside: int | Sequence[int] | None = None,
    transform: Transform = DEFAULT_TRANSFORM,
) -> Filter:
    """Let a filter's weights vary over the sky, as far as the data demand.

    Parameters
    ----------
    filter, fit
        From `make_filter`, and the fit that it was given.
    data, channels, field, hits, pixel_window, nside, transform
        As for `spectral_matrices`.
    mask, premultiplied, geometry
        As for `separate`, which should be given the same.
    fit_mask
        The mask of the fitted spectra. With `hits` it tells at what depth the noise was fitted.

    Returns
    -------
    Filter
        With the same outputs, and still linear. See `weight_maps` and `noise_map`.
    """
    if field not in FIELDS:
        raise InputError(f'`field` is {field!r}. Give "T", "E" or "B".')
    items, channels = with_channels(data, channels)
    check_channels(channels, filter.channels)
    suit = partial(suited_to_sky, filter, fit, field, local=True, nthreads=transform.nthreads)
    if are_alm(items):
        if mask is not None or hits is not None:
            raise InputError("alm cannot be masked or weighted. Give maps, or leave those out.")
        modes = as_modes(
            items,
            channels,
            [field] * len(items),
            nside=nside,
            pixel_window=pixel_window,
            lmax=filter.lmax,
        )
        return suit(
            modes, channels, Coverage([each[field].geometry for each in modes], output=geometry)
        )[0]

    groups = ["T" if field == "T" else "EB"] * len(items)
    sources, _ = split_sources(items, channels, groups, pixel_window=pixel_window)
    fill_mask = None if mask is None else as_map(mask, "`mask`")
    declared = {channel.name: premultiplied for channel in channels}
    sources = screened(_with_depths(sources, hits), fill_mask, declared)
    bands, harmonics = Bands(band_edges(fit.spectra)), Harmonics(pixel_window, transform)

    def work(coverage: Coverage) -> Filter:
        transformed = transform_sources(sources, coverage, bands, harmonics, for_spectra=False)
        return suit([each.for_maps for each in transformed], channels, coverage)[0]

    return within_coverage(
        work,
        sources,
        mask=None if fit_mask is None else as_map(fit_mask, "`fit_mask`"),
        apodize_deg=None,
        output=geometry,
        fills_apart=True,
        fill_mask=fill_mask,
        nthreads=transform.nthreads,
    )


def _fields_of(channel: Channel, filters: Mapping[str, Filter], n_channels: int) -> str:
    fields = "".join(
        field
        for field in FIELDS
        if field in filters
        and (len(filters[field].channels) == n_channels or channel.name in filters[field].channels)
    )
    if not fields:
        raise InputError(f"No filter uses the channel {channel.name!r}. Leave it out.")
    return fields
