"""A few trials of scripts/validation/map_sweep.py."""

import runpy
from functools import partial
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")


@pytest.fixture
def sweep(data, monkeypatch):
    monkeypatch.syspath_prepend(data.parent)
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/validation/map_sweep.py"))
    return partial(script["trial"], pytest.importorskip("skies")), script["failures"]


# In 11 and 24, five channels are too few for the Galaxy, and the fit takes some of it for noise.
@pytest.mark.parametrize("seed", [0, 1, 11, 24])
def test_no_map_is_quietly_twice_as_bad_as_the_ilc(sweep, seed):
    trial, failures = sweep
    _, scores = trial(seed)
    assert not failures(scores)
    assert not scores["unbiased"][1]


def test_errors_of_gain_do_not_let_local_weights_cancel_the_cmb(sweep):
    drawn, scores = sweep[0](12, local=True)
    assert drawn["gain_error"] == 0.01
    assert scores["local"][0] < 0.15 * scores["ilc"][0]


def test_local_weights_that_cancel_the_cmb_are_called_wrong(sweep):
    error, is_called_wrong = sweep[0](205, local=True)[1]["local"]
    assert is_called_wrong or error < 10
