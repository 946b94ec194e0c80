"""The file format of each geometry. A file is read by the first that holds it.

A geometry with no format of its own is written as a bare image, with its fields in one card.
"""

import json
from dataclasses import asdict
from typing import Any

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.pixels import GEOMETRIES
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.maps import car, healpix, patch
from mdmc_sphere.io.maps.description import MapFormat, Request
from mdmc_sphere.io.maps.images import image_format

_CARD = "MDMCGEOM"


def _described(request: Request, hdu: Hdu, wcs: Any, shape: tuple[int, int]) -> Geometry:
    try:
        name, fields = json.loads(hdu.header[_CARD])
        geometry = {kind.__name__: kind for kind in GEOMETRIES}[name](**fields)
        if geometry.shape == shape:
            return geometry
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{request.path}: {_CARD} names no known geometry of its shape. Register it.")


_BARE = image_format(
    object,
    geometry=_described,
    cards=lambda geometry: {_CARD: json.dumps([type(geometry).__name__, asdict(geometry)])},
    holds=lambda hdu: _CARD in hdu.header,
)
FORMATS: list[MapFormat] = [_BARE, car.FORMAT, patch.FORMAT, healpix.FORMAT]


def format_of(geometry: Geometry) -> MapFormat:
    """Return the format that maps on these pixels are written in."""
    return next((each for each in FORMATS if each.geometry is type(geometry)), _BARE)
