"""Pooling, and leaning on the data, give better maps than the textbook weights."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.design import make_filter

EDGES = np.array([2, 10, 15, 20, 30, 40, 60, 80, 100, 130, 160, 200])
ELL, N_MODES = (EDGES[1:] + EDGES[:-1] - 1) / 2, np.diff(EDGES**2)
LAWS = np.array([[1, 1, 1, 1, 1], [1, 0.35, 0.2, 0.06, 0.02], [0.05, 0.1, 0.15, 0.4, 1]]).T
POWERS = np.stack([6e3 * ELL**-2, 1e5 * ELL**-2.7, 2e4 * ELL**-2.7], axis=1)
NOISE = np.full((len(ELL), 5), 0.01)
NUISANCE = LAWS[:, 1:] * POWERS[:, None, 1:] @ LAWS[:, 1:].T + 0.01 * np.eye(5)


def drawn(seed, gains=1.0):
    rng, matrices = np.random.default_rng(seed), []
    for powers, count in zip(POWERS, N_MODES, strict=True):
        root = np.hstack([(gains * LAWS.T).T * np.sqrt(powers), 0.1 * np.eye(5)])
        modes = root @ rng.normal(size=(8, count))
        matrices.append(modes @ modes.T / count)
    return matrices


def error(fit, **options):
    """The variance of the CMB map's error, over the least that is possible."""
    weights = make_filter(fit, components=["cmb"], **options).weights_at("cmb", ELL)
    least = 1 / np.linalg.inv(NUISANCE).sum(axis=(1, 2))
    return N_MODES @ np.einsum("qi,qij,qj->q", weights, NUISANCE, weights) / (N_MODES @ least)


@pytest.fixture
def make_fit(exact_fit):
    def make(measured, names=("cmb", "synchrotron", "dust")):
        mixing, spectrum = (dict(zip(names, each.T, strict=False)) for each in (LAWS, POWERS))
        return exact_fit(mixing, spectrum, NOISE, edges=EDGES, measured=measured)

    return make


def test_pooling_rids_an_ilc_of_most_chance_error(make_fit):
    fits = [make_fit(drawn(seed)) for seed in range(4)]
    plain, pooled = (np.mean([error(f, kind="ilc", pool=p) for f in fits]) for p in (False, True))
    assert plain > 2
    assert pooled - 1 < (plain - 1) / 4


@pytest.mark.parametrize("gains", [1.0, 1 + 0.003 * np.array([1, -1, 1, -1, 0])])
def test_a_true_model_is_trusted_even_if_the_gains_are_off(make_fit, gains):
    fit = make_fit(drawn(0, gains))
    assert error(fit, kind="unbiased") < 1.01


def test_a_model_that_lacks_a_foreground_leans_on_the_data(make_fit):
    fit = make_fit(drawn(0), names=("cmb", "synchrotron"))
    assert error(fit, kind="unbiased", pool=False) > 5
    with pytest.warns(DataWarning, match="moved towards an ILC"):
        assert error(fit, kind="unbiased") < 1.6
    with pytest.warns(DataWarning, match="moved towards an ILC"):
        made = make_filter(fit, kind="unbiased", deproject={"cmb": ["synchrotron"]})
    assert_allclose(made.weights_at("cmb", np.arange(2, 200)) @ LAWS[:, :2] - [1, 0], 0, atol=1e-12)


def test_wild_weights_are_caught_even_if_the_fit_looks_good(make_fit):
    fit = make_fit(drawn(0), names=("cmb", "synchrotron"))
    fit = replace(fit, noise=NOISE * [1, 1, 1, 1, 0], band_mismatch=np.zeros(len(ELL)), p_value=0.5)
    assert error(fit, kind="unbiased", pool=False) > 20
    with pytest.warns(DataWarning, match="moved towards an ILC"):
        assert error(fit, kind="unbiased") < 1.6


def test_channels_in_another_order_are_refused(make_fit):
    fit = make_fit(drawn(0))
    with pytest.raises(InputError, match="in the order 4, 3"):
        make_filter(fit, channels=[Channel(name) for name in fit.spectra.channels[::-1]])


def test_errors_that_are_undetermined_do_no_harm(make_fit):
    fit = make_fit(drawn(0))
    unknown = {name: np.full(len(ELL), np.inf) for name in fit.spectrum}
    assert error(replace(fit, spectrum_error=unknown), kind="unbiased") < 1.01
