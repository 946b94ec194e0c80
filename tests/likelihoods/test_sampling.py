import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.inference.likelihoods.chains import Chains, check_convergence, extend

FIXTURE = Path(__file__).parents[1] / "fixtures" / "posterior-v1"
SHAPE, N_MODES = np.array([4.0, 2.0, 1.0]), np.array([4, 6, 10])


@pytest.fixture(scope="module")
def amplitude():
    """A sky with no noise to speak of, whose amplitude has an inverse gamma posterior."""
    spectra = mdmc.SpectralMatrices(1.5 * SHAPE[:, None, None], N_MODES)
    sky = mdmc.Component("sky", mixing=[1], spectrum=SHAPE, fit_amplitude=True)
    model = mdmc.Model([sky], np.full((3, 1), 1e-9))
    return mdmc.fit(spectra, model), model


@pytest.mark.parametrize("profile", [False, True])
def test_a_skewed_posterior_is_its_closed_form(amplitude, profile):
    fit, model = amplitude
    posterior = mdmc.sample(fit, model=model, samples=1000, profile=profile)
    exact, found = stats.invgamma(9, scale=15), posterior.parameters["sky.amplitude"]
    limits = [found.lower_95, found.lower_68, found.upper_68, found.upper_95]
    assert exact.cdf(limits) == pytest.approx(
        [0.05, 0.1587, 0.8413, 0.95], abs=0.003 if profile else 0.03
    )
    assert found.mean == pytest.approx(exact.mean(), abs=0.07)
    assert (found.best, found.fisher_error) == pytest.approx((1.5, 1.5 * np.sqrt(0.1)), rel=1e-2)
    assert posterior.converged


def test_the_posterior_has_the_variance_that_a_mask_gives(amplitude):
    fit, model = amplitude
    spectra = replace(fit.spectra, n_modes=[1e4] * 3, correlation=0.5 + 0.5 * np.eye(3))
    found = mdmc.sample(mdmc.fit(spectra, model), model=model, profile=True)
    # Three bands correlated by a half have twice the variance of independent ones.
    assert found.parameters["sky.amplitude"].std == pytest.approx(1.5 * np.sqrt(4 / 3e4), rel=0.01)


def test_a_blind_law_in_free_noise_has_the_fisher_errors_when_modes_are_many():
    law, rng = np.array([0.1, 0.4, 1.0, 2.0]), np.random.default_rng(0)
    matrices = 1 + np.array([9.0, 1.0])[:, None, None] * np.outer(law, law) + 0.2 * np.eye(4)
    matrices = np.array(
        [stats.wishart(4000, each / 4000).rvs(random_state=rng) for each in matrices]
    )
    components = [mdmc.Component("cmb", mixing=[1] * 4), mdmc.Component("dust", reference=2)]
    model = mdmc.Model(components)
    fit = mdmc.fit(mdmc.SpectralMatrices(matrices, [4000] * 2), model)
    with pytest.warns(mdmc.ConvergenceWarning, match="Raise `max_steps`"):
        chains = mdmc.sample(fit, model=model, max_steps=40)
    for posterior, tolerance in [
        (chains, 0.3),
        (mdmc.sample(fit, model=model, profile=True), 0.03),
    ]:
        found = [posterior.parameters[f"dust.mixing[{d}]"] for d in (0, 1, 3)]
        fisher = fit.mixing_error["dust"]
        assert [each.std for each in found] == pytest.approx(fisher[[0, 1, 3]], rel=tolerance)
        assert [each.best for each in found] == pytest.approx(
            fit.mixing["dust"][[0, 1, 3]], abs=1e-3
        )
        sandwich = np.insert([each.std**2 / each.fisher_error for each in found], 2, 0)
        wider = np.maximum(fisher, sandwich)
        assert posterior.widened(fit).mixing_error["dust"] == pytest.approx(wider)


class Wedge:
    """Two correlated Gaussians, one cut at its peak, from a poor first guess."""

    best, covariance = np.zeros(2), np.diag([0.1, 9.0])
    lower, upper = np.array([0, -np.inf]), np.full(2, np.inf)

    def log_density(self, x):
        return -(x[0] ** 2 + (x[1] - 2 * x[0]) ** 2 / 0.01) / 2 if x[0] >= 0 else -np.inf


def test_chains_find_a_shape_that_the_first_guess_missed_and_stuck_ones_fail_the_test():
    chains = extend(Wedge(), None, seed=1)
    while not check_convergence(chains).is_enough(1500):
        chains = extend(Wedge(), chains, seed=1)
    x, y = chains.settled().values.reshape(-1, 2).T
    assert (x.mean(), x.std()) == pytest.approx(np.sqrt([2 / np.pi, 1 - 2 / np.pi]), abs=0.05)
    assert np.std(y - 2 * x) == pytest.approx(0.1, rel=0.06)
    apart = chains.values + (np.arange(16) == 3)[:, None] * 3
    assert not check_convergence(Chains(apart, chains.log_density)).is_enough(200)


def test_sampling_that_was_stopped_goes_on_to_the_same_chains(amplitude, tmp_path):
    fit, model = amplitude
    whole, calls = mdmc.sample(fit, model=model, samples=400), []

    def stop_in_the_third_round(stage, done, total):
        calls.append(done)
        if len(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mdmc.sample(fit, tmp_path, model=model, samples=400, progress=stop_in_the_third_round)
    with pytest.raises(mdmc.InputError, match="no finished posterior"):
        mdmc.load_posterior(tmp_path)
    with pytest.raises(mdmc.InputError, match="--overwrite"):
        mdmc.sample(fit, tmp_path, model=model, seed=1)
    mdmc.sample(fit, tmp_path, model=model, samples=400, progress=stop_in_the_third_round)
    assert calls[3] == calls[2] > 0
    assert np.array_equal(mdmc.load_posterior(tmp_path).chains.values, whole.chains.values)


def test_the_command_writes_chains_for_getdist_and_draws_them_in_the_report(survey, tmp_path):
    from getdist import loadMCSamples

    config = survey.config(survey.dataset(tmp_path))
    config["component"][0] |= {"spectrum": "power_law"}
    config["prior"] = {
        name: {"value": value}
        for name, value in [("cmb.slope", 0), ("cmb.amplitude", 0.02), ("dust.slope", -0.3)]
    }
    config["prior"]["dust.beta"] = {"min": 1.5, "max": 1.65}
    run = tmp_path / "run"
    mdmc.run(config, run, report=False)
    (run / "report.html").write_text("<!DOCTYPE html><title>mdmc_sphere</title>")
    done = CliRunner().invoke(app, ["sample", str(run), "--samples", "100"])
    assert done.exit_code == 0, done.stderr
    assert "dust.beta" in done.stdout
    assert "samples 100/100" in done.stderr
    stated = json.loads((run / "posterior" / "posterior.json").read_text())["parameters"]
    assert list(stated) == ["dust.beta", "dust.amplitude"]
    chains = loadMCSamples(str(run / "posterior" / "chain"), no_cache=True)
    for name, each in stated.items():
        assert (chains.mean(name), chains.std(name)) == pytest.approx((each["mean"], each["std"]))
    assert chains.ranges.getUpper("dust.beta") == 1.65
    assert (run / "posterior" / "corner.png").read_bytes().startswith(b"\x89PNG")
    assert 'alt="Posterior: 68% and 95% regions"' in (run / "report.html").read_text()


def test_what_cannot_be_sampled_is_refused(amplitude, monkeypatch):
    fit, model = amplitude
    free = mdmc.Model([mdmc.Component("sky", mixing=[1])], model.noise)
    with pytest.raises(mdmc.InputError, match="nothing to sample"):
        mdmc.sample(mdmc.fit(fit.spectra, free), model=free)
    with pytest.raises(mdmc.InputError, match="Give both"):
        mdmc.sample(fit)
    with pytest.raises(mdmc.InputError, match="`samples` is 0"):
        mdmc.sample(fit, model=model, samples=0)
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(mdmc.InputError, match=r"\.\[sample\]"):
        mdmc.sample(fit, model=model)


def test_a_posterior_of_format_1_loads_whole(tmp_path):
    posterior = mdmc.load_posterior(FIXTURE)
    stated = json.loads((FIXTURE / "posterior.json").read_text())["parameters"]["sky.amplitude"]
    assert vars(posterior.parameters["sky.amplitude"]) == stated
    assert posterior.samples["sky.amplitude"].mean() == pytest.approx(stated["mean"])
    assert posterior.warnings[0].code == "not_converged"
    shutil.copytree(FIXTURE, tmp_path / "copy")
    (tmp_path / "copy" / "walkers.fits").write_bytes((FIXTURE / "walkers.fits").read_bytes()[:4000])
    with pytest.raises(mdmc.InputError, match=r"walkers\.fits is damaged"):
        mdmc.load_posterior(tmp_path / "copy")
