"""CMB maps from WMAP, scored against Planck's."""

import runpy
from pathlib import Path

import pytest

from mdmc_sphere.pipeline.run import run

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """The cases have most of their transforms in common."""
    return tmp_path_factory.mktemp("cache")


@pytest.mark.parametrize(
    ("n_channels", "dim", "bands", "limit"),
    [
        (5, 1, "default", 6.5),
        (5, "auto", "default", 6.0),
        (8, "auto", "default", 5.5),
        (8, 1, "wide", 8.0),
    ],
)
def test_score(data, cache, n_channels, dim, bands, limit):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/validation/wmap_scores.py"))
    sky = data / "sky"
    config = script["configuration"](sky, n_channels=n_channels, dim=dim, bands=bands)
    result = run(config | {"run": {"cache": cache}})
    assert result.converged
    assert script["score"](result.maps["cmb"].values, sky) <= limit
