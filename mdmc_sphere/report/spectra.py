"""Panels of the components' and the noise's power spectra."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mdmc_sphere.arrays import Floats
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import first_entry, rejects
from mdmc_sphere.report.field_view import Subject
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.points import (
    draw_points,
    draw_pulls,
    log_range,
    mark_at_edge,
    positive,
    say,
)
from mdmc_sphere.report.style import INK, MUTED, channel_line, in_unit, unit_label
from mdmc_sphere.simulation.scores import expected_spectrum
from mdmc_sphere.spectra.matrices import SpectralMatrices

_SIZE = (4.8, 3.9)
CAMB_LMAX = 5000  # past it the CMB is lost in any data, and CAMB grows slow
_ARCMIN = math.radians(1 / 60)


@dataclass(frozen=True)
class _Reference:
    """What a spectrum is compared with: bandpowers (Q,), and C_l by l if it is smooth."""

    label: str
    bandpowers: Floats
    cl: Floats | None = None


def spectrum_panels(subject: Subject) -> list[Panel]:
    """Each component's D_l."""
    return [
        Panel(subject.title(subject.name(name)), partial(_draw_spectrum, subject, name), _SIZE)
        for name in subject.fit.mixing
    ]


def noise_panels(subject: Subject) -> list[Panel]:
    """Every channel's noise, as it is in its map."""
    title = subject.title(f"Noise ({subject.fit.noise_model})")
    return [Panel(title, partial(_draw_noise, subject))]


def to_dl(spectra: SpectralMatrices) -> Floats:
    """(Q,): factors from bandpowers to D_l that are exact for a flat D_l; ones if l is unknown."""
    if spectra.ell is None:
        return np.ones(spectra.n_bands)
    at_centre = dl_factor(spectra.ell)
    if spectra.edges is None and spectra.windows is None:
        return at_centre
    flat = spectra.average(lambda ell: 1 / dl_factor(ell))
    return np.divide(1, flat, out=at_centre, where=flat > 0)


def dl_factor(ell: Floats) -> Floats:
    """D_l over C_l; the monopole takes the factor of the dipole."""
    ell = np.maximum(ell, 1.0)
    return ell * (ell + 1) / (2 * np.pi)


def _reference(subject: Subject, name: str) -> _Reference | None:
    fit, truth, scale = subject.fit, subject.truth, subject.cmb_scale(name)
    if (edges := fit.spectra.edges) is None:
        return None
    if truth is not None:
        if (expected := expected_spectrum(truth, fit, name, subject.field)) is None:
            return None
        cl = truth.spectra.get("cmb", {}).get(subject.field)
        if scale is None or cl is None:
            return _Reference("truth", expected)
        return _Reference("truth", expected, scale**2 * cl)
    if scale is None:
        return None
    cl = scale**2 * cmb_spectra(min(int(edges[-1]), CAMB_LMAX))[subject.field]
    expected = fit.spectra.average(lambda ell: np.interp(ell, np.arange(len(cl)), cl))
    return _Reference("CAMB, Planck 2018", np.where(edges[1:] <= len(cl), expected, np.nan), cl)


def _draw_spectrum(subject: Subject, name: str, cell: Cell) -> None:
    fit, ell, colour = subject.fit, subject.ell, subject.colour(name)
    factor, edges = to_dl(fit.spectra), fit.spectra.edges
    power = factor * first_entry(fit.spectrum[name])
    error = factor * first_entry(fit.spectrum_error[name])
    axes, reference = cell.chart(), _reference(subject, name)
    subject.band_axis(axes)
    unit = unit_label(fit.unit[name], squared=True)
    quantity = "band power" if fit.spectra.ell is None else rf"$D_\ell^{{{2 * subject.field}}}$"
    axes.set_ylabel(in_unit(quantity, unit))
    if rejects(fit.p_value):
        place: dict[str, Any] = {"transform": axes.transAxes, "ha": "center", "va": "center"}
        axes.text(
            0.5, 0.5, "model rejected", color=MUTED, size=20, alpha=0.45, rotation=18, **place
        )

    # A shape's bands all follow a few parameters, so points would overstate the evidence.
    own_parameters = fit.parameter_value.keys() - {
        f"{name}.{key}" for key in fit.indices.get(name, ())
    }
    is_shaped = any(key.rpartition(".")[0] == name for key in own_parameters)
    expected, label = np.empty(0), "fit" if error.any() else "given"
    if reference is not None and edges is not None:
        expected = factor * reference.bandpowers
        if reference.cl is None:
            axes.stairs(expected, edges, baseline=None, color=INK, lw=0.9, label=reference.label)
        else:
            own = np.arange(max(edges[0], 2), min(edges[-1], len(reference.cl)))
            curve = dl_factor(own) * reference.cl[own]
            axes.plot(own, curve, color=INK, lw=0.9, label=reference.label)
        if error.any() and not is_shaped:
            draw_pulls(cell.chart(), ell, power - expected, error, colour=colour)
            label += _amplitude(fit, name, reference)

    is_clear = power > 2 * error
    is_steep = is_clear.any() and power[is_clear].max() > 30 * power[is_clear].min()
    if is_shaped and np.isfinite(error).all():
        axes.plot(ell, power, color=colour, label="fitted shape")
        axes.fill_between(ell, power - error, power + error, color=colour, alpha=0.25, lw=0)
        if not (
            is_steep and subject.cmb_scale(name) is None and log_range(axes, power, power + error)
        ):
            _linear_range(axes, ell, power, error, expected)
    elif is_steep and subject.cmb_scale(name) is None:
        _draw_steep(axes, ell, power, error, colour=colour, label=label)
    else:
        draw_points(axes, ell, power, error, colour=colour, label=label)
        _linear_range(axes, ell, power, error, expected)


def _amplitude(fit: Fit, name: str, reference: _Reference) -> str:
    """The fit over the reference. Bands that share an error stray together, and mislead the eye."""
    covariance, expected = fit.spectrum_covariance[name], reference.bandpowers
    if covariance.ndim > 2:
        return ""
    error = fit.spectrum_error[name]
    used = np.isfinite(error * expected) & (error > 0)
    found, expected = (each[used] / error[used] for each in (fit.spectrum[name], expected))
    weights = expected / (expected @ expected or np.nan)
    correlation = covariance[np.ix_(used, used)] / np.outer(error[used], error[used])
    sigma = math.sqrt(abs(weights @ correlation @ weights))
    if not 0 < sigma < 1:
        return ""
    digits = 1 - math.floor(math.log10(sigma))
    return f" (ratio {weights @ found:.{digits}f} ± {sigma:.{digits}f})"


def _draw_steep(
    axes: Axes, ell: Floats, power: Floats, error: Floats, *, colour: str, label: str
) -> None:
    """On a logarithmic axis, with upper limits where the power is within an error of zero."""
    is_faint = np.isfinite(error) & (power <= error)
    limits = (np.maximum(power, 0) + 2 * error)[is_faint]
    draw_points(
        axes, ell[~is_faint], power[~is_faint], error[~is_faint], colour=colour, label=label
    )
    if is_faint.any():
        label = "2\N{GREEK SMALL LETTER SIGMA} limit"
        axes.plot(ell[is_faint], positive(limits), "v", color=colour, mfc="none", label=label)
    log_range(axes, (power + error)[power > error], power[power > error], limits)


def _linear_range(axes: Axes, ell: Floats, power: Floats, error: Floats, expected: Floats) -> None:
    """Leave out the few huge error bars of the bands in which the beams die."""
    axes.axhline(0, color=MUTED, lw=0.7)
    known = np.isfinite(error)
    if not known.any():
        return
    expected = expected[np.isfinite(expected)]
    signal = np.concatenate([expected, power[power > 3 * error], [0]]).max()
    shown = known & (error <= max(signal / 2, 3 * np.median(error[known])))
    reach = np.concatenate([(power - error)[shown], (power + error)[shown], expected, [0]])
    if (span := np.ptp(reach)) > 0:
        axes.set_ylim(reach.min() - 0.05 * span, reach.max() + 0.07 * span)
        low, high = axes.get_ylim()
        mark_at_edge(axes, ell[known & (power < low)], "v", "below")
        mark_at_edge(axes, ell[known & (power > high)], "^", "above")


def _draw_noise(subject: Subject, cell: Cell) -> None:
    fit, ell, axes = subject.fit, subject.ell, cell.chart()
    subject.band_axis(axes)
    factors, unit = subject.in_one_unit()
    has_angles = fit.spectra.ell is not None
    scale = (factors / (_ARCMIN if has_angles else 1)) ** 2
    is_known = fit.spectra.active & np.isfinite(fit.noise_error)
    power = np.where(is_known, scale * fit.noise / fit.spectra.white, np.nan)
    error = np.where(is_known, scale * fit.noise_error / fit.spectra.white, np.nan)
    level = np.sqrt(positive(power))
    if not log_range(axes, level, decades=7):
        say(axes, "no noise was measured")
    floor = axes.get_ylim()[0]
    for d, channel in enumerate(subject.channels):
        line = channel_line(channel.name, subject.all_channels)
        is_few = len(ell) < 60 and len(subject.channels) < 20
        axes.plot(ell, level[:, d], marker="o" if is_few else "", ms=2.2, **line)
        if len(subject.channels) < 20:
            low = np.sqrt(np.maximum(power[:, d] - error[:, d], floor**2))
            high = np.sqrt(np.maximum(power[:, d] + error[:, d], floor**2))
            axes.fill_between(ell, low, high, color=line["color"], alpha=0.13, lw=0)
    if subject.truth is not None and has_angles:
        for d, cl in enumerate(subject.truth.noise[subject.field][subject.true_rows]):
            true = np.sqrt(scale[d] * np.interp(ell, np.arange(len(cl)), cl))
            true = np.where(fit.spectra.active[:, d], positive(true), np.nan)
            axes.plot(ell, true, ":", color=INK, lw=0.9, label=None if d else "truth")
    unit = unit_label(unit) or "channel's unit"
    axes.set_ylabel(in_unit(r"$\sqrt{N_\ell}$", f"{unit} arcmin" if has_angles else unit))
