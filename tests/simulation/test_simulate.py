import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants, stats

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import cross_power
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.simulation.simulate import prepare, simulate
from mdmc_sphere.simulation.sky.clusters import Clusters
from mdmc_sphere.simulation.sky.fields import Canvas
from mdmc_sphere.simulation.sky.templates import Template

NOTHING = dict.fromkeys(("cmb", "tsz", "dust", "synchrotron", "freefree"))


def only(name):
    return {key: None for key in NOTHING if key != name}


def smooth_map(nside, seed=0, planes=1):
    rng = np.random.default_rng(seed)
    directions = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    return 3 + np.tanh(rng.normal(size=(planes, 3)) @ directions / 2).squeeze()


@pytest.fixture(scope="module")
def paper():
    return prepare("paper")


@pytest.fixture(scope="module")
def planck():
    return simulate("planck", nside=32, fields="TEB", rng=2)


def test_the_papers_table_of_power_fractions(paper):
    published = np.array(
        [
            [0.889, 0.926, 0.896, 0.275, 0.0019, 1.3e-7],
            [0.0064, 0.0032, np.nan, 0.0044, 0.00019, 5.2e-8],
            [np.nan, 6e-4, 0.0082, 0.215, 0.687, 0.938],
        ]
    )
    noise = np.array([0.102, 0.0727, 0.108, 0.536, 0.320, 0.0667])
    truths = [paper.draw(seed).truth for seed in range(30)]
    variances = [np.mean([t.map(k).values.var() for t in truths]) for k in truths[0].mixing]
    power = np.array(variances)[:, None] * np.array(list(truths[0].mixing.values())) ** 2
    ratio = power / np.array([29.11, 18.70, 12.86, 11.93, 8.98, 4.97]) ** 2 / (published / noise)
    assert np.nanmax(np.abs(ratio - 1)) < 0.07


def test_the_papers_maps_are_its_law_times_the_truth_plus_its_noise(paper):
    simulation = paper.draw(1)
    truth = simulation.truth
    law = [0.3071, 0.5902, 1.2177, 2.6106, 4.5371, 6.4288]
    np.testing.assert_allclose(truth.mixing["dust"] * law[-1], law, atol=1e-4)
    sky = sum(np.multiply.outer(truth.mixing[k], truth.map(k).values) for k in truth.mixing)
    noise = np.array([each.values for each in simulation.maps.values()]) - sky
    assert noise.shape == (6, 300, 300)
    rms = [29.11, 18.70, 12.86, 11.93, 8.98, 4.97]
    np.testing.assert_allclose(noise.std(axis=(1, 2)), rms, rtol=0.01)
    np.testing.assert_allclose(np.corrcoef(noise.reshape(6, -1)), np.eye(6), atol=0.015)


def test_the_papers_dust_is_fixed_skewed_and_falls_as_k_cubed(paper):
    first, second = paper.draw(1).truth, paper.draw(2).truth
    dust = first.map("dust").values
    np.testing.assert_array_equal(dust, second.map("dust").values)
    assert not np.allclose(first.map("tsz").values, second.map("tsz").values, atol=1e-9)
    assert stats.skew(dust.ravel()) > 1
    k = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(300)])).ravel()[1:]
    power = np.abs(np.fft.fft2(dust)).ravel()[1:] ** 2
    levels = stats.binned_statistic(k, power * k**3, bins=np.geomspace(0.003, 0.71, 8)).statistic
    np.testing.assert_allclose(levels, levels[0], rtol=0.01)


@pytest.mark.parametrize("geometry", [Sphere(32), Patch((128, 96), (6e-4, 8e-4), periodic=True)])
def test_clusters_have_their_ensemble_spectrum(geometry):
    canvas, clusters, rng = (
        Canvas(geometry, geometry.safe_lmax),
        Clusters(),
        np.random.default_rng(3),
    )
    groups = geometry.layout(canvas.lmax).shells
    repeats = 2 if isinstance(geometry, Sphere) else 40
    power = [cross_power([clusters.draw(canvas, rng)])[:, 0, 0] for _ in range(repeats)]
    ratio = (np.mean(power, axis=0) / clusters.spectrum(groups.ell))[1:]
    assert np.average(ratio, weights=groups.count[1:]) == pytest.approx(1, abs=0.05)


def test_planck_maps_are_float32_in_native_units(planck):
    assert [each.unit for each in planck.maps.values()] == 7 * ["K_CMB"] + 2 * ["MJy/sr"]
    sky = planck.maps["100"]
    assert (sky.fields, sky.values.dtype, sky.geometry) == ("IQU", np.float32, Sphere(32, "G"))
    np.testing.assert_array_equal(sky.values, planck.maps["100"].values)
    assert "100" in planck.maps
    assert planck.maps.get("101") is None


def test_plancks_beams_are_close_to_the_measured_ones(data, planck):
    from astropy.io import fits

    for channel in planck.channels[3:]:
        name = f"Bl_T_R3.01_fullsky_{channel.name}x{channel.name}.fits"
        measured = fits.getdata(data / "beams" / name).field(0)[:1200]
        assert np.abs(channel.beam.transfer(np.arange(1200)) - measured).max() < 0.04


def test_the_galaxy_is_about_as_bright_as_the_real_one(data, planck):
    real = hp.ud_grade(hp.read_map(data / "sky" / "p857_dgsm_128_1deg.fits"), 32)
    latitude = np.abs(hp.pix2ang(32, np.arange(real.size), lonlat=True)[1])
    ours = planck.maps["857"].values[0]
    for low, high in ((0, 5), (5, 15), (15, 40), (40, 90)):
        zone = (low <= latitude) & (latitude < high)
        assert 0.5 < np.median(ours[zone]) / np.median(real[zone]) < 2


def test_foregrounds_are_correlated_and_the_mask_hides_the_plane(planck):
    latitude = np.abs(hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1])
    kept = planck.mask.values > 0
    assert kept.mean() == pytest.approx(0.8, abs=0.01)
    assert kept[latitude > 45].all()
    assert kept[latitude < 2].mean() < 0.05
    maps = [planck.truth.map(k).values[0, latitude > 45] for k in planck.truth.varying]
    assert 0.3 < np.corrcoef(maps)[0, 1] < 0.95


def test_beam_pixel_window_and_gain_against_healpy(data):
    from astropy.io import fits

    channel = Channel("a", frequency_ghz=100, unit="mK_CMB", beam=Beam.gaussian(200))
    options = {"channels": [channel], "depth": 1e-12, "gains": 1.1, "templates": only("cmb")}
    simulation = simulate(nside=32, fields="TEB", rng=5, **options)
    windows = fits.getdata(data / "pixel_windows" / "pixel_window_n0032.fits")
    beams = hp.gauss_beam(np.radians(200 / 60), 80, pol=True).T
    alm = [
        hp.almxfl(modes.values.astype(complex), beams[k] * windows.field(min(k, 1))[:81])
        for k, modes in enumerate(simulation.truth.modes["cmb"].values())
    ]
    expected = 1.1e-3 * hp.alm2map(alm, 32)
    error = (simulation.maps["a"].values - expected).std(axis=1)
    assert np.all(error < 1e-3 * expected.std(axis=1))


def test_noise_has_its_depth_and_knee():
    blank = Template(Map(np.zeros((3, 12 * 64**2)), Sphere(64)), mixing=[1.0])
    options = {"channels": ["353"], "knee": 40, "knee_slope": 1.5}
    simulation = simulate(fields="TEB", templates=NOTHING | {"blank": blank}, rng=6, **options)
    ell = np.arange(2, 129)
    measured = hp.anafast(simulation.maps["353"].values, lmax=128, iter=1)[:3, 2:]
    for field, cl, uk_deg in zip("TEB", measured, (2.56, 7.31, 7.31), strict=True):
        expected = (uk_deg * 1e-6 * np.pi / 180) ** 2 * (1 + (40 / ell) ** 1.5)
        np.testing.assert_allclose(simulation.truth.noise[field][0, 2:129], expected)
        for part, tolerance in ((ell < 30, 0.15), (ell >= 30, 0.04)):
            ratio = np.average((cl / expected)[part], weights=ell[part])
            assert ratio == pytest.approx(1, abs=tolerance)


def test_varying_indices_give_each_pixel_its_own_black_body():
    amplitude, beta, kelvin = smooth_map(16, 0), smooth_map(16, 1) / 2, 7 * smooth_map(16, 2)
    indices = {"beta": beta, "temperature_k": kelvin}
    dust = Template(Map(amplitude, Sphere(16), "MJy/sr"), frequency_ghz=353, indices=indices)
    channels = [Channel(str(f), frequency_ghz=f, unit="kJy/sr") for f in (100, 857)]
    simulation = simulate(channels=channels, depth=1e-9, templates=NOTHING | {"dust": dust})

    def intensity(ghz):
        return ghz ** (beta + 3) / np.expm1(constants.h * ghz * 1e9 / (constants.k * kelvin))

    for ghz in (100, 857):
        expected = 1e3 * amplitude * intensity(ghz) / intensity(353)
        np.testing.assert_allclose(simulation.maps[str(ghz)].values, expected, rtol=5e-3)
    assert (simulation.truth.reference["dust"], simulation.truth.unit["dust"]) == (1, "kJy/sr")
    np.testing.assert_allclose(simulation.truth.map("dust").values, expected, rtol=5e-3)


def test_templates_pass_through_units_and_bandpasses():
    wide = Bandpass(np.linspace(20, 40, 50), np.ones(50))
    channel = Channel("K", bandpass=wide, unit="uK_RJ")
    values = smooth_map(8)
    haslam = Template(
        Map(values, Sphere(8), "K_RJ"), sed="synchrotron", frequency_ghz=0.4, indices={"beta": -3}
    )
    templates = NOTHING | {"radio": haslam, "cmb": Map(values, Sphere(8), "mK_CMB")}
    simulation = simulate(channels=[channel], depth=1e-9, templates=templates)
    radio = 1e6 * 0.4**3 * np.log(40 / 20) / ((40**3 - 20**3) / 3)
    cmb = 1e3 * emission_law("cmb", [channel]).mixing()[0]
    np.testing.assert_allclose(simulation.truth.map("radio").values, radio * values, rtol=5e-3)
    np.testing.assert_allclose(simulation.maps["K"].values, (radio + cmb) * values, rtol=5e-3)


@settings(max_examples=4)
@given(seed=st.integers(0, 2**40), names=st.permutations(["030", "143", "857"]))
def test_a_seed_gives_one_sky_whatever_else_is_asked_for(seed, names):
    alone = simulate(nside=8, channels=["143"], rng=seed).maps["143"].values
    among = simulate(nside=8, channels=names, fields="TEB", rng=seed).maps["143"].values[0]
    np.testing.assert_allclose(among, alone, atol=1e-5 * alone.std())


def test_polarisation_alone_is_that_of_the_full_simulation(planck):
    alone = simulate(nside=32, fields="EB", rng=2)
    assert list(alone.truth.mixing) == ["cmb", "dust", "synchrotron"]
    expected = planck.maps["353"].values[1:]
    np.testing.assert_allclose(alone.maps["353"].values, expected, atol=1e-5 * expected.std())


def test_gain_errors_spare_the_channel_to_calibrate_on():
    scenario = prepare(nside=8, gain_rms=0.02, templates=only("cmb"))
    gains = np.array([scenario.draw(seed).truth.gains for seed in range(100)])
    assert scenario.settings["fit"]["calibrate"] == "143"
    assert np.all(gains[:, 4] == 1)
    assert np.delete(gains - 1, 4, axis=1).std() == pytest.approx(0.02, rel=0.1)


def template(values=1.0, nside=8, unit="uK_RJ", frame=None, **options):
    sky = Map(np.full(12 * nside**2, values), Sphere(nside, frame), unit)
    return Template(sky, **{"frequency_ghz": 30, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "wmap"}, "paper or planck"),
        ({"preset": "paper"}, "flat patch"),
        ({"fields": "IQU"}, "TEB"),
        ({"nside": 4}, "8 or more"),
        ({"nside": 2**15}, "limit"),
        ({"channels": ["101"]}, "not one of the channels"),
        ({"channels": ["100", "100"]}, "name of its own"),
        ({"channels": [Channel("a", frequency_ghz=90, unit="K")]}, "depth"),
        ({"depth": [1, 2]}, "each of the 9"),
        ({"depth": 0}, "positive"),
        ({"knee": -1}, "knee"),
        ({"gain_rms": 2}, "0.01 is 1%"),
        ({"templates": NOTHING}, "No component"),
        ({"templates": {"dust": np.ones(768)}}, "Template"),
        ({"templates": {"dust": template(nside=16)}}, "simulation's pixels"),
        ({"templates": {"dust": template(frame="C")}}, "Galactic"),
        ({"templates": {"dust": template(np.nan)}}, "'dust'.*missing pixels"),
        ({"templates": {"dust": template(unit=None)}}, "no unit"),
        ({"templates": {"dust": template(frequency_ghz=None)}}, "frequency_ghz"),
        ({"templates": {"dust": template(indices={"beta": [1, 2]})}}, "each pixel"),
        ({"templates": {"dust": template(indices={"beta": 9})}}, "outside"),
        ({"templates": {"ame": template()}}, "'ame'.*sed"),
        ({"templates": {"ame": template(mixing=[1, 2])}}, "9 finite"),
        ({"templates": {"tsz": template()}}, "Compton y"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"nside": 8, **options})
