"""The report: one HTML page that needs no other file and no network."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest

from jinja2 import Environment, PackageLoader, StrictUndefined

from mdmc_sphere.fitting.fit import (
    component_listing,
    describe_data,
    ladder_listing,
    verdict_listing,
)
from mdmc_sphere.inference.likelihoods.posterior import Posterior
from mdmc_sphere.report import emission, filters, goodness, maps, nulls, spectra
from mdmc_sphere.report.field_view import Subject, subjects
from mdmc_sphere.report.panels import Panel, data_uri
from mdmc_sphere.report.posterior import posterior_panels
from mdmc_sphere.report.scores import compare, score_listing
from mdmc_sphere.report.verdict import candidate_listing, channel_listing, judge
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.truth import Truth


@dataclass(frozen=True)
class Page:
    """The text of a report, and what it had to leave out, which it says itself too."""

    html: str
    omissions: tuple[str, ...]


@dataclass
class Gallery:
    """A section's panels with their images, and why any others have none."""

    name: str
    images: list[tuple[Panel, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def add(self, make_panels: Callable[[], Sequence[Panel]]) -> Gallery:
        with _noting(self.failures, f"The figures of the {self.name}"):
            for panel in make_panels():
                with _noting(self.failures, f"The figure of the {self.name} {panel.title!r}"):
                    self.images.append((panel, data_uri(panel)))
        return self


@contextmanager
def _uncollected() -> Iterator[None]:
    """Figures are very many small objects, and set off repeated searches of the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_uncollected()
def draw_fits(result: Result, truth: Truth | None) -> dict[str, Gallery]:
    """Draw the figures of the inputs, fits and filters: all that need no separated map."""
    fields = subjects(result, None, truth)
    calibrated = [subject for subject in fields if subject.fit.gain_error.any()]

    def by_field(
        name: str, panels_of: Callable[[Subject], list[Panel]], chosen: list[Subject] = fields
    ) -> Gallery:
        return Gallery(name).add(partial(_side_by_side, panels_of, chosen))

    galleries = {
        "spectra": by_field("spectra", spectra.spectrum_panels),
        "inputs": Gallery("inputs").add(partial(maps.input_panels, result)),
        "laws": by_field("emission laws", emission.law_panels),
        "noise": by_field("noise", spectra.noise_panels),
        "nulls": Gallery("null tests").add(partial(nulls.null_panels, result, fields)),
        "gains": by_field("gains", emission.gain_panels, calibrated),
        "mismatch": by_field("mismatch", goodness.mismatch_panels),
        "weights": by_field("weights", filters.weight_panels),
        "leakage": by_field("leakage", filters.leakage_panels),
        "convergence": by_field("convergence", goodness.convergence_panels),
    }
    galleries["spectra"].add(partial(nulls.te_panels, result, fields))
    galleries["inputs"].add(partial(maps.mask_panels, result))
    galleries["local"] = Gallery("local weights").add(partial(maps.local_panels, result))
    return galleries


@_uncollected()
def build_page(
    result: Result,
    truth: Truth | None,
    omissions: Sequence[str] = (),
    posteriors: Mapping[str, Posterior] | None = None,
    drawn: Mapping[str, Gallery] | None = None,
) -> Page:
    """Draw every figure and fill the template. One figure's failure costs only that figure.

    `drawn` is from `draw_fits`, if that has been called already.
    """
    omissions, comparison = list(omissions), None
    if truth is not None:
        with _noting(omissions, "The comparison with the truth"):
            comparison = compare(result, truth)
    posteriors = posteriors or {}
    widened = {field: each.widened(result.fits[field]) for field, each in posteriors.items()}
    result = replace(result, fits=result.fits | widened)
    galleries = {
        "maps": Gallery("maps").add(partial(maps.component_panels, result)),
        "truth": Gallery("residuals"),
        **(drawn or draw_fits(result, truth if comparison else None)),
    }
    galleries["posterior"] = Gallery("posterior")
    for posterior in posteriors.values():
        galleries["posterior"].add(partial(posterior_panels, posterior))
    if comparison is not None:
        galleries["truth"].add(partial(maps.residual_panels, result, comparison))
    omissions += [text for gallery in galleries.values() for text in gallery.failures]
    environment = Environment(
        loader=PackageLoader("mdmc_sphere.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("report.html").render(
        result=result,
        data=describe_data(result.fits),
        pixels=result.describe_source(),
        posteriors=list(posteriors.values()),
        verdict=judge(result),
        fit_table=verdict_listing(result.all_fits),
        null_table=nulls.null_listing(result),
        component_table=component_listing(result.fits),
        ladder_table=ladder_listing(result.fits),
        channel_table=channel_listing(result),
        score_table=comparison and score_listing(result, comparison.scores),
        choices=[
            (subject.tag, subject.fit.dimension_choice, candidate_listing(subject.fit))
            for subject in subjects(result, None, None)
            if subject.fit.dimension_choice is not None
        ],
        filter=next(iter(result.filters.values()), None),
        galleries=galleries,
        omissions=omissions,
    )
    return Page(html, tuple(omissions))


def _side_by_side(
    panels_of: Callable[[Subject], list[Panel]], fields: list[Subject]
) -> list[Panel]:
    """Every field's first panel, then every field's second, so that like stands beside like."""
    rows = zip_longest(*map(panels_of, fields))
    return [panel for row in rows for panel in row if panel is not None]


@contextmanager
def _noting(failures: list[str], what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the run's numbers are worth more than any figure
        failures.append(f"{what} could not be made ({type(error).__name__}: {error}).")
