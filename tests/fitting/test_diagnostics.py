"""What the data do not determine is said, and the rest stays right."""

import numpy as np
import pytest

from mdmc_sphere import Component, DataWarning, Model, emission_law, fit
from mdmc_sphere.inference.estimate import fit_quietly


def said(result, *words):
    return any(all(word in text for word in words) for text in result.warnings)


def test_proportional_spectra(toy):
    sky = toy.with_power(2, 2, toy.powers[:, 1, 1] / 30)
    spectra = sky.draw(0)
    with pytest.warns(DataWarning, match="'a' and 'b' have spectra that may be proportional"):
        result = fit(spectra, Model([sky.cmb, Component("a"), Component("b")], "white"))
    merged = fit(spectra, sky.subspace("white"))
    error = merged.spectrum_error["cmb"]
    assert (np.abs(result.spectrum["cmb"] - merged.spectrum["cmb"]) < 0.1 * error).all()
    np.testing.assert_allclose(result.spectrum_error["cmb"], error, rtol=0.02)


def test_proportional_laws(toy):
    spectra, single = toy.draw(0), toy.known()
    twin = Component("twin", mixing=3 * toy.mixing[:, 1])
    result = fit_quietly(spectra, Model([*single.components, twin], "white"))
    expected = fit(spectra, single)
    assert result.converged
    assert said(result, "'dust' and 'twin'", "proportional laws")
    assert np.isinf(result.spectrum_error["twin"]).all()
    assert result.dof == expected.dof
    np.testing.assert_allclose(result.spectrum["cmb"], expected.spectrum["cmb"], rtol=1e-4)
    np.testing.assert_allclose(
        result.spectrum_error["cmb"], expected.spectrum_error["cmb"], rtol=1e-4
    )


def test_a_subspace_that_contains_the_cmb(toy):
    swallowing = Component("fg", mixing=toy.mixing @ np.triu(np.ones((3, 3))))
    result = fit_quietly(toy.draw(0), Model([toy.cmb, swallowing], "white"))
    assert said(result, "'fg' nearly contains the law of 'cmb'")
    assert np.isinf(result.spectrum_error["cmb"]).all()


@pytest.mark.parametrize(("dim", "words"), [(3, "dimensions of 'fg'"), (1, "fits poorly")])
def test_the_wrong_dimension(toy, dim, words):
    result = fit_quietly(toy.draw(0), Model([toy.cmb, Component("fg", dim=dim)], "white"))
    assert said(result, words)


def test_a_component_that_is_not_there(toy):
    result = fit_quietly(toy.draw(0), Model([*toy.known().components, Component("extra")], "white"))
    assert said(result, "'extra' is not detected")


def test_bands_with_too_few_channels_are_flagged_and_spoil_no_others(toy):
    active = toy.active.copy()
    active[6, :5] = active[7, :6] = False
    result = fit_quietly(toy.but(active=active).spectra(), toy.subspace())
    assert result.converged
    assert said(result, "bands 6-7 (l = 62-81)", "'cmb'")
    assert np.isinf(result.spectrum_error["cmb"]).tolist() == 6 * [False] + 2 * [True]
    assert result.dof == 6 * (28 - 11) - 10
    assert np.isnan(result.band_p_value[6:]).all()
    np.testing.assert_allclose(result.spectrum["cmb"][:6], toy.powers[:6, 0, 0], rtol=1e-4)


def test_an_index_at_its_limit(toy):
    mixing = toy.mixing.copy()
    mixing[:, 2] *= (np.array([30, 44, 70, 100, 143, 217, 353]) / 30) ** -9.0
    law = emission_law("synchrotron", toy.channels, reference=0, fit=["beta"])
    parts = [*toy.known().components[:2], Component("sync", law=law)]
    result = fit_quietly(toy.but(mixing=mixing).spectra(), Model(parts, "white"))
    assert result.converged
    assert result.indices["sync"]["beta"] == law.bounds[0, 0]
    assert said(result, "beta of 'sync'", "limit")
