"""Cross-spectra between the components of two splits of the data, whose noise is independent."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.harmonics import analyse, common_geometry
from mdmc_sphere.geometry.masks import make_weights
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.arrays import as_map
from mdmc_sphere.io.maps.reading import read_mask
from mdmc_sphere.io.outputs.applied import Applied, load_separated
from mdmc_sphere.io.tables.writing import make_table
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.result import Result
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import analysis_lmax
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import Spectrometer
from mdmc_sphere.spectra.multipole_ranges import usable
from mdmc_sphere.threads import budgeted

if TYPE_CHECKING:
    from astropy.table import Table

Split: TypeAlias = Result | Applied
_LEAST_OWN_NOISE = 0.6  # as a share of what an independent split would have
_MEANING = (
    "Band averages of C_l, free of beams, pixel windows and the mask, but NOT of the filter: "
    "expect spectrum = transfer x (the component's C_l) + leakage."
)


@plain_arguments("mask")
@budgeted
def cross_spectra(
    first: Split | str | os.PathLike[str],
    second: Split | str | os.PathLike[str],
    *,
    edges: Sequence[int] | None = None,
    mask: Map | str | os.PathLike[str] | None = None,
    apodize_deg: float | None = None,
    nthreads: int | None = None,
) -> Table:
    """Cross each component of one split with the same of another, which leaves no noise bias.

    Beams, pixel windows and the mask are undone. The filter is not: a Wiener filter loses power,
    and any filter can let other components in, so expect ``transfer * C_l + leakage``.

    Parameters
    ----------
    first, second
        What `apply` or `run` returned, or the folders that they wrote.
    edges
        Of the bands. The default is those of the first's fit, as far as both maps hold them;
        under a mask, less the one that ends with the filter.
    mask
        A further mask. The sky used is always within the region that both trust.
    apodize_deg
        The width of the taper.
    nthreads
        Every core by default.

    Returns
    -------
    astropy.table.Table
        A row for each component, field and band, with `spectrum`, `error` (cosmic variance
        included), `transfer`, `leakage` (nan if the two filters differ), and each split's own
        spectrum, noise included: `auto_first` and `auto_second`.
    """
    splits = [_opened(first), _opened(second)]
    names = [name for name in splits[0].maps if name in splits[1].maps]
    if not names:
        held = " and ".join(str(list(split.maps)) for split in splits)
        raise InputError(f"The two hold maps of {held}. Give results that share a component.")
    geometries = [split.maps[names[0]].geometry for split in splits]
    finest = common_geometry(geometries, ["the first", "the second"])
    weights = make_weights(
        [finest, *geometries],
        mask=None if mask is None else _as_mask(mask),
        observed=[split.trusted for split in splits],
        width_deg=apodize_deg,
        nthreads=nthreads,
    )
    meter = _Meter(splits, _bands(splits, edges, weights is not None), weights, finest, nthreads)
    measured = {(name, key): each for name in names for key, each in meter.measure(name).items()}
    meaning = _MEANING
    if cause := _shared_data(splits, names[0]) or _shared_noise(splits, measured):
        text = (
            f"{cause}, so their noise is not independent and the spectra keep its bias. Apply the "
            "filter to two splits of the data, and cross those."
        )
        warn("splits_share_noise", text, severity="wrong")
        meaning += f" {text}"
    rows = [row for key, each in measured.items() for row in _rows(*key, each, splits)]
    return make_table(rows, meta={"weighting": splits[0].bands.weighting, "meaning": meaning})


def _as_mask(mask: Map | str | os.PathLike[str]) -> Map:
    return read_mask(mask) if isinstance(mask, str | os.PathLike) else as_map(mask, "`mask`")


class _Meter:
    """Measures one component after another, and prepares the mask's coupling once."""

    def __init__(
        self,
        splits: Sequence[Split],
        bands: Bands,
        weights: dict[Geometry, Map] | None,
        finest: Geometry,
        nthreads: int | None,
    ) -> None:
        self._splits, self._bands, self._nthreads = splits, bands, nthreads
        self._taper = weights[finest] if weights else None
        self._weightings = {geometry: Weighting(each) for geometry, each in (weights or {}).items()}
        self._channels = [Channel(str(k), beam=split.beam) for k, split in enumerate(splits)]
        self._prepared: dict[tuple[str, ...], Spectrometer] = {}

    def measure(self, name: str) -> dict[str, SpectralMatrices]:
        """The 2 x 2 spectral matrices of each field that both maps of a component hold."""
        one, other = (self._modes(split, split.maps[name]) for split in self._splits)
        modes = {field: [one[field], other[field]] for field in one if field in other}
        if not modes:
            raise InputError(
                f"The maps of {name!r} share no field. Give runs of the same `fields`."
            )
        if tuple(modes) not in self._prepared:
            self._prepared[tuple(modes)] = Spectrometer(
                modes, self._channels, self._bands, weights=self._taper, nthreads=self._nthreads
            )
        return self._prepared[tuple(modes)].measure(modes)

    def _modes(self, split: Split, sky: Map) -> dict[str, Any]:
        return analyse(
            self._weightings[sky.geometry].apply(sky) if self._weightings else sky,
            lmax=analysis_lmax(self._bands, sky.geometry, self._taper),
            pixel_window=split.pixel_window,
            transform=replace(split.transform, nthreads=self._nthreads),
        )


def _opened(split: Split | str | os.PathLike[str]) -> Split:
    if isinstance(split, str | os.PathLike):
        return load_separated(Path(split))
    if not isinstance(split, Result | Applied):
        raise InputError("A split is what `apply` or `run` returned, or the folder that it wrote.")
    return split


def _shared_data(splits: Sequence[Split], name: str) -> str:
    """In words, any input maps that both have. A copy of a file or a folder counts too."""
    one, other = (
        {key: each["digest"] for key, each in split.provenance["inputs"].items()}
        if isinstance(split, Result)
        else split.digests
        for split in splits
    )
    if shared := [channel for channel, each in one.items() if each in other.values()]:
        maps = f"map{'s' * (len(shared) > 1)} of {', '.join(sorted(shared))}"
        return f"The two were made from the same {maps}"
    first, second = (split.maps[name].values for split in splits)
    is_copy = first.any() and np.array_equal(first, second)
    return "The two were made from the same maps" if is_copy else ""


def _shared_noise(
    splits: Sequence[Split], measured: Mapping[tuple[str, str], SpectralMatrices]
) -> str:
    """In words, whether one is a full map and the other a split of it.

    A map's own spectrum exceeds the cross-spectrum by the noise that it alone has. A full map has
    none that its split lacks; an independent one has about as much as the fitted maps.
    """
    for (name, field), spectra in measured.items():
        one, other = (split.filters[field] for split in splits)
        if not _weigh_alike(name, one, other):
            continue
        used = spectra.active.all(axis=1)
        autos, cross = spectra.matrices[used][:, [0, 1], [0, 1]].T, spectra.matrices[used, 0, 1]
        difference = autos.sum(axis=0) - 2 * cross
        fitted = spectra.average(partial(one.noise_spectrum, name))[used]
        expected = np.minimum(fitted, difference / 2)
        if not ((expected > 0).all() and (autos > 0).all()):
            continue
        for which, auto in zip(("first", "second"), autos, strict=True):
            weight = expected * spectra.n_modes[used] / (auto * difference + (auto - cross) ** 2)
            information = weight @ expected
            share = weight @ (auto - cross) / information
            if abs(share) + 3 / np.sqrt(information) < _LEAST_OWN_NOISE:
                return (
                    f"The {which} has no noise that the other lacks. Unless it has none at all, "
                    "the other is one of its splits"
                )
    return ""


def _weigh_alike(name: str, one: Filter, other: Filter) -> bool:
    first, second = (each.weights[:, each.outputs.index(name)] for each in (one, other))
    return np.array_equal(first, second)


def _bands(splits: Sequence[Split], edges: Sequence[int] | None, masked: bool) -> Bands:
    """The bands in which both maps hold every multipole, and neither beam has died."""
    lmin = max(filter.lmin for split in splits for filter in split.filters.values())
    lmax = end = min(filter.lmax for split in splits for filter in split.filters.values())
    ell = np.arange(lmin, lmax + 1.0)
    for split in splits:
        for field in split.filters:
            alive = usable(Channel("", beam=split.beam), ell, last=lmax, field=field, masked=masked)
            lmax = min(lmax, int(ell[~alive].min(initial=lmax + 1)) - 1)
    bands = splits[0].bands if edges is None else Bands(tuple(edges), splits[0].bands.weighting)
    held = [edge for edge in bands.edges if lmin <= edge <= lmax + 1]
    if edges is None and lmin > bands.lmin and lmin not in held:
        held.insert(0, lmin)
    if len(held) < (2 if edges is None else len(bands.edges)):
        raise InputError(
            f"The bands run from l = {bands.lmin} to {bands.lmax}, but the maps hold l = {lmin} to "
            f"{lmax} before their filter or beam ends. Give `edges` within that."
        )
    # Cutting a filled map off at the filter's last multipole makes its holes ring there.
    if masked and held[-1] > end:
        if edges is None and len(held) > 2:
            del held[-1]
        else:
            warn(
                "band_at_filter_end",
                f"The last band ends with the filter, at l = {end}, where a mask can bias it by "
                "half its error or so. Give `edges` that end sooner, or fit to a higher l.",
            )
    return Bands(tuple(held), bands.weighting)


def _rows(
    name: str, field: str, spectra: SpectralMatrices, splits: Sequence[Split]
) -> Iterator[dict[str, Any]]:
    terms = spectra.variance_terms(spectra.observed)
    variance = (terms[..., 0, 0] * terms[..., 1, 1] + terms[..., 0, 1] ** 2).sum(axis=1)
    first, second = (each.filters[field] for each in splits)
    transfer, leakage = _filter_effects(name, first, second, spectra)
    edges = np.asarray(spectra.edges)
    columns = {
        "lmin": edges[:-1],
        "lmax": edges[1:] - 1,
        "ell": np.asarray(spectra.ell),
        "spectrum": spectra.matrices[:, 0, 1],
        "error": np.sqrt(np.maximum(variance, 0) / spectra.n_modes),
        "transfer": transfer,
        "leakage": leakage,
        "auto_first": spectra.matrices[:, 0, 0],
        "auto_second": spectra.matrices[:, 1, 1],
    }
    one, other = (split.maps[name].unit or "(map unit)" for split in splits)
    unit = f"({one})^2 sr" if one == other else f"({one}) ({other}) sr"
    for band in np.flatnonzero(spectra.active.all(axis=1)):
        numbers = {key: column[band].item() for key, column in columns.items()}
        yield {"component": name, "field": field, **numbers, "unit": unit}


def _filter_effects(
    name: str, one: Filter, other: Filter, spectra: SpectralMatrices
) -> tuple[Floats, Floats]:
    """By band, as the fit predicts them: the share of the C_l that is kept, and what is added."""

    def power(ell: Floats) -> Floats:
        # The sky goes on past the filter's ends, and under a mask the outer bands miss that part.
        return np.interp(np.floor(ell), one.ell, one.signal(name))

    def kept(ell: Floats) -> Floats:
        return one.transfer(name, ell) * other.transfer(name, ell)

    def whole_sky(ell: Floats) -> Floats:
        total = np.zeros(len(ell))
        for component, response in one.response(name, ell).items():
            response = response.reshape(len(ell), -1)
            spectrum = one.interpolate(one.spectra[component], ell)
            total += np.einsum("li,lij,lj->l", response, spectrum, response)
        return total

    mean, passed = spectra.average(power), spectra.average(lambda ell: kept(ell) * power(ell))
    transfer = np.divide(passed, mean, out=spectra.average(kept), where=mean > 0)
    if one.local or other.local or not _weigh_alike(name, one, other):
        return transfer, np.full(spectra.n_bands, np.nan)
    return transfer, spectra.average(whole_sky) - passed
