"""Plate carree (CAR) images, as pixell writes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.car.car import Car, car_from_wcs, car_wcs
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.maps.description import Request
from mdmc_sphere.io.maps.images import image_format
from mdmc_sphere.io.maps.patch import check_frame, flat_patch, is_too_wide, sides_deg, world_cards

if TYPE_CHECKING:
    from astropy.wcs import WCS

_LARGEST_FLAT_DEG = 20  # an image no longer than this is a flat patch, whose transforms are FFTs


def _is_car(hdu: Hdu) -> bool:
    return str(hdu.header.get("CTYPE1", "")).upper().endswith("-CAR")


def _geometry(request: Request, hdu: Hdu, wcs: WCS | None, shape: tuple[int, int]) -> Geometry:
    flat = hdu.header.get("FLATSKY") if request.flat is None else request.flat
    periodic = hdu.header.get("PERIODIC") is True if request.periodic is None else request.periodic
    if wcs is None or flat is True or periodic:
        return flat_patch(request, hdu, wcs, shape)
    if flat is not False and sides_deg(wcs, shape).max() <= _LARGEST_FLAT_DEG * (1 + 1e-6):
        return flat_patch(request, hdu, wcs, shape)
    try:
        car = car_from_wcs(wcs, shape)
    except InputError as error:
        if flat is not False and not is_too_wide(wcs, shape):
            return flat_patch(request, hdu, wcs, shape)
        raise InputError(
            f"{request.path} is a projected all-sky or wide image (CAR) that cannot be put on the "
            f"sphere, as {error}."
        ) from None
    check_frame(request, car.frame)
    return car


def _cards(car: Car) -> dict[str, Any]:
    return world_cards(car_wcs(car)) | {"FLATSKY": (False, "transformed on the sphere")}


FORMAT = image_format(Car, geometry=_geometry, cards=_cards, holds=_is_car)
