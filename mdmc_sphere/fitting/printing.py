"""Numbers in words and small tables, for a terminal, a notebook or the report."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

from mdmc_sphere.arrays import Floats

# The p-values below which a fit is called marginal, and poor.
MARGINAL, POOR = 1e-2, 1e-6


def rejects(p_value: float) -> bool:
    """Whether the data reject a model, so that its spectra are marked wherever they appear."""
    return bool(p_value < POOR)


@dataclass(frozen=True)
class Listing:
    """A table of text. `numeric` names the columns to align on the right."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[str] = ()

    def __str__(self) -> str:
        columns = []
        for title, cells in self._columns():
            cells = [printable(cell) for cell in (title, *cells)]
            pad = str.rjust if title in self.numeric else str.ljust
            columns.append([pad(cell, max(map(len, cells))) for cell in cells])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    def __html__(self) -> str:
        columns = []
        for title, cells in self._columns():
            side = "right" if title in self.numeric else "left"
            tagged = [("th", title), *(("td", cell) for cell in cells)]
            columns.append(
                [
                    f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
                    for tag, cell in tagged
                ]
            )
        head, *rows = [f"<tr>{''.join(line)}</tr>" for line in zip(*columns, strict=True)] or [""]
        return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"

    def _columns(self) -> list[tuple[str, list[str]]]:
        """Those that hold anything."""
        columns = [(title, [row[n] for row in self.rows]) for n, title in enumerate(self.head)]
        return [(title, cells) for title, cells in columns if any(cells)]


def printable(text: str) -> str:
    """`text` on one line, without the control codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def p_value_text(p_value: float) -> str:
    """Two digits, or a bound where the tail is too far out to mean more."""
    if math.isnan(p_value):
        return "-"
    if p_value > 0.99:
        return "> 0.99"
    return "< 1e-12" if p_value < 1e-12 else f"{p_value:#.2g}"


def with_error(value: float, error: float) -> str:
    """A value, rounded to the second digit of its error.

    Examples
    --------
    >>> with_error(1.53271, 0.0214), with_error(2.5e-7, 3e-9), with_error(19.6, 0.0)
    ('1.533 +/- 0.021', '(2.500 +/- 0.030)e-07', '19.6')
    """
    if error == 0:
        return f"{value:.5g}"
    if not (math.isfinite(value) and math.isfinite(error)):
        return "undetermined"
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -4 < exponent < 5:
        return f"({with_error(value / 10.0**exponent, error / 10.0**exponent)})e{exponent:+03d}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 12)
    return f"{value:.{decimals}f} +/- {error:.{decimals}f}"


def counted(number: int, noun: str) -> str:
    """Such as "1 band" or "2 bands"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def first_entry(values: Floats) -> Floats:
    """A component's values as they are, and a subspace's for its first coordinate."""
    return values.reshape(len(values), -1)[:, 0]


def escaped(text: str) -> str:
    """`text` as HTML."""
    return html.escape(printable(text)).replace("+/-", "&plusmn;")
