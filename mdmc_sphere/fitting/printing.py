"""Fits in words and small tables, for a terminal, a notebook or the report."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mdmc_sphere.arrays import Floats

if TYPE_CHECKING:
    from mdmc_sphere.fitting.fit import Fit

# The p-values below which a fit is called marginal, and poor.
MARGINAL, POOR = 1e-2, 1e-6
_DETECTED = 3  # standard deviations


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
                [f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>' for tag, cell in tagged]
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


def quality(fit: Fit) -> str:
    """One of "good", "marginal", "poor", "untestable" and "not converged"."""
    if not fit.converged:
        return "not converged"
    if math.isnan(fit.p_value):
        return "untestable"
    return "poor" if fit.p_value < POOR else "marginal" if fit.p_value < MARGINAL else "good"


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


def verdict_listing(fits: Mapping[str, Fit]) -> Listing:
    """One row for each field's fit. The expected mismatch is shown if `dof` would mislead."""
    is_far = any(
        abs(fit.expected_mismatch - fit.dof) > math.sqrt(2 * max(fit.dof, 1))
        for fit in fits.values()
    )
    rows = [
        (
            field,
            "yes" if fit.converged else "NO",
            f"{fit.mismatch:.1f}",
            f"{fit.expected_mismatch:.1f}" if is_far else "",
            str(fit.dof),
            p_value_text(fit.p_value),
            quality(fit) if fit.converged else "",
            fit.noise_model,
            "fitted" if fit.gain_error.any() else "",
        )
        for field, fit in fits.items()
    ]
    head = ("field", "converged", "mismatch", "expected", "dof", "p-value", "fit", "noise", "gains")
    return Listing(head, rows, numeric=head[2:6])


def component_listing(fits: Mapping[str, Fit]) -> Listing:
    """One row for each component of each field."""
    rows = [
        (
            field if len(fits) > 1 else "",
            name,
            _law(fit, name),
            fit.unit[name] or "",
            "" if (row := fit.reference[name]) is None else fit.spectra.channels[row],
            _spectrum(fit, name),
        )
        for field, fit in fits.items()
        for name in fit.mixing
    ]
    return Listing(("field", "component", "law", "unit", "at channel", "spectrum"), rows)


def as_text(heading: str, fits: Mapping[str, Fit]) -> str:
    """The verdict and the components, aligned for a terminal."""
    return f"{heading}\n\n{verdict_listing(fits)}\n\n{component_listing(fits)}"


def as_html(heading: str, fits: Mapping[str, Fit], warnings: Sequence[str]) -> str:
    """The same for a notebook, with the warnings."""
    tables = verdict_listing(fits).__html__() + component_listing(fits).__html__()
    notes = "".join(f"<p><b>Warning:</b> {_html(text)}</p>" for text in warnings)
    # The classes keep a notebook from reading the dollar signs of a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{_html(heading)}</p>{tables}{notes}</div>'
    )


def describe_data(fits: Mapping[str, Fit]) -> str:
    """Such as "5 channels, 30 bands, l = 2-300", of the field with the most channels."""
    spectra = max((fit.spectra for fit in fits.values()), key=lambda each: each.n_channels)
    text = f"{counted(spectra.n_channels, 'channel')}, {counted(spectra.n_bands, 'band')}"
    edges = spectra.edges
    return text if edges is None else f"{text}, l = {edges[0]}-{edges[-1] - 1}"


def counted(number: int, noun: str) -> str:
    """Such as "1 band" or "2 bands"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def _law(fit: Fit, name: str) -> str:
    if (mixing := fit.mixing[name]).ndim == 2:
        text = f"subspace, dim {mixing.shape[1]}"
    elif indices := fit.indices.get(name):
        errors = fit.index_error[name]
        text = ", ".join(f"{key} {with_error(indices[key], errors[key])}" for key in indices)
    else:
        text = "fitted" if fit.mixing_error[name].any() else "known"
    choice = fit.dimension_choice
    if choice is not None and choice.component == name:
        return f"subspace, dim {choice.dim} (auto)"
    return text


def _spectrum(fit: Fit, name: str) -> str:
    if name in fit.amplitude:
        return f"amplitude {with_error(fit.amplitude[name], fit.amplitude_error[name])}"
    power, error = first_entry(fit.spectrum[name]), first_entry(fit.spectrum_error[name])
    if not fit.spectrum_error[name].any():
        return "known"
    return f"> {_DETECTED} sigma in {np.sum(power > _DETECTED * error)}/{len(power)} bands"


def first_entry(values: Floats) -> Floats:
    """A component's values as they are, and a subspace's for its first coordinate."""
    return values.reshape(len(values), -1)[:, 0]


def _html(text: str) -> str:
    return html.escape(printable(text)).replace("+/-", "&plusmn;")
