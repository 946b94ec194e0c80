"""A few cases of scripts/validation/mask_correction.py, whose mean spectra are exact."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from mdmc_sphere import Map, Patch, Sphere
from mdmc_sphere.geometry.masks import taper

SCRIPT = Path(__file__).parents[2] / "scripts" / "validation" / "mask_correction.py"
PATCH = Patch((48, 64), (2e-3, 2e-3))


@pytest.fixture(scope="module")
def red_sky():
    """Each band's bias in errors under some weights, and whether a warning names it."""
    check = runpy.run_path(str(SCRIPT))["check"]

    def run(weights):
        _, _, flagged, _, bias = next(check(weights, 2.2, {}))
        return abs(bias), flagged

    return run


@pytest.mark.parametrize("least_height", [0.0, 0.8])
def test_removing_the_dipole_leaves_no_bias(least_height, red_sky):
    sphere = Sphere(32)
    x, _, z = sphere.directions()
    bias, _ = red_sky(Map(1.0 * (0.8 * z + 0.6 * x > least_height), sphere))
    assert bias.max() < 0.15


def test_stripes_are_flagged_where_they_bias_and_a_plain_patch_is_not(red_sky):
    y, x = np.indices(PATCH.shape)
    bias, flagged = red_sky(taper(Map(1.1 + np.cos(1.7 * y + 0.4 * x), PATCH)))
    assert bias[~flagged].max() < 1 < bias.max()
    bias, flagged = red_sky(taper(Map(np.ones(PATCH.shape), PATCH)))
    assert bias.max() < 0.2
    assert not flagged.any()
