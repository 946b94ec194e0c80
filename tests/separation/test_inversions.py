"""Each inversion against its textbook formula, and at the limits where that one breaks down."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mdmc_sphere.errors import InputError
from mdmc_sphere.separation.design import KINDS, make_filter

LAWS = np.array([[1, 1, 1, 1, 1], [-2, -1.5, -1, 0, 2], [0.05, 0.1, 0.3, 1, 4]]).T
POWERS = np.array([5.0, 0.2, 1.0])
NOISE = np.array([1.0, 0.5, 0.3, 0.6, 2.0])
NAMES = ("cmb", "tsz", "dust")


@pytest.fixture
def weights(exact_fit):
    """The (3, D) weights for a single multipole."""

    def solve(kind, *, laws=LAWS, powers=POWERS, noise=NOISE, deproject=None, **options):
        mixing = dict(zip(NAMES, laws.T, strict=True))
        spectrum = dict(zip(NAMES, np.array(powers)[:, None], strict=True))
        fit = exact_fit(mixing, spectrum, [noise], edges=[500, 501], **options)
        made = make_filter(fit, kind=kind, deproject=deproject)
        return np.array([made.weights_at(name, 500) for name in NAMES])

    return solve


def wiener(powers=POWERS, noise=NOISE):
    return inv(LAWS.T / noise @ LAWS + np.diag(1 / powers)) @ (LAWS.T / noise)


def renormalised(matrix):
    return matrix / np.diag(matrix @ LAWS)[:, None]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("pinv", pinv(LAWS)),
        ("gls", inv(LAWS.T / NOISE @ LAWS) @ (LAWS.T / NOISE)),
        ("wiener", wiener()),
        ("empirical", wiener()),
        ("unbiased", renormalised(wiener())),
        ("ilc", renormalised(wiener())),
    ],
)
def test_the_papers_formulae(weights, kind, expected):
    assert_allclose(weights(kind), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["pinv", "gls"])
def test_a_square_system_is_inverted(weights, kind):
    assert_allclose(weights(kind, laws=LAWS[2:], noise=NOISE[2:]), inv(LAWS[2:]), atol=1e-12)


def test_empirical_filters_use_the_measured_matrices(weights):
    unmodelled = np.array([3.0, 1.0, 0.3, 0.1, 0.0])
    measured = LAWS * POWERS @ LAWS.T + np.diag(NOISE) + np.outer(unmodelled, unmodelled)
    expected = POWERS[:, None] * LAWS.T @ inv(measured)
    assert_allclose(weights("empirical", measured=[measured]), expected, atol=1e-12)
    assert_allclose(weights("ilc", measured=[measured]), renormalised(expected), atol=1e-12)


def test_power_leaked_by_a_mask_does_not_damp_the_empirical_filter(weights):
    leakage = 3 * np.ones((1, 5, 5))
    assert_allclose(weights("empirical", leakage=leakage)[0], wiener()[0], atol=1e-12)


def test_an_ilc_survives_a_band_with_fewer_modes_than_channels(weights):
    root = np.linalg.cholesky(LAWS * POWERS @ LAWS.T + np.diag(NOISE))
    modes = root @ np.random.default_rng(0).normal(size=(5, 3))
    found = weights("ilc", measured=[modes @ modes.T / 3], n_modes=[3])[0]
    assert found @ LAWS[:, 0] == pytest.approx(1)
    assert np.mean((found @ modes) ** 2) > 0.1  # a plain ILC would cancel everything


@pytest.mark.parametrize("kind", ["wiener", "unbiased"])
def test_deprojection_is_the_limit_of_a_strong_component(weights, kind):
    expected = wiener(powers=POWERS * [1, 1e10, 1])
    expected = renormalised(expected) if kind == "unbiased" else expected
    assert_allclose(weights(kind, deproject={"cmb": ["tsz"]})[0], expected[0], atol=1e-9)


@pytest.mark.parametrize("power", [0.0, -0.01])
def test_a_power_of_zero_or_less(weights, power):
    limit = wiener(powers=POWERS * [1, 1e-12, 1])
    assert_allclose(weights("wiener", powers=[5, power, 1]), limit, atol=1e-10)
    assert_allclose(weights("unbiased", powers=[5, power, 1]), renormalised(limit), atol=1e-10)


@pytest.mark.parametrize("noise", [[0, 0.5, 0.3, 0.6, 2], [1, 0, -0.01, 0.6, 2]])
def test_a_noise_of_zero_or_less(weights, noise):
    tiny = np.maximum(noise, 1e-8)
    measured = LAWS * POWERS @ LAWS.T + np.diag(tiny)
    assert_allclose(
        weights("wiener", noise=noise, measured=[measured]), wiener(noise=tiny), atol=1e-5
    )
    gls = inv(LAWS.T / tiny @ LAWS) @ (LAWS.T / tiny)
    assert_allclose(weights("gls", noise=noise), gls, atol=1e-5)


@pytest.mark.parametrize("kind", ["wiener", "unbiased", "gls", "ilc"])
def test_without_noise_the_components_come_back_exactly(weights, kind):
    assert_allclose(weights(kind, noise=np.zeros(5)) @ LAWS, np.eye(3), atol=1e-8)


def test_a_sky_far_above_the_noise_keeps_its_precision(weights):
    assert_allclose(weights("unbiased", powers=1e13 * POWERS), weights("gls"), atol=1e-4)


def test_gains_are_part_of_the_mixing(weights):
    gains = np.array([1.0, 1.1, 0.9, 1.05, 0.97])
    assert_allclose(weights("gls", gains=gains) @ (gains[:, None] * LAWS), np.eye(3), atol=1e-12)


def test_a_subspace_gives_its_first_coordinate(exact_fit):
    power = np.array([[0.2, 0.3], [0.3, 1.0]])
    mixing, spectrum = {"cmb": LAWS[:, 0], "rest": LAWS[:, 1:]}, {"cmb": [5.0], "rest": [power]}
    fit = exact_fit(mixing, spectrum, [NOISE], edges=[500, 501])
    signal = block_diag(5.0, power)
    full = signal @ LAWS.T @ inv(LAWS @ signal @ LAWS.T + np.diag(NOISE))
    whole = inv(full[1:] @ LAWS[:, 1:]) @ full[1:]
    for kind, expected in {"wiener": full, "empirical": full, "unbiased": [0, *whole]}.items():
        made = make_filter(fit, kind=kind)
        assert_allclose(made.weights_at("rest", 500), expected[1], atol=1e-12)
        transfer = expected[1] @ LAWS[:, 1:] @ power[0] / power[0, 0]
        assert made.transfer("rest", 500) == pytest.approx(transfer)


def test_components_with_one_law_cannot_be_told_apart(weights, exact_fit):
    twins = np.stack([LAWS[:, 0], LAWS[:, 2], -3 * LAWS[:, 2]], axis=1)
    with pytest.raises(InputError, match="too alike, to give 'tsz' free of dust"):
        weights("unbiased", laws=twins, deproject={"tsz": ["dust"]})
    cmb = weights("unbiased", laws=twins, deproject={"cmb": ["tsz", "dust"]})[0]
    assert_allclose(cmb @ twins, [1, 0, 0], atol=1e-12)


def test_more_components_than_channels(weights):
    with pytest.raises(InputError, match='use the filter "unbiased"'):
        weights("gls", laws=LAWS[:2], noise=NOISE[:2])


@settings(max_examples=15)
@given(
    kind=st.sampled_from(KINDS),
    exponents=st.lists(st.floats(-9, 9), min_size=6, max_size=6),
    noise_model=st.sampled_from(["free", "white"]),
)
def test_units_change_nothing(experiment, kind, exponents, noise_model):
    scale = 10 ** np.array(exponents)
    plain, scaled = (
        make_filter(
            experiment.fit(scale=factor, noise_model=noise_model, ends=[(0, 0, 7)]),
            kind=kind,
            components=["cmb"],
        )
        for factor in (1.0, scale)
    )
    assert_allclose(scaled.weights * scale, plain.weights, atol=1e-7)
