"""The paper's figures, redrawn."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import combine, synthesise
from mdmc_sphere.pipeline.simulated.observatory import Observed
from mdmc_sphere.simulation.studies.statistics import statistics_of
from mdmc_sphere.simulation.truth import Truth
from paper_study.draws import COMPONENTS, PaperStudy
from paper_study.findings import Findings
from paper_study.published import FREQUENCIES_GHZ

TITLES = {"cmb": "CMB", "tsz": "Thermal SZ", "dust": "Dust"}
UNITS = {"cmb": r"\mu K_{CMB}", "tsz": "y", "dust": r"\mu K_{RJ}"}
COLOURS = {"cmb": "#0072b2", "tsz": "#009e73", "dust": "#d55e00", "noise": "#777777"}
LAST_SHOWN = {"cmb": 22, "tsz": 30, "dust": 32}  # bands; the rest hold nothing measurable
SZ_BANDS_PER_BIN = 3


def all_figures(findings: Findings) -> Iterator[tuple[str, Figure]]:
    """Each figure, with a name for its file."""
    study = findings.study
    truth, modes = study.experiment.observe(study.studies["blind"].rng(0))
    yield "observations", observations([each.for_spectra["T"] for each in modes[0]])
    yield "spectra", spectra(findings)
    yield "laws", laws(findings)
    yield "error_ratios", error_ratios(findings)
    yield "gains", gains(findings)
    yield "maps", maps(study, truth, modes)
    yield "contamination", contamination(findings)


def observations(channels: list[Modes]) -> Figure:
    figure, axes = _panels(2, 3, height=2.8)
    for axis, modes, ghz in zip(axes.flat, channels, FREQUENCIES_GHZ, strict=True):
        values = synthesise({"T": modes}).values
        _show(axis, values, values, f"{ghz} GHz", r"$\mu K_{RJ}$")
    return figure


def spectra(findings: Findings) -> Figure:
    """The mean and the scatter of the bandpowers, with known laws and blind."""
    figure, axes = _panels(2, 3, height=2.7)
    study = findings.study
    for row, application in zip(axes, ("known", "blind"), strict=True):
        for axis, name in zip(row, COMPONENTS, strict=True):
            values = findings.stacked(application, "spectrum", name)[..., : LAST_SHOWN[name]]
            # A blind spectrum is that of the reference channel.
            values = values * study.trial.truth.spectra[0].diagonal()[COMPONENTS.index(name)]
            values /= findings.of(application, "spectrum", name).truth[0]
            edges = study.trial.spectra.edges[: LAST_SHOWN[name] + 1]
            if name == "tsz":
                values = values.reshape(*values.shape[:2], -1, SZ_BANDS_PER_BIN)
                weights = study.trial.spectra.n_modes[: LAST_SHOWN[name]].reshape(values.shape[2:])
                values = np.sum(values * weights, axis=-1) / weights.sum(axis=-1)
                edges = edges[::SZ_BANDS_PER_BIN]
            found, ell = statistics_of(values), (edges[1:] + edges[:-1]) / 2
            axis.plot(ell, ell**2 * found.truth, color="k", lw=0.8, label="truth")
            axis.errorbar(
                ell,
                ell**2 * found.mean,
                ell**2 * found.scatter,
                np.diff(edges) / 2,
                fmt="none",
                color=COLOURS[name],
                label="mean and scatter",
            )
            title = f"{TITLES[name]}, {'known laws' if application == 'known' else 'blind'}"
            axis.set(
                title=title, xlabel=r"$\ell$", ylabel=rf"$\ell^2 C_\ell$ (${UNITS[name]}$)$^2$"
            )
            axis.set(yscale="log" if name == "dust" else "linear")
    axes[0, 0].legend(frameon=False)
    return figure


def laws(findings: Findings) -> Figure:
    """The emission laws of the blind fit."""
    figure, axes = _panels(1, 3, height=2.9)
    for axis, name in zip(axes.flat, COMPONENTS, strict=True):
        found = findings.of("blind", "mixing", name)
        axis.axhline(0, color="0.85", lw=0.8)
        axis.plot(FREQUENCIES_GHZ, found.truth, color="k", lw=0.8, label="truth")
        style = {"fmt": "D", "ms": 4, "color": COLOURS[name], "label": "mean and scatter"}
        axis.errorbar(FREQUENCIES_GHZ, found.mean, found.scatter, **style)
        reference = FREQUENCIES_GHZ[np.argmin(found.predicted)]
        axis.set(title=TITLES[name], ylabel=rf"$T_{{RJ}}$ relative to {reference} GHz")
        _frequency_axis(axis)
    axes[0, 0].legend(frameon=False)
    return figure


def error_ratios(findings: Findings) -> Figure:
    """What the spectra lose when the laws are not known, as a relative error."""
    figure, axes = _panels(1, 3, height=2.9)
    for axis, name in zip(axes.flat, COMPONENTS, strict=True):
        shown = slice(LAST_SHOWN[name])
        known = findings.of("known", "spectrum", name)
        for application, style in (("semi-blind", "-"), ("blind", ":")):
            found = findings.of(application, "spectrum", name)
            ratio = (found.scatter / found.truth) / (known.scatter / known.truth)
            ell = findings.study.trial.spectra.ell[shown]
            axis.plot(ell, ratio[shown], style, color=COLOURS[name], label=application)
        axis.set(title=TITLES[name], xlabel=r"$\ell$", ylabel="error over that with known laws")
        axis.set_ylim(bottom=0.9)
    axes[0, 0].legend(frameon=False)
    return figure


def gains(findings: Findings) -> Figure:
    """Recovered against injected gains, in the first draws."""
    figure, axes = _panels(1, 2, height=3.4)
    titles = {"relative": "Against 143 GHz, from the laws", "absolute": "From the CMB's spectrum"}
    for axis, (application, title) in zip(axes.flat, titles.items(), strict=True):
        estimate, error, truth = findings.stacked(application, "gain")[:10].transpose(1, 2, 0)
        axis.axline((1, 1), slope=1, color="k", lw=0.8)
        for *values, ghz in zip(truth, estimate, error, FREQUENCIES_GHZ, strict=True):
            axis.errorbar(*values, fmt="o", ms=3, lw=0.8, label=f"{ghz} GHz")
        axis.set(title=title, xlabel="injected gain", ylabel="fitted gain")
    axes[0, 0].legend(frameon=False, ncols=2)
    return figure


def maps(study: PaperStudy, truth: Truth, observed: Observed) -> Figure:
    """One draw's components, and what the true and the blind Wiener filters make of them."""
    trials = study.experiment.measure(truth, observed)
    channels = [each.for_spectra["T"] for each in observed[0]]
    blind = study.fitted_filter(study.studies["blind"].assess(0, trials)[1]["T"])
    figure, axes = _panels(3, 3, height=2.7)
    for k, (row, name) in enumerate(zip(axes, COMPONENTS, strict=True)):
        images = {
            "truth": truth.map(name, lmin=2).values,
            "true filter": _filtered(channels, study.true_weights[:, k]),
            "blind filter": _filtered(channels, blind[:, k]),
        }
        for axis, (label, values) in zip(row, images.items(), strict=True):
            _show(axis, values, images["truth"], f"{TITLES[name]}: {label}", f"${UNITS[name]}$")
    return figure


def contamination(findings: Findings) -> Figure:
    """What each Wiener map holds: lines for the true filter, diamonds for the blind median."""
    study = findings.study
    ell = study.shells.ell[study.band_centres]
    true = study.contamination(study.true_weights[study.band_centres])
    figure, axes = _panels(1, 3, height=3.1)
    for k, (axis, name) in enumerate(zip(axes.flat, COMPONENTS, strict=True)):
        shown = slice(LAST_SHOWN[name])
        for j, source in enumerate((*COMPONENTS, "noise")):
            colour, label = COLOURS[source], TITLES.get(source, "Noise")
            axis.semilogy(ell[shown], true[shown, k, j], color=colour, lw=1, label=label)
            axis.semilogy(ell[shown], findings.contamination[shown, k, j], "D", color=colour, ms=3)
        axis.set(title=f"{TITLES[name]} map", xlabel=r"$\ell$", ylim=(1e-8, 3))
    axes[0, 0].set_ylabel("power over the true component's")
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _filtered(channels: list[Modes], weights: Floats) -> Floats:
    first = channels[0]
    terms = [
        (modes, lambda ell, factor=factor: factor * (ell > 0))
        for modes, factor in zip(channels, weights.T, strict=True)
    ]
    total = combine(terms, geometry=first.geometry, lmax=first.lmax, pixel_window=False)
    return synthesise({"T": total}).values


def _panels(rows: int, columns: int, *, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10.5, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axis: Axes, values: Floats, like: Floats, title: str, unit: str) -> None:
    low, high = np.percentile(like, [0.2, 99.8])
    image = axis.imshow(values, vmin=low, vmax=high, origin="lower", cmap="inferno")
    axis.set(title=title, xticks=[], yticks=[])
    axis.figure.colorbar(image, ax=axis, label=unit)


def _frequency_axis(axis: Axes) -> None:
    axis.set(xscale="log", xlabel="frequency (GHz)")
    axis.set_xticks(FREQUENCIES_GHZ, map(str, FREQUENCIES_GHZ))
    axis.minorticks_off()
