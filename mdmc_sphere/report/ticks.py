"""Where a chart's ticks are, and a quick way to draw them."""

from __future__ import annotations

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase

from mdmc_sphere.report.style import number

# The ticks in each decade of a logarithmic axis, by the ratio of its ends.
_LOG_STEPS = {15: (1, 2, 3, 5, 7), 100: (1, 2, 5), 600: (1, 3), np.inf: (1,)}


def plain_ticks(axes: Axes) -> None:
    """Give numeric axes a few round ticks, each labelled in full."""
    for axis in (axes.xaxis, axes.yaxis):
        if not isinstance(axis.get_major_locator(), ticker.FixedLocator):
            _place_ticks(axis)


def _place_ticks(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    if axis.get_scale() == "log" and high > 3 * low:
        steps = next(steps for most, steps in _LOG_STEPS.items() if high / low <= most)
        locator = ticker.LogLocator(subs=steps, numticks=7)
    axis.set_major_locator(locator)
    axis.set_minor_locator(ticker.NullLocator())
    # Rounding can leave 1e-17 where a linear axis has its zero.
    tiny = 1e-9 * (high - low) * (axis.get_scale() == "linear")
    axis.set_major_formatter(lambda value, _: number(value if abs(value) > tiny else 0.0))


def shown_ticks(axis: Axis) -> list[tuple[float, str]]:
    """The places and labels of the ticks within view."""
    places = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(places))
    low, high = np.sort(axis.get_transform().transform(axis.get_view_interval()))
    shares = (axis.get_transform().transform(places) - low) / (high - low)
    return [(places[k], labels[k]) for k in np.flatnonzero(np.abs(shares - 0.5) < 0.5 + 1e-9)]


def stamp_ticks(axes: Axes) -> None:
    """Draw each axis with one tick, moved from place to place. For axes that nobody will edit.

    matplotlib makes five artists for each tick, which is slow. It needs them to find room for an
    axis label, so an axis whose label has no set place is left alone.
    """
    for axis in (axes.xaxis, axes.yaxis):
        is_placed = axis.label.get_transform() is axes.transAxes or not axis.label.get_text()
        if axis.get_visible() and is_placed:
            axis.set_visible(False)
            axes.add_artist(_Stamp(axis))


class _Stamp(Artist):
    def __init__(self, axis: Axis) -> None:
        super().__init__()
        self._axis, self.zorder = axis, axis.zorder

    def draw(self, renderer: RendererBase) -> None:
        tick = self._axis.majorTicks[0]
        for place, label in shown_ticks(self._axis):
            tick.update_position(place)
            tick.label1.set_text(label)
            tick.label2.set_text(label)
            tick.draw(renderer)
        self._axis.label.draw(renderer)
