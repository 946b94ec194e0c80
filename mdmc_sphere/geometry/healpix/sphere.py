"""The HEALPix sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.healpix import sht
from mdmc_sphere.geometry.healpix.pixel_window import healpix_window
from mdmc_sphere.geometry.healpix.rings import from_nested, nside_of, pixelisation
from mdmc_sphere.geometry.spherical.alm import AlmLayout


@dataclass(frozen=True)
class Sphere:
    """The whole sky in HEALPix pixels, in RING order.

    Parameters
    ----------
    nside
        The HEALPix resolution.
    frame
        The coordinate frame, if it is known.

    Examples
    --------
    >>> Sphere(128).shape, Sphere(128).lmax
    ((196608,), 383)
    """

    nside: int
    frame: str | None = None

    def __post_init__(self) -> None:
        if not (self.nside >= 1 and float(self.nside).is_integer()):
            raise InputError(f"nside is {self.nside}: it must be a positive whole number")
        object.__setattr__(self, "nside", int(self.nside))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map."""
        return (12 * self.nside**2,)

    @property
    def pixel_area(self) -> float:
        """The area of a pixel in steradians."""
        return math.pi / (3 * self.nside**2)

    @property
    def lmax(self) -> int:
        """The largest multipole that the pixels can hold."""
        return 3 * self.nside - 1

    @property
    def safe_lmax(self) -> int:
        """The largest multipole at which spectra are to be trusted.

        That is 2.5 nside where iterating costs little, and 2 nside, which one pass reaches, beyond.
        """
        return sht.iterated_lmax(self.nside) if self.nside <= sht.CHEAP_NSIDE else 2 * self.nside

    def directions(self) -> Floats:
        """Return unit vectors to the pixel centres, (3, npix)."""
        return pixelisation(self.nside).pix2vec(np.arange(self.shape[0])).T

    def layout(self, lmax: int) -> AlmLayout:
        """Return the arrangement of the a_lm up to `lmax`."""
        return AlmLayout(lmax, partial(healpix_window, self.nside))

    def to_modes(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T, (1, npix), or Q and U, (2, npix), into T or E and B a_lm."""
        return sht.map_to_alm(maps, self.nside, lmax, transform)

    def to_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        """Turn T, (1, size), or E and B, (2, size), into T or Q and U maps."""
        return sht.alm_to_map(modes, self.nside, lmax, transform)


def nested_to_ring(values: NDArray[Any]) -> NDArray[Any]:
    """Reorder HEALPix maps, (..., npix), from NESTED to RING.

    Examples
    --------
    >>> nested_to_ring(np.arange(48))[:4].tolist()
    [3, 7, 11, 15]
    """
    npix = values.shape[-1]
    nside = nside_of(npix)
    if not nside or nside & (nside - 1):
        raise InputError(f"{npix} values are no NESTED map: that has 12 x 4^n pixels")
    source = np.ascontiguousarray(values).reshape(-1, npix)
    result = np.empty_like(source)
    for nested, ring in zip(source, result, strict=True):
        from_nested(nested, nside, ring)
    return result.reshape(values.shape)
