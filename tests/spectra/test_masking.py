from dataclasses import replace

import ducc0
import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.geometry.harmonics import analyse, draw_modes
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.measure import Spectrometer, measure_spectra

SPHERE = Sphere(32)
PATCH = Patch((40, 40), (3e-3, 3e-3))


def power_law(slope, amplitude=1.0):
    return lambda ell: amplitude * np.maximum(ell, 2.0) ** slope * (ell >= 2)


@pytest.fixture(scope="module")
def galactic():
    x, y, z = SPHERE.directions()
    return taper(Map((abs(z) > 0.2 + 0.1 * x) & (y < 0.98), SPHERE), 10)


@pytest.fixture(scope="module")
def edges_only():
    return taper(Map(np.ones(PATCH.shape), PATCH))


def measure_many(skies, channels, bands, weights, lmax):
    weighting, spectrometer = Weighting(weights), None
    for maps in skies:
        each = [
            analyse(weighting.apply(sky), lmax=lmax, transform=Transform(nthreads=1))
            for sky in maps
        ]
        modes = {field: [one[field] for one in each] for field in each[0]}
        spectrometer = spectrometer or Spectrometer(
            modes, channels, bands, weights=weights, nthreads=1
        )
        yield spectrometer.measure(modes)


def check_pulls(pulls, least_spread=0.9):
    """No band is biased by more than 0.1 sigma plus the noise, and the errors are not too small."""
    noise = 3 / np.sqrt(len(pulls))
    assert abs(np.mean(pulls, axis=0)).max() < 0.1 + noise
    assert least_spread < np.std(pulls) < 1.1


@pytest.mark.filterwarnings("ignore:.*leaked through the mask")
def test_masked_sphere_with_unequal_beams_and_faint_b(galactic, observe, band_average, pulls):
    channels = [Channel("wide", beam=Beam.gaussian(330)), Channel("fine", beam=Beam.gaussian(220))]
    spectra = {"T": power_law(-3), "E": power_law(-2), "B": power_law(-2, 0.02)}
    edges, rng = [14, 22, 30, 38, 46, 54], np.random.default_rng(0)
    skies = (observe(SPHERE, spectra, channels, rng) for _ in range(80))
    measured = list(measure_many(skies, channels, Bands(edges), galactic, 80))
    for field, cl in spectra.items():
        truth = band_average(cl, SPHERE, edges)[:, None, None] * np.ones((2, 2))
        # Most of the B here has leaked in. Errors are then known to be generous.
        check_pulls([pulls(each[field], truth) for each in measured], 0.7 if field == "B" else 0.9)
    # Left in, the leaked E would have been a large part of B.
    assert np.mean([each["B"].leakage[0] for each in measured]) > 0.3 * truth[0, 0, 0]


def test_patch_cut_from_a_larger_red_sky(edges_only, observe, band_average, pulls):
    channels = [Channel("wide", beam=Beam.gaussian(20)), Channel("fine", beam=Beam.gaussian(12))]
    larger, cl = replace(PATCH, shape=(240, 240), periodic=True), power_law(-2.7)
    edges, rng = [220, 400, 580, 760, 940], np.random.default_rng(0)
    skies = (
        [Map(sky.values[y : y + 40, x : x + 40], PATCH) for sky in maps]
        for maps in (observe(larger, {"T": cl}, channels, rng) for _ in range(16))
        for y in range(0, 240, 60)
        for x in range(0, 240, 60)
    )
    measured = measure_many(skies, channels, Bands(edges), edges_only, PATCH.lmax)
    truth = band_average(cl, PATCH, edges)[:, None, None] * np.ones((2, 2))
    # With no noise, what is left in the wide channel at high l has mostly leaked there too.
    check_pulls([pulls(each["T"], truth) for each in measured], 0.85)


def test_mode_counts_and_correlations_match_the_scatter_of_white_noise(edges_only):
    rng, bands = np.random.default_rng(0), Bands(np.arange(200, 1000, 60), "flat")
    weights = Map(edges_only.values * np.outer(np.hanning(40), np.hanning(40)), PATCH)
    skies = ([Map(rng.standard_normal(PATCH.shape), PATCH)] for _ in range(400))
    measured = [
        each["T"] for each in measure_many(skies, [Channel("a")], bands, weights, PATCH.lmax)
    ]
    first = measured[0]
    levels = np.array([each.matrices.ravel() for each in measured]) / first.white.ravel() / 9e-6
    assert levels.mean() == pytest.approx(1, abs=0.01)
    assert np.mean(levels.var(axis=0) * first.n_modes / 2) == pytest.approx(1, abs=0.07)
    neighbours = np.diag(np.corrcoef(levels.T), 1).mean()
    assert neighbours == pytest.approx(np.diag(first.correlation, 1).mean(), abs=0.05)
    assert abs(neighbours) > 0.1


@pytest.mark.parametrize("slope", [0, -2, -3])
def test_windows_give_band_averages_despite_power_outside_the_bands(slope, galactic, band_average):
    channel, edges = Channel("a", beam=Beam.gaussian(200)), [10, 14, 40, 60]
    modes = draw_modes(SPHERE, power_law(0), lmax=80, rng=0)
    spectra = measure_spectra({"T": [modes]}, [channel], Bands(edges), weights=galactic)["T"]
    expected = band_average(power_law(slope), SPHERE, edges)
    np.testing.assert_allclose(spectra.average(power_law(slope)), expected, rtol=1e-3)


def test_uniform_weights_change_nothing():
    modes, bands = draw_modes(SPHERE, power_law(-2), lmax=80, rng=0), Bands([2, 10, 30, 60])
    plain = measure_spectra({"T": [modes]}, [Channel("a")], bands)["T"]
    tripled, weights = (
        replace(modes, values=3 * modes.values),
        Map(np.full(SPHERE.shape, 3.0), SPHERE),
    )
    masked = measure_spectra({"T": [tripled]}, [Channel("a")], bands, weights=weights)["T"]
    np.testing.assert_allclose(masked.matrices, plain.matrices, rtol=1e-3)
    np.testing.assert_allclose(masked.effective_modes, plain.effective_modes, rtol=2e-3)


def test_a_channel_is_corrected_alike_whatever_the_others_units_and_lengths(galactic):
    long, short = (draw_modes(SPHERE, power_law(-2), lmax=end, rng=end) for end in (90, 50))
    channels, edges = [Channel("long"), Channel("short", lmax=29)], [2, 15, 30, 60]
    huge = replace(long, values=1e9 * long.values)
    both = measure_spectra({"T": [huge, short]}, channels, Bands(edges), weights=galactic)["T"]
    alone = measure_spectra({"T": [short]}, channels[1:], Bands(edges[:3]), weights=galactic)["T"]
    np.testing.assert_allclose(both.matrices[:2, 1, 1], alone.matrices.ravel(), rtol=1e-4)
    scale = np.outer([1e9, 1], [1e9, 1])
    assert np.linalg.eigvalsh(both.leakage / scale).min() > -1e-15
    assert np.linalg.eigvalsh(both.observed[:2] / scale).min() > 0


def test_what_a_mask_needs_is_asked_for(galactic, edges_only):
    channels, bands = [Channel("a")], Bands([2, 20, 41])
    modes = draw_modes(SPHERE, power_law(0), lmax=40, rng=0)
    with pytest.raises(InputError, match="mixes E and B"):
        measure_spectra({"B": [modes]}, channels, bands, weights=galactic)
    with pytest.raises(InputError, match="keeps some pixels"):
        measure_spectra({"T": [modes]}, channels, bands, weights=Map(0 * galactic.values, SPHERE))
    with pytest.warns(DataWarning, match="Analyse the maps to l = 95"):
        measure_spectra({"T": [modes]}, channels, bands, weights=galactic)
    offset = analyse(Map(edges_only.values * (5 + np.eye(40)), PATCH), lmax=PATCH.lmax)["T"]
    with pytest.warns(DataWarning, match="still has a mean"):
        measure_spectra({"T": [offset]}, channels, Bands([200, 500]), weights=edges_only)


def rough(kind, shape):
    noise = np.random.default_rng(0).random(shape)
    return {"uniform": noise, "half missing": noise < 0.5, "most missing": noise < 0.15}[kind] * 1.0


def corrected_in_errors(geometry, weights, channel, edges, power, truth):
    """The offset of the bandpowers of a mean spectrum `power`, over their errors."""
    blank = draw_modes(geometry, np.zeros_like, lmax=geometry.lmax)
    meter = Spectrometer({"T": [blank]}, [channel], Bands(edges), weights=Map(weights, geometry))
    found = meter.from_powers({"T": power[:, None, None]})["T"]
    terms = found.variance_terms(found.observed)[..., 0, 0]
    return (found.matrices.ravel() - truth) / np.sqrt(2 * (terms**2).sum(axis=1) / found.n_modes)


@pytest.mark.filterwarnings("ignore:.*leaked through the mask")
@pytest.mark.parametrize("kind", ["uniform", "half missing"])
def test_rough_weights_on_the_sphere_leave_no_bias(kind, band_average):
    weights, ell, cl = rough(kind, SPHERE.shape), np.arange(96), power_law(-2)
    channel, edges = Channel("a", beam=Beam.gaussian(240)), [10, 20, 30, 40, 50, 60]
    spectrum = hp.anafast(weights, lmax=126, iter=0)  # short of the pixel lattice's own peaks
    [matrix] = ducc0.misc.experimental.coupling_matrix_rect(
        spectrum[None], [0], np.empty((1, 96, 96))
    )
    power = matrix @ ((2 * ell + 1) * cl(ell) * channel.response(ell) ** 2)
    truth = band_average(cl, SPHERE, edges)
    assert abs(corrected_in_errors(SPHERE, weights, channel, edges, power, truth)).max() < 0.6


@pytest.mark.filterwarnings("ignore:.*leaked through the mask", "ignore:.*still has a mean")
@pytest.mark.parametrize("kind", ["uniform", "half missing", "most missing"])
def test_rough_weights_on_a_patch_leave_no_bias_up_to_nyquist(kind):
    patch, channel = replace(PATCH, periodic=True), Channel("a", beam=Beam.gaussian(15))
    weights, edges = rough(kind, patch.shape), [300, 550, 800, 1040]
    sky = np.fft.irfft2(channel.response(patch.multipoles()) ** 2 * (patch.multipoles() > 0))
    mean = np.fft.rfft2(sky * np.fft.irfft2(abs(np.fft.rfft2(weights)) ** 2)).real / weights.size
    layout = patch.layout(patch.lmax)
    power = np.bincount(layout.shell, mean.ravel()[layout.index] * layout.weight)
    found = corrected_in_errors(patch, weights, channel, edges, power / layout.shells.count, 1)
    assert abs(found).max() < 0.5


def test_a_foreground_under_the_taper_correlates_less_with_noise():
    patch, rng = Patch((128, 128), (1e-3, 1e-3), periodic=True), np.random.default_rng(0)
    weights = np.sin(np.linspace(0, np.pi, 128)) ** 2 * np.ones((128, 1))
    variance = 1 / (0.05 + weights**2)
    maps = rng.standard_normal((2, 128, 128))
    maps[0] = 30 * np.sqrt(variance) * maps[0]
    maps[1] += 0.5 * maps[0]
    skies = [[Map(each, patch) for each in maps]]
    channels, bands = [Channel("a"), Channel("b")], Bands([500, 1500, 2500], "flat")
    [found] = measure_many(skies, channels, bands, Map(weights, patch), patch.lmax)
    first = found["T"].variance_terms(found["T"].observed)[:, 0, 0, 0]
    expected = np.average(weights**2, weights=weights**2 * variance)
    expected /= np.average(weights**2, weights=weights**2)
    assert expected < 0.8
    np.testing.assert_allclose(first / found["T"].matrices[:, 0, 0], expected, rtol=0.05)
