"""A small version of scripts/validation/reproduce_paper.py, with limits that suit its few draws."""

from pathlib import Path

import numpy as np
import pytest

from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.spectra.matrices import SpectralMatrices

N_DRAWS = 25


@pytest.fixture(scope="module")
def findings():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "validation")
        from paper_study.draws import PaperStudy
        from paper_study.findings import Findings

        study = PaperStudy(seed=1)
        yield Findings(study, [study.run(index) for index in range(N_DRAWS)])


@pytest.mark.parametrize("application", ["known", "blind", "semi-blind"])
def test_every_fit_converges_without_bias(findings, application):
    summary = findings.summaries[application]
    assert not summary.failures
    assert summary.mismatch_per_dof["T"] == pytest.approx(1, abs=0.04)
    assert max(findings.worst_biases(application).values()) < 4 / np.sqrt(N_DRAWS)


def test_errors_are_below_the_papers_and_near_the_bound(findings):
    against_paper = [check for check in findings.checks() if "the paper's" in check.what]
    assert [check.is_met for check in against_paper] == 4 * [True]
    for application in ("blind", "semi-blind"):
        np.testing.assert_allclose(*findings.dust_law_errors(application), rtol=0.5)
    np.testing.assert_allclose(*findings.noise_rms()[2:], rtol=0.5)


def test_the_dense_bound_is_the_fits_error_on_exact_matrices(findings):
    study = findings.study
    truth, spectra = study.trial.truth, study.trial.spectra
    exact = study.mixing * truth.spectra.diagonal(0, 1, 2)[:, None] @ study.mixing.T
    data = SpectralMatrices(
        exact + np.diag(truth.white_level), spectra.n_modes, channels=spectra.channels
    )
    fit = fit_quietly(data, study.studies["blind"].models["T"])
    bound = findings.bounds["blind"]
    np.testing.assert_allclose(fit.white_level_error, bound.white_level, rtol=0.01)
    relative = fit.mixing_error["dust"] / study.mixing[:, 2]
    np.testing.assert_allclose(relative, bound.mixing[:, 2], rtol=0.01)


def test_blind_maps_are_nearly_the_best_that_unknown_laws_allow(findings):
    true, blind, _ = findings.map_errors
    assert 1 < blind[2] / true[2] < 1.02
    assert blind[0] == pytest.approx(findings.least_cmb_error("blind"), rel=0.06)


def test_injected_gains_come_back(findings):
    for application in ("relative", "absolute"):
        estimate, error, truth = findings.stacked(application, "gain").swapaxes(0, 1)
        assert np.all(np.abs(estimate - truth) <= 4 * error)
        assert error.max() < truth.std() / 2


def test_the_tables_and_figures_are_made(findings):
    from paper_study.figures import all_figures

    assert "| blind, paper | 6.229 | 2.469 |" in "".join(findings.tables())
    assert [len(figure.axes) > 1 for _, figure in all_figures(findings)] == 7 * [True]
