"""A flat patch of sky, and its world coordinates."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Transform
from mdmc_sphere.geometry.patch.fourier import FourierLayout, fourier_layout, wave_vectors
from mdmc_sphere.geometry.wcs import axis_names, directions_at, j2000_directions, read_wcs
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.threads import count_threads

if TYPE_CHECKING:
    from astropy.wcs import WCS

# The cosine between the pixel axes above which |l| would be wrong by more than half a percent.
_MAX_SKEW = 0.01
# A turn of this size moves half a percent of E's power into B, at the corners.
_MAX_TURN_DEG = 2


@plain_arguments()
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
    north
        What Q and U refer to: "local", each pixel's own meridian, or "centre", the one direction
        on the grid that is north at the centre. None is "centre", with a warning if that matters.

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
    north: str | None = None

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or not all(n >= 2 and n == int(n) for n in self.shape):
            raise InputError(f"a patch of shape {self.shape} is no image: give (rows, columns)")
        if np.shape(self.pixel_rad) != (2,) or not all(0 < d < 1 for d in self.pixel_rad):
            raise InputError(
                f"pixel_rad is {self.pixel_rad}: give a pixel's height and width, "
                "both positive and in radians"
            )
        if self.north not in (None, "local", "centre"):
            raise InputError(f'north is {self.north!r}: give "local" or "centre"')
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
        y, x = np.indices(self.shape, dtype=float)
        return j2000_directions(wcs_of(self), x, y)

    def multipoles(self) -> Floats:
        """Return ``|l|`` on the grid of `numpy.fft.rfft2`, (ny, nx // 2 + 1)."""
        return np.hypot(*wave_vectors(self.shape, self.pixel_rad))

    def angles(self) -> Floats:
        """Return each wave vector's angle from south towards east, on the same grid."""
        ly, lx = wave_vectors(self.shape, self.pixel_rad)
        from_north = np.arctan2(-lx, ly) - self.rotation_rad
        return np.pi + (from_north if self.mirrored else -from_north)

    def layout(self, lmax: int) -> FourierLayout:
        """Return the arrangement of the Fourier modes with ``floor(|l|) <= lmax``."""
        return fourier_layout(self.shape, self.pixel_rad, lmax)

    def to_modes(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T, (1, ny, nx), or Q and U, (2, ny, nx), into T or E and B modes."""
        import ducc0

        maps = turn_onto_grid(maps, self)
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
        maps = turn_onto_grid(maps, self, back=True)
        return maps.astype(np.float32) if single else maps


def _warn_if_north_turns(patch: Patch) -> None:
    if patch.north is None and (turn := math.degrees(turn_of_north(patch))) > _MAX_TURN_DEG:
        warn(
            "north_turns",
            f"north turns by {turn:.0f} degrees across the image, but Q and U are taken to refer "
            "to its direction at the centre. If they refer to each pixel's own meridian, E leaks "
            'into B: set `north` to "local" if they do, and to "centre" if not',
        )


def turn_onto_grid(planes: Floats, patch: Patch, *, back: bool = False) -> Floats:
    """Refer Q and U, the last of 2 or 3 planes, to the centre's north if they are on meridians."""
    if patch.north != "local" or len(planes) == 1:
        return planes
    turn = _local_north(patch) if back else -_local_north(patch)
    return turn_stokes(planes, turn)


def turn_stokes(planes: Floats, angle: Floats | float) -> Floats:
    """Refer Q and U to a direction that lies `angle` to the east of the one they refer to."""
    turned = planes.copy()
    turned[-2:] = _rotate(planes[-2:], np.exp(2j * np.asarray(angle)))
    return turned


@lru_cache(maxsize=2)
def _local_north(patch: Patch) -> Floats:
    """How far east of the centre's north each pixel's own lies, on the image, (ny, nx)."""
    y, x = np.indices(patch.shape, dtype=float)
    _, along_x, along_y, north, east = _local_axes(wcs_of(patch), x, y)
    axes = along_y / patch.pixel_rad[0] - 1j * along_x / patch.pixel_rad[1]
    # Where a projection shears the sky, north and east each have half the say.
    sense = -1 if patch.mirrored else 1
    return sense * (np.angle(((north - 1j * sense * east) * axes).sum(axis=0)) - patch.rotation_rad)


@lru_cache(maxsize=2)
def _spin_phase(patch: Patch, lmax: int) -> Complexes:
    return np.exp(2j * patch.angles().ravel()[patch.layout(lmax).index])


def _rotate(pair: np.ndarray, phase: Complexes) -> np.ndarray:
    """Turn (E, B) into (Q, U); the conjugate phase turns them back."""
    cos, sin = phase.real, phase.imag
    return np.stack([cos * pair[0] - sin * pair[1], sin * pair[0] + cos * pair[1]])


def patch_from_wcs(
    wcs: WCS, shape: tuple[int, int], *, periodic: bool = False, frame: str | None = None
) -> Patch:
    """Describe an image, (ny, nx), by the size and orientation of its central pixel.

    They are measured on the sky, so they hold for any projection and for a cutout far from the
    projection's reference point.
    """
    if wcs.naxis != 2 or not wcs.has_celestial:
        raise InputError("the image has no pair of sky axes: check CTYPE1 and CTYPE2")
    centre, along_x, along_y, north, _ = _local_axes(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)
    dx, dy = float(np.linalg.norm(along_x)), float(np.linalg.norm(along_y))
    if not (dx > 0 and dy > 0):
        raise InputError("the image's centre is not on the sky: check CRPIX and CDELT or CD")
    skew = along_x @ along_y / (dx * dy)
    if abs(skew) > _MAX_SKEW:
        raise InputError(
            f"the image's axes meet at {math.degrees(math.acos(skew)):.1f} degrees on the sky, "
            "not at a right angle: reproject it about its own centre"
        )
    return Patch(
        shape,
        # Images on one grid should compare equal, whatever the rounding in their headers.
        (float(f"{dy:.9g}"), float(f"{dx:.9g}")),
        periodic=periodic,
        wcs=wcs.to_header_string(relax=True),
        frame=frame,
        rotation_rad=round(math.atan2(-north @ along_x / dx, north @ along_y / dy), 8) + 0.0,
        mirrored=bool(np.cross(along_x, along_y) @ centre > 0),
    )


def wcs_of(patch: Patch) -> WCS:
    """Return the patch's world coordinates: a tangent plane at (0, 0) if it has none."""
    from astropy.wcs import WCS

    if patch.wcs is not None:
        return read_wcs(patch.wcs)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-TAN" for axis in axis_names(patch.frame)]
    wcs.wcs.crpix = [(n + 1) / 2 for n in patch.shape[::-1]]
    cos, sin = math.cos(patch.rotation_rad), math.sin(patch.rotation_rad)
    east = np.array([cos, sin]) * (1 if patch.mirrored else -1)
    matrix = np.array([east, [-sin, cos]]) * np.degrees(patch.pixel_rad[::-1])
    wcs.wcs.cdelt = np.degrees(patch.pixel_rad[::-1]) * [1 if patch.mirrored else -1, 1]
    wcs.wcs.pc = matrix / wcs.wcs.cdelt[:, None]
    return wcs


def same_grid(first: Patch, second: Patch) -> bool:
    """Tell whether two patches have the same pixels, to a hundredth of a pixel."""
    if first.shape != second.shape:
        return False
    drift = np.abs(np.divide(first.pixel_rad, second.pixel_rad) - 1) * first.shape
    if drift.max() > 0.01:
        return False
    if first.wcs is None or second.wcs is None or first.wcs == second.wcs:
        turn = abs(math.remainder(first.rotation_rad - second.rotation_rad, math.tau))
        return first.mirrored == second.mirrored and turn * max(first.shape) < 0.01
    y, x = np.array([[0, 0, 1, 1, 0.5], [0, 1, 0, 1, 0.5]]) * (np.array(first.shape)[:, None] - 1)
    one, other = wcs_of(first), wcs_of(second)
    apart = j2000_directions(one, x, y) - j2000_directions(other, x, y)
    return one.wcs.lngtyp == other.wcs.lngtyp and not np.any(
        np.abs(apart) > 0.01 * min(first.pixel_rad)
    )


def turn_of_north(patch: Patch) -> float:
    """Return the largest angle, in radians, between north at the centre and at a corner."""
    if patch.wcs is None:
        return 0.0
    wcs, (dy, dx), turns = wcs_of(patch), patch.pixel_rad, []
    for y, x in itertools.product(*((0, size - 1) for size in patch.shape)):
        _, along_x, along_y, north, _ = _local_axes(wcs, x, y)
        angle = math.atan2(-north @ along_x / dx, north @ along_y / dy)
        turns.append(abs(math.remainder(angle - patch.rotation_rad, math.tau)))
    return float(np.fmax.reduce(turns, initial=0))


def _local_axes(wcs: WCS, x: Any, y: Any) -> tuple[Floats, ...]:
    """At some pixels: their directions, the steps to the next column and row, north and east."""
    steps = 0.5 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    found = directions_at(wcs, np.add.outer(steps[0], x), np.add.outer(steps[1], y))
    centre, right, left, up, down = found.swapaxes(0, 1)
    longitude = np.arctan2(centre[1], centre[0])  # on a pole, any meridian will do
    east = np.array([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)])
    return centre, right - left, up - down, np.cross(centre, east, axis=0), east
