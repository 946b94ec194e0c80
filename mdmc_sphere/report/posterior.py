"""The corner plot of a posterior, or the curves of profile likelihoods."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mdmc_sphere.arrays import Floats
from mdmc_sphere.inference.likelihoods.posterior import Marginal, Posterior, profile_density
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.style import INK, number, plain

_LINE, _INNER, _OUTER = "#0072b2", "#5aa5d0", "#c4dfef"
_SIDE, _MARGIN = 1.15, 0.95  # inches
_BINS = 72
_MOST_SHOWN = 10


def posterior_panels(posterior: Posterior) -> list[Panel]:
    """One panel, of the parameters that are `shown`."""
    count = min(len(posterior.shown), _MOST_SHOWN)
    if posterior.chains is None:
        columns = min(count, 4)
        size = (2.4 * columns + 0.3, 2.1 * math.ceil(count / columns))
        return [Panel("Profile likelihoods", partial(_draw_profiles, posterior), size)]
    side = _MARGIN + 0.2 + max(_SIDE * count, 3.2)
    return [Panel("68% and 95% regions", partial(_draw_corner, posterior), (side, side))]


def _draw_profiles(posterior: Posterior, cell: Cell) -> None:
    for place, name in enumerate(posterior.shown[:_MOST_SHOWN]):
        row, column = divmod(place, 4)
        axes = cell.axes(0.35 + 2.4 * column, cell.height - 2.1 * (row + 1) + 0.55, 2.1, 1.45)
        grid, density = profile_density(posterior.profiles[name])
        _draw_marginal(axes, grid, density, posterior.parameters[name])
        _ticks(axes, x=True, y=False)
        axes.set(xlim=(grid[0], grid[-1]), xlabel=plain(name, longest=30))


def _draw_corner(posterior: Posterior, cell: Cell) -> None:
    names, samples = posterior.shown[:_MOST_SHOWN], posterior.samples
    bounds = dict(zip(posterior.parameters, posterior.bounds, strict=True))
    spans = {name: _span(samples[name], bounds[name]) for name in names}
    side = (cell.width - _MARGIN - 0.2) / len(names)
    count = posterior.convergence.effective_samples if posterior.convergence else 1.0
    for row, upright in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            corner = _MARGIN + side * column, _MARGIN + side * (len(names) - 1 - row)
            axes, pair = (
                cell.axes(*corner, side - 0.08, side - 0.08),
                dict.fromkeys([across, upright]),
            )
            centres, density = _density([samples[n] for n in pair], [spans[n] for n in pair], count)
            _ticks(axes, x=row == len(names) - 1, y=column == 0 < row)
            if row == column:
                _draw_marginal(axes, centres[0], density, posterior.parameters[across])
            else:
                _draw_regions(axes, centres, density)
                axes.set_ylim(spans[upright])
            axes.set_xlim(spans[across])
            if row == len(names) - 1:
                axes.tick_params("x", labelrotation=45)
                axes.set_xlabel(_label(across), size=9)
                axes.xaxis.set_label_coords(0.5, -0.52 / side)
            if column == 0 < row:
                axes.set_ylabel(_label(upright), size=9)
                axes.yaxis.set_label_coords(-0.55 / side, 0.5)


def _label(name: str) -> str:
    """A name, on two lines if one would reach the next panel."""
    lines = name.rsplit(".", 1) if len(name) > 14 else [name]
    return "\n".join(plain(line, longest=17) for line in lines)


def _ticks(axes: Axes, *, x: bool, y: bool) -> None:
    """Only the outer axes are drawn, for ticks take most of a figure's time."""
    axes.grid(False)
    axes.tick_params(labelsize=8, length=2.5, pad=2)
    for axis, is_drawn in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_visible(is_drawn)
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], prune="upper"))
        axis.set_major_formatter(lambda value, _: number(value))


def _span(values: Floats, bounds: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.003, 0.997])
    room = 0.12 * (high - low) or 1.0
    return max(low - room, bounds[0]), min(high + room, bounds[1])


def _density(
    samples: list[Floats], spans: list[tuple[float, float]], count: float
) -> tuple[list[Floats], Floats]:
    """A smoothed histogram, mirrored at its ends so that it does not sag at a prior's bound."""
    from scipy.ndimage import gaussian_filter

    counts, _ = np.histogramdd(samples, _BINS, spans)
    # Silverman's width, narrowed where a correlation makes the distribution thin.
    thinness = math.sqrt(1 - np.corrcoef(samples[0], samples[-1])[0, 1] ** 2) if spans[1:] else 1
    factor = 0.8 * count ** (-1 / (4 + len(samples))) * max(thinness, 0.2) * _BINS
    widths = [
        factor * np.std(np.clip(each, *span)) / np.ptp(span)
        for each, span in zip(samples, spans, strict=True)
    ]
    centres: list[Floats] = [np.linspace(*span, _BINS) for span in spans]
    return centres, gaussian_filter(counts, widths, mode="reflect")


def _draw_marginal(axes: Axes, grid: Floats, density: Floats, marginal: Marginal) -> None:
    density = density / density.max()
    inner = (marginal.lower_68 <= grid) & (grid <= marginal.upper_68)
    axes.fill_between(grid, density, where=inner.tolist(), color=_OUTER, lw=0)
    axes.plot(grid, density, color=_LINE)
    axes.axvline(marginal.best, color=INK, lw=0.7, ls=":")
    axes.set_ylim(0, 1.08)


def _draw_regions(axes: Axes, centres: list[Floats], density: Floats) -> None:
    ordered = np.sort(density, axis=None)
    outer, inner = np.interp([0.05, 0.32], np.cumsum(ordered) / ordered.sum(), ordered)
    levels = [outer, max(inner, 1.001 * outer), 2 * ordered[-1]]
    axes.contourf(*centres, density.T, levels, colors=[_OUTER, _INNER])
    axes.contour(*centres, density.T, levels[:2], colors=_LINE, linewidths=0.6)
