"""Maps in memory, as healpy, pixell, PySM and astropy hold them, with the care that files get."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.healpix.rings import nside_of
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.io.fits.cards import card_values, quietly
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.maps.description import Request
from mdmc_sphere.io.maps.formats import FORMATS
from mdmc_sphere.io.maps.healpix import warn_if_misordered
from mdmc_sphere.quantities import split_unit, unseen_as_nan


def as_map(item: Any, label: str) -> Map:
    """A Map, a HEALPix map in RING order, or an image that carries a `wcs`, as a checked Map.

    Masked, UNSEEN and infinite pixels become NaN. A Quantity's unit becomes the map's.
    """
    if not isinstance(item, Map):
        values, unit = split_unit(item, label)
        geometry = _geometry(getattr(item, "wcs", None), values.shape, label)
        try:
            item = Map(values, geometry, unit)
        except InputError as error:
            raise InputError(f"{label}: {error}.") from None
    values = unseen_as_nan(item.values)
    sky = item if values is item.values else Map(values, item.geometry, item.unit)
    warn_if_misordered(sky, label, None)
    return sky


def _geometry(wcs: Any, shape: tuple[int, ...], label: str) -> Geometry:
    if getattr(wcs, "has_celestial", False) and len(shape) >= 2:
        with quietly():
            cards = wcs.celestial.to_header(relax=True)
            hdu = Hdu(Path(label), 0, cards, card_values(cards) | {"BITPIX": -64}, 0, shape[-2:], 1)
        if form := next((form for form in FORMATS if form.holds(hdu)), None):
            return form.open(Request(hdu.path, "T"), [hdu], hdu).info.geometry
    elif wcs is None and shape and (nside := nside_of(shape[-1])):
        return Sphere(nside)
    raise InputError(
        f"{label} has the shape {shape}, which is no HEALPix map's, and no coordinates on the sky. "
        "Give a flat image as Map(values, Patch(shape, pixel_rad))."
    )
