"""How far in multipole spectra can be trusted, and how far maps must be analysed for them."""

from __future__ import annotations

import math

from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch


def unaliased_lmax(geometry: Geometry, fwhm_arcmin: float, *, polarised: bool) -> int:
    """Return the last multipole at which the pixels leave a sky seen with this beam as it is.

    HEALPix pixels fold down the power beyond their own scale, which a beam under two pixels wide
    lets through. B is the first to suffer, from the far brighter E.
    """
    if not isinstance(geometry, Sphere):
        return geometry.safe_lmax
    narrow = math.radians(fwhm_arcmin / 60) < 2 * math.sqrt(geometry.pixel_area)
    return min((5 - narrow - polarised) * geometry.nside // 2, geometry.safe_lmax)


def is_aliased(geometry: Geometry, lmax: int) -> bool:
    """Tell whether the pixels distort any sky before `lmax`. A periodic patch's modes are exact."""
    return lmax > geometry.safe_lmax and not (isinstance(geometry, Patch) and geometry.periodic)


def coupling_reach(geometry: Geometry, lmax: int) -> int:
    """Return how far modes should go for the power that a mask leaks down to `lmax` to be known.

    A taper half a degree wide spreads power over some 400 multipoles. That matters less at high
    l, where spectra change slowly over such a distance and further multipoles cost most. On a
    patch they cost nothing.
    """
    if not isinstance(geometry, Sphere):
        return geometry.lmax
    reach = max(min(lmax + 400, 1100), lmax + 200)
    # Transforms cost more beyond 2.25 nside and again beyond 2.5: only near bands go there.
    limits = 9 * geometry.nside // 4, 5 * geometry.nside // 2
    limit = next((each for each in limits if each >= lmax + 200), geometry.lmax)
    return min(reach, max(limit, lmax), geometry.lmax)
