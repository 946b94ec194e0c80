from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import analyse, draw_modes, pixel_window
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.inference.estimate import fit
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.measure import Spectrometer, measure_spectra

PATCH = Patch((48, 48), (3e-3, 3e-3), periodic=True)


def white_modes(geometry, lmax, seed=0):
    return draw_modes(geometry, lambda ell: 1, lmax=lmax, rng=seed)


@pytest.mark.parametrize("weighting", ["l(l+1)", "flat"])
def test_matrices_are_healpys_spectra_over_the_beams(weighting):
    sphere, ell, edges = Sphere(32), np.arange(61), [2, 9, 30, 61]
    modes = [replace(white_modes(sphere, 60, seed), pixel_window=seed == 0) for seed in (0, 1)]
    beams = [hp.gauss_beam(np.radians(degrees), 60) for degrees in (3, 5)]
    channels = [Channel("a", beam=Beam.gaussian(180)), Channel("b", beam=Beam(beams[1]))]
    spectra = measure_spectra({"T": modes}, channels, Bands(edges, weighting))["T"]

    transfer = beams[0] * pixel_window(sphere, 60), beams[1]
    cross = hp.alm2cl(modes[0].values, modes[1].values) / (transfer[0] * transfer[1])
    weight = (2 * ell + 1.0) * (ell * (ell + 1) if weighting == "l(l+1)" else 1)

    def total(values):
        return np.add.reduceat(values, edges[:-1])

    np.testing.assert_allclose(spectra.matrices[:, 0, 1], total(weight * cross) / total(weight))
    np.testing.assert_allclose(spectra.white[:, 1], total(weight / beams[1] ** 2) / total(weight))
    np.testing.assert_allclose(
        spectra.n_modes, total(weight) ** 2 / total(weight**2 / (2 * ell + 1))
    )
    np.testing.assert_allclose(spectra.average(cross), spectra.matrices[:, 0, 1])


@pytest.mark.parametrize(("slope", "fwhm"), [(-3, 0), (0, 25)], ids=["red sky", "steep noise"])
def test_variance_terms_match_the_sum_over_modes(slope, fwhm):
    """Here Var = 2 sum (w C)^2 / (sum w)^2, which a count of modes misses by 9% or more."""
    channel, bands = Channel("a", beam=Beam.gaussian(fwhm)), Bands([250, 900])
    ell = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(48, 3e-3)] * 2))
    ell = ell[(ell >= 250) & (ell < 900)]
    weight, cl = ell * (ell + 1), ell**slope / channel.beam.transfer(ell) ** 2
    truth = np.full((1, 1, 1), np.average(cl, weights=weight))
    exact = 2 * np.sum((weight * cl) ** 2) / weight.sum() ** 2

    predicted = []
    for seed in range(40):
        modes = draw_modes(PATCH, lambda ell: np.maximum(ell, 1) ** slope, lmax=899, rng=seed)
        spectra = measure_spectra({"T": [modes]}, [channel], bands)["T"]
        predicted.append(2 * np.sum(spectra.variance_terms(truth) ** 2) / spectra.n_modes)
    assert np.mean(predicted) / exact == pytest.approx(1, abs=0.03)
    assert abs(2 * truth.item() ** 2 / spectra.n_modes.item() / exact - 1) > 0.09


def test_channels_leave_the_bands_that_they_do_not_cover():
    channels = [
        Channel("whole"),
        Channel("dead beam", beam=Beam.gaussian(600)),
        Channel("short table", beam=Beam(np.ones(40))),
        Channel("own range", lmin=20, lmax=59),
        Channel("coarse"),
    ]
    modes = [white_modes(Sphere(64), 80)] * 4 + [white_modes(Sphere(8), 23)]
    spectra = measure_spectra({"T": modes}, channels, Bands([2, 20, 40, 60, 80]))["T"]
    expected = [[1, 1, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 0]]
    np.testing.assert_array_equal(spectra.active.T, expected)


@pytest.mark.parametrize(
    ("geometry", "channel", "edges", "message"),
    [
        (PATCH, Channel("a"), [2, 20, 100], "l = 2 to 19 holds no modes"),
        (Sphere(128), Channel("a"), [2, 250], "modes end at l = 200"),
        (Sphere(128), Channel("a", beam=Beam.gaussian(600)), [2, 99], "600' beam of a has died"),
        (Sphere(128), Channel("a", beam=Beam(np.ones(9))), [2, 99], "table of a ends at l = 8"),
        (Sphere(128), Channel("a", lmin=5), [2, 99], "`lmin` = 5"),
    ],
)
def test_unusable_bands_are_explained(geometry, channel, edges, message):
    with pytest.raises(InputError, match=message):
        measure_spectra({"T": [white_modes(geometry, 200)]}, [channel], Bands(edges))


def test_mismatched_or_doubtful_modes_are_named():
    modes, channels, bands = white_modes(Sphere(8), 23), [Channel("a")], Bands([2, 10])
    with pytest.raises(InputError, match="2 sets of modes for 1 channels"):
        measure_spectra({"T": [modes, modes]}, channels, bands)
    with pytest.raises(InputError, match="modes of a hold NaN"):
        measure_spectra({"T": [replace(modes, values=modes.values * np.nan)]}, channels, bands)
    with pytest.raises(InputError, match="prepared for"):
        Spectrometer({"T": [modes]}, channels, bands).measure({"T": [white_modes(Sphere(8), 20)]})
    with pytest.warns(DataWarning, match="b covers no band.*`lmax` = 5"):
        measure_spectra({"T": [modes, modes]}, [*channels, Channel("b", lmax=5)], bands)
    with pytest.warns(DataWarning, match="pixels distort"):
        measure_spectra({"T": [modes]}, channels, Bands([2, 24]))


@pytest.mark.parametrize(
    ("geometry", "widths", "edges"),
    [
        (Sphere(32), (300, 200, 130), [6, 20, 35, 50, 65]),
        (PATCH, (22, 15, 10), [200, 450, 700, 950]),
    ],
    ids=["sphere", "patch"],
)
def test_fitted_bandpowers_are_unbiased_within_their_errors(
    geometry, widths, edges, observe, band_average
):
    channels = [Channel(str(width), beam=Beam.gaussian(width)) for width in widths]
    model = Model([Component("cmb", mixing=np.ones(3), allow_negative=True)], noise="white")
    rng = np.random.default_rng(1)

    def cl(ell):
        return (np.maximum(ell, 2) / edges[1]) ** -2.5

    pulls, mismatch, result = [], [], None
    for _ in range(40):
        modes = []
        for sky in observe(geometry, {"T": cl}, channels, rng):
            noise = rng.standard_normal(geometry.shape) * 0.3 / np.sqrt(geometry.pixel_area)
            modes.append(analyse(Map(sky.values + noise, geometry), lmax=edges[-1] - 1)["T"])
        result = fit(
            measure_spectra({"T": modes}, channels, Bands(edges))["T"], model, start=result
        )
        offset = result.spectrum["cmb"] - band_average(cl, geometry, edges)
        pulls.append(offset / result.spectrum_error["cmb"])
        mismatch.append(result.mismatch / result.dof)
    # Three standard errors of each figure.
    assert np.mean(pulls) == pytest.approx(0, abs=3 / np.sqrt(np.size(pulls)))
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(2 * np.size(pulls)))
    assert np.mean(mismatch) == pytest.approx(1, abs=3 * np.sqrt(2 / result.dof / len(pulls)))
