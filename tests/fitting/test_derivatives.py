"""The mismatch against its definition, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from mdmc_sphere.fitting.derivatives import band_traces, frame_at, information
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.bfgs import Unconstrained
from mdmc_sphere.fitting.solvers.scoring import hessian
from mdmc_sphere.fitting.solvers.step import Step, take_step
from mdmc_sphere.fitting.solvers.warm_start import resume
from mdmc_sphere.inference.estimate import fit_quietly


@pytest.fixture
def near_truth(case):
    """Drawn data and the true point, at which neither the gradient nor the misfit is zero."""
    sky, model = case
    problem = pose(sky.draw(0), model)
    return problem, evaluate(problem, resume(problem, fit_quietly(sky.spectra(), model)))


def test_mismatch_is_the_papers_sum_over_the_channels_present(case):
    sky, model = case
    spectra = sky.draw(1)
    result = fit_quietly(spectra, model, start=fit_quietly(sky.spectra(), model))
    total = 0.0
    for q, present in enumerate(sky.active):
        both = np.ix_(present, present)
        ratio = spectra.matrices[q][both] @ np.linalg.inv(result.matrices[q][both])
        total += sky.n_modes[q] * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - present.sum())
        if model.noise_is_measured:
            ratio = sky.noise[q, present] / result.noise[q, present]
            total += sky.n_modes[q] * np.sum(ratio - np.log(ratio) - 1)
    assert result.mismatch == pytest.approx(total, rel=1e-8)


def test_bfgs_gradient_matches_finite_differences(near_truth):
    coordinates = Unconstrained(*near_truth)
    rng = np.random.default_rng(0)
    x = 0.3 * rng.normal(size=len(coordinates.origin))
    gradient = coordinates.mismatch_and_gradient(x)[1]
    for direction in rng.normal(size=(6, len(x))):
        up, down = (coordinates.mismatch_and_gradient(x + h * direction)[0] for h in (1e-4, -1e-4))
        assert gradient @ direction == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-5)


def test_frame_gradient_and_hessian_match_finite_differences(near_truth):
    problem, state = near_truth
    layout, frame, rng = problem.layout, frame_at(problem, state), np.random.default_rng(0)
    curvature = hessian(frame, exact=True)
    local = rng.normal(size=frame.values.shape) / np.sqrt(problem.weights)[:, None]
    shared = rng.normal(size=layout.n_shared) / np.sqrt(np.abs(np.diagonal(curvature.shared)))
    up, down = (
        evaluate(problem, take_step(frame, Step(h * local, h * shared, 0, 0))).mismatch
        for h in (0.01, -0.01)
    )
    slope = np.sum(frame.local_gradient * local) + frame.shared_gradient @ shared
    assert slope == pytest.approx((up - down) / 0.02, rel=1e-4, abs=1e-4)
    by_local, by_shared = curvature.times(local, shared)
    # The Hessian leaves out the second derivatives of laws, and approximates measured noise.
    rough = layout.indices.stop > layout.indices.start or layout.model.noise_is_measured
    assert np.sum(by_local * local) + by_shared @ shared == pytest.approx(
        (up + down - 2 * state.mismatch) / 1e-4, rel=0.03 if rough else 1e-4
    )


def test_band_traces_match_one_band_at_a_time(near_truth):
    problem, _ = near_truth
    frame = frame_at(*near_truth)
    matrix = np.random.default_rng(0).normal(size=(problem.layout.n_shared,) * 2)
    matrix += matrix.T
    alone = [information(frame, weights).shared for weights in np.diag(problem.weights)]
    expected = [np.sum(matrix * block) for block in alone]
    np.testing.assert_allclose(band_traces(frame, matrix), expected, rtol=1e-7)


def test_a_model_that_is_not_positive_has_infinite_mismatch_in_that_band_alone(toy):
    problem = pose(toy.spectra(), toy.known("free"))
    point = resume(problem, fit_quietly(toy.spectra(), toy.known("free")))
    local = point.local.copy()
    local[2, 0] *= -1
    assert np.isinf(evaluate(problem, replace(point, local=local)).bands).tolist() == [
        q == 2 for q in range(8)
    ]
