"""Pixelised skies: transforms, masks, pixel windows and mode coupling. Each kind is a folder."""

from mdmc_sphere.geometry.car.car import Car
from mdmc_sphere.geometry.car.pixels import CarPixels
from mdmc_sphere.geometry.healpix.pixels import HealpixPixels
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.patch.pixels import PatchPixels
from mdmc_sphere.geometry.pixels import register

register(Sphere, HealpixPixels)
register(Patch, PatchPixels)
register(Car, CarPixels)
