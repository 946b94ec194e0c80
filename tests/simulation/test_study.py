import pickle
from dataclasses import replace

import numpy as np
import pytest

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.pipeline.simulated.preset_study import preset_study
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.sky.templates import Template
from mdmc_sphere.simulation.studies.statistics import summarise
from mdmc_sphere.simulation.studies.study import Draw, fit_study
from mdmc_sphere.simulation.studies.wishart import draw_spectra
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices


def pulls(draws, key):
    estimate, error, truth = np.array([draw.values[key] for draw in draws]).swapaxes(0, 1)
    is_fitted = (error > 0).all(axis=0)
    return (estimate - truth)[:, is_fitted] / error[:, is_fitted]


def assert_honest(draws, key, *, spread=0.25):
    values = pulls(draws, key)
    assert abs(values.mean()) < 4 / np.sqrt(len(draws)), key
    assert np.sqrt(np.mean(values**2)) == pytest.approx(1, abs=spread), key


@pytest.fixture(scope="module")
def paper():
    return preset_study("paper", seed=3)


@pytest.fixture(scope="module")
def toy():
    """Exact matrices of a known law and a two-dimensional subspace, with gain errors."""
    rng = np.random.default_rng(0)
    ell = np.arange(1.0, 7)
    laws = np.column_stack([np.ones(6), np.arange(6.0) ** 2, 8 / np.arange(1, 7.0) ** 2])
    powers = np.zeros((6, 3, 3))
    powers[:, 0, 0], powers[:, 1, 1], powers[:, 2, 2] = 3 * ell**2, 20 / ell**2, 30 / ell
    powers[:, 1, 2] = powers[:, 2, 1] = 5 / ell**1.5
    laws *= rng.normal(1, 0.03, (6, 1))
    return SpectralMatrices(laws @ powers @ laws.T + np.eye(6), np.full(6, 2e5))


def test_a_draw_depends_on_the_seed_and_its_index_alone(paper):
    first = paper.draw(7)
    copy = pickle.loads(pickle.dumps(paper))
    other = copy.draw(8)
    np.testing.assert_equal(copy.draw(7, nthreads=2).values, first.values)
    assert other.mismatch != first.mismatch != replace(paper, seed=4).draw(7).mismatch


def test_blind_components_come_under_their_true_names_in_one_gauge(paper):
    study = replace(paper, models={"T": Model.blind(3)})
    draws = [study.draw(index) for index in range(4)]
    for name in ("cmb", "tsz", "dust"):
        errors = np.array([draw.values["T", "mixing", name][1] for draw in draws])
        assert len(set(np.argmin(errors, axis=1))) == 1
        assert np.abs(pulls(draws, ("T", "mixing", name))).max() < 4.5
    assert_honest(draws, ("T", "spectrum", "cmb"))


def test_indices_amplitudes_gains_and_coloured_noise_come_back():
    channels = PRESETS["paper"].instrument.channels
    patch = Patch((64, 64), (7e-4, 7e-4), periodic=True)
    white = Map(np.random.default_rng(0).normal(0, 100, patch.shape), patch, "uK_RJ")
    dust = Template(white, frequency_ghz=857, indices={"beta": 1.8})
    options = {"templates": {"dust": dust, "tsz": None}, "gain_rms": 0.03, "knee": 2000}
    study = preset_study("paper", bands=Bands([100, 1000, 1500, 2000, 3000, 4000]), **options)
    trial = study.experiment.run(study.rng(0), 1)["T"]
    cmb = emission_law("cmb", channels)
    shape = trial.truth.spectra[:, 0, 0] / 2
    components = [
        Component("cmb", law=cmb, spectrum=shape, fit_amplitude=True),
        Component("dust", law=emission_law("dust", channels, fit=["beta"])),
    ]
    study = replace(study, models={"T": Model(components, "free", calibrate="143")})
    draws = [study.draw(index) for index in range(40)]
    found = summarise(draws).parameters
    assert found["T", "amplitude", "cmb"].truth == pytest.approx(2)
    assert found["T", "beta", "dust"].truth == pytest.approx(1.8)
    for key in (("amplitude", "cmb"), ("beta", "dust"), ("gain", ""), ("noise", "")):
        assert_honest(draws, ("T", *key), spread=0.35)


def test_a_masked_polarised_sphere_with_its_ready_model():
    study = pickle.loads(pickle.dumps(preset_study("planck", nside=16, fields="TEB")))
    draws = [study.draw(0)]
    summary = summarise(draws)
    assert not summary.failures
    assert np.isnan(summary.parameters["T", "spectrum", "foregrounds"].truth).all()
    for field in "TEB":
        assert np.abs(pulls(draws, (field, "spectrum", "cmb"))).max() < 4


def test_draws_of_a_fitted_model_have_its_errors(toy):
    model = Model([Component("cmb", mixing=np.ones(6)), Component("fg", dim=2)], "white", 2)
    fit = fit_quietly(toy, model)
    study = fit_study(fit, model, seed=1)
    draws = [study.draw(index) for index in range(50)]
    summary = summarise(draws)
    assert not summary.failures
    assert summary.mismatch_per_dof["T"] == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose(summary.parameters["T", "gain", ""].truth, fit.gains)
    assert len(summary.parameters) == 5
    for key in summary.parameters:
        assert_honest(draws, key)


def test_a_subspace_has_the_same_coordinates_in_every_draw():
    """The fit is given at the first and the last channel; a draw would choose a brighter one."""
    laws = np.array([[1.0, 0], [0.5, 3], [0.5, 2], [0.5, -2], [0.5, -3], [0, 1]])
    powers = np.array([[[90.0, 0], [0, 30]], [[40, 5], [5, 50]], [[20, 0], [0, 10]]])
    spectra = SpectralMatrices(laws @ powers @ laws.T + np.eye(6), [2000] * 3)
    pinned = np.where(np.isin(np.arange(6), [0, 5])[:, None], laws, np.nan)
    fit = fit_quietly(spectra, Model([Component("all", mixing=pinned)], "white"))
    model = Model([Component("all", dim=2)], "white")
    for draw in map(fit_study(fit, model).draw, range(3)):
        estimate, error, truth = draw.values["T", "mixing", "all"]
        np.testing.assert_allclose(truth, fit.mixing["all"], atol=1e-9)
        assert (np.abs(estimate - truth) <= 4.5 * error + 1e-9).all()


def test_measured_noise_is_measured_again_in_each_draw(toy):
    model = Model([Component("all", dim=3)], np.ones((6, 6)), noise_is_measured=True)
    study = fit_study(fit_quietly(toy, model), model)
    assert_honest([study.draw(index) for index in range(15)], ("T", "noise", ""), spread=0.12)


@pytest.mark.parametrize("n_modes", [1.0, 4.5])
def test_drawn_matrices_have_wisharts_mean_and_variance(n_modes):
    mean = np.array([[1e-12, 5e-7, 0], [5e-7, 1.0, 0], [0, 0, 0]])
    expected, leakage = np.tile(mean, (4000, 1, 1)), np.tile(mean / 2, (4000, 1, 1))
    active = np.tile([True, True, False], (4000, 1))
    like = SpectralMatrices(expected, np.full(4000, n_modes), active=active, leakage=leakage)
    drawn = draw_spectra(expected, like, np.random.default_rng(1)).matrices
    variance = 1.5**2 * (np.outer(mean.diagonal(), mean.diagonal()) + mean**2) / n_modes
    assert np.all(np.abs(drawn.mean(axis=0) - mean) <= 4 * np.sqrt(variance / 4000))
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.2)


def test_a_fit_that_fails_is_recorded(paper):
    draw = replace(paper, models={"T": Model.blind(40)}).draw(0)
    assert draw.failure.startswith("T: ")
    assert summarise([draw]).failures == {0: draw.failure}


def test_the_summary_by_hand():
    def draw(index, estimate, failure=""):
        law = np.array([[1, estimate], [0, 4], [1, 10.0]])
        values = {
            ("T", "mixing", "dust"): law,
            ("T", "dim", "fg"): np.array([index, np.nan, np.nan]),
        }
        return Draw(index, values, {"T": 12.0}, {"T": 10}, {"T": 0.3}, failure)

    summary = summarise([draw(3, 13), draw(0, 9), draw(1, 99, "stalled"), draw(2, 11)])
    assert (summary.n_draws, summary.failures) == (4, {1: "stalled"})
    assert summary.mismatch_per_dof == {"T": 1.2}
    law, dim = summary.rows(["a", "b"])
    assert (law["channel"], law["band"], law["bias"], law["scatter"]) == ("b", -1, 1, 2)
    assert law["bias_over_scatter"] == law["scatter_over_predicted"] == 0.5
    assert dim["mean"] == pytest.approx(5 / 3)
    assert np.isnan(dim["bias"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"solver": "newton"}, "solver"),
        ({"bands": Bands([2, 20, 60])}, "simulated sky ends"),
        ({"model": {"E": Model.blind(1)}}, "fields T"),
        ({"model": Model([Component("a", mixing=[1, 2])])}, "mixing"),
    ],
)
def test_mistakes_stop_a_study_before_it_starts(options, message):
    with pytest.raises(InputError, match=message):
        preset_study("planck", nside=16, **options)


@pytest.mark.parametrize("least", [0.0, -0.1])
def test_splits_are_drawn_where_free_noise_came_out_at_zero_or_below(toy, least):
    noise = np.tile(np.eye(6), (6, 1, 1))
    spectra = replace(toy, differences=(SpectralMatrices(noise, toy.n_modes),))
    model = Model([Component("cmb", mixing=np.ones(6)), Component("fg", dim=2)], "free", 2)
    fit = fit_quietly(spectra, model)
    fit = replace(fit, noise=np.where(np.arange(6) == 5, least, fit.noise))
    assert not fit_study(fit, model).draw(0).failure
