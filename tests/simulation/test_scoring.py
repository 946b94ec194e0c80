import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import analyse
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.scores import expected_map, expected_spectrum, score, score_map
from mdmc_sphere.simulation.simulate import simulate
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.measure import measure_spectra


@pytest.fixture(scope="module")
def paper():
    """The paper's sky, with its channels analysed in reverse order."""
    simulation = simulate("paper", rng=8)
    channels = simulation.channels[::-1]
    modes = [analyse(simulation.maps[c.name], lmax=3999, pixel_window=False)["T"] for c in channels]
    spectra = measure_spectra({"T": modes}, channels, Bands(np.arange(100, 4001, 150)))["T"]
    return simulation.truth, spectra


def test_known_errors_are_measured_in_the_region_less_offsets():
    rng, sphere = np.random.default_rng(0), Sphere(32)
    true = rng.normal(0, [[4], [2], [2]], (3, 12288))
    height = hp.pix2vec(32, np.arange(12288))[2]
    estimate = true + rng.normal(0, [[3], [1], [1]], true.shape)
    estimate[0] += 50 + 20 * height
    estimate[:, height > 0.5] = 1e4
    scores = score_map(Map(estimate, sphere), Map(true, sphere), Map(height <= 0.5, sphere))
    assert list(vars(scores["T"]).values()) == pytest.approx([4, 3, 0.8], rel=0.03)
    assert list(vars(scores["QU"]).values()) == pytest.approx([2, 1, 0.8**0.5], rel=0.03)
    with pytest.raises(InputError, match="cannot be scored"):
        score_map(Map(true, sphere), Map(np.ones(48), Sphere(2)))


def test_blind_components_are_matched_and_put_in_their_own_unit(paper):
    truth, spectra = paper
    fit = fit_quietly(spectra, Model.blind(3))
    scores = score(truth, {"T": fit}, {}, beam=Beam())
    assert sorted(each.matches for each in scores.values()) == [("cmb",), ("dust",), ("tsz",)]
    for name, each in scores.items():
        assert 0.4 < each.spectra["T"].rms_pull < 1.6
        (true,) = each.matches
        factor = truth.mixing[true][::-1][fit.reference[name]]
        beam = Beam.gaussian(10)
        wanted = factor * truth.map(true, beam=beam, lmin=100, lmax=3999).values
        found = expected_map(truth, {"T": fit}, name, beam=beam).values
        np.testing.assert_allclose(found, wanted, atol=1e-4 * wanted.std())


def test_a_subspace_stands_for_all_that_is_left_at_its_reference(paper):
    truth, spectra = paper
    cmb = Component("sky", mixing=1e3 * truth.mixing["cmb"][::-1])
    fit = fit_quietly(spectra, Model([cmb, Component("rest", dim=2, reference="353")], "white"))
    both = sum(
        truth.mixing[k][3] * truth.map(k, lmin=100, lmax=3999).values for k in ("tsz", "dust")
    )
    maps = {"rest": Map(both, truth.geometry)}
    scores = score(truth, {"T": fit}, maps, beam=Beam())
    assert scores["rest"].matches == ("tsz", "dust")
    assert scores["rest"].maps["T"].error_rms < 1e-5 * both.std()
    assert scores["rest"].spectra["T"].rms_pull < 1.6
    in_mk = 1e-6 * spectra.average(truth.spectra["cmb"]["T"])
    np.testing.assert_allclose(expected_spectrum(truth, fit, "sky"), in_mk)


def test_the_true_sz_spectrum_is_that_of_the_skys_own_clusters(paper):
    truth, spectra = paper
    parts = [Component(name, mixing=law[::-1]) for name, law in truth.mixing.items()]
    fit = fit_quietly(spectra, Model(parts, "white"))
    modes = analyse(truth.map("tsz"), lmax=3999, pixel_window=False)["T"]
    own = measure_spectra({"T": [modes]}, [Channel("y")], Bands(spectra.edges))["T"]
    np.testing.assert_allclose(expected_spectrum(truth, fit, "tsz"), own.matrices.ravel(), 0.02)


def test_a_moment_stands_for_no_true_component(paper):
    truth, spectra = paper
    law = emission_law("dust", PRESETS["paper"].instrument.channels[::-1], fit=["beta"])
    cmb = Component("cmb", mixing=truth.mixing["cmb"][::-1])
    fit = fit_quietly(spectra, Model([cmb, Component("dust", law=law, moments=True)], "white"))
    scores = score(truth, {"T": fit}, {}, beam=Beam())
    assert {name: each.matches for name, each in scores.items()} == {
        "cmb": ("cmb",),
        "dust": ("dust",),
    }
