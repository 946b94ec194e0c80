import healpy as hp
import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra

ARCMIN = np.radians(1 / 60)
NO_CMB = {"cmb": None}


def difference(simulation, name):
    first, second = simulation.splits(name)
    return (first.values - second.values) / 2


def test_a_ground_survey_has_its_own_defaults_and_holes():
    simulation = mdmc.simulate("ground", nside=32, templates=NO_CMB, rng=0)
    splits, hits = simulation.splits("93"), simulation.hits.values
    assert [each.fields for each in splits] == 4 * ["QU"]
    np.testing.assert_array_equal(np.isnan(splits[2].values[0]), hits == 0)
    mean = np.mean([each.values for each in splits], axis=0)
    np.testing.assert_allclose(simulation.maps["93"].values, mean, atol=1e-5)
    assert 0.08 < np.mean(hits**2) ** 2 / np.mean(hits**4) < 0.12
    white = 2 * (2.6 * ARCMIN) ** 2
    np.testing.assert_allclose(simulation.truth.noise["B"][2, 50], 2 * white)
    told = mdmc.simulate("ground", nside=32, templates=NO_CMB, fields="T", knee=0.0)
    np.testing.assert_allclose(told.truth.noise["T"][2], white / 2)


def test_noise_has_the_depth_the_knee_and_the_correlation_asked_for():
    options = {"channels": ["100", "119", "140"], "knee": 20, "noise_correlation": 0.6}
    simulation = mdmc.simulate("litebird", nside=32, templates=NO_CMB, rng=1, **options)
    hits = simulation.hits.values.astype(float)
    noise = [difference(simulation, name) for name in options["channels"]]
    np.testing.assert_allclose(
        np.corrcoef(np.reshape(noise, (3, -1)))[0], [1, 0.6, 0.36], atol=0.03
    )
    scaled, deep = noise[0] * np.sqrt(hits), hits > np.quantile(hits, 0.8)
    assert scaled[:, deep].std() == pytest.approx(scaled[:, ~deep].std(), rel=0.05)
    measured = hp.anafast([0 * hits, *(noise[1] * hits)], lmax=64)[1:3, 10:] / np.mean(hits**2)
    expected = (4.58 * ARCMIN) ** 2 * (1 + 20 / np.arange(10, 65))
    assert np.mean(measured / expected) == pytest.approx(1, abs=0.05)


def test_r_adds_tensor_modes():
    truth = mdmc.simulate("litebird", nside=16, channels=["100"], r=0.1, rng=0).truth
    tensor = (truth.spectra["cmb"]["B"] - cmb_spectra(truth.lmax)["B"])[40] * 40 * 41 / (2 * np.pi)
    assert truth.r == 0.1
    assert 0.002 < tensor < 0.005  # the recombination bump reaches 0.007 at l = 80


@pytest.mark.parametrize(
    ("preset", "options", "words"),
    [
        ("ground", {"splits": 0}, "`splits` is 0"),
        ("ground", {"splits": 2.5}, "`splits` is 2.5"),
        ("ground", {"noise_correlation": 1}, "`noise_correlation` is 1"),
        ("ground", {"r": -0.01}, "`r` is -0.01"),
        ("ground", {"nside": 16}, "32 or more"),
        ("paper", {"r": 0.1}, "no tensor modes"),
    ],
)
def test_bad_options_are_refused(preset, options, words):
    with pytest.raises(mdmc.InputError, match=words):
        mdmc.simulate(preset, **options)
