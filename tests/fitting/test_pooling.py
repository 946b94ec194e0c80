"""The smoother against a direct solution, and the predicted chance errors against simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.separation.pooling import DRIFT, pool_weights
from mdmc_sphere.separation.residual_correlations import band_stretch
from mdmc_sphere.separation.unit_response import UnitResponse
from mdmc_sphere.separation.weights import band_sky, least_variance
from mdmc_sphere.spectra.matrices import SpectralMatrices


def test_the_smoother_solves_its_least_squares_problem():
    rng, count = np.random.default_rng(0), 7
    raw = least_variance(rng.normal(size=(count, 4, 6)), np.ones((4, 1)), np.ones(1))
    factor = rng.normal(size=(count, 3, 5))
    scatter, residual = factor @ factor.mT / 20, rng.uniform(0.5, 2, count)
    log_ell = np.cumsum(rng.uniform(0.1, 1, count))
    pooled, uncertainty = pool_weights(raw, scatter=scatter, residual=residual, log_ell=log_ell)

    drift = DRIFT * np.diff(log_ell) * (residual[1:] + residual[:-1]) / 2
    steps = block_diag(*(raw.coordinates[:-1] / np.sqrt(drift)[:, None, None]))
    steps = steps @ np.kron(np.diff(np.eye(count), axis=0), np.eye(4))
    directions = block_diag(*raw.directions)
    design = steps @ directions
    covariance = np.linalg.inv(block_diag(*np.linalg.inv(scatter)) + design.T @ design)
    expected = raw.values.ravel() - directions @ covariance @ design.T @ steps @ raw.values.ravel()
    assert_allclose(pooled.ravel(), expected, atol=1e-6)
    assert_allclose(uncertainty, np.diag(covariance).reshape(count, 3).sum(axis=1), rtol=1e-6)
    assert_allclose(pooled.sum(axis=1), 1, rtol=1e-12)


@pytest.mark.parametrize("known_noise", [False, True])
def test_exposure_predicts_the_scatter_of_fitted_weights(known_noise):
    rng, bands, n_modes = np.random.default_rng(1), 150, 3000
    laws = np.array([[1.0, 1, 1, 1], [4, 2, 0.5, 0]]).T
    noise = np.array([1.0, 0.5, 1.0, 2.0])
    truth = laws * [3.0, 0.5] @ laws.T + np.diag(noise)
    modes = np.linalg.cholesky(truth) @ rng.normal(size=(bands, 4, n_modes))
    spectra = SpectralMatrices(modes @ modes.mT / n_modes, np.full(bands, n_modes))
    parts = [Component("cmb", mixing=laws[:, 0]), Component("galaxy", mixing=laws[:, 1])]
    fit = fit_quietly(spectra, Model(parts, np.tile(noise, (bands, 1)) if known_noise else "free"))

    stretch = band_stretch(fit, band_sky(fit), np.ones(4, bool), np.arange(bands))
    problem = UnitResponse(stretch, "cmb")
    best = np.linalg.solve(truth, laws[:, 0])
    error = problem.modelled.values - best / best.sum()
    measured = n_modes * np.einsum("qi,ij,qj->q", error, truth, error) / problem.power
    predicted = np.trace(problem.exposure, axis1=1, axis2=2)
    assert measured.mean() == pytest.approx(predicted.mean(), rel=0.25)
    assert predicted.max() < 1.5  # an ILC's is 3
