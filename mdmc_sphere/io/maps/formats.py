"""The file format of each geometry. A file is read by the first that holds it."""

from mdmc_sphere.io.maps import healpix, patch
from mdmc_sphere.io.maps.description import MapFormat

FORMATS: list[MapFormat] = [
    patch.FORMAT,
    healpix.FORMAT,
]
