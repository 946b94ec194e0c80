"""Colours, fonts, and text that matplotlib prints as it is."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from mdmc_sphere.fitting.printing import printable

INK, MUTED, FAINT, ALARM, MASKED = "#1d2733", "#66717f", "#e6e9ee", "#c62f2f", "#c9cdd4"
# Okabe and Ito's colours, which most colour-blind readers tell apart.
_COMPONENTS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4e9c")
_CHANNELS = LinearSegmentedColormap.from_list(
    "channels",
    [
        "#8c1d40",
        "#dc3f2e",
        "#f08c1a",
        "#c2b318",
        "#3da44d",
        "#18a9b5",
        "#2670cf",
        "#6a42b8",
        "#222",
    ],
)
SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#0b1f7a", "#1268d8", "#62c3f0", "#fbf1dc", "#fbb03f", "#e5480f", "#6e0a0a"]
)
_MOST_IN_LEGEND = 12
# matplotlib's settings are global: two threads would each restore the other's.
_STYLE_LOCK = threading.RLock()
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SETTINGS = {
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.borderaxespad": 0,
    "legend.borderpad": 0.2,
    "legend.columnspacing": 1.1,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.35,
    "svg.hashsalt": "mdmc_sphere",
    **{f"{axis}tick.labelsize": 9 for axis in "xy"},
    **{f"{axis}tick.color": MUTED for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw in the package's style. The user's settings are back when the block ends."""
    with _STYLE_LOCK, matplotlib.style.context(["default", _SETTINGS]):
        yield


def component_colour(name: str, names: Sequence[str]) -> str:
    """The colour that a component has in every figure."""
    return _COMPONENTS[list(names).index(name) % len(_COMPONENTS)]


def channel_line(name: str, names: Sequence[str]) -> dict:
    """A channel's colour, and its label if the legend has room for it."""
    place, last = list(names).index(name), len(names) - 1
    is_listed = last < _MOST_IN_LEGEND or place in np.linspace(0, last, 8).round()
    share = place / max(last, 1) if last > 7 else 0.06 + 0.75 * place / max(last, 1)
    line = {"color": _CHANNELS(share), "linewidth": 1.4 if last < 20 else 0.7}
    return line | ({"label": plain(name)} if is_listed else {})


def plain(text: str, *, longest: int | None = 22) -> str:
    r"""A user's text, such that matplotlib neither typesets it nor drops it from a legend.

    Examples
    --------
    >>> print(plain("$x^$"))
    \$x^\$
    """
    text = printable(text if longest is None else shortened(text, longest))
    # Next to mathematics a backslash cannot be escaped, so its double stands in.
    text = text.replace("\\", "\N{SET MINUS}").replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def shortened(text: str, longest: int) -> str:
    """`text`, less its middle if it is too long: names tend to differ at their ends."""
    half = (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[-half:]}"


def unit_parts(unit: str | None) -> tuple[str, str]:
    """A unit's symbol and its subscript, if it has one."""
    if match := re.fullmatch(r"([mun]?K)_(CMB|RJ)", unit or ""):
        return match[1].replace("u", "μ"), match[2]
    return printable(shortened(unit or "", 22)), ""


def unit_label(unit: str | None, *, squared: bool = False) -> str:
    """A unit as it is printed in a paper; empty if there is none."""
    if not unit:
        return ""
    kelvin, subscript = unit_parts(unit)
    if subscript:
        return rf"{kelvin}$_\mathrm{{{subscript}}}{'^2' * squared}$"
    if not squared:
        return plain(unit)
    return f"{plain(unit)}²" if unit.isalpha() else f"({plain(unit)})²"


def in_unit(quantity: str, unit: str) -> str:
    """An axis label."""
    return f"{quantity}  [{unit}]" if unit else quantity


def number(value: float, _position: int | None = None) -> str:
    """A tick label, without the cost of typesetting it.

    Examples
    --------
    >>> number(2500.0), number(1e-6)
    ('2500', '10⁻⁶')
    """
    text = f"{value:.7g}"
    if value != 0 and not 1e-3 <= float(f"{abs(value):.7g}") < 1e5:
        digits, exponent = f"{value:.6e}".split("e")
        digits = f"{float(digits):.7g}\N{MULTIPLICATION SIGN}"
        digits = re.sub(r"^(-?)1\N{MULTIPLICATION SIGN}", r"\1", digits)
        text = f"{digits}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return text.replace("-", "\N{MINUS SIGN}")
