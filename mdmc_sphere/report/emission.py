"""Panels of what each channel sees: emission laws and gains."""

from __future__ import annotations

from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.report.field_view import Subject
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.points import draw_points, draw_pulls, log_range, positive, say
from mdmc_sphere.report.style import INK, MUTED, in_unit, plain, unit_label
from mdmc_sphere.simulation.matching import anchor_channel, match_components, to_coordinates

_TRUTH = {"color": INK, "lw": 0.9, "label": "truth"}


def law_panels(subject: Subject) -> list[Panel]:
    """Every component's brightness by channel, then each fitted law with its errors."""
    fit = subject.fit
    edges, last = fit.spectra.edges, _n_lower_bands(fit)
    span = "" if edges is None else f", \N{SCRIPT SMALL L} = {edges[0]}\N{EN DASH}{edges[last] - 1}"
    panels = [Panel(subject.title(f"Brightness{span}"), partial(_draw_brightness, subject))]
    return panels + [
        Panel(subject.title(f"Law of {name}"), partial(_draw_law, subject, name))
        for name, error in fit.mixing_error.items()
        if error.ndim == 1 and error.any()
    ]


def gain_panels(subject: Subject) -> list[Panel]:
    """The channels' gains."""
    return [Panel(subject.title("Gains"), partial(_draw_gains, subject))]


def rms_by_channel(fit: Fit, name: str) -> Floats:
    """(D,): the rms of a component, free of beams, over the lower bands.

    This is the same in every basis of a subspace. The upper bands are left out because noise over
    a dying beam would rule the sum.
    """
    last, edges = _n_lower_bands(fit), fit.spectra.edges
    mixing = fit.mixing[name].reshape(len(fit.gains), -1)
    shape = (last, *2 * mixing.shape[1:])
    powers, errors = (
        each[name][:last].reshape(shape) for each in (fit.spectrum, fit.spectrum_error)
    )
    # The sum of 2l + 1 over a band is the difference of its squared edges.
    weights = np.full(last, 1 / last) if edges is None else np.diff(edges**2)[:last] / (4 * np.pi)
    weights = weights * np.isfinite(errors[:, 0, 0])
    return np.sqrt(np.maximum(np.einsum("q,di,qij,dj->d", weights, mixing, powers, mixing), 0))


def _n_lower_bands(fit: Fit) -> int:
    """Half of them, or fewer if a channel leaves: nothing then holds a subspace's power in it."""
    active = fit.spectra.active
    lasts = np.flatnonzero((active[:-1] & ~active[1:]).any(axis=1))
    return int(min([(len(active) + 1) // 2, *(lasts + 1)]))


def _draw_brightness(subject: Subject, cell: Cell) -> None:
    fit, axes = subject.fit, cell.chart()
    x = subject.channel_axis(axes, by_frequency=True)
    factors, unit = subject.in_one_unit("uK_RJ")
    order, size = np.argsort(x, kind="stable"), 4.5 if len(x) < 30 else 2
    curves = {name: positive(factors * rms_by_channel(fit, name)) for name in fit.mixing}
    if not log_range(axes, *curves.values(), decades=6):
        say(axes, "no component has any power")
    for name, rms in curves.items():
        colour, law = subject.colour(name), fit.mixing[name]
        axes.plot(x[order], rms[order], "o-", color=colour, ms=size, label=plain(name))
        if law.ndim == 1:
            axes.plot(x[law < 0], rms[law < 0], "o", color=colour, mfc="white", ms=size)
    axes.set_ylabel(in_unit("rms", unit_label(unit) or "channel's unit"))


def _draw_law(subject: Subject, name: str, cell: Cell) -> None:
    fit, axes, colour = subject.fit, cell.chart(), subject.colour(name)
    x = subject.channel_axis(axes, by_frequency=True)
    factors, unit = subject.in_one_unit("uK_RJ")
    anchor = anchor_channel(fit, name)
    factors = factors / (factors[anchor] * fit.mixing[name][anchor] or 1)
    law, error = factors * fit.mixing[name], np.abs(factors) * fit.mixing_error[name]
    if (true := _true_law(subject, name)) is not None:
        order = np.argsort(x, kind="stable")
        axes.plot(x[order], (factors * true)[order], **_TRUTH)  # type: ignore[arg-type]
        draw_pulls(cell.chart(), x, law - factors * true, error, colour=colour)
    draw_points(axes, x, law, error, colour=colour, label="fit")
    known = law[np.isfinite(error)]
    if known.size and known.min() > 0 and known.max() > 10 * known.min():
        log_range(axes, known)
    else:
        axes.axhline(0, color=MUTED, lw=0.7)
    relative = f"over {plain(subject.channels[anchor].name, longest=11)}"
    axes.set_ylabel(rf"$T_\mathrm{{RJ}}$ {relative}" if unit == "uK_RJ" else f"mixing {relative}")


def _true_law(subject: Subject, name: str) -> Floats | None:
    """(D,): the true emission that a component stands for, scaled as the fitted law is."""
    if (truth := subject.truth) is None:
        return None
    laws = {
        key: law[subject.true_rows]
        for key, law in truth.mixing.items()
        if subject.field in truth.modes[key]
    }
    members = match_components(subject.fit, laws)[name]
    if len(members) != 1:
        return None
    factor = to_coordinates(subject.fit, name, laws[members[0]][:, None])[0, 0]
    return laws[members[0]] / factor if factor else None


def _draw_gains(subject: Subject, cell: Cell) -> None:
    fit, axes = subject.fit, cell.chart()
    x = subject.channel_axis(axes, by_frequency=False)
    axes.axhline(1, color=MUTED, lw=0.7)
    axes.set_ylabel("gain")
    is_fitted, colour = fit.gain_error != 0, subject.colour(subject.all_components[0])
    if not is_fitted.any():
        say(axes, "gains were not fitted")
    else:
        draw_points(
            axes,
            x[is_fitted],
            fit.gains[is_fitted],
            fit.gain_error[is_fitted],
            colour=colour,
            label="fit",
        )
    if not is_fitted.all():
        axes.plot(x[~is_fitted], fit.gains[~is_fitted], "s", color=MUTED, label="held")
    if subject.truth is not None and is_fitted.any():
        true = subject.truth.gains[subject.true_rows]
        true = true / (true[~is_fitted][0] if np.sum(~is_fitted) == 1 else 1)
        axes.plot(x, true, "_", ms=14, color=INK, label="truth")
        draw_pulls(cell.chart(), x, fit.gains - true, fit.gain_error, colour=colour)
