import numpy as np
import pytest

from mdmc_sphere.spectra.nulls import BandSums, split_test
from mdmc_sphere.spectra.splits import contrasts

N_SHELLS, N_MODES = 24, 30
SUMS = BandSums(np.kron(np.eye(N_SHELLS // 4), np.full(4, 1 / 4)), np.full(N_SHELLS, N_MODES))


def null_test(rng, variances, *, gain=1.0, shared=0.0):
    """The first split has `gain`, and the first two share that part of their noise."""
    count = len(variances)
    noise = rng.normal(size=(count, N_SHELLS, N_MODES))
    noise[1] = shared * noise[0] + np.sqrt(1 - shared**2) * noise[1]
    sky = rng.normal(size=(N_SHELLS, N_MODES)) * np.geomspace(30, 0.1, N_SHELLS)[:, None]
    splits = sky + np.sqrt(variances)[:, None, None] * noise
    splits[0] += (gain - 1) * sky
    modes = np.tensordot([np.full(count, 1 / count), *contrasts(count).values()], splits, 1)
    return split_test("a", "T", np.einsum("asm,bsm->sab", modes, modes) / N_MODES, SUMS)


@pytest.mark.parametrize("count", range(2, 9))
def test_differences_are_independent_and_as_noisy_as_the_mean(count):
    rows = np.array([np.full(count, 1 / count), *contrasts(count).values()])
    np.testing.assert_allclose(rows @ rows.T, np.eye(count) / count, atol=1e-15)


@pytest.mark.parametrize("variances", [(1, 1), (1.2, 0.8), (1, 1, 1), (1.3, 0.9, 1, 0.8)])
def test_sound_splits_pass_at_the_stated_rate_even_if_uneven(variances):
    rng = np.random.default_rng(0)
    tests = [null_test(rng, variances) for _ in range(300)]
    assert np.mean([each.chi_squared / each.dof for each in tests]) == pytest.approx(1, abs=0.1)
    assert 0.02 < np.mean([each.p_value < 0.05 for each in tests]) < 0.09
    found = np.mean([each.split_variance for each in tests], axis=0)
    np.testing.assert_allclose(found, variances, atol=0.03)


@pytest.mark.parametrize(
    ("count", "fault"), [(2, {"gain": 1.1}), (4, {"gain": 1.05}), (4, {"shared": 0.4})]
)
def test_a_wrong_gain_or_shared_noise_fails(count, fault):
    assert null_test(np.random.default_rng(1), np.ones(count), **fault).p_value < 1e-4
