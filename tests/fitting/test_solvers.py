from itertools import islice

import numpy as np
import pytest

from mdmc_sphere import Component, ConvergenceWarning, Model, SpectralMatrices, fit
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers import bfgs, search
from mdmc_sphere.fitting.solvers.em import em_steps, paper_start
from mdmc_sphere.inference.estimate import fit_quietly


def test_em_never_raises_the_mismatch(case):
    sky, model = case
    leakage = np.broadcast_to(0.1 * np.eye(7) + 0.2, sky.matrices.shape)
    problem = pose(sky.draw(0, leakage=leakage), model)
    start = evaluate(problem, paper_start(problem))
    history = [state.mismatch for state in (start, *islice(em_steps(problem, start), 60))]
    assert (np.diff(history) <= 1e-9 * history[0]).all()
    assert history[-1] < history[0] / 2


def test_em_step_is_the_papers_pseudo_code(toy):
    problem = pose(toy.draw(0, white=None), Model.blind(3))
    state = evaluate(problem, paper_start(problem))
    share, mixing = toy.n_modes / toy.n_modes.sum(), state.mixing
    weighted = mixing.T / np.diag(state.noise[0])
    spread = np.linalg.inv(weighted @ mixing + np.linalg.inv(state.powers))
    wiener = spread @ weighted
    sources = wiener @ problem.observed @ wiener.mT + spread
    cross, mean = np.tensordot(share, wiener @ problem.observed, 1), np.tensordot(share, sources, 1)
    mixing = cross.T @ np.linalg.inv(mean)
    noise = np.diagonal(np.tensordot(share, problem.observed, 1) - mixing @ cross)
    lengths = np.linalg.norm(mixing, axis=0)
    following = next(em_steps(problem, state))
    np.testing.assert_allclose(following.mixing, mixing / lengths, rtol=1e-7)
    np.testing.assert_allclose(np.diag(following.noise[0]), noise, rtol=1e-7)
    np.testing.assert_allclose(following.powers, sources * np.diag(lengths**2), rtol=1e-7)


def test_em_and_bfgs_recover_known_parameters(toy):
    free = [Component("dust", reference=6), Component("sync", reference=0)]
    result = fit(toy.spectra(), Model([toy.cmb, *free], "white"), solver="em+bfgs")
    assert result.converged
    assert result.solver == "em+bfgs"
    for k, name in enumerate(result.mixing):
        np.testing.assert_allclose(result.mixing[name], toy.mixing[:, k], atol=1e-4)
        np.testing.assert_allclose(result.spectrum[name], toy.powers[:, k, k], rtol=1e-3)


def test_the_papers_route_and_the_default_agree(case):
    sky, model = case
    truth, spectra = fit_quietly(sky.spectra(), model), sky.draw(2)
    slow = fit_quietly(spectra, model, solver="em+bfgs", start=truth)
    fast = fit_quietly(spectra, model)
    assert fast.converged
    assert slow.converged
    assert fast.mismatch == pytest.approx(slow.mismatch, abs=0.01)
    assert (np.diff(fast.history) <= 0).all()


def test_quadratic_estimate_is_weighted_least_squares(toy):
    spectra = toy.draw(0)
    result = fit(spectra, toy.known(toy.noise), solver="quadratic")
    for q, matrix in enumerate(spectra.matrices):
        whiten = np.linalg.inv(np.linalg.cholesky(matrix))
        design = np.array([np.outer(column, column).ravel() for column in (whiten @ toy.mixing).T])
        target = whiten @ (matrix - np.diag(toy.noise[q])) @ whiten.T
        expected = np.linalg.lstsq(design.T, target.ravel())[0]
        np.testing.assert_allclose([s[q] for s in result.spectrum.values()], expected, rtol=1e-6)


@pytest.mark.parametrize("boost", [1e4, 1e7])
def test_very_high_signal_to_noise(toy, boost):
    sky = toy.correlated()
    sky = sky.but(powers=boost * sky.powers)
    result = fit_quietly(sky.draw(0), sky.subspace("white"))
    assert result.converged
    assert result.p_value > 1e-3
    assert (
        np.abs(result.spectrum["cmb"] - sky.powers[:, 0, 0]) < 4 * result.spectrum_error["cmb"]
    ).all()


def test_powers_at_the_bound_satisfy_the_conditions_of_an_optimum(toy):
    sky = toy.with_power(2, 2, 0.0)
    spectra = sky.draw(0)
    model = Model([sky.cmb, Component("fg", mixing=sky.mixing[:, 1:])], "free")
    result = fit(spectra, model)
    precision = np.linalg.inv(result.matrices)
    laws, powers = sky.mixing[:, 1:], result.spectrum["fg"]
    gradient = laws.T @ (precision - precision @ spectra.matrices @ precision) @ laws
    values = np.linalg.eigvalsh(powers)
    assert (values[:, 0] > -1e-9).all()
    assert (values[:, 0] < 1e-9).any()
    assert (np.linalg.eigvalsh(gradient)[:, 0] > -1e-5).all()
    assert np.abs(gradient @ powers).max() < 1e-2


@pytest.mark.parametrize("solver", ["auto", "em+bfgs"])
def test_a_fit_that_runs_out_of_steps_says_so(toy, monkeypatch, solver):
    monkeypatch.setattr(search, "MAX_STEPS", 1)
    monkeypatch.setattr(search, "_MAX_RESTARTS", 0)
    monkeypatch.setattr(bfgs, "_MAX_ITERATIONS", 1)
    with pytest.warns(UserWarning, match=".") as caught:
        result = fit(toy.draw(0), Model.blind(3), solver=solver)
    assert not result.converged
    assert caught[0].category is ConvergenceWarning
    assert "did not converge" in result.warnings[0]


def test_start_keeps_names_and_serves_other_bands(toy):
    free = [Component("b", reference=0), Component("a", reference=6)]
    first = fit(toy.spectra(), Model([toy.cmb, *free], "white"))
    fewer = SpectralMatrices(toy.matrices[:5], toy.n_modes[:5])
    again = fit(fewer, Model([toy.cmb, Component("b"), Component("a")]), start=first)
    assert again.reference == first.reference
    np.testing.assert_allclose(again.mixing["b"], toy.mixing[:, 2], atol=1e-4)
