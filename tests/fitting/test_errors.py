"""Error bars and p-values, against closed forms, dense algebra and simulations."""

import numpy as np
import pytest

from mdmc_sphere import Component, Model, SpectralMatrices, fit
from mdmc_sphere.inference.estimate import fit_quietly


def fits_of_draws(sky, model, draws, **options):
    truth, rng = fit_quietly(sky.spectra(), model, **options), np.random.default_rng(0)
    return truth, [fit_quietly(sky.draw(rng), model, start=truth, **options) for _ in range(draws)]


def test_one_channel_has_the_knox_error():
    spectra = SpectralMatrices([[[5.0]], [[3.0]]], [50, 200])
    result = fit(spectra, Model([Component("cmb", mixing=[1])], np.ones((2, 1))))
    np.testing.assert_allclose(result.spectrum["cmb"], [4, 2])
    np.testing.assert_allclose(result.spectrum_error["cmb"], [5 * 0.2, 3 * 0.1])
    assert result.dof == 0
    assert np.isnan(result.p_value)


def test_covariance_is_the_inverse_of_a_dense_numerical_fisher_matrix(toy):
    sky = toy.correlated().but(gains=np.linspace(0.9, 1.05, 7))
    result = fit(sky.spectra(), sky.subspace("white", calibrate=4))
    free = result.mixing_error["fg"] > 0
    powers = np.c_[result.spectrum["cmb"], result.spectrum["fg"][:, [0, 0, 1], [0, 1, 1]]]
    shared = np.r_[result.mixing["fg"][free], np.delete(result.gains, 4), result.white_level]

    def matrices(x):
        laws = np.c_[np.ones(7), result.mixing["fg"]]
        laws[:, 1:][free] = x[:10]
        laws *= np.insert(x[10:16], 4, 1)[:, None]
        sources = np.zeros((8, 3, 3))
        sources[:, [0, 1, 1, 2, 2], [0, 1, 2, 1, 2]] = x[23:].reshape(8, 4)[:, [0, 1, 2, 2, 3]]
        return laws @ sources @ laws.T + (x[16:23] * sky.white)[:, None] * np.eye(7)

    x = np.r_[shared, powers.ravel()]
    slopes = [(matrices(x + h) - matrices(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    slopes = np.linalg.inv(result.matrices) @ slopes
    dense = np.linalg.inv(np.einsum("q,aqij,bqji->ab", sky.n_modes / 2, slopes, slopes))
    sizes = np.sqrt(np.outer(*[np.diagonal(dense)] * 2))
    assert (np.abs(result.covariance - dense[:23, :23]) < 1e-5 * sizes[:23, :23]).all()
    assert result.parameters[10] == "gain[0]"
    for found, term in [
        (result.spectrum_covariance["cmb"], 23),
        (result.spectrum_covariance["fg"][:, :, 1, 0], 25),
    ]:
        assert (np.abs(found - dense[term::4, term::4]) < 1e-5 * sizes[term::4, term::4]).all()


def test_noise_covariance_of_white_levels_is_of_rank_one(toy):
    result = fit(toy.spectra(), toy.known())
    expected = toy.white[:, None] * toy.white * result.white_level_error**2
    np.testing.assert_allclose(result.noise_covariance, expected)


def test_pulls_and_p_values_with_gain_errors(toy):
    sky = toy.correlated().but(gains=np.array([1.05, 0.97, 1.02, 0.99, 1.0, 1.03, 0.95]))
    _, fits = fits_of_draws(sky, sky.subspace(calibrate=4), 100)
    gains = np.array([np.delete(f.gains - sky.gains, 4) / np.delete(f.gain_error, 4) for f in fits])
    cmb = np.array(
        [(f.spectrum["cmb"] - sky.powers[:, 0, 0]) / f.spectrum_error["cmb"] for f in fits]
    )
    for pulls in (gains, cmb):
        assert abs(pulls.mean()) < 0.15
        assert pulls.std() == pytest.approx(1, abs=0.1)
    assert np.mean([f.mismatch / f.dof for f in fits]) == pytest.approx(1, abs=0.05)
    for key in ("p_value", "band_p_value", "pair_p_value"):
        assert np.nanmean([getattr(f, key) for f in fits]) == pytest.approx(0.5, abs=0.08)


def test_p_values_allow_for_few_modes(toy):
    sky = toy.but(n_modes=np.arange(10.0, 18.0))
    truth, fits = fits_of_draws(sky, sky.known(), 60)
    assert np.mean([f.mismatch for f in fits]) > 1.2 * truth.dof
    assert np.mean([f.p_value for f in fits]) == pytest.approx(0.5, abs=0.1)


def test_staged_errors_and_p_values(toy):
    truth, fits = fits_of_draws(toy, toy.subspace("white"), 60, mixing_range=(42, 71))
    free = truth.mixing_error["fg"] > 0
    misses = np.array([(f.mixing["fg"] - truth.mixing["fg"])[free] for f in fits])
    chi_squared = np.sum(misses.T * np.linalg.solve(truth.covariance[:10, :10], misses.T), axis=0)
    assert chi_squared.mean() == pytest.approx(10, abs=1.7)  # three standard errors
    assert truth.expected_mismatch > truth.dof + 20
    mean = np.mean([f.mismatch for f in fits])
    assert mean == pytest.approx(truth.expected_mismatch, rel=0.1)


def test_a_power_at_zero_has_a_finite_error_and_may_be_let_below(toy):
    sky = toy.with_power(0, 0, 0.0)
    spectra, (_, *others) = sky.draw(0), sky.known().components
    bounded = fit(spectra, sky.known())
    cmb = Component("cmb", mixing=np.ones(7), allow_negative=True)
    free = fit(spectra, Model([cmb, *others], "white"))
    assert bounded.spectrum["cmb"].min() == 0
    assert free.spectrum["cmb"].min() < 0
    np.testing.assert_allclose(bounded.spectrum_error["cmb"], free.spectrum_error["cmb"], rtol=0.15)


def with_negative_noise(toy, seed):
    """A fit whose spare dimension can close in on one channel, and be cancelled by its noise."""
    cmb = Component("cmb", mixing=np.ones(7), allow_negative=True)
    spectra = toy.but(n_modes=toy.n_modes / 4).draw(seed)
    return fit_quietly(spectra, Model([cmb, Component("fg", dim=3)], "free"))


def test_free_noise_goes_below_zero_only_as_far_as_it_could_rise(toy):
    result = with_negative_noise(toy, 12)
    unpredicted = 1 / np.einsum("qdd->qd", np.linalg.inv(result.spectra.matrices))
    assert result.converged
    assert (result.noise / unpredicted).min() == pytest.approx(-1)


def test_noise_at_its_floor_casts_doubt_on_an_optimum(toy):
    assert with_negative_noise(toy, 0).mismatch < 100  # the first descent ends at 110.9


def test_measured_noise_lies_between_known_and_free(toy):
    models = [toy.known(toy.noise), toy.known(toy.noise, noise_is_measured=True), toy.known("free")]
    known, measured, free = (fit(toy.spectra(), model) for model in models)
    assert (known.spectrum_error["sync"] < measured.spectrum_error["sync"]).all()
    assert (measured.spectrum_error["sync"] < free.spectrum_error["sync"]).all()
    assert (measured.noise_error < toy.noise * np.sqrt(2 / toy.n_modes)[:, None]).all()


def test_tilt_gives_the_scatter_of_bands_whose_halves_differ(toy):
    half = toy.but(n_modes=toy.n_modes / 2)
    halves = [half.but(noise=toy.noise * factor) for factor in (0.2, 1.8)]
    tilt = (halves[1].matrices - toy.matrices)[:, None]
    truth, rng = fit(toy.spectra(tilt=tilt), toy.known()), np.random.default_rng(0)
    draws = [sum(part.sample(rng) for part in halves) / 2 for _ in range(80)]
    fits = [fit_quietly(toy.spectra(draw, tilt=tilt), toy.known(), start=truth) for draw in draws]
    scatter = np.std([f.white_level for f in fits], axis=0) / truth.white_level_error
    assert scatter.mean() == pytest.approx(1, abs=0.1)
    assert np.mean([f.mismatch for f in fits]) == pytest.approx(truth.expected_mismatch, rel=0.04)
    # Where the sky dominates, the noise's tilt must not inflate the error.
    plain = fit(toy.spectra(), toy.known())
    assert truth.spectrum_error["dust"][0] == pytest.approx(
        plain.spectrum_error["dust"][0], rel=1e-3
    )


def test_correlation_between_bands_reaches_the_covariance(toy):
    correlation = np.eye(8) - 0.2 * (np.eye(8, k=1) + np.eye(8, k=-1))
    result = fit(toy.spectra(correlation=correlation), toy.known("free"))
    error = result.spectrum_error["cmb"]
    np.testing.assert_allclose(
        result.spectrum_covariance["cmb"] / np.outer(error, error), correlation, atol=1e-9
    )


def test_goodness_of_fit_points_at_the_band_and_the_pair(toy):
    matrices = toy.sample(np.random.default_rng(0))
    matrices[5, [2, 4], [4, 2]] += 0.4
    result = fit_quietly(toy.spectra(matrices), toy.known("free"))
    assert np.argmin(result.band_p_value) == 5
    assert np.unravel_index(np.nanargmin(result.pair_p_value), (7, 7)) == (2, 4)
    assert result.band_mismatch.sum() == pytest.approx(result.mismatch)
