"""BKP's release, with the manual's model. BK15 is checked with the manual, in test_docs.py."""

import runpy
from pathlib import Path

import pytest

import mdmc_sphere as mdmc

SCRIPT = Path(__file__).parents[2] / "scripts" / "validation" / "bicep_keck.py"


@pytest.fixture
def configs(data, monkeypatch):
    monkeypatch.setenv("MDMC_DATA", str(data))
    return runpy.run_path(str(SCRIPT))


def test_bkp_gives_the_published_limit_with_its_covariance(configs):
    result = mdmc.run(configs["bkp"]())
    assert result.fits["B"].spectra.fiducial is not None
    assert result.fits["B"].parameter_value["cmb.r"] == pytest.approx(0.046, abs=0.002)
    assert 0.11 < mdmc.sample(result, profile=True).parameters["cmb.r"].upper_95 < 0.13
