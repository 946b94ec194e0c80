"""The plate carree (CAR) geometry."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.car.rings import Rings
from mdmc_sphere.geometry.car.window import round_window
from mdmc_sphere.geometry.spherical.alm import AlmLayout
from mdmc_sphere.geometry.wcs import FRAME_OF_AXIS, axis_names, is_upright, read_wcs, to_j2000
from mdmc_sphere.quantities import plain_arguments

if TYPE_CHECKING:
    from astropy.wcs import WCS

_SLACK = 0.01  # of a pixel, by which rounding in a header may move the furthest one


@plain_arguments()
@dataclass(frozen=True)
class Car:
    """The whole sky, or a rectangle of it, in equal steps of longitude and latitude.

    Its modes are a_lm. Q and U refer to each pixel's own meridian, which is its column.

    Parameters
    ----------
    shape
        Rows and columns, (ny, nx).
    step_deg
        The change of latitude from row to row, and of longitude from column to column. The second
        is usually negative, and must divide 360.
    first_deg
        The latitude and longitude of the centre of the pixel [0, 0].
    frame
        The coordinate frame: "C" (equatorial), "G" or "E".
    wcs
        The FITS header text of the world coordinates, which outputs keep.

    Examples
    --------
    >>> strip = Car.covering(2, lat_deg=(-60, 20))
    >>> strip.shape, strip.lmax
    ((2400, 10800), 5399)
    """

    shape: tuple[int, int]
    step_deg: tuple[float, float]
    first_deg: tuple[float, float]
    frame: str | None = "C"
    wcs: str | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or not all(n >= 2 and n == int(n) for n in self.shape):
            raise InputError(f"a CAR map of shape {self.shape} is no image: give (rows, columns)")
        if np.shape(self.step_deg) != (2,) or not all(0 < abs(d) <= 90 for d in self.step_deg):
            raise InputError(f"step_deg is {self.step_deg}: give a pixel's height and width")
        if np.shape(self.first_deg) != (2,) or not np.isfinite(self.first_deg).all():
            raise InputError(f"first_deg is {self.first_deg}: give a latitude and a longitude")
        (rows, columns), (lat, lon) = self.shape, self.first_deg
        # Maps on one grid should compare equal, whatever the rounding in their headers.
        dy, dx = (
            _whole_part(180, self.step_deg[0], rows),
            _whole_part(360, self.step_deg[1], columns),
        )
        if abs(math.remainder(360, dx)) > 1e-9:
            raise InputError(
                f"a CAR map's pixels must go round the sky a whole number of times, but 360 "
                f"degrees are {360 / abs(dx):.3f} of these: resample it"
            )
        if columns * abs(dx) > 360 + 1e-6:
            raise InputError(
                f"the CAR map's {columns} columns cover some longitudes twice: "
                f"keep the first {round(360 / abs(dx))}"
            )
        lat, lon = _on_half_steps(lat + 90, dy) - 90, _on_half_steps(lon % 360, dx) % 360
        if max(abs(lat), abs(lat + (rows - 1) * dy)) > 90 + 1e-6:
            raise InputError("the CAR map's rows run past a pole: check CRPIX2 and CDELT2")
        object.__setattr__(self, "shape", (int(rows), int(columns)))
        object.__setattr__(self, "step_deg", (dy, dx))
        object.__setattr__(self, "first_deg", (lat, lon))

    @classmethod
    @plain_arguments()
    def covering(
        cls,
        pixel_arcmin: float,
        *,
        lat_deg: tuple[float, float] = (-90, 90),
        lon_deg: tuple[float, float] = (-180, 180),
        frame: str | None = "C",
    ) -> Car:
        """Return the part of pixell's default grid (Fejer's rings) between these limits."""
        step = pixel_arcmin / 60
        if not (step > 0 and abs(math.remainder(180, step)) < _SLACK * step):
            raise InputError(f"`pixel_arcmin` is {pixel_arcmin}: it must divide 180 degrees")
        if not -90 <= lat_deg[0] < lat_deg[1] <= 90:
            raise InputError(f"the latitudes {lat_deg} must rise, between -90 and 90 degrees")
        south, north = (round((each + 90) / step) for each in lat_deg)
        west, east = (round(each / step) for each in lon_deg)
        columns = east - west if east > west else east - west + round(360 / step)
        first = (south + 0.5) * step - 90, east * step
        return cls((north - south, columns), (step, -step), first, frame)

    @property
    def pixel_area(self) -> float:
        """The mean area of a pixel in steradians."""
        return float(rings_of(self).areas.mean())

    @property
    def lmax(self) -> int:
        """The largest multipole that the pixels can hold."""
        return math.floor(180 / max(map(abs, self.step_deg)) + 1e-6) - 1

    @property
    def safe_lmax(self) -> int:
        """The largest multipole at which spectra are to be trusted, with room for a mask."""
        return 5 * (self.lmax + 1) // 6

    def directions(self) -> Floats:
        """Return unit vectors to the pixel centres, (3, ny, nx)."""
        return rings_of(self).directions(*np.indices(self.shape, sparse=True))

    def layout(self, lmax: int) -> AlmLayout:
        """Return the arrangement of the a_lm up to `lmax`."""
        return AlmLayout(lmax, partial(round_window, rings_of(self)))

    def to_modes(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T, (1, ny, nx), or Q and U, (2, ny, nx), into T or E and B a_lm."""
        return rings_of(self).analyse(maps, lmax, transform)

    def to_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        """Turn T, (1, size), or E and B, (2, size), into T or Q and U maps."""
        return rings_of(self).synthesise(modes, lmax, transform)


def rings_of(car: Car) -> Rings:
    """Return the rows of an image as parts of whole rings."""
    return Rings(car.shape, car.step_deg, car.first_deg)


def car_from_wcs(wcs: WCS, shape: tuple[int, int]) -> Car:
    """Describe an image whose rows are parallels of today's sky, or say why they are not."""
    world, scale = wcs.wcs, wcs.pixel_scale_matrix
    if wcs.naxis != 2 or world.lng != 0 or world.ctype[0][5:] != "CAR" or wcs.has_distortion:
        raise InputError(
            "it is neither a HEALPix map nor in plate carree (CAR) with longitude first"
        )
    if not is_upright(wcs) or np.abs(scale[[0, 1], [1, 0]]).max() > 1e-12:
        raise InputError(
            "its rows are not parallels of an upright sky, for which CRVAL2 and LONPOLE are 0, "
            "LATPOLE is 90 and nothing is turned"
        )
    if world.lngtyp not in FRAME_OF_AXIS or to_j2000(wcs) is not None:
        raise InputError("its coordinates are not Galactic, nor equatorial or ecliptic of J2000")
    lon, lat = world.crval + np.diag(scale) * (1 - world.crpix)
    text = wcs.to_header_string(relax=True)
    return Car(shape, (scale[1, 1], scale[0, 0]), (lat, lon), FRAME_OF_AXIS[world.lngtyp], text)


def car_wcs(car: Car) -> WCS:
    """Return the world coordinates that an image came with, or else those of its pixels."""
    from astropy.wcs import WCS

    if car.wcs is not None:
        return read_wcs(car.wcs)
    wcs, middle = WCS(naxis=2), (car.shape[1] - 1) / 2
    (dy, dx), (lat, lon) = car.step_deg, car.first_deg
    wcs.wcs.ctype = [f"{axis}-CAR" for axis in axis_names(car.frame)]
    wcs.wcs.cdelt, wcs.wcs.crpix = [dx, dy], [middle + 1, 1 - lat / dy]
    wcs.wcs.crval = [math.remainder(lon + middle * dx, 360), 0]
    return wcs


def _whole_part(whole: float, step: float, count: int) -> float:
    """The nearest step that divides `whole`, if `count` of them end at nearly the same place."""
    exact = whole / round(whole / step)
    return exact if abs(exact / step - 1) * count < _SLACK else float(step)


def _on_half_steps(place: float, step: float) -> float:
    halves = 2 * place / step
    return round(halves) * step / 2 if abs(halves - round(halves)) < _SLACK else round(place, 9)
