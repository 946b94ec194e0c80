import base64
import dataclasses
import io
import sys
from collections import Counter
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.inference.dimension import Candidate, DimensionChoice
from mdmc_sphere.pipeline.reporting import describe_scores, write_report
from mdmc_sphere.report import page
from mdmc_sphere.report.field_view import subjects
from mdmc_sphere.report.filters import leakage_panels
from mdmc_sphere.report.goodness import mismatch_panels
from mdmc_sphere.report.maps import component_panels, input_panels
from mdmc_sphere.report.panels import Cell
from mdmc_sphere.report.style import house_style
from mdmc_sphere.report.ticks import stamp_ticks
from mdmc_sphere.report.verdict import judge

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")


class Parsed(HTMLParser):
    """A page's text, tags and addresses, and the number of images in each section."""

    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.addresses, self.images = "", set(), [], Counter()
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.addresses += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "section":
            self.section = attributes["id"]
        if tag == "img":
            self.images[self.section] += 1

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    def write(result):
        write_report(result, tmp_path / "report.html")
        assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
        return Parsed((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the drawing, where only the words are tested."""
    monkeypatch.setattr(page, "data_uri", lambda panel: "data:,")


def test_a_polarised_simulation_shows_every_figure_of_every_field(sphere, report):
    parsed = report(sphere)
    by_field = {"spectra": 2, "laws": 1, "noise": 1, "mismatch": 2, "weights": 1, "leakage": 1}
    expected = {key: 3 * count for key, count in by_field.items()}
    assert parsed.images == expected | {
        "convergence": 3,
        "maps": 3,
        "truth": 9,
        "inputs": 16,
        "nulls": 2,
    }
    assert sphere.config.strip() in parsed.text
    assert f"numpy\xa0{np.__version__}" in parsed.text
    assert all(text in parsed.text for text in sphere.warnings)


def test_the_page_needs_nothing_else_and_runs_no_name(patch, names, report):
    parsed = report(patch)
    assert parsed.images["laws"] == 2
    assert all(name in parsed.text for name in names)
    assert not parsed.tags & {"script", "iframe", "object"}
    assert all(address.startswith(("data:", "#")) for address in parsed.addresses)
    assert "url(" not in parsed.text
    charts = [address for address in parsed.addresses if address.startswith("data:image/svg")]
    roots = [ElementTree.fromstring(base64.b64decode(chart.split(",")[1])) for chart in charts]
    assert {root.tag for root in roots} == {"{http://www.w3.org/2000/svg}svg"}


@pytest.mark.parametrize(
    ("values", "tone", "words"),
    [
        ({"p_value": 0.4}, "good", "fits the data"),
        ({"p_value": 1e-3}, "doubt", "marginal"),
        ({"p_value": 0.0}, "doubt", "fits poorly"),
        ({"p_value": np.nan}, "doubt", "cannot be tested"),
        ({"p_value": 0.4, "converged": False}, "bad", "did not converge"),
    ],
)
def test_the_verdict_follows_the_fit(patch, with_fit, values, tone, words):
    verdict = judge(dataclasses.replace(with_fit(patch, **values), warnings=()))
    assert (verdict.tone, words in verdict.headline) == (tone, True)


def test_the_verdict_is_that_of_the_worst_field_and_counts_warnings(patch):
    good = dataclasses.replace(patch.fits["T"], p_value=0.5)
    fits = {"E": good, "B": dataclasses.replace(good, converged=False)}
    assert judge(dataclasses.replace(patch, fits=fits)).headline == "The fit did not converge in B"
    verdict = judge(dataclasses.replace(patch, fits={"T": good}, warnings=("Look.",)))
    assert (verdict.tone, verdict.headline[-14:]) == ("doubt", "with 1 warning")


@pytest.mark.usefixtures("undrawn")
def test_the_chosen_dimension_and_fitted_gains_are_stated(patch, with_fit, report):
    costs = dict.fromkeys(("cost", "excess", "chance", "miscalibration"), 0.0)
    tried = Candidate(dim=1, **costs, mismatch=77.7, dof=9, p_value=0.5, converged=True)
    choice = DimensionChoice(component="fg", dim=1, targets=(), candidates=(tried,), reason="So.")
    gains = {"gains": np.array([1, 1.0213, 0.9]), "gain_error": np.array([0, 0.0051, np.inf])}
    parsed = report(with_fit(patch, dimension_choice=choice, **gains))
    assert parsed.images["gains"] == 1
    for words in ("Why fg has 1 dimension\nSo.", "77.7", "1.0213 ± 0.0051", "undetermined"):
        assert words in parsed.text


@pytest.mark.usefixtures("undrawn")
def test_a_result_without_maps_keeps_its_spectra_and_their_scores(sphere, report):
    parsed = report(dataclasses.replace(sphere, maps={}, alms={}, filters={}, trusted=None))
    assert not {"maps", "truth", "weights", "leakage"} & set(parsed.images)
    assert "holds no maps" in parsed.text
    assert "rms pull" in parsed.text


def test_a_failed_figure_is_reported_and_costs_no_other(patch, report, monkeypatch):
    def draw(panel):
        if panel.title == "By band":
            raise ValueError("no <ink>")
        return "data:,"

    monkeypatch.setattr(page, "data_uri", draw)
    with pytest.warns(DataWarning, match="mismatch 'By band'.*no <ink>") as caught:
        parsed = report(patch)
    assert len(caught) == 1
    assert parsed.text.count("ValueError: no <ink>") == 2  # under the verdict, and in its place
    assert (parsed.images["mismatch"], parsed.images["convergence"]) == (1, 1)


@pytest.mark.usefixtures("undrawn")
def test_a_truth_that_is_gone_or_foreign_is_reported(sphere, patch, report, tmp_path):
    for truth, words in ((tmp_path / "gone", "could not be read"), (sphere.truth, "channels")):
        with pytest.warns(DataWarning, match=words):
            parsed = report(dataclasses.replace(patch, truth=truth))
        assert "Missing from this page" in parsed.text
        assert (parsed.images["spectra"], parsed.images["truth"]) == (1, 0)


def test_without_its_libraries_the_page_still_gives_the_numbers(patch, report, monkeypatch):
    monkeypatch.setitem(sys.modules, "mdmc_sphere.report.page", None)
    with pytest.warns(DataWarning, match="The page could not be made"):
        parsed = report(patch)
    assert f"{patch.fits['T'].mismatch:.1f}" in parsed.text


def test_scores_are_printed_by_component_and_map(sphere, patch):
    head, intensity, polarisation = describe_scores(sphere).splitlines()
    assert head.split("  ")[0] == "component"
    name, stokes, true_rms, error_rms, unit, *_ = intensity.split()
    assert (name, stokes, unit, polarisation.split()[1]) == ("cmb", "T", "uK_CMB", "QU")
    assert float(error_rms) < 0.2 * float(true_rms)
    with pytest.raises(InputError, match="no truth"):
        describe_scores(patch)


def _pixels(figure, dpi):
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return Image.open(buffer).convert("RGB")


def _drawn(panel):
    figure = Figure(panel.size)
    Cell(figure, (0, 0), panel.size).fill(panel)
    return figure


def test_the_pages_maps_look_like_those_that_matplotlib_draws(sphere, patch):
    for panel in (input_panels(sphere)[0], component_panels(patch)[0]):
        painted = Image.open(io.BytesIO(panel.jpeg()))
        with house_style():
            drawn = _pixels(_drawn(panel), 150).resize(painted.size)
        first, second = (np.asarray(each.reduce(10), float) for each in (painted, drawn))
        assert np.abs(first - second).mean() < 2  # of 255
        assert np.abs(first - second).max() < 60


def test_stamped_ticks_are_those_that_matplotlib_draws(sphere):
    subject = subjects(sphere, "T", None)[0]
    for panel in (leakage_panels(subject)[0], mismatch_panels(subject)[1]):
        with house_style():
            figure = _drawn(panel)
            expected = _pixels(figure, 50)
            for axes in figure.axes:
                stamp_ticks(axes)
            assert not figure.axes[0].xaxis.get_visible()
            np.testing.assert_array_equal(_pixels(figure, 50), expected)
