"""Units and the order of channels change nothing physical."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdmc_sphere import Component, Model
from mdmc_sphere.inference.estimate import fit_quietly

exponents = st.lists(st.floats(-9, 9), min_size=7, max_size=7)
orders = st.permutations(range(7))
NAMES = np.array(["30", "44", "70", "100", "143", "217", "353"])


def transformed(sky, matrices, scale, order, names):
    matrices = (matrices * np.outer(scale, scale))[:, order][:, :, order]
    return sky.spectra(matrices, white=sky.white[:, order], channels=names)


@settings(max_examples=12)
@given(exponents, orders, st.booleans())
def test_blind_components(toy, exponents, order, named):
    scale, matrices = 10 ** np.array(exponents), toy.sample(np.random.default_rng(0))
    plain = fit_quietly(toy.spectra(matrices, channels=NAMES if named else None), Model.blind(3))
    spectra = transformed(toy, matrices, scale, order, NAMES[order] if named else None)
    moved = fit_quietly(spectra, Model.blind(3))
    assert moved.mismatch == pytest.approx(plain.mismatch, abs=1e-5)
    for name, reference in plain.reference.items():
        assert order[moved.reference[name]] == reference
        for key in ("mixing", "mixing_error"):
            expected = (getattr(plain, key)[name] * scale / scale[reference])[order]
            np.testing.assert_allclose(getattr(moved, key)[name], expected, rtol=1e-4)
        expected = plain.spectrum[name] * scale[reference] ** 2
        np.testing.assert_allclose(moved.spectrum[name], expected, rtol=1e-5)


@settings(max_examples=10)
@given(exponents, orders)
def test_known_cmb_subspace_and_gains(toy, exponents, order):
    scale, matrices = 10 ** np.array(exponents), toy.correlated().sample(np.random.default_rng(1))

    def run(scale, order):
        parts = [Component("cmb", mixing=scale[order]), Component("fg", dim=2)]
        spectra = transformed(toy, matrices, scale, order, NAMES[order])
        return fit_quietly(spectra, Model(parts, "white", calibrate="143"))

    plain, moved = run(np.ones(7), list(range(7))), run(scale, order)
    assert (moved.dof, moved.warnings) == (plain.dof, plain.warnings)
    assert moved.p_value == pytest.approx(plain.p_value, rel=1e-5)
    np.testing.assert_allclose(moved.spectrum["cmb"], plain.spectrum["cmb"], rtol=1e-5)
    np.testing.assert_allclose(moved.spectrum_error["cmb"], plain.spectrum_error["cmb"], rtol=1e-5)
    np.testing.assert_allclose(moved.gains, plain.gains[order], rtol=1e-6)
    np.testing.assert_allclose(moved.noise, (plain.noise * scale**2)[:, order], rtol=1e-4)


def test_named_channels_order_blind_components_by_their_laws_not_their_powers(toy):
    for factors in ([1, 1, 1], [0.1, 0.05, 30]):
        sky = toy.but(powers=toy.powers * factors)
        result = fit_quietly(sky.spectra(channels=NAMES), Model.blind(3))
        for law, k in zip(result.mixing.values(), [2, 0, 1], strict=True):
            np.testing.assert_allclose(law / law[3], sky.mixing[:, k] / sky.mixing[3, k], rtol=1e-3)
