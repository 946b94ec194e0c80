"""A flat patch of sky."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.patch.fourier import FourierLayout, fourier_layout, wave_vectors
from mdmc_sphere.threads import count_threads

# A turn of this size moves half a percent of E's power into B, at the corners.
_MAX_TURN_DEG = 2


@dataclass(frozen=True)
class Patch:
    """A rectangle of sky small enough to be taken as flat.

    Parameters
    ----------
    shape
        Rows and columns, (ny, nx).
    pixel_rad
        The height and width of a pixel in radians, (dy, dx), both positive.
    periodic
        Whether opposite edges join. If they do not, the edges are tapered.
    wcs
        The FITS header text of the world coordinates, if there are any.
    frame
        The coordinate frame, if it is known.
    rotation_rad, mirrored
        How the image lies on the sky, which matters only for Q and U. By default north is along
        +y and east along -x, as sky images are usually shown. North is turned by `rotation_rad`
        from +y towards -x; east is a further quarter turn on, or back if `mirrored`.

    Examples
    --------
    >>> patch = Patch((300, 300), (np.radians(2.5 / 60),) * 2)
    >>> patch.safe_lmax
    4319
    """

    shape: tuple[int, int]
    pixel_rad: tuple[float, float]
    periodic: bool = False
    wcs: str | None = field(default=None, repr=False)
    frame: str | None = None
    rotation_rad: float = 0.0
    mirrored: bool = False

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or not all(n >= 2 and n == int(n) for n in self.shape):
            raise InputError(f"a patch of shape {self.shape} is no image: give (rows, columns)")
        if np.shape(self.pixel_rad) != (2,) or not all(0 < d < 1 for d in self.pixel_rad):
            raise InputError(
                f"pixel_rad is {self.pixel_rad}: give a pixel's height and width, "
                "both positive and in radians"
            )
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "pixel_rad", tuple(float(d) for d in self.pixel_rad))

    @property
    def pixel_area(self) -> float:
        """The area of a pixel in steradians."""
        return math.prod(self.pixel_rad)

    @property
    def lmax(self) -> int:
        """The multipole at the corner of the Fourier plane."""
        return math.ceil(math.hypot(*(math.pi / side for side in self.pixel_rad)))

    @property
    def safe_lmax(self) -> int:
        """The last multipole below the Nyquist frequency of both axes."""
        return round(math.pi / max(self.pixel_rad)) - 1

    def directions(self) -> Floats:
        """Return unit vectors to the pixel centres, (3, ny, nx)."""
        from mdmc_sphere.geometry.patch.wcs import pixel_directions

        return pixel_directions(self)

    def multipoles(self) -> Floats:
        """Return |l| on the grid of `numpy.fft.rfft2`, (ny, nx // 2 + 1)."""
        return np.hypot(*wave_vectors(self.shape, self.pixel_rad))

    def angles(self) -> Floats:
        """Return each wave vector's angle from south towards east, on the same grid."""
        ly, lx = wave_vectors(self.shape, self.pixel_rad)
        from_north = np.arctan2(-lx, ly) - self.rotation_rad
        return np.pi + (from_north if self.mirrored else -from_north)

    def layout(self, lmax: int) -> FourierLayout:
        """Return the arrangement of the Fourier modes with floor(|l|) <= lmax."""
        return fourier_layout(self.shape, self.pixel_rad, lmax)

    def to_modes(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T, (1, ny, nx), or Q and U, (2, ny, nx), into T or E and B modes."""
        import ducc0

        # An FFT costs little, and float32 would let a large mean drown the faintest modes.
        plane = ducc0.fft.r2c(
            maps.astype(float, copy=False), axes=(1, 2), nthreads=count_threads(transform.nthreads)
        )
        modes = plane.reshape(len(maps), -1).take(self.layout(lmax).index, axis=1)
        modes *= math.sqrt(self.pixel_area / math.prod(self.shape))
        if len(modes) == 2:
            _warn_if_north_turns(self)
            modes = _rotate(modes, _spin_phase(self, lmax).conj())
        single = maps.dtype == np.float32 and not transform.precise
        return modes.astype(np.complex64) if single else modes

    def to_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        """Turn T, (1, size), or E and B, (2, size), into T or Q and U maps."""
        import ducc0

        ny, nx = self.shape
        plane = np.zeros((len(modes), ny * (nx // 2 + 1)), complex)
        stokes = _rotate(modes, _spin_phase(self, lmax)) if len(modes) == 2 else modes
        plane[:, self.layout(lmax).index] = stokes
        maps = ducc0.fft.c2r(
            plane.reshape(len(modes), ny, -1),
            axes=(1, 2),
            lastsize=nx,
            forward=False,
            nthreads=count_threads(transform.nthreads),
        )
        maps /= math.sqrt(self.pixel_area * ny * nx)
        single = modes.dtype == np.complex64 and not transform.precise
        return maps.astype(np.float32) if single else maps


def _warn_if_north_turns(patch: Patch) -> None:
    from mdmc_sphere.geometry.patch.wcs import turn_of_north

    if (turn := math.degrees(turn_of_north(patch))) > _MAX_TURN_DEG:
        warn(
            "north_turns",
            f"north turns by {turn:.0f} degrees across the image, but Q and U are taken to refer "
            "to its direction at the centre. If they refer to each pixel's own meridian, E leaks "
            "into B: rotate them, or use HEALPix maps",
        )


@lru_cache(maxsize=2)
def _spin_phase(patch: Patch, lmax: int) -> Complexes:
    return np.exp(2j * patch.angles().ravel()[patch.layout(lmax).index])


def _rotate(pair: Complexes, phase: Complexes) -> Complexes:
    """Turn (E, B) into (Q, U); the conjugate phase turns them back."""
    cos, sin = phase.real, phase.imag
    return np.stack([cos * pair[0] - sin * pair[1], sin * pair[0] + cos * pair[1]])
