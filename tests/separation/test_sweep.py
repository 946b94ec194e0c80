"""A few trials of scripts/validation/map_sweep.py."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_map_is_quietly_twice_as_bad_as_the_ilc(data, monkeypatch, seed):
    monkeypatch.syspath_prepend(data.parent)
    skies = pytest.importorskip("skies")
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/validation/map_sweep.py"))
    _, scores = script["trial"](skies, seed)
    assert not script["failures"](scores)
    assert not scores["unbiased"][1]
