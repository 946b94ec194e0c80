"""Panels of how well, and how surely, the model was fitted."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib import colormaps

from mdmc_sphere.fitting.printing import MARGINAL, counted
from mdmc_sphere.report.field_view import Subject
from mdmc_sphere.report.panels import LETTER_WIDTH, Cell, Panel
from mdmc_sphere.report.points import log_range, mark_at_edge, positive, say
from mdmc_sphere.report.style import ALARM, FAINT, INK, MUTED

_BLUE = "#0072b2"
_MOST_SIGMA = 6
_LETTERS = 36  # that fit along the square of pairs
_MOST_WRITTEN = 10  # channels whose pairs have room for a number


def mismatch_panels(subject: Subject) -> list[Panel]:
    """The mismatch by band, and by pair of channels."""
    return [
        Panel(subject.title("By band"), partial(_draw_bands, subject)),
        Panel(subject.title("By pair of channels"), partial(_draw_pairs, subject)),
    ]


def convergence_panels(subject: Subject) -> list[Panel]:
    """The mismatch after each step."""
    fit = subject.fit
    outcome = "Converged in" if fit.converged else "Not converged after"
    title = f"{outcome} {counted(max(len(fit.history) - 1, 0), 'step')}"
    title += "" if fit.solver == "auto" else f" of {fit.solver}"
    return [Panel(subject.title(title), partial(_draw_history, subject), (4.8, 2.8))]


def _draw_bands(subject: Subject, cell: Cell) -> None:
    from scipy.special import chdtri

    fit, ell, axes = subject.fit, subject.ell, cell.chart()
    subject.band_axis(axes)
    axes.set_ylabel("χ² / dof")
    is_tested = np.isfinite(fit.band_p_value) & (fit.band_dof > 0)
    if not is_tested.any():
        say(axes, "no degree of freedom is left to test")
        return
    dof = np.where(is_tested, fit.band_dof, np.nan)
    # A band of few modes expects more than its dof. Its p-value allows for that, until it is 0.
    ratio = np.where(fit.band_p_value > 0, chdtri(dof, fit.band_p_value), fit.band_mismatch) / dof
    low, high = (chdtri(dof, tail) / dof for tail in (0.975, 0.025))
    shade = {"color": FAINT, "lw": 0, "label": "95% of true models"}
    if (edges := fit.spectra.edges) is None:
        edges = np.concatenate([ell[:1] - 0.5, (ell[1:] + ell[:-1]) / 2, ell[-1:] + 0.5])
    axes.fill_between(np.repeat(edges, 2)[1:-1], np.repeat(low, 2), np.repeat(high, 2), **shade)  # type: ignore[arg-type]
    axes.axhline(1, color=MUTED, lw=0.7)
    is_bad = fit.band_p_value < MARGINAL
    size = 4 if len(ell) < 60 else 2.2
    axes.plot(ell[~is_bad], ratio[~is_bad], "o", color=_BLUE, ms=size)
    if is_bad.any():
        axes.plot(ell[is_bad], ratio[is_bad], "D", color=ALARM, ms=size, label=f"p < {MARGINAL:g}")
    mark_at_edge(axes, ell[~is_tested], "x", "no test")
    if np.nanmax(ratio) > 12:
        log_range(axes, ratio, np.array([0.5]))
    else:
        axes.set_ylim(0, 1.12 * max(np.nanmax(ratio), np.nanmedian(high), 1.5))
    axes.grid(False)


def _draw_pairs(subject: Subject, cell: Cell) -> None:
    from scipy.special import ndtri

    fit, size = subject.fit, len(subject.channels)
    places, names = subject.channel_ticks()
    longest = max(map(len, names))
    is_crowded = len(names) * (longest + 1) > _LETTERS
    margin = 0.2 + LETTER_WIDTH * longest
    bottom = 0.2 + 0.06 * longest if is_crowded else 0.35
    side = cell.height - bottom - 0.1
    left = max(margin, (cell.width - side - 0.8) / 2)
    axes = cell.axes(left, bottom, side, side)
    sigma = np.clip(-ndtri(fit.pair_p_value), 0, _MOST_SIGMA)
    sigma[np.triu_indices(size, 1)] = np.nan
    colours = colormaps["OrRd"]
    image = axes.imshow(sigma, cmap=colours, vmin=0, vmax=_MOST_SIGMA, interpolation="none")
    subject.name_channels(axes, letters=_LETTERS)
    axes.set_yticks(places, names)
    if size > 1 and np.isnan(np.diagonal(sigma)).all():  # free noise absorbs the diagonal
        axes.set(xlim=(-0.5, size - 1.5), ylim=(size - 0.5, 0.5))
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    if np.isnan(sigma).all():
        say(axes, "no degree of freedom is left to test")
    for d, e in np.argwhere(np.isfinite(sigma)) if size <= _MOST_WRITTEN else ():
        ratio = fit.pair_mismatch[d, e] / fit.pair_dof[d, e]
        text = f"{ratio:.1f}" if ratio < 9.95 else f"{ratio:.0f}" if ratio < 999 else ">999"
        colour = "white" if sigma[d, e] > 0.6 * _MOST_SIGMA else INK
        axes.text(e, d, text, ha="center", va="center", size=7.5 if size > 6 else 9, color=colour)
    bar = cell.figure.colorbar(
        image, cell.axes(left + side + 0.15, bottom, 0.11, side), extend="max"
    )
    bar.set_label("excess  [\N{GREEK SMALL LETTER SIGMA}]")
    bar.outline.set_visible(False)


def _draw_history(subject: Subject, cell: Cell) -> None:
    fit, axes = subject.fit, cell.chart()
    excess = positive(fit.history[:-1] - fit.history[-1:])
    colour = _BLUE if fit.converged else ALARM
    axes.plot(excess, "o-" if len(excess) < 60 else "-", color=colour, ms=3)
    axes.set(xlabel="step", ylabel="mismatch above the last")
    if not log_range(axes, excess, decades=16):
        say(axes, "the start was not improved on")
    if len(excess) < 12:
        ticks = range(len(excess) + 1)
        axes.set_xticks(ticks, map(str, ticks))
