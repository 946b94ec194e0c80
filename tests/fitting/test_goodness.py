import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.fitting.fit import quality

LAW = np.array([1.0, 2.0, 3.0, 1.5])
MODEL = mdmc.Model([mdmc.Component("sky", mixing=LAW)], noise=np.ones((8, 4)))
TRUTH = np.outer(LAW, LAW) + np.eye(4)


def drawn(n_modes, rng):
    modes = np.linalg.cholesky(TRUTH) @ rng.standard_normal((8, 4, n_modes))
    return modes @ modes.mT / n_modes


def test_more_modes_than_were_counted_make_a_fit_too_good():
    spectra = mdmc.SpectralMatrices(drawn(600, np.random.default_rng(0)), np.full(8, 200))
    with pytest.warns(mdmc.DataWarning, match="better than chance"):
        fit = mdmc.fit(spectra, MODEL)
    assert quality(fit) == "too good"
    assert [each.code for each in fit.warnings] == ["too_good_fit"]


def test_matrices_computed_from_the_model_are_not_doubted():
    assert quality(mdmc.fit(mdmc.SpectralMatrices([TRUTH] * 8, np.full(8, 200)), MODEL)) == "good"


@pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
def test_p_values_stay_uniform_when_most_directions_have_little_weight():
    """An offset far above two channels' power leaves a third of the terms to carry the sum."""
    rng, offset = np.random.default_rng(0), np.array([np.diag([0, 0, 30.0, 30.0])] * 8)
    p_values = []
    for _ in range(60):
        spectra = mdmc.SpectralMatrices(
            drawn(400, rng), np.full(8, 400), leakage=offset, shift=-offset
        )
        p_values.append(mdmc.fit(spectra, MODEL).p_value)
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.1)
    assert np.std(p_values) == pytest.approx(12**-0.5, abs=0.04)
