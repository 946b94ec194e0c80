"""The estimator against a direct solution of its objective, and on spectra of known truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.separation.chain import _solve_chain
from mdmc_sphere.separation.design import make_filter
from mdmc_sphere.spectra.matrices import SpectralMatrices

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")

EDGES = np.array([2, 12, 18, 26, 38, 55, 80, 110, 150, 200])
ELL, N_MODES = (EDGES[1:] + EDGES[:-1] - 1) / 2, np.diff(EDGES**2)
GHZ = np.array([30.0, 44, 70, 100, 143, 217, 353])
LAWS = np.stack([(GHZ / 30) ** -3, (GHZ / 353) ** 3, (GHZ / 353) ** 3 * np.log(GHZ / 353)], axis=1)
NOISE = np.array([20, 20, 30, 5, 1, 2, 20]) * 1e-4


def observe(seed, gains=1.0):
    """Spectra, and a function for the rms error of a filter's CMB over the least possible."""
    rng, cmb = np.random.default_rng(seed), 6e3 * ELL**-2
    laws = (gains * LAWS.T).T * np.sqrt(np.outer(ELL**-2.7, [1e6, 1e7, 1e4]))[:, None]
    rest = laws @ laws.mT + np.diag(NOISE)
    own = gains * np.ones(7)
    roots = np.linalg.cholesky(rest + cmb[:, None, None] * np.outer(own, own))
    modes = [root @ rng.normal(size=(7, count)) for root, count in zip(roots, N_MODES, strict=True)]
    spectra = SpectralMatrices([x @ x.T / x.shape[1] for x in modes], N_MODES, edges=EDGES)

    def error(made):
        weights = made.weights_at("cmb", ELL)
        power = np.einsum("qi,qij,qj->q", weights, rest, weights) + cmb * (weights @ own - 1) ** 2
        return np.sqrt(N_MODES @ power / (N_MODES @ (1 / np.linalg.inv(rest).sum(axis=(1, 2)))))

    return spectra, error


def fitted(spectra, dim):
    return fit_quietly(
        spectra, Model([Component("cmb", mixing=np.ones(7)), Component("galaxy", dim=dim)], "white")
    )


def cmb_filter(fit, kind="unbiased", **options):
    return make_filter(fit, kind=kind, components=["cmb"], **options)


def wrong(made):
    return {notice.code for notice in made.warnings if notice.severity == "wrong"}


def test_the_chain_is_solved_as_the_dense_system_is():
    rng, count, size = np.random.default_rng(0), 6, 3
    own, links = (x @ x.mT for x in np.split(rng.normal(size=(2 * count - 1, size, 4)), [count]))
    pull = rng.normal(size=(count, size, 2))
    steps = np.kron(np.diff(np.eye(count), axis=0), np.eye(size))
    dense = block_diag(*own) + steps.T @ block_diag(*links) @ steps
    solved, log_det = _solve_chain(own, links, pull)
    assert_allclose(solved.reshape(-1, 2), np.linalg.solve(dense, pull.reshape(-1, 2)), atol=1e-10)
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_the_map_is_good_whatever_the_dimension(dim):
    spectra, error = observe(0)
    fit = fitted(spectra, dim)
    for kind in ("unbiased", "wiener"):
        made = cmb_filter(fit, kind)
        assert error(made) < 1.15 * error(cmb_filter(fit, "ilc"))
        assert not wrong(made)


def test_textbook_weights_from_too_small_a_model_are_called_wrong():
    spectra, error = observe(0)
    made = cmb_filter(fitted(spectra, 1), pool=False)
    assert error(made) > 2
    assert "bad_map" in wrong(made)


def test_errors_of_gain_do_not_cancel_the_cmb():
    spectra, error = observe(1, gains=1 + 0.004 * np.array([1, -1, 0, 1, -1, 1, 0]))
    fit = fitted(spectra, 4)
    ilc = cmb_filter(fit, "ilc")
    assert error(ilc) > 3 * error(cmb_filter(fit))
    assert error(ilc) > 3 * error(cmb_filter(fit, "wiener"))
    assert wrong(ilc) == {"bad_map", "absorbed_spectrum"}
    assert wrong(cmb_filter(fit)) == {"absorbed_spectrum"}
