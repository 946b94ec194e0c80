import dataclasses
import io
import subprocess
import sys

import healpy
import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from mdmc_sphere import plot
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.io.outputs.truth import read_truth
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.report.emission import rms_by_channel
from mdmc_sphere.report.scores import compare
from mdmc_sphere.report.style import SIGNED, number, plain
from mdmc_sphere.simulation.scores import score
from mdmc_sphere.spectra.matrices import SpectralMatrices

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::DeprecationWarning", "ignore:Glyph .* missing"
)
OF_A_FIT = (plot.spectra, plot.laws, plot.noise, plot.gains, plot.mismatch, plot.convergence)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return figure


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def points(axes):
    return axes.containers[0][0].get_xydata().T


def test_a_flat_dl_is_drawn_flat_with_the_errors_of_its_modes(exact_fit):
    fit = exact_fit()
    (axes,) = plot.spectra(fit).axes
    ell, power = points(axes)
    np.testing.assert_allclose(ell, [15.5, 44.5, 79.5, 149.5])
    np.testing.assert_allclose(power, 1000, rtol=1e-4)
    bars = [np.ptp(bar[:, 1]) / 2 for bar in axes.containers[0][2][0].get_segments()]
    np.testing.assert_allclose(bars[0], 1000 * np.sqrt(2 / (30**2 - 2**2)), rtol=0.01)


@pytest.mark.parametrize(("unit", "peak"), [("uK_CMB", 5730), ("mK_CMB", 5730e-6)])
def test_the_cmb_is_drawn_against_camb_in_its_own_unit(unit, peak):
    spectra = SpectralMatrices(2 * [np.eye(2) + 1], [1e4, 1e4], edges=[2, 200, 400])
    fit = fit_quietly(spectra, Model([Component("cmb", mixing=[1, 1], unit=unit)]))
    ell, power = lines(plot.spectra(fit).axes[0])["CAMB, Planck 2018"].get_data()
    assert ell[np.argmax(power)] == 220
    assert power.max() == pytest.approx(peak, rel=0.01)


def test_the_rms_of_a_component_is_the_sum_over_its_multipoles(exact_fit):
    ell = np.arange(2, 60)
    variance = np.sum((2 * ell + 1) / (4 * np.pi) * 2000 * np.pi / (ell * (ell + 1)))
    expected = np.arange(1, 5) * np.sqrt(variance)
    np.testing.assert_allclose(rms_by_channel(exact_fit(), "sky"), expected, rtol=1e-4)


def test_the_rms_stops_where_a_channel_leaves(exact_fit):
    active = np.ones((4, 4), bool)
    active[1:, 3] = False
    assert plot.laws(exact_fit(active=active)).texts[0].get_text().endswith("2\N{EN DASH}29")


def test_noise_is_drawn_as_the_depth_of_the_map(sphere):
    # Planck's 30 GHz channel has 2.5 uK deg in intensity and 3.5 in polarisation.
    for field, depth in (("T", 150), ("B", 210)):
        (axes,) = plot.noise(sphere, field=field).axes
        np.testing.assert_allclose(lines(axes)["truth"].get_ydata(), depth, rtol=1e-6)
    np.testing.assert_allclose(lines(axes)["100"].get_ydata(), 1.96 * 60, rtol=0.15)


def test_the_weights_of_an_unbiased_cmb_add_up_to_one(sphere):
    curves = lines(plot.weights(sphere, field="E").axes[0])
    total = sum(curves[channel.name].get_ydata() for channel in sphere.channels)
    np.testing.assert_allclose(total, 1, rtol=1e-6)


def test_the_filter_is_drawn_only_where_there_are_bands(patch):
    ell = lines(plot.leakage(patch).axes[0])["noise"].get_xdata()
    assert (ell.min(), ell.max()) == (4000, 100_000)


def test_a_band_lies_in_the_shade_if_its_p_value_says_so(exact_fit):
    values = {"band_mismatch": np.full(4, 40.0), "band_dof": np.full(4, 2.0)}
    p_value = np.array([0.5, 0.05, 1e-4, 0.0])
    axes = plot.mismatch(dataclasses.replace(exact_fit(), band_p_value=p_value, **values)).axes[0]
    ratios = np.concatenate([line.get_ydata() for line in axes.lines[1:]])
    # The tail of a chi-squared of two degrees is exp(-x / 2).
    np.testing.assert_allclose(ratios, [*-np.log(p_value[:3]), 20])


def test_a_map_has_north_up_east_left_and_its_mask_in_grey(sphere):
    longitude, latitude = healpy.pix2ang(16, np.arange(3072), lonlat=True)
    values = np.sin(np.radians(longitude)) * (latitude > 0)
    mask = Map(latitude > -30, sphere.geometry)
    result = dataclasses.replace(sphere, maps={"cmb": Map(values, sphere.geometry)}, weights=mask)
    image = plot.maps(result).axes[0].images[0].get_array()  # the first row is the bottom one
    left, right, south = image[200, 160], image[200, 440], image[20, 300]
    assert left[0] > left[2]
    assert right[2] > right[0]
    assert np.ptp(south[:3]) < 15
    assert tuple(image[120, 300]) == pytest.approx(SIGNED(0.5, bytes=True), abs=4)


def test_a_faint_map_in_kelvin_is_labelled_in_microkelvin(sphere):
    ramp = Map(np.linspace(-1e-4, 1e-4, 3072), sphere.geometry, "K_CMB")
    bar = plot.maps(dataclasses.replace(sphere, maps={"cmb": ramp}, weights=None)).axes[1]
    assert bar.texts[0].get_text().startswith("μK")
    assert 100 < bar.get_xlim()[1] < 120


def test_the_scores_are_those_of_the_scoring_module(sphere):
    truth = read_truth(sphere.truth)
    expected = score(truth, sphere.fits, sphere.maps, beam=sphere.beam, region=sphere.trusted)
    assert compare(sphere, truth).scores["cmb"].maps == expected["cmb"].maps
    titles = [text.get_text() for text in plot.residuals(sphere).texts]
    assert titles[3:6] == ["cmb · Q: truth", "cmb · Q: separated", "cmb · Q: difference"]


@pytest.mark.parametrize("draw", OF_A_FIT)
def test_bare_matrices_with_absent_channels_are_drawn(exact_fit, draw):
    active = np.ones((4, 4), bool)
    active[3, 1:] = False  # one channel cannot tell the sky from its noise
    fit = exact_fit(with_edges=False, active=active)
    assert np.isinf(fit.spectrum_error["sky"][3])
    axes = drawn(draw(fit)).axes[0]
    assert np.isfinite(axes.get_ylim()).all()
    if draw is plot.spectra:
        assert lines(axes)["not determined"].get_xdata().tolist() == [3]


@pytest.mark.parametrize(
    "power",
    [[0, 0, 0, 0], [-1, -2, -3, -4], [1e6, 1e3, 0, -1], [1e-30, 1e-35, -1e-36, 1e-40]],
    ids=["zero", "negative", "steep", "tiny"],
)
def test_no_bandpower_goes_missing(exact_fit, power):
    power = np.array(power, dtype=float)
    error = np.where(power > 0, 0.1 * power, np.abs(power).max() * 1e-7 + np.abs(power))
    fit = dataclasses.replace(exact_fit(), spectrum={"sky": power}, spectrum_error={"sky": error})
    (axes,) = drawn(plot.spectra(fit)).axes
    low, high = axes.get_ylim()
    shown = {
        x
        for line in axes.lines
        if line.get_marker() in "ov^"
        for x, y in line.get_xydata()
        if low <= y <= high or line.get_transform() is not axes.transData
    }
    assert shown == set(fit.spectra.ell)
    drawn(plot.laws(fit))


def test_a_hundred_channels_leave_the_legend_and_ticks_readable():
    law = np.linspace(1, 2, 100)
    spectra = SpectralMatrices(
        2 * [np.outer(law, law) + np.eye(100)], [1e4, 1e4], edges=[2, 99, 140]
    )
    fit = fit_quietly(spectra, Model([Component("sky", mixing=law)], noise="white"))
    assert len(drawn(plot.noise(fit)).axes[0].get_legend().get_texts()) == 8
    assert len(drawn(plot.mismatch(fit)).axes[1].get_xticks()) <= 16


def test_awkward_names_are_printed_as_they_are(patch):
    labels = [
        text.get_text() for text in drawn(plot.weights(patch)).axes[0].get_legend().get_texts()
    ]
    assert len(labels) == 3
    assert labels[1] == "\N{ZERO WIDTH SPACE}_\\$x^\\$\N{SET MINUS}"


@given(st.text("$\\_^{}%a \n\x1b"))
def test_any_name_can_stand_beside_mathematics(name):
    figure = Figure((1, 1), dpi=20)
    label = figure.text(0, 0, rf"$D_\ell$ [{plain(name)}]")
    assert label.get_window_extent().width > 0


@given(st.integers(-999, 999), st.integers(-30, 30))
def test_a_tick_label_reads_back_as_its_value(digits, exponent):
    value = digits * 10.0**exponent
    text = number(value).replace("\N{MINUS SIGN}", "-")
    if text[-1] in "⁰¹²³⁴⁵⁶⁷⁸⁹":
        mantissa, _, power = text.rpartition("10")
        mantissa = mantissa.rstrip("\N{MULTIPLICATION SIGN}")
        mantissa += "1" * (mantissa in ("", "-"))
        text = f"{mantissa}e{power.translate(str.maketrans('⁻⁰¹²³⁴⁵⁶⁷⁸⁹', '-0123456789'))}"
    assert float(text) == pytest.approx(value, rel=1e-9, abs=0)


def test_the_users_settings_are_neither_used_nor_changed(exact_fit):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31, "axes.facecolor": "black"}):
        before = dict(dict.items(matplotlib.rcParams))
        figure = drawn(plot.spectra(exact_fit()))
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert figure.axes[0].get_facecolor() == (1, 1, 1, 1)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_printing_imports_nothing_heavy_and_figures_no_pyplot():
    script = """
import sys
import mdmc_sphere.result
from mdmc_sphere.inference.estimate import fit
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.matrices import SpectralMatrices
found = fit(SpectralMatrices([[[5, 4], [4, 6]]], [99]), Model([Component("a", mixing=[1, 1])]))
str(found), found._repr_html_()
print(sorted({"matplotlib", "astropy", "jinja2", "rich"} & set(sys.modules)))
from mdmc_sphere import plot
plot.spectra(found)._repr_png_()
print("matplotlib.pyplot" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["[]", "False"]


def test_what_cannot_be_drawn_is_refused_with_a_mend(patch, exact_fit):
    no_maps = dataclasses.replace(patch, maps={}, filters={})
    for call, message in [
        (lambda: plot.spectra(patch, field="B"), "no field 'B'. It has T"),
        (lambda: plot.spectra("folder"), "a Result or a Fit, not a str"),
        (lambda: plot.maps(exact_fit()), "needs the Result of a run"),
        (lambda: plot.residuals(patch), "Give `truth`"),
        (lambda: plot.maps(no_maps), "has no maps"),
        (lambda: plot.leakage(no_maps), "has no maps"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
