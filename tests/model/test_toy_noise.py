"""A noise model that the package does not know, written as docs/contributing.md shows."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from scipy.stats import wishart

import mdmc_sphere as mdmc
from mdmc_sphere.model.noise import NOISE_MODELS
from mdmc_sphere.model.noise.base import NoiseTerms


@dataclass(frozen=True)
class DriftingNoise:
    name: ClassVar[str] = "drifting"

    def terms(self, spectra):
        drift = spectra.white / spectra.ell[:, None]
        return NoiseTerms(shapes={"white_level": spectra.white, "drift": drift})


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """Every entry is free in every band, and measured apart from the sky."""

    name: ClassVar[str] = "shared"
    matrices: np.ndarray
    modes: np.ndarray

    def terms(self, spectra):
        pairs = tuple(zip(*np.triu_indices(spectra.n_channels), strict=True))
        return NoiseTerms(free=pairs, measured=self.matrices, modes=self.modes)


def test_a_registered_noise_model_runs_from_a_configuration_and_is_stored(
    toy, tmp_path, monkeypatch
):
    monkeypatch.setitem(NOISE_MODELS, "drifting", DriftingNoise)
    mdmc.run(toy.config(fit={"noise": "drifting"}), out=tmp_path / "out", report=False)
    result = mdmc.load_result(tmp_path / "out")
    fit, truth = result.fits["T"], toy.noise_rms**2 * 4 * np.pi / (12 * toy.nside**2)
    assert fit.noise_model == result.models["T"].noise_model == "drifting"
    assert "drift[a]" in fit.parameters
    assert fit.p_value > 1e-3
    assert (np.abs(fit.noise - truth * fit.spectra.white) < 4 * fit.noise_error).all()
    assert "cmb" in result.maps


@pytest.mark.parametrize("solver", ["auto", "em+bfgs"])
def test_correlated_noise_matches_the_closed_form(solver):
    """With the sky in one channel alone, the others' noise is the mean of its two estimates."""
    rng, modes = np.random.default_rng(0), np.array([200.0, 400.0])
    noise = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.6], [0.2, -0.6, 1.5]])
    data, measured = (
        np.array([wishart.rvs(n, matrix / n, random_state=rng) for n in repeats * modes])
        for matrix, repeats in [(noise + np.diag([5.0, 0, 0]), 1), (noise, 3)]
    )
    model = mdmc.Model([mdmc.Component("sky", mixing=[1, 0, 0])], SharedNoise(measured, 3 * modes))
    fit = mdmc.fit(mdmc.SpectralMatrices(data, modes), model, solver=solver)
    mean = ((data + 3 * measured) / 4)[:, 1:, 1:]
    np.testing.assert_allclose(fit.noise_matrices[:, 1:, 1:], mean, rtol=0.02)
    np.testing.assert_allclose(fit.noise_error[:, 2], mean[:, 1, 1] / np.sqrt(2 * modes), rtol=0.02)
    assert fit.dof == 2 * 5
