from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.spectra.matrices import SpectralMatrices

UNIT = np.tile(np.eye(2), (3, 1, 1))
MODES = [10, 20, 30]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrices": np.eye(2)}, "add an axis"),
        ({"matrices": UNIT + np.array([[0, 0.1], [0, 0]])}, "not symmetric in band 0"),
        ({"matrices": UNIT * np.nan}, "`active`"),
        ({"matrices": UNIT * 1j}, "complex"),
        ({"n_modes": [1, 2]}, r"shape \(2,\)"),
        ({"n_modes": [1, 0, 2]}, "positive"),
        ({"channels": ["a", "a"]}, "different names"),
        ({"edges": [2, 5, 5, 9]}, "5 follows 5"),
        ({"active": [[1, 1], [0, 0], [1, 1]]}, "band 1 with no channel"),
        ({"windows": np.eye(3)}, "go together"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        SpectralMatrices(**{"matrices": UNIT, "n_modes": MODES, **changes})


def test_absent_channels_may_hold_anything_and_fields_survive_a_copy():
    matrices = UNIT.copy()
    matrices[2, 1] = np.nan
    spectra = SpectralMatrices(matrices, MODES, active=[[1, 1], [1, 1], [1, 0]])
    assert replace(spectra, edges=[2, 4, 6, 8]).matrices[2].tolist() == [[1, 0], [0, 0]]


def test_average_counts_modes_and_refuses_what_it_cannot_know():
    spectra = SpectralMatrices(UNIT, MODES, edges=[2, 4, 5, 6])
    assert spectra.average(np.arange(6.0)) == pytest.approx([(5 * 2 + 7 * 3) / 12, 4, 5])
    with pytest.raises(InputError, match="from 0 to 5"):
        spectra.average(np.arange(5.0))
    with pytest.raises(InputError, match="edges"):
        SpectralMatrices(UNIT, MODES).average(np.arange(6.0))


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.floats(0, 0.8), st.floats(-0.3, 0.3))
def test_effective_modes_have_a_closed_form_in_any_units(exponents, slope, offset):
    root = np.random.default_rng(0).normal(size=(1, 3, 5)) * 10 ** np.array(exponents)[:, None]
    matrices = root @ root.mT
    spectra = SpectralMatrices(
        matrices, [100], shift=offset * matrices, tilt=slope * matrices[None]
    )
    assert spectra.effective_modes == pytest.approx(100 / ((1 + offset) ** 2 + slope**2))
    terms = spectra.variance_terms(4 * matrices)[0]
    np.testing.assert_allclose(
        terms / matrices, [[[4 + 4 * offset] * 3] * 3, [[4 * slope] * 3] * 3], atol=1e-9
    )


def test_average_has_the_weighting_of_the_bands():
    spectra = SpectralMatrices(UNIT, MODES, edges=[2, 4, 5, 6], weighting="l(l+1)")
    assert spectra.average(np.arange(6.0)) == pytest.approx([(30 * 2 + 84 * 3) / 114, 4, 5])


def test_the_text_is_one_line():
    spectra = SpectralMatrices(UNIT, MODES, channels=["a", "b"])
    assert str(spectra) == "SpectralMatrices(channels=['a', 'b'], n_bands=3, n_modes=10-30)"
    whole = replace(spectra, edges=[2, 4, 5, 9], leakage=UNIT, differences=[spectra])
    assert repr(whole).endswith("n_bands=3, l=2-8, n_modes=10-30, with leakage, differences)")
