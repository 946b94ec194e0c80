"""Panels of TE, and the table and the panels of the null tests."""

from __future__ import annotations

from functools import partial

import numpy as np

from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.printing import Listing, p_value_text
from mdmc_sphere.report.field_view import Subject
from mdmc_sphere.report.panels import Cell, Panel
from mdmc_sphere.report.points import draw_points, draw_pulls
from mdmc_sphere.report.spectra import CAMB_LMAX, dl_factor, to_dl
from mdmc_sphere.report.style import FAINT, INK, MUTED, channel_line, in_unit, unit_label
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.spectra.nulls import NullTest

_SIZE = (4.8, 3.9)


def te_panels(result: Result, subjects: list[Subject]) -> list[Panel]:
    """Each component's TE, if T and E were fitted together."""
    if (joint := result.joint) is None:
        return []
    by_field, panels = {subject.field: subject for subject in subjects}, []
    for name, parts in joint.pairs.items():
        names = (by_field[field].name(own) for field, own in (p.split(":", 1) for p in parts))
        title = " \N{MULTIPLICATION SIGN} ".join(dict.fromkeys(names))
        panels.append(Panel(f"{title} · TE", partial(_draw_te, by_field["E"], joint, name), _SIZE))
    return panels


def null_panels(result: Result, subjects: list[Subject]) -> list[Panel]:
    """The null spectra of each field's splits, then TB and EB."""
    panels = []
    for subject in subjects:
        if tests := [each for each in result.null_tests if each.field == subject.field]:
            panels.append(Panel(subject.title("Splits"), partial(_draw_splits, subject, tests)))
    return panels + [
        Panel(f"{test.name} · {test.field}", partial(_draw_parity, subject, test))
        for subject in subjects
        if subject.field == "B"
        for test in result.null_tests
        if test.kind == "parity"
    ]


def null_listing(result: Result) -> Listing:
    """The p-values, with a row for each channel or component and a column for each field."""
    fields = list(dict.fromkeys(each.field for each in result.null_tests))
    rows: dict[str, dict[str, str]] = {}
    for test in result.null_tests:
        name = f"splits of {test.name}" if test.kind == "splits" else test.name
        rows.setdefault(name, {})[test.field] = p_value_text(test.p_value)
    cells = [[name, *(row.get(field, "") for field in fields)] for name, row in rows.items()]
    return Listing(["p-value", *fields], cells, fields)


def _draw_te(subject: Subject, joint: JointFit, name: str, cell: Cell) -> None:
    axes, ell, colour = cell.chart(), subject.ell, subject.colour(name)
    factor, edges = to_dl(joint.spectra), np.asarray(joint.spectra.edges)
    power, error = factor * joint.spectrum[name], factor * joint.spectrum_error[name]
    subject.band_axis(axes)
    axes.set_ylabel(in_unit(r"$D_\ell^{TE}$", unit_label(joint.unit(name), squared=True)))
    axes.axhline(0, color=MUTED, lw=0.7)
    if (scale := subject.cmb_scale(name)) is not None and edges[-1] <= CAMB_LMAX:
        true = subject.truth.spectra.get("cmb", {}).get("TE") if subject.truth else None
        cl = scale**2 * (cmb_spectra(int(edges[-1]))["TE"] if true is None else true)
        own = np.arange(max(edges[0], 2), min(edges[-1], len(cl)))
        label = "CAMB, Planck 2018" if true is None else "truth"
        axes.plot(own, dl_factor(own) * cl[own], color=INK, lw=0.9, label=label)
        expected = factor * joint.spectra.average(tabulated(cl))
        draw_pulls(cell.chart(), ell, power - expected, error, colour=colour)
    draw_points(axes, ell, power, error, colour=colour, label="fit")


def _draw_splits(subject: Subject, tests: list[NullTest], cell: Cell) -> None:
    """In standard deviations, as the channels' noise spans decades. Each has its own place."""
    axes, edges = cell.chart(), np.asarray(subject.fit.spectra.edges)
    subject.band_axis(axes)
    axes.axhspan(-2, 2, color=FAINT, lw=0, zorder=0)
    axes.axhline(0, color=MUTED, lw=0.7)
    reach = 4.0
    for place, test in zip(np.linspace(0.2, 0.8, len(tests)), tests, strict=True):
        pulls = test.spectrum / test.spectrum_error
        ell = np.broadcast_to(edges[:-1] + place * np.diff(edges), pulls.shape)
        line = channel_line(test.name, subject.all_channels)
        axes.plot(ell.ravel(), pulls.ravel(), "o", ms=2.2, **line)
        reach = max(reach, 1.1 * np.abs(np.nan_to_num(pulls)).max())
    axes.set(ylim=(-reach, reach), ylabel="null spectrum / \N{GREEK SMALL LETTER SIGMA}")


def _draw_parity(subject: Subject, test: NullTest, cell: Cell) -> None:
    axes, factor = cell.chart(), to_dl(subject.fit.spectra)
    subject.band_axis(axes)
    unit = unit_label(subject.fit.unit[test.name], squared=True)
    axes.set_ylabel(in_unit(rf"$D_\ell^{{{test.field}}}$", unit))
    axes.axhline(0, color=MUTED, lw=0.7)
    power, error = factor * test.spectrum[0], factor * test.spectrum_error[0]
    label = f"p-value {p_value_text(test.p_value)}"
    draw_points(axes, subject.ell, power, error, colour=subject.colour(test.name), label=label)
