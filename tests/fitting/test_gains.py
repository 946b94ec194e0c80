"""Free gains leave the known component in its place, and doubtful ones are reported."""

import numpy as np
import pytest
from scipy.stats import wishart

from mdmc_sphere import Component, Model, SpectralMatrices
from mdmc_sphere.inference.estimate import fit_quietly

CMB = Component("cmb", mixing=np.ones(5))
DUST = np.array([0.01, 0.019, 0.043, 0.13, 1.0])
N_MODES = np.array([96.0, 300.0, 1200.0, 2625.0])
CMB_POWER = np.array([200.0, 30.0, 8.0, 3.0])
DUST_POWER = np.array([3000.0, 180.0, 25.0, 5.0])


def observe(seed, *, gains=1.0, cmb=CMB_POWER, dust=DUST_POWER, cmb_law=1.0):
    """CMB and one dust in five channels: exact matrices, or a draw of them."""
    laws = np.array([gains * cmb_law * np.ones(5), gains * DUST])
    matrices = np.einsum("kq,kd,ke->qde", [cmb, dust], laws, laws) + 0.01 * np.eye(5)
    if seed is not None:
        rng, pairs = np.random.default_rng(seed), zip(N_MODES, matrices, strict=True)
        matrices = [wishart.rvs(n, matrix / n, random_state=rng) for n, matrix in pairs]
    return SpectralMatrices(matrices, N_MODES, channels=list("abcde"))


def said(result, *words):
    return any(all(word in text for word in words) for text in result.warnings)


@pytest.mark.parametrize(
    ("free", "solver", "seed"),
    [
        ([Component("fg", dim=2)], "auto", 1),
        ([Component("fg", dim=2)], "em+bfgs", 3),
        ([Component("fg"), Component("spare")], "auto", 3),
    ],
)
def test_spare_room_does_not_swallow_the_calibrator(free, solver, seed):
    gains = np.array([1.03, 1.0, 0.98, 1.04, 0.97])
    spectra = observe(seed, gains=gains)
    result = fit_quietly(spectra, Model([CMB, *free], calibrate="b"), solver=solver)
    assert result.converged
    assert said(result, "need less than the model gives")
    assert (np.abs(result.spectrum["cmb"] / CMB_POWER - 1) < 3 * np.sqrt(2 / N_MODES)).all()
    assert (np.abs(result.gains - gains) <= 3 * result.gain_error).all()
    np.testing.assert_allclose(result.gains[:4], gains[:4], atol=0.02)


def test_gains_that_proportional_spectra_leave_open_stay_near_1_and_warn():
    spectra = observe(0, dust=15 * CMB_POWER)
    result = fit_quietly(spectra, Model([CMB, Component("fg")], "white", calibrate="b"))
    assert (np.abs(result.spectrum["cmb"] / CMB_POWER - 1) < 0.3).all()
    assert said(result, "`calibrate`")


def test_a_calibrator_that_is_not_there():
    spectra = observe(0, cmb=0 * CMB_POWER)
    result = fit_quietly(spectra, Model([CMB, Component("fg")], "white", calibrate="b"))
    assert said(result, "do not determine 'cmb'")


@pytest.mark.parametrize(("reference", "row"), [(None, 3), ("e", 4)])
def test_a_loose_gain_is_named_and_is_no_default_reference(reference, row):
    law = np.array([1, 1, 1, 1, 0.01])
    parts = [Component("cmb", mixing=law), Component("fg", reference=reference)]
    result = fit_quietly(observe(None, cmb_law=law), Model(parts, "white", calibrate="b"))
    assert result.reference["fg"] == row
    assert said(result, "hardly determined", "in 'e' (1 +-", "off by the factor")
    np.testing.assert_allclose(result.spectrum["fg"], DUST_POWER * DUST[row] ** 2, rtol=0.02)


def test_a_negative_gain_among_ordinary_ones_is_named():
    spectra = observe(None, gains=np.array([-1.0, 1, 1, 1, 1]))
    result = fit_quietly(spectra, Model([CMB, Component("fg")], "white", calibrate="b"))
    assert said(result, "not positive, in 'a' (-1 +-")
