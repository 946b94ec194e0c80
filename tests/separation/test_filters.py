"""Filters as functions of l."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.design import KINDS, make_filter
from mdmc_sphere.spectra.matrices import SpectralMatrices

ELL = np.arange(2, 256)
# One channel ends at l = 130, and another starts at l = 35.
ENDS = [(0, 0, 7), (3, 3, 11)]


@pytest.mark.parametrize("kind", KINDS)
def test_constraints_hold_at_every_multipole(experiment, kind):
    fit = experiment.fit(ends=ENDS, noise_model="free")
    deproject = {"cmb": ["tsz"], "tsz": ["cmb"], "galaxy": ["cmb"]}
    made = make_filter(fit, kind=kind, deproject=deproject, channels=experiment.channels)
    ell = np.arange(2, 256, 0.25)
    for output, (other,) in deproject.items():
        seen = made.weights_at(output, ell) * experiment.gains
        assert np.abs(seen @ experiment.mixing[other]).max() < 1e-12
        assert made.leakage(output, ell)[other].max() < 1e-20
        if kind not in ("wiener", "empirical"):
            response = (seen @ experiment.mixing[output]).reshape(len(ell), -1)
            assert np.abs(response - np.eye(response.shape[1])[0]).max() < 1e-12
            assert_allclose(made.transfer(output, ell), 1, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_weights_have_no_steps_and_channels_fade(experiment, kind):
    made = make_filter(experiment.fit(ends=ENDS), kind=kind, channels=experiment.channels)
    weights = made.weights_at("cmb", ELL)
    assert not weights[ELL >= 130, 0].any()
    assert not weights[ELL < 35, 3].any()
    assert np.abs(weights[ELL == 50, 3]) > 0.05
    steps = np.abs(np.diff(weights, axis=0)).max(axis=1) / np.abs(weights).max()
    assert steps.max() < 0.17  # a fade of ten multipoles, at its steepest
    assert steps[np.isin(ELL[1:], experiment.edges[3:])].max() < 0.04


def test_the_filter_is_nearly_the_best_at_each_multipole(experiment):
    """The bands are wide, and noise rises up to 300-fold across one."""
    laws = {
        name: (experiment.gains * law.T).T.reshape(6, -1) for name, law in experiment.mixing.items()
    }
    noise = experiment.white(ELL) * experiment.white_level
    rest = noise[:, :, None] * np.eye(6)
    for name in ("tsz", "galaxy"):
        power = experiment.spectra(ELL)[name].reshape(len(ELL), *2 * laws[name].shape[1:])
        rest += laws[name] @ power @ laws[name].T
    least = 1 / (laws["cmb"].T @ np.linalg.inv(rest) @ laws["cmb"])[:, 0, 0]
    made = make_filter(experiment.fit(), kind="unbiased", channels=experiment.channels)
    weights = made.weights_at("cmb", ELL)
    assert_allclose(np.einsum("li,lij,lj->l", weights, rest, weights), least, rtol=0.01)
    assert_allclose(made.noise_spectrum("cmb", ELL), np.sum(weights**2 * noise, axis=1), rtol=0.01)


def test_noise_that_was_smoothed_with_the_sky_is_not_taken_for_white(experiment):
    fit = experiment.fit(noise_model="free")
    flat = replace(fit, noise=np.ones_like(fit.noise))
    assert_allclose(make_filter(flat, channels=experiment.channels, pool=False).noise, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_dying_beam_is_not_amplified(experiment, kind):
    made = make_filter(experiment.fit(), kind=kind, channels=experiment.channels)
    on_the_map = made.weights_at("cmb", 255) * np.sqrt(experiment.white(255))
    assert experiment.white(255)[0] > 1e9
    assert abs(on_the_map[0]) < 0.01 * np.abs(on_the_map).max()


def test_a_channel_that_is_needed_is_used_to_its_end(experiment):
    fit = experiment.fit(ends=[(0, 0, 5), (1, 0, 7), (2, 0, 9)])
    with pytest.warns(DataWarning, match="At l = 190-255 .* 'cmb' free of every other"):
        made = make_filter(fit, kind="gls", components=["cmb"])
    assert_allclose(made.transfer("cmb", ELL), ELL < 190, atol=1e-12)
    assert not made.weights_at("cmb", [190, 255]).any()
    assert len(made.warnings) == 1


def test_what_the_maps_hold_outside_the_bands(exact_fit):
    fit = exact_fit({"cmb": [1, 1, 1]}, {"cmb": [1, 1]}, [[1, 2, 2], [1, 2, 2]], edges=[60, 80, 99])
    channels = [Channel("ground", lmin=30), Channel("a"), Channel("b")]
    made = make_filter(fit, kind="unbiased", channels=channels)
    assert (made.lmin, made.lmax) == (2, 98)
    assert_allclose(made.transfer("cmb", [0, 1, 2, 33, 98, 98.9, 99]), [0, 0, 1, 1, 1, 1, 0])
    expected = [[0, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0.25, 0.25]]
    assert_allclose(made.weights_at("cmb", [2, 29, 45]), expected, atol=1e-12)


def test_storage_does_not_grow_with_the_multipole(exact_fit):
    edges = np.geomspace(300, 1e5, 41).astype(int)
    fit = exact_fit({"dust": [1, 2, 3]}, {"dust": edges[1:] ** -3.0}, np.ones((40, 3)), edges=edges)
    made = make_filter(fit, kind="unbiased")
    assert len(made.ell) < 400
    assert_allclose(made.interpolate(made.spectra["dust"], [2, 300]), made.spectra["dust"].max())
    assert_allclose(made.weights_at("dust", 54321.5), np.array([1, 2, 3]) / 14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "best"}, "Choose one of: wiener"),
        ({"components": ["dust"]}, "`components` names 'dust'"),
        ({"components": []}, "`components` is empty"),
        ({"deproject": {"cmb": ["dust"]}}, "`deproject` names 'dust'"),
        ({"deproject": {"dust": ["cmb"]}}, "`deproject` names 'dust'"),
        ({"deproject": {"cmb": ["cmb"]}}, "from itself"),
        ({"deproject": ["tsz"]}, "must map outputs"),
        ({"channels": []}, "holds 0 channels"),
    ],
)
def test_bad_requests(experiment, options, message):
    with pytest.raises(InputError, match=message):
        make_filter(experiment.fit(), **options)


def test_bands_need_edges_and_outputs_need_to_exist(experiment):
    fit = experiment.fit()
    with pytest.raises(InputError, match="edges="):
        make_filter(replace(fit, spectra=SpectralMatrices(fit.matrices, fit.spectra.n_modes)))
    with pytest.raises(InputError, match="no output 'tsz'"):
        make_filter(fit, components="cmb").transfer("tsz", 10)
