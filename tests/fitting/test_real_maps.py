"""Spectral matrices of WMAP, Planck and 408 MHz maps, on which EM rests on plateaus."""

import numpy as np
import pytest

from mdmc_sphere import Component, Model, SpectralMatrices
from mdmc_sphere.inference.estimate import fit_quietly


def hard_fit(data, n_channels, dim, order=slice(None)):
    with np.load(data / "hard_fits" / f"wmap_{n_channels}_channels.npz") as stored:
        spectra = SpectralMatrices(stored["matrices"][:, order][:, :, order], stored["n_modes"])
        cmb = Component("cmb", mixing=stored["cmb_mixing"][order])
    return fit_quietly(spectra, Model([cmb, Component("fg", dim=dim)]))


@pytest.mark.parametrize(
    ("n_channels", "dim", "after_50000_em_steps"),
    [(5, 1, 811.0), (5, 2, 158.5), (5, 3, 86.3), (8, 3, 851.1), (8, 4, 342.1), (8, 5, 212.9)],
)
def test_the_default_passes_a_long_em_run(data, n_channels, dim, after_50000_em_steps):
    result = hard_fit(data, n_channels, dim)
    assert result.converged
    assert result.mismatch < after_50000_em_steps + 0.1
    assert np.isfinite(result.spectrum_error["cmb"]).all()


def test_restarts_leave_the_local_optima_whatever_the_order_of_channels(data):
    # Single descents end at 56.8, 70.9, 71.6 or 84.0 here.
    assert hard_fit(data, 5, 3, slice(None, None, -1)).mismatch < 57
