import numpy as np
import pytest
from astropy.wcs import WCS

from mdmc_sphere.geometry.patch.patch import patch_from_wcs


@pytest.fixture(scope="session")
def sky_patch():
    """Make a Galactic tangent-plane patch from its pixel steps (x, y) in degrees."""

    def make(shape, steps, *, turn_deg=0.0, centre=(30.0, 10.0), periodic=False):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], centre
        wcs.wcs.crpix = [(size + 1) / 2 for size in shape[::-1]]
        cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
        wcs.wcs.cd = np.array([[cos, -sin], [sin, cos]]) * steps
        return patch_from_wcs(wcs, shape, frame="G", periodic=periodic)

    return make
