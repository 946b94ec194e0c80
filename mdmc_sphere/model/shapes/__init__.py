"""Spectrum shapes. Those listed here can be stored, and named as `spectrum` in a configuration."""

from mdmc_sphere.model.shapes.base import Shape
from mdmc_sphere.model.shapes.cmb import CmbSpectrum
from mdmc_sphere.model.shapes.power_law import PowerLaw

SHAPES: dict[str, type[Shape]] = {
    "camb": CmbSpectrum,
    "power_law": PowerLaw,
}
