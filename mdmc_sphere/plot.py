"""The report's figures, one function each.

Each returns a `matplotlib.figure.Figure` that pyplot does not know of: call its `savefig`, or end
a notebook's cell with it. Those that need no maps or filter also take a `Fit`.

`field` picks "T", "E" or "B" from a result, which otherwise shows all. For a `Fit` it says which
field that is. `truth` is a simulation's, by default the one that the result's configuration names.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.io.outputs.truth import read_truth
from mdmc_sphere.report import emission, filters, goodness
from mdmc_sphere.report.field_view import Subject, subjects
from mdmc_sphere.report.maps import component_panels, input_panels, mask_panels, residual_panels
from mdmc_sphere.report.nulls import null_panels, te_panels
from mdmc_sphere.report.panels import Panel, tile
from mdmc_sphere.report.scores import compare
from mdmc_sphere.report.spectra import noise_panels, spectrum_panels
from mdmc_sphere.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mdmc_sphere.simulation.truth import Truth

__all__ = [
    "convergence",
    "gains",
    "inputs",
    "laws",
    "leakage",
    "maps",
    "mismatch",
    "noise",
    "nulls",
    "residuals",
    "spectra",
    "weights",
]

_NO_MAPS = "The result has no maps. Ask for some with `components` in [maps], and load them."


def inputs(result: Result) -> Figure:
    """The first twelve channels' maps, and the mask."""
    result = _whole(result, "inputs")
    return _tiled(input_panels(result) + mask_panels(result), "The result has no previews.")


def maps(result: Result) -> Figure:
    """The components' maps."""
    return _tiled(component_panels(_whole(result, "maps")), _NO_MAPS)


def nulls(result: Result) -> Figure:
    """The null spectra of the splits, and TB and EB."""
    panels = null_panels(result, subjects(_whole(result, "nulls"), None, None))
    return _tiled(panels, "The result has no null tests. They need `splits`, or E and B.")


def residuals(result: Result, *, truth: Truth | None = None) -> Figure:
    """Each map of a simulation beside its truth, and their difference."""
    if (truth := _truth(_whole(result, "residuals"), truth)) is None:
        raise InputError(
            "Residuals need the truth of a simulation, and none is there. Give `truth`."
        )
    return _tiled(residual_panels(result, compare(result, truth)), _NO_MAPS)


def spectra(
    source: Result | Fit, *, field: str | None = None, truth: Truth | None = None
) -> Figure:
    """Each component's D_l with its errors, against the truth or, for the CMB, against CAMB.

    `field="TE"` gives that of a joint fit.

    Examples
    --------
    >>> from mdmc_sphere.inference.estimate import fit
    >>> from mdmc_sphere.model.spec import Component, Model
    >>> from mdmc_sphere.spectra.matrices import SpectralMatrices
    >>> data = SpectralMatrices([[[5.0, 4.0], [4.0, 6.0]]], [1000], edges=[10, 33])
    >>> figure = spectra(fit(data, Model([Component("sky", mixing=[1, 1])])))
    >>> len(figure.axes)
    1
    """
    truth = _truth(source, truth)
    if field == "TE" and isinstance(source, Result):
        panels = te_panels(source, subjects(source, None, truth))
        return _tiled(panels, "The result has no TE. Set `joint = true` in [fit].")
    return _by_field(spectrum_panels, source, field, truth)


def laws(source: Result | Fit, *, field: str | None = None, truth: Truth | None = None) -> Figure:
    """Each component's rms in every channel, and each fitted emission law with its errors."""
    return _by_field(emission.law_panels, source, field, _truth(source, truth))


def noise(source: Result | Fit, *, field: str | None = None, truth: Truth | None = None) -> Figure:
    """Each channel's noise as it is in its map, so that white noise is flat."""
    return _by_field(noise_panels, source, field, _truth(source, truth))


def gains(source: Result | Fit, *, field: str | None = None, truth: Truth | None = None) -> Figure:
    """The channels' gains with their errors."""
    return _by_field(emission.gain_panels, source, field, _truth(source, truth))


def mismatch(source: Result | Fit, *, field: str | None = None) -> Figure:
    """The goodness of fit by band and by pair of channels."""
    return _by_field(goodness.mismatch_panels, source, field, columns=2)


def convergence(source: Result | Fit, *, field: str | None = None) -> Figure:
    """The mismatch after each step of the solver."""
    return _by_field(goodness.convergence_panels, source, field)


def weights(result: Result, *, field: str | None = None) -> Figure:
    """The weight of every channel in each map, by multipole."""
    return _by_field(filters.weight_panels, _whole(result, "weights"), field)


def leakage(result: Result, *, field: str | None = None) -> Figure:
    """What each map holds of its component, the others and noise, and its transfer function."""
    return _by_field(filters.leakage_panels, _whole(result, "leakage"), field)


def _by_field(
    panels_of: Callable[[Subject], list[Panel]],
    source: Result | Fit,
    field: str | None,
    truth: Truth | None = None,
    *,
    columns: int | None = None,
) -> Figure:
    if not isinstance(source, Result | Fit):
        raise InputError(
            f"A figure is drawn from a Result or a Fit, not a {type(source).__name__}."
        )
    rows = [panels_of(subject) for subject in subjects(source, field, truth)]
    if len(rows) > 1 and len(rows[0]) in (2, 3) and len(set(map(len, rows))) == 1:
        columns = len(rows[0])
    return _tiled([panel for row in rows for panel in row], _NO_MAPS, columns)


def _tiled(panels: list[Panel], if_none: str, columns: int | None = None) -> Figure:
    if not panels:
        raise InputError(if_none)
    return tile(panels, columns=columns)


def _whole(result: Result, figure: str) -> Result:
    if not isinstance(result, Result):
        raise InputError(
            f"`plot.{figure}` needs the Result of a run, not a {type(result).__name__}. "
            "Give what `run` or `load_result` returns."
        )
    return result


def _truth(source: Result | Fit, given: Truth | None) -> Truth | None:
    if given is None and isinstance(source, Result) and source.truth and source.truth.is_dir():
        return read_truth(source.truth)
    return given
