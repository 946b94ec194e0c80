"""The report of a result, as a file; and its scores against the truth, as text."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.inference.likelihoods.posterior import Posterior
from mdmc_sphere.io.outputs.folders import check_file, staged_addition
from mdmc_sphere.io.outputs.posterior import fit_digest, load_posterior, stored_posteriors
from mdmc_sphere.io.outputs.results import REPORT_FILE, has_report, load_result
from mdmc_sphere.io.outputs.truth import read_truth
from mdmc_sphere.io.text import write_text
from mdmc_sphere.result import Result

if TYPE_CHECKING:
    from mdmc_sphere.report.page import Gallery


def write_report(
    result: Result, path: str | os.PathLike[str], *, posteriors: Sequence[Posterior] = ()
) -> None:
    """Write a result's report: one HTML file that needs no other, and no network.

    As with `write_map`, a file at `path` is replaced. Of `posteriors`, from `sample`, the page
    shows the first that belongs to each field's fit.

    Warns
    -----
    DataWarning
        For each part that could not be made, such as a figure, or the comparison with a truth that
        is no longer there. The page says so too, and holds all the rest.
    """
    ReportWriter().write(result, path, posteriors)


class ReportWriter:
    """`write_report` in two steps, the first of which can run while the maps are being made."""

    def __init__(self) -> None:
        self._drawn: dict[str, Gallery] | None = None

    def begin(self, result: Result) -> None:
        """Draw the figures that need no maps. With a truth they wait for its scores."""
        with suppress(Exception):  # `write` tries again, and says what failed
            from mdmc_sphere.report.page import draw_fits

            self._drawn = None if result.truth else draw_fits(result, None)

    def write(
        self, result: Result, path: str | os.PathLike[str], posteriors: Sequence[Posterior] = ()
    ) -> None:
        """Draw the other figures, and write the page."""
        truth, omissions = None, []
        if result.truth is not None:
            try:
                truth = read_truth(result.truth)
            except (InputError, OSError) as error:
                omissions.append(f"The truth of this simulation could not be read: {error}")
        try:
            from mdmc_sphere.report.page import build_page

            page = build_page(
                result, truth, omissions, _own_posteriors(result, posteriors), self._drawn
            )
            html, omissions = page.html, list(page.omissions)
        except Exception as error:  # even a broken matplotlib must not cost a finished run
            omissions.append(f"The page could not be made ({type(error).__name__}: {error}).")
            html = _bare_page(result, omissions)
        # A file name that is not valid text reaches us with lone surrogates, which UTF-8 refuses.
        write_text(Path(path), html.encode("utf-8", "replace").decode("utf-8"))
        for text in omissions:
            message = (
                f"The report is incomplete. {text} The result is whole; `mdmc report` tries again."
            )
            warn("report_incomplete", message)


def _own_posteriors(result: Result, posteriors: Sequence[Posterior]) -> dict[str, Posterior]:
    """By field. One that was left by an earlier run in the same folder belongs to no fit."""
    return {
        field: posterior
        for posterior in reversed(posteriors)
        for field, fit in result.fits.items()
        if posterior.source == fit_digest(fit, result.models[field])
    }


def update_report(
    folder: Path, *, overwrite: bool = False, posteriors: Sequence[Posterior] = ()
) -> Path:
    """Draw the report of a run's folder again, with the posteriors that it holds, as its own."""
    result = load_result(folder)
    folder = folder if folder.is_dir() else folder.parent
    overwrite = overwrite or has_report(folder)
    check_file(folder / REPORT_FILE, overwrite=overwrite)
    posteriors = list(posteriors)
    for each in stored_posteriors(folder):
        try:
            posteriors.append(load_posterior(each))
        except InputError as error:
            warn("report_incomplete", f"The report leaves out a posterior. {error}")
    with staged_addition(folder, "run", overwrite=overwrite) as staging:
        write_report(result, staging / REPORT_FILE, posteriors=posteriors)
    return folder / REPORT_FILE


def describe_scores(result: Result) -> str:
    """An aligned table of how close a simulation's result came to its truth."""
    from mdmc_sphere.report.scores import compare, score_listing

    if result.truth is None:
        raise InputError(
            "This result has no truth to be scored against. Set `truth` and run again."
        )
    return str(score_listing(result, compare(result, read_truth(result.truth)).scores))


def _bare_page(result: Result, omissions: list[str]) -> str:
    from html import escape

    notes = "".join(f"<p><b>{escape(text)}</b></p>" for text in omissions)
    head = '<!DOCTYPE html><meta charset="utf-8"><title>mdmc_sphere</title>'
    return f"{head}{notes}{result._repr_html_()}\n"
