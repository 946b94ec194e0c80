"""Panels of the filter: its weights, and what it lets through."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.report.field_view import Subject
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.points import log_range, positive, say
from mdmc_sphere.report.spectra import dl_factor
from mdmc_sphere.report.style import MUTED, channel_line, in_unit, plain, unit_label
from mdmc_sphere.separation.filter import Filter

_SAMPLES = 150
_DECADES = 4  # shown below the map's typical power


def weight_panels(subject: Subject) -> list[Panel]:
    """For each map, the weight of every channel."""
    return _for_each_output(subject, _draw_weights, (4.8, 3.4))


def leakage_panels(subject: Subject) -> list[Panel]:
    """For each map, the power of its own component, of the others and of the noise."""
    return _for_each_output(subject, _draw_leakage, (4.8, 3.9))


def _for_each_output(
    subject: Subject, draw: Callable[[Subject, Filter, str, Cell], None], size: tuple[float, float]
) -> list[Panel]:
    if (filter := subject.filter) is None:
        return []
    return [
        Panel(subject.title(subject.name(name)), partial(draw, subject, filter, name), size)
        for name in filter.outputs
    ]


def _multipoles(subject: Subject, filter: Filter) -> Floats:
    """Within the bands: enough for either scale of the axis, and the filter's own if few."""
    edges = subject.fit.spectra.edges
    first = max(filter.lmin, 1 if edges is None else int(edges[0]), 1)
    ends = first, max(filter.lmax, first), _SAMPLES
    own = filter.ell[filter.ell >= first] if len(filter.ell) < 4 * _SAMPLES else np.empty(0)
    return np.unique(np.concatenate([np.linspace(*ends), np.geomspace(*ends), own]).round())


def _draw_weights(subject: Subject, filter: Filter, name: str, cell: Cell) -> None:
    axes, ell = cell.chart(), _multipoles(subject, filter)
    subject.band_axis(axes)
    weights = filter.weights_at(name, ell)
    if name not in filter.emission and subject.cmb_scale(name) is not None:
        weights, label = weights * filter.mixing[name][:, 0], "weight, in CMB units"
    else:
        factors, unit = subject.in_one_unit(own := filter.units[name])
        weights = weights / factors
        ratio = f"{unit_label(own) or '1'} per {unit_label(unit) or 'channel unit'}"
        label = in_unit("weight", "" if own == unit else ratio)
    axes.axhline(0, color=MUTED, lw=0.7)
    for channel, curve in zip(filter.channels, weights.T, strict=True):
        axes.plot(ell, curve, **channel_line(channel, subject.all_channels))
    axes.set_ylabel(label)


def _draw_leakage(subject: Subject, filter: Filter, name: str, cell: Cell) -> None:
    axes, ell, component = cell.chart(), _multipoles(subject, filter), filter.target(name).component
    colour = subject.colour(component)
    subject.band_axis(axes)
    to_dl = dl_factor(ell)
    response = filter.response(name, ell)[component].reshape(len(ell), -1)
    spectrum = filter.interpolate(filter.spectra[component], ell)
    own = to_dl * np.einsum("li,lij,lj->l", response, spectrum, response)
    noise = to_dl * filter.noise_spectrum(name, ell)
    leaks = {other: to_dl * cl for other, cl in filter.leakage(name, ell).items()}
    # Curves plunge where a response changes sign, which should not set the scale.
    ranges = np.percentile([own, noise, *leaks.values()], [8, 100], axis=1)
    typical = np.median(own + noise)
    if not log_range(axes, np.maximum(ranges, typical / 10**_DECADES)):
        say(axes, "this map is empty")
    axes.plot(ell, positive(own), color=colour, lw=2, label=plain(name))
    axes.plot(ell, positive(noise), "--", color=MUTED, label="noise")
    for other, leak in leaks.items():
        label = plain(other) + ("" if leak.max() > axes.get_ylim()[0] else " (below)")
        axes.plot(ell, positive(leak), color=subject.colour(other), lw=1.1, label=label)
    axes.set_ylabel(in_unit(r"$D_\ell$", unit_label(filter.units[name], squared=True)))

    strip, transfer = cell.chart(), filter.transfer(name, ell)
    strip.plot(ell, transfer, color=colour)
    if filter.local is not None and name in filter.local.corrected:
        cancelled = filter.local.cancelled[:, filter.local.corrected.index(name)]
        strip.plot(ell, transfer * (1 - filter.interpolate(cancelled, ell)), ":", color=colour)
    strip.set(ylabel="transfer", ylim=(min(transfer.min(), 0) - 0.1, max(transfer.max(), 1) + 0.2))
    strip.set_yticks([0, 1], ["0", "1"])
