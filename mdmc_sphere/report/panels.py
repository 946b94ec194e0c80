"""Panels: small drawings of fixed size, shown singly on the page and tiled in a figure.

Margins are worked out from the labels' lengths. That is several times quicker than matplotlib's
layout engines, which draw everything twice.
"""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from mdmc_sphere.report.style import INK, house_style, plain, shortened
from mdmc_sphere.report.ticks import plain_ticks, shown_ticks, stamp_ticks

CHART_SIZE = (4.8, 3.4)  # inches
_TITLE_HEIGHT = 0.34
LETTER_WIDTH = 0.078  # of a tick label, in inches
_LEGEND_ROW = 0.185


@dataclass(frozen=True)
class Panel:
    """A drawing and its title. One that is mostly an image gives the page a `jpeg` of itself."""

    title: str
    draw: Callable[[Cell], object]
    size: tuple[float, float] = CHART_SIZE
    jpeg: Callable[[], bytes] | None = None


class Cell:
    """A panel's place in a figure. Lengths are inches from its lower left corner."""

    def __init__(self, figure: Figure, corner: tuple[float, float], size: tuple[float, float]):
        self.figure, self._corner = figure, corner
        self.width, self.height = size
        self._charts: list[Axes] = []

    def axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        """Axes at a place of the caller's choosing."""
        return self.figure.add_axes(self._box(left, bottom, width, height))

    def chart(self) -> Axes:
        """Axes that fill the cell. A second call adds a strip under them, on the same x axis."""
        above = self._charts[0] if self._charts else None
        self._charts.append(self.figure.add_axes((0, 0, 1, 1), sharex=above))
        return self._charts[-1]

    def fill(self, panel: Panel) -> None:
        """Draw a panel, then make room for its labels and legend."""
        panel.draw(self)
        if not self._charts:
            return
        main, last = self._charts[0], self._charts[-1]
        for axes in self._charts:
            plain_ticks(axes)
        left = 0.46 + LETTER_WIDTH * max(_longest_label(axes.yaxis) for axes in self._charts)
        is_slanted = bool(last.xaxis.majorTicks[0].label1.get_rotation())
        bottom = 0.48 + (0.7 * LETTER_WIDTH * _longest_label(last.xaxis) if is_slanted else 0)
        label_drop = bottom - 0.2
        width, top = self.width - left - 0.2, self.height - 0.1 - self._add_legend(main)
        if last is not main:
            last.set_position(self._box(left, bottom, width, 0.62))
            last.set_xlabel(main.get_xlabel())
            main.set_xlabel("")
            main.tick_params(labelbottom=False)
            bottom += 0.74
        main.set_position(self._box(left, bottom, width, top - bottom))
        for axes in self._charts:
            axes.yaxis.set_label_coords((0.28 - left) / width, 0.5)
        height = 0.62 if last is not main else top - bottom
        last.xaxis.set_label_coords(0.5, -label_drop / height)

    def _add_legend(self, axes: Axes) -> float:
        """Put the legend above the axes, where it hides nothing, and return its height."""
        handles, labels = axes.get_legend_handles_labels()
        if labels in ([], ["fit"]):
            return 0.0
        entry = 0.42 + 0.07 * max(map(len, labels))
        rows = math.ceil(len(labels) / max(int((self.width - 0.3) / entry), 1))
        if sum(0.42 + 0.07 * len(label) for label in labels) < self.width - 0.3:
            rows = 1
        axes.legend(
            handles,
            labels,
            ncols=math.ceil(len(labels) / rows),
            loc="upper right",
            bbox_to_anchor=self._box(0, 0, self.width - 0.15, self.height - 0.02),
            bbox_transform=self.figure.transFigure,
        )
        return _LEGEND_ROW * rows + 0.02

    def _box(
        self, left: float, bottom: float, width: float, height: float
    ) -> tuple[float, float, float, float]:
        (x, y), (across, up) = self._corner, self.figure.get_size_inches()
        return (x + left) / across, (y + bottom) / up, width / across, height / up


class _ShownFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return _saved(self, format="png", dpi=110)


def tile(panels: Sequence[Panel], *, columns: int | None = None) -> Figure:
    """One figure with every panel, under its title."""
    columns = columns or (2 if len(panels) == 4 else min(len(panels), 3))
    rows = math.ceil(len(panels) / columns)
    width = max(panel.size[0] for panel in panels)
    height = max(panel.size[1] for panel in panels) + _TITLE_HEIGHT
    with house_style():
        figure = _ShownFigure((columns * width, rows * height))
        for number, panel in enumerate(panels):
            row, column = divmod(number, columns)
            left, top = column * width, (rows - row) * height - _TITLE_HEIGHT
            Cell(figure, (left, top - panel.size[1]), panel.size).fill(panel)
            title = plain(shortened(panel.title, 52), longest=None)
            place = (column + 0.5) / columns, (top + 0.06) / (rows * height)
            figure.text(*place, title, ha="center", size=10.5, weight="bold", color=INK)
    return figure


def data_uri(panel: Panel) -> str:
    """A panel, without its title, as the `src` of an image."""
    kind, image = ("jpeg", panel.jpeg()) if panel.jpeg else ("svg+xml", _svg(panel))
    return f"data:image/{kind};base64,{base64.b64encode(image).decode('ascii')}"


def _svg(panel: Panel) -> bytes:
    with house_style(), warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, and whole in the page's own text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(panel.size)
        Cell(figure, (0, 0), panel.size).fill(panel)
        for axes in figure.axes:
            stamp_ticks(axes)
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        return _saved(figure, format="svg", metadata=blank)


def _saved(figure: Figure, **options: object) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, **options)  # type: ignore[arg-type]
    return buffer.getvalue()


def _longest_label(axis: Axis) -> int:
    return max((len(label) for _, label in shown_ticks(axis)), default=0)
