"""Panels of maps, drawn from small previews."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib import colormaps

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.report.field_view import full_name
from mdmc_sphere.report.panels import Panel
from mdmc_sphere.report.picture import Picture, Scale
from mdmc_sphere.report.scores import Comparison
from mdmc_sphere.report.style import SIGNED
from mdmc_sphere.result import Result
from mdmc_sphere.separation.local.views import noise_map, weight_maps

_WEIGHTS_NSIDE, _MOST_WEIGHTS = 64, 2
_TAIL = 0.5  # percent of the kept pixels that may saturate at each end


def input_panels(result: Result) -> list[Panel]:
    """The channels that have a preview, with the mask in outline."""
    kept, panels = _kept(result.weights), []
    for channel in result.channels:
        if channel.name not in result.previews or result.geometry is None:
            continue
        for title, image in _planes(_channel_title(channel), result.previews[channel.name]):
            own = kept if kept is not None and kept.shape == image.shape else None
            scale = replace(_scale(image, own), colours=SIGNED)
            panels.append(
                _panel(title, image, result.geometry, channel.unit, scale, own, grey=False)
            )
    return panels


def component_panels(result: Result) -> list[Panel]:
    """The separated maps, with the masked sky in grey."""
    kept, panels = _kept(result.kept), []
    for name, sky in result.maps.items():
        field = next((key for key, each in result.filters.items() if name in each.outputs), None)
        label = (
            name if field is None else full_name(result.fits[field], name, result.filters[field])
        )
        for title, image in _planes(label, preview(sky)):
            panels.append(_panel(title, image, sky.geometry, sky.unit, _scale(image, kept), kept))
    return panels


def local_panels(result: Result) -> list[Panel]:
    """For each map of a local filter: its predicted noise, and its chief weights on one scale."""
    geometry, kept, panels = result.geometry, _kept(result.kept), []
    for field, filter in result.filters.items():
        if geometry is None or filter.local is None:
            continue
        on = Sphere(_WEIGHTS_NSIDE, geometry.frame) if pixels_of(geometry).spherical else geometry
        tag = "" if list(result.filters) == ["T"] else f" · {field}"
        ell = round(filter.lmin + (filter.lmax - filter.lmin) / 3)
        for name in filter.local.corrected:
            noise = noise_map(filter, name, fwhm_arcmin=result.beam.fwhm_arcmin, geometry=on)
            image = preview(noise, like=geometry)
            scale = Scale(colormaps["viridis"], *_range(image, kept))
            title = f"{name}: rms noise{tag}"
            panels.append(_panel(title, image, geometry, noise.unit, scale, kept))
            weights = weight_maps(filter, name, ell, geometry=on)
            share = (
                np.abs(filter.weights_at(name, ell)) * filter.interpolate(filter.noise, ell) ** 0.5
            )
            for row in sorted(np.argsort(-share)[:_MOST_WEIGHTS]):
                # As a share of the component, so that the channels' weights sum to its response.
                law = filter.mixing[filter.target(name).component][row, 0]
                image = preview(weights[filter.channels[row]], like=geometry) * (law or 1.0)
                title = f"{name}: {filter.channels[row]} at \N{SCRIPT SMALL L} = {ell}{tag}"
                scale = Scale(colormaps["cividis"], *_range(image, kept))
                panels.append(_panel(title, image, geometry, "weight", scale, kept))
    return panels


def _range(image: Floats, kept: Bools | None) -> tuple[float, float]:
    values = image[np.isfinite(image) & (True if kept is None else kept)]
    low, high = np.percentile(values, [_TAIL, 100 - _TAIL]).tolist()
    return low, max(high, low + 1e-3 * abs(low) + 1e-30)


def mask_panels(result: Result) -> list[Panel]:
    """The tapered mask, if there is one."""
    if (weights := result.weights) is None:
        return []
    mean, kept = pixels_of(weights.geometry).mean, weights.values > 0
    title = f"Mask and taper: {mean(kept) / mean(np.ones_like(kept)):.0%} kept"
    scale = Scale(colormaps["bone"], 0, 1)
    return [_panel(title, preview(weights), weights.geometry, "weight", scale, None)]


def residual_panels(result: Result, comparison: Comparison) -> list[Panel]:
    """For each map: the truth, the separation on the same scale, and their difference."""
    kept, panels = _kept(result.trusted), []
    for name, (true, found) in comparison.images.items():
        sky = result.maps[name]
        for (title, expected), (_, estimate) in zip(
            _planes(name, true), _planes(name, found), strict=True
        ):
            scale, residual = _scale(expected, kept), estimate - expected
            for label, image, own in (
                ("truth", expected, scale),
                ("separated", estimate, scale),
                ("difference", residual, _scale(residual, kept, signed=True)),
            ):
                panels.append(_panel(f"{title}: {label}", image, sky.geometry, sky.unit, own, kept))
    return panels


def _channel_title(channel: Channel) -> str:
    if not channel.nominal_ghz:
        return channel.name
    frequency = f"{channel.nominal_ghz:.4g} GHz"
    return frequency if frequency == f"{channel.name} GHz" else f"{channel.name} ({frequency})"


def _planes(name: str, images: Floats) -> list[tuple[str, Floats]]:
    if images.ndim == 2:
        return [(name, images)]
    stokes = "IQU"[-len(images) :]
    return [(f"{name} · {letter}", image) for letter, image in zip(stokes, images, strict=True)]


def _kept(mask: Map | None) -> Bools | None:
    return None if mask is None else preview(mask) > 0


def _scale(image: Floats, kept: Bools | None, *, signed: bool = False) -> Scale:
    """Blue to red about the median; or dark to bright for emission with a long bright tail."""
    values = image[np.isfinite(image) & (True if kept is None else kept)]
    if not values.size:
        return Scale(SIGNED, -1, 1)
    low, middle, high = np.percentile(values, [_TAIL, 50, 100 - _TAIL]).tolist()
    if not signed and high - middle > 2 * (middle - low):
        return Scale(colormaps["inferno"], low, high)
    middle = 0.0 if signed or abs(middle) < 0.1 * (high - low) else middle
    reach = 1.15 * max(high - middle, middle - low) or abs(middle) or 1.0
    return Scale(SIGNED, middle - reach, middle + reach)


def _panel(
    title: str,
    image: Floats,
    geometry: Geometry,
    unit: str | None,
    scale: Scale,
    kept: Bools | None,
    *,
    grey: bool = True,
) -> Panel:
    if unit in ("K_CMB", "K_RJ") and scale.high - scale.low < 0.1:
        image, unit = 1e6 * image, f"u{unit}"
        scale = replace(scale, low=1e6 * scale.low, high=1e6 * scale.high)
    picture = Picture(image, pixels_of(geometry).sides_deg, unit, scale, kept, grey)
    return Panel(title, picture.draw, picture.size, picture.jpeg)
