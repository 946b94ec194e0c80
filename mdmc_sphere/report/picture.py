"""A map's preview in colour, with its scale: on axes for a figure, and as pixels for the page.

The page holds dozens, and Pillow paints one five times quicker than matplotlib sets up its axes.
"""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import Colormap
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.grids import TorusGrid
from mdmc_sphere.report.panels import Cell
from mdmc_sphere.report.style import INK, MASKED, MUTED, number, unit_label, unit_parts

_WIDTH, _MARGIN, _FOOT = 4.2, 0.06, 0.46  # inches
_BAR_LEFT, _BAR_WIDTH = 0.2, 0.55  # as shares of the width
_BAR_BOTTOM, _BAR_HEIGHT = 0.27, 0.085  # inches
_RIM_GAP = 0.003  # of the ellipse's height, which hides the steps of its pixels
_DPI = 150
_POINT = _DPI / 72


@dataclass(frozen=True)
class Scale:
    """The colours of the values from `low` to `high`."""

    colours: Colormap
    low: float
    high: float

    def ticks(self) -> Floats:
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        ticks = ticks[(self.low <= ticks) & (ticks <= self.high)]
        ticks[np.abs(ticks) < 1e-9 * (self.high - self.low)] = 0
        is_crowded = len(ticks) * max(len(number(tick)) for tick in ticks) > 26
        return ticks[::2] if is_crowded else ticks


@dataclass(frozen=True, eq=False)
class Picture:
    """An `image` whose first row is the bottom one.

    Attributes
    ----------
    sides
        Its height and width in degrees, or None for the whole sky in an ellipse.
    kept, grey
        The pixels inside a mask. The others are grey, or else the mask is shown in outline.
    """

    image: Floats
    sides: tuple[float, float] | None
    unit: str | None
    scale: Scale
    kept: Bools | None
    grey: bool

    @property
    def size(self) -> tuple[float, float]:
        """The width and height of its panel, in inches."""
        height, width = self.sides or (1, 2)
        return _WIDTH, (_WIDTH - 2 * _MARGIN) * min(max(height / width, 0.1), 0.9) + _FOOT + _MARGIN

    def draw(self, cell: Cell) -> None:
        """Draw it in a figure."""
        from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

        axes = cell.axes(_MARGIN, _FOOT, cell.width - 2 * _MARGIN, cell.height - _FOOT - _MARGIN)
        axes.set_axis_off()
        height, width = self.sides or (1, 2)
        drawn = axes.imshow(
            self._pixels(), origin="lower", extent=(0, width, 0, height), interpolation="bilinear"
        )
        if self.sides is None:
            across, up = 2 - 2 * _RIM_GAP, 1 - 2 * _RIM_GAP
            rim = Ellipse((1, 0.5), across, up, fill=False, color=MUTED, lw=0.5, clip_on=False)
            drawn.set_clip_path(axes.add_patch(rim))
        if ruler := self._ruler():
            look = {"pad": 0.3, "borderpad": 0.4, "color": INK, "label_top": True}
            box = AnchoredSizeBar(axes.transData, *ruler, "lower left", **look)
            box.patch.set(alpha=0.85, linewidth=0)
            axes.add_artist(box)

        scale, ticks = self.scale, self.scale.ticks()
        bar = cell.axes(_BAR_LEFT * cell.width, _BAR_BOTTOM, _BAR_WIDTH * cell.width, _BAR_HEIGHT)
        ramp = np.linspace(0, 1, 256)[None]
        bar.imshow(ramp, cmap=scale.colours, aspect="auto", extent=(scale.low, scale.high, 0, 1))
        bar.set_xticks(ticks, [number(tick) for tick in ticks])
        bar.set_yticks([])
        bar.tick_params(length=2, pad=2)
        bar.grid(False)
        bar.spines[:].set_visible(False)
        bar.text(1.04, 0.4, unit_label(self.unit), transform=bar.transAxes, va="center", size=9)

    def jpeg(self) -> bytes:
        """The same drawing, alone."""
        across, up = (round(_DPI * side) for side in self.size)
        canvas, margin = Image.new("RGB", (across, up), "white"), round(_DPI * _MARGIN)
        self._paint_map(canvas, (margin, margin, across - margin, up - round(_DPI * _FOOT)))
        self._paint_bar(canvas)
        buffer = io.BytesIO()
        canvas.save(buffer, "jpeg", quality=80, subsampling=0)
        return buffer.getvalue()

    def _pixels(self) -> NDArray[np.uint8]:
        """(rows, columns, 4)."""
        scale, kept, blank = self.scale, self.kept, ~np.isfinite(self.image)
        palette = scale.colours(np.arange(count := scale.colours.N), bytes=True)
        palette = np.vstack([palette, ImageColor.getcolor(MASKED, "RGBA")]).astype(np.uint8)
        shades = ((self.image - scale.low) / (scale.high - scale.low) * count).clip(0, count - 1)
        shades[blank | ~kept if kept is not None and self.grey else blank] = count
        pixels = palette.take(shades.astype(np.intp), axis=0)
        if kept is not None and not self.grey:
            outline = TorusGrid(len(kept), kept.shape[1], (False, False)).edge(kept)
            pixels.reshape(-1, 4)[outline[~blank.ravel()[outline]], :3] //= 5
        return pixels

    def _ruler(self) -> tuple[float, str] | None:
        """The degrees and the label of a round angle, up to a quarter of a patch's width."""
        if self.sides is None or (width := self.sides[1]) >= 90:  # the scale varies too much
            return None
        per_degree, sign = next(
            (count, sign)
            for count, sign in ((1, "°"), (60, "\N{PRIME}"), (3600, "\N{DOUBLE PRIME}"))
            if count * width >= 4 or count == 3600
        )
        quarter = per_degree * width / 4
        decade = 10.0 ** math.floor(math.log10(quarter))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= quarter * (1 + 1e-9))
        return length / per_degree, f"{length:g}{sign}"

    def _paint_map(self, canvas: Image.Image, room: tuple[int, int, int, int]) -> None:
        (height, width), (left, top, right, bottom) = self.sides or (1, 2), room
        zoom = min((right - left) / width, (bottom - top) / height)
        size = max(round(zoom * width), 1), max(round(zoom * height), 1)
        left, top = (left + right - size[0]) // 2, (top + bottom - size[1]) // 2
        shown = Image.fromarray(self._pixels()[::-1]).convert("RGB")
        canvas.paste(shown.resize(size, Image.Resampling.BILINEAR), (left, top))
        if self.sides is None:
            canvas.paste(frame := _oval_frame(size), (left, top), frame)
        if ruler := self._ruler():
            pen, font, pad = ImageDraw.Draw(canvas, "RGBA"), _font(10), 3 * _POINT
            half = max(zoom * ruler[0], font.getlength(ruler[1])) / 2
            x, y = left + 7 * _POINT + half, top + size[1] - 7 * _POINT
            pen.rectangle((x - half - pad, y - 15 * _POINT, x + half + pad, y + pad), "#ffffffd9")
            pen.line((x - zoom * ruler[0] / 2, y, x + zoom * ruler[0] / 2, y), INK, round(_POINT))
            pen.text((x, y - 4 * _POINT), ruler[1], INK, font, "ms")

    def _paint_bar(self, canvas: Image.Image) -> None:
        scale, pen, font = self.scale, ImageDraw.Draw(canvas), _font(9)
        left, width = (round(share * canvas.width) for share in (_BAR_LEFT, _BAR_WIDTH))
        bottom, height = canvas.height - round(_DPI * _BAR_BOTTOM), round(_DPI * _BAR_HEIGHT)
        ramp = scale.colours((np.arange(width) + 0.5) / width, bytes=True)
        canvas.paste(Image.fromarray(np.tile(ramp, (height, 1, 1))), (left, bottom - height))
        for tick in scale.ticks():
            x = left + width * (tick - scale.low) / (scale.high - scale.low)
            pen.rectangle((round(x) - 1, bottom, round(x), bottom + 2 * _POINT - 1), MUTED)
            pen.text((x, bottom + 11.5 * _POINT), number(tick), INK, font, "ms")
        unit, subscript = unit_parts(self.unit)
        x = left + 1.04 * width
        pen.text((x, bottom), unit, INK, font, "ls")
        pen.text(
            (x + font.getlength(unit), bottom + 1.5 * _POINT), subscript, INK, _font(6.3), "ls"
        )


@cache
def _font(points: float) -> ImageFont.FreeTypeFont:
    """That of the charts."""
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, points * _POINT, layout_engine=ImageFont.Layout.BASIC)


@cache
def _oval_frame(size: tuple[int, int]) -> Image.Image:
    """White with a clear ellipse in it, and a thin rim. It is drawn large, to smooth the curve."""
    across, up = (3 * side for side in size)
    frame, gap = Image.new("RGBA", (across, up), "white"), _RIM_GAP * up
    box = gap - 1, gap - 1, across - gap, up - gap
    ImageDraw.Draw(frame).ellipse(box, (0, 0, 0, 0), MUTED, 3)
    return frame.reduce(3)
