"""Panels of maps, drawn from small previews."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, to_rgba
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.grids import TorusGrid
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.report.field_view import full_name
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.scores import Comparison
from mdmc_sphere.report.style import INK, MASKED, MUTED, SIGNED, number, unit_label
from mdmc_sphere.result import Result
from mdmc_sphere.separation.local.views import noise_map, weight_maps

_WIDTH, _MARGIN, _BAR = 4.2, 0.06, 0.46  # inches
_WEIGHTS_NSIDE, _MOST_WEIGHTS = 64, 2
_TAIL = 0.5  # percent of the kept pixels that may saturate at each end


@dataclass(frozen=True)
class _Scale:
    colours: Colormap
    low: float
    high: float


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
            scale = _Scale(colormaps["viridis"], *_range(image, kept))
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
                scale = _Scale(colormaps["cividis"], *_range(image, kept))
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
    scale = _Scale(colormaps["bone"], 0, 1)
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


def _scale(image: Floats, kept: Bools | None, *, signed: bool = False) -> _Scale:
    """Blue to red about the median; or dark to bright for emission with a long bright tail."""
    values = image[np.isfinite(image) & (True if kept is None else kept)]
    if not values.size:
        return _Scale(SIGNED, -1, 1)
    low, middle, high = np.percentile(values, [_TAIL, 50, 100 - _TAIL]).tolist()
    if not signed and high - middle > 2 * (middle - low):
        return _Scale(colormaps["inferno"], low, high)
    middle = 0.0 if signed or abs(middle) < 0.1 * (high - low) else middle
    reach = 1.15 * max(high - middle, middle - low) or abs(middle) or 1.0
    return _Scale(SIGNED, middle - reach, middle + reach)


def _panel(
    title: str,
    image: Floats,
    geometry: Geometry,
    unit: str | None,
    scale: _Scale,
    kept: Bools | None,
    *,
    grey: bool = True,
) -> Panel:
    if unit in ("K_CMB", "K_RJ") and scale.high - scale.low < 0.1:
        image, unit = 1e6 * image, f"u{unit}"
        scale = replace(scale, low=1e6 * scale.low, high=1e6 * scale.high)
    sides = pixels_of(geometry).sides_deg
    aspect = 0.5 if sides is None else sides[0] / sides[1]
    height = (_WIDTH - 2 * _MARGIN) * min(max(aspect, 0.1), 0.9)
    draw = partial(_draw, image, sides, unit, scale, kept, grey)
    return Panel(title, draw, (_WIDTH, height + _BAR + _MARGIN), photo=True)


def _draw(
    image: Floats,
    sides: tuple[float, float] | None,
    unit: str | None,
    scale: _Scale,
    kept: Bools | None,
    grey: bool,
    cell: Cell,
) -> None:
    axes = cell.axes(_MARGIN, _BAR, cell.width - 2 * _MARGIN, cell.height - _BAR - _MARGIN)
    axes.set_axis_off()
    shades = ScalarMappable(Normalize(scale.low, scale.high), scale.colours)
    pixels, blank = shades.to_rgba(image, bytes=True), ~np.isfinite(image)
    if kept is not None and grey:
        blank |= ~kept
    elif kept is not None:
        outline = TorusGrid(len(kept), kept.shape[1], (False, False)).edge(kept)
        rows, columns = np.unravel_index(outline, kept.shape)
        pixels[rows, columns, :3] //= 5
    pixels[blank] = 255 * np.array(to_rgba(MASKED))
    height, width = sides or (1, 2)
    drawn = axes.imshow(
        pixels, origin="lower", extent=(0, width, 0, height), interpolation="bilinear"
    )
    if sides is None:
        rim = Ellipse((1, 0.5), 1.994, 0.994, fill=False, color=MUTED, lw=0.5, clip_on=False)
        drawn.set_clip_path(axes.add_patch(rim))
    elif width < 90:  # on a wider image the scale varies too much for one
        _draw_ruler(axes, width)

    bar = cell.axes(0.2 * cell.width, _BAR - 0.19, 0.55 * cell.width, 0.085)
    ramp = np.linspace(0, 1, 256)[None]
    bar.imshow(ramp, cmap=scale.colours, aspect="auto", extent=(scale.low, scale.high, 0, 1))
    ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high))
    ticks = ticks[(scale.low <= ticks) & (ticks <= scale.high)]
    ticks[np.abs(ticks) < 1e-9 * (scale.high - scale.low)] = 0
    if len(ticks) * max(len(number(tick)) for tick in ticks) > 26:
        ticks = ticks[::2]
    bar.set_xticks(ticks, [number(tick) for tick in ticks])
    bar.set_yticks([])
    bar.tick_params(length=2, pad=2)
    bar.grid(False)
    bar.spines[:].set_visible(False)
    bar.text(1.04, 0.4, unit_label(unit), transform=bar.transAxes, va="center", size=9)


def _draw_ruler(axes: Axes, width: float) -> None:
    """A bar of a round angle, up to a quarter of the patch's width."""
    per_degree, sign = next(
        (count, sign)
        for count, sign in ((1, "°"), (60, "\N{PRIME}"), (3600, "\N{DOUBLE PRIME}"))
        if count * width >= 4 or count == 3600
    )
    quarter = per_degree * width / 4
    decade = 10.0 ** math.floor(math.log10(quarter))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= quarter * (1 + 1e-9))
    ruler = AnchoredSizeBar(
        axes.transData,
        length / per_degree,
        f"{length:g}{sign}",
        "lower left",
        pad=0.3,
        borderpad=0.4,
        color=INK,
        label_top=True,
    )
    ruler.patch.set(alpha=0.85, linewidth=0)
    axes.add_artist(ruler)
