from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import mdmc_sphere as mdmc
from mdmc_sphere.inference.likelihoods.hamimeche_lewis import HamimecheLewis
from mdmc_sphere.spectra.covariance import packed, unpacked, wishart_covariance, wishart_scale

LAW = np.array([0.2, 0.5, 1.0, 3.0])
N_MODES = np.array([30.0, 60, 120])


def wishart(expected, n_modes, rng):
    modes = [
        rng.multivariate_normal(0 * r[0], r, int(n)) for r, n in zip(expected, n_modes, strict=True)
    ]
    return np.array([each.T @ each / len(each) for each in modes])


def sky(law=LAW, dust=(9.0, 4.0, 2.0), cmb=(1.0, 2.0, 1.5)):
    cmb, dust = np.reshape(cmb, (3, 1, 1)), np.reshape(dust, (3, 1, 1))
    return cmb + dust * np.outer(law, law) + 0.3 * np.eye(4)


@pytest.mark.parametrize("seed", range(4))
def test_under_a_wishart_covariance_it_is_the_mismatch(seed):
    rng = np.random.default_rng(seed)
    observed, model, fiducial = (wishart(sky(), [9] * 3, rng) for _ in range(3))
    covariance = wishart_covariance(fiducial[:, None], N_MODES)
    ratio = np.linalg.solve(model, observed)
    mismatch = N_MODES @ (np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 4)
    likelihood = HamimecheLewis(observed, covariance, fiducial=fiducial)
    assert likelihood.chi_squared(model) == pytest.approx(mismatch)
    assert wishart_scale(covariance[:10, :10]) == pytest.approx(fiducial[0] / np.sqrt(30))


@pytest.mark.parametrize("is_gaussian", [False, True])
def test_the_gradient_agrees_with_differences(is_gaussian):
    rng = np.random.default_rng(1)
    observed, model, fiducial, change = (wishart(sky(), [9] * 3, rng) for _ in range(4))
    root, active = rng.normal(size=(30, 60)), np.arange(12).reshape(3, 4) != 9
    fiducial = None if is_gaussian else fiducial
    likelihood = HamimecheLewis(observed, root @ root.T, fiducial=fiducial, active=active)
    above, below = (likelihood.chi_squared(model + step * change) for step in (1e-6, -1e-6))
    assert np.sum(likelihood.gradient(model) * change) == pytest.approx((above - below) / 2e-6)


def test_the_wishart_covariance_is_that_of_draws_in_correlated_bands():
    rng, expected = np.random.default_rng(2), sky()[[0, 0]]
    modes = rng.multivariate_normal(np.zeros(4), expected[0], (20_000, 15))
    draws = np.stack([part.mT @ part / 10 for part in (modes[:, :10], modes[:, 5:])], axis=1)
    found = wishart_covariance(expected[:, None], np.full(2, 10.0), np.eye(2) / 2 + 0.5)
    scale = np.sqrt(np.outer(np.diag(found), np.diag(found)))
    assert np.abs((np.cov(packed(draws).reshape(-1, 20).T) - found) / scale).max() < 0.05


def test_a_fit_finds_the_optimum_and_errors_of_generalised_least_squares():
    rng = np.random.default_rng(3)
    root = np.linalg.cholesky(wishart_covariance(sky()[:, None], 100 * N_MODES))
    root = root @ (np.eye(30) + 0.1 * rng.normal(size=(30, 30)))
    observed = sky() + unpacked((root @ rng.normal(size=30)).reshape(3, 10))

    def residuals(x):
        return np.linalg.solve(root, packed(observed - sky([*x[:3], 3], x[3:6], x[6:])).ravel())

    best = least_squares(residuals, [*LAW[:3], 9, 4, 2, 1, 2, 1.5], jac="3-point")
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    error = np.sqrt(np.diag(covariance))
    spectra = mdmc.SpectralMatrices(observed, 100 * N_MODES, covariance=root @ root.T)
    dust = mdmc.Component("dust", mixing=[np.nan] * 3 + [3])
    model = mdmc.Model([mdmc.Component("cmb", mixing=[1] * 4), dust], np.full((3, 4), 0.3))
    fit = mdmc.fit(spectra, model)
    found = np.concatenate([fit.mixing["dust"][:3], fit.spectrum["dust"], fit.spectrum["cmb"]])
    assert np.abs((found - best.x) / error).max() < 0.03
    assert (fit.mismatch, fit.dof) == (pytest.approx(2 * best.cost, abs=1e-3), 21)
    assert fit.mixing_error["dust"][:3] == pytest.approx(error[:3], rel=1e-2)
    assert fit.spectrum_covariance["cmb"] == pytest.approx(covariance[6:, 6:], rel=1e-2)
    plain = mdmc.fit(replace(spectra, covariance=None), model)
    assert np.abs((plain.spectrum["cmb"] - best.x[6:]) / error[6:]).max() > 0.1
