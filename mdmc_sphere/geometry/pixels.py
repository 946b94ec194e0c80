"""What masks, bands and figures need of a geometry's pixels, and the list of geometries.

A `Geometry` is what users hold and files store: a description, and its transforms. All else that
depends on its kind is in its `Pixels`, which is no part of the public interface.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Modes, Transform
from mdmc_sphere.geometry.canvas import Canvas
from mdmc_sphere.geometry.coupling import Coupling, Footprint
from mdmc_sphere.geometry.grids import Grid

G = TypeVar("G", bound=Geometry)
Factor: TypeAlias = Callable[[Floats], Floats | Bools]
# Called with a plane, whether it is intensity, and a function of the weights. In place, it takes
# the offsets out of the plane and multiplies it by that function.
Offsets: TypeAlias = Callable[[Floats, bool, Factor], None]


@dataclass(frozen=True)
class Pixels(ABC, Generic[G]):
    """The pixels of one geometry. The defaults suit an image whose opposite edges join."""

    geometry: G
    spherical = False  # whether its modes are a_lm

    @abstractmethod
    def describe(self) -> str:
        """Return a few words that name the pixels."""

    @property
    def sides_deg(self) -> tuple[float, float] | None:
        """The height and width of `project`'s image, or None if it shows the whole sphere."""
        return None

    def project(self, values: Floats, width: int, source: Geometry | None = None) -> Floats:
        """Picture a map on `source` as these pixels are, bottom row first, for `width` columns."""
        return values

    @property
    def areas(self) -> Floats:
        """The solid angle of a pixel: one for all, (1,), or one for each ring, (rings, 1)."""
        return np.array([self.geometry.pixel_area])

    @property
    def whole_area(self) -> float:
        """The solid angle over which the modes are orthonormal."""
        return self.geometry.pixel_area * math.prod(self.geometry.shape)

    def mean(self, values: Floats | Bools) -> float:
        """Return the mean over `whole_area` of a map that is 0 where it has no pixels."""
        total = np.sum(values.sum(axis=-1, dtype=float) * self.areas.ravel())
        return float(total / self.whole_area)

    def to_modes(self, maps: Floats, lmax: int, wanted: int, transform: Transform) -> Complexes:
        """Do as the geometry's `to_modes`, but the modes past `wanted` may be rougher."""
        return self.geometry.to_modes(maps, lmax, transform)

    def unaliased_lmax(self, fwhm_arcmin: float, *, polarised: bool) -> int:
        """Return the last multipole at which the pixels leave a sky with this beam as it is."""
        return self.geometry.safe_lmax

    def is_aliased(self, lmax: int) -> bool:
        """Tell whether the pixels distort any sky before `lmax`."""
        return lmax > self.geometry.safe_lmax

    def coupling_reach(self, lmax: int) -> int:
        """Return how far modes should go to know the power that a mask leaks down to `lmax`."""
        return self.geometry.lmax

    def shares_modes(self, other: Geometry) -> bool:
        """Tell whether the modes of a map on `other` can be summed with those of one on these."""
        return other == self.geometry

    def adopt(self, modes: Modes) -> Modes:
        """Return modes that these pixels share, in their own order and frame."""
        return modes

    def canvas(self) -> Canvas:
        """Return the grids on which local weights multiply the modes."""
        raise InputError(f"{self.geometry} does not offer local weights. Leave out `local`.")

    def curved(self) -> Geometry:
        """Return the same pixels as a geometry of the sphere, if they can be one."""
        return self.geometry

    def even_maps(self, maps: Floats, power: int, nthreads: int | None) -> Floats:
        """Apply (1) or remove (-1) the part of the pixel window that modes cannot carry."""
        return maps

    def even_modes(self, modes: Complexes, lmax: int, power: int) -> Complexes:
        """Exchange the layout's window for the rest of the true one (1), or the reverse (-1)."""
        return modes

    @property
    def taper_deg(self) -> float:
        """The default width of a taper: three pixels, and at least half a degree."""
        return max(0.5, 3 * math.degrees(math.sqrt(self.geometry.pixel_area)))

    def edges(self) -> list[tuple[Floats, float]]:
        """For each pair of open edges, the distance of the pixels to it and its taper's width.

        Both are in radians. The distances broadcast to the shape of a map.
        """
        return []

    @abstractmethod
    def distance(self, kept: Bools, reach: float, nthreads: int | None) -> Floats:
        """Return the angle in radians to the centre of the nearest masked pixel, as float32.

        Past `reach` it need only be larger than that. Open edges do not count.
        """

    def beyond(self, kept: Bools, margin: float, nthreads: int | None) -> Bools:
        """Return the pixels whose `distance` is over `margin`."""
        return self.distance(kept, margin, nthreads) > margin

    def resample(self, values: np.ndarray, source: Geometry) -> np.ndarray:
        """Bring weights from `source` to these pixels, or flags, which must hold in all of one."""
        if source != self.geometry:
            raise InputError(f"a mask on {source} does not fit maps on {self.geometry}")
        return values

    def offsets(self, weights: Floats) -> Offsets:
        """Prepare to remove the weighted mean, or whatever else no spectrum should hold."""

        def remove(plane: Floats, intensity: bool, factor: Factor) -> None:
            plane -= weighted_sum(plane, weights) / weights.sum(dtype=float)
            plane *= factor(weights)

        return remove

    @abstractmethod
    def graph(self) -> tuple[Geometry, Grid]:
        """Return the geometry of filled maps, which may add a border, and its pixels' graph."""

    def corner(self, padded: Any) -> tuple[int, ...]:
        """Return where the first of these pixels lies on the geometry of filled maps."""
        return (0,) * len(self.geometry.shape)

    @abstractmethod
    def coupling(self, weights: Floats, lmax: int, nthreads: int | None) -> Coupling:
        """Return the coupling that `weights` bring about among the multipoles up to `lmax`."""

    @abstractmethod
    def footprint(self, patterns: Iterable[Floats], nthreads: int | None) -> Footprint:
        """Return the correlation functions of maps that say where power lies."""

    @abstractmethod
    def spin_factor(self, ell: Floats, spin: int) -> Floats:
        """Return the factor on a mode from the derivatives that raise its spin from 0."""

    @abstractmethod
    def derivative(self, modes: Modes, spin: int, nthreads: int | None) -> Floats:
        """Return a scalar's derivative of spin 1 or 2, (2, *shape), in the sign `curl` needs."""

    @abstractmethod
    def curl(self, maps: Floats, spin: int, lmax: int, transform: Transform) -> Complexes:
        """Return the odd-parity modes of a field, (2, *shape), of spin 0, 1 or 2.

        They are multiplied by `spin_factor` for that spin over the one for spin 2.
        """

    def e_and_b(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Return the gradient and the `curl` of Q and U, (2, size)."""
        turned = np.stack([-maps[1], maps[0]])
        return np.stack([self.curl(each, 2, lmax, transform) for each in (turned, maps)])

    def curl_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        """Return Q and U, (2, *shape), of B modes alone."""
        return self.geometry.to_maps(np.stack([np.zeros_like(modes), modes]), lmax, transform)

    @abstractmethod
    def pure_coupling(
        self, weights: Modes, lmax: int, footprint: Footprint, nthreads: int | None
    ) -> Coupling:
        """Return the coupling of pure B by weights that have no modes but these."""


GEOMETRIES: dict[type, type[Pixels[Any]]] = {}


def register(geometry: type[G], pixels: type[Pixels[G]]) -> None:
    """Make a geometry known to every stage. Stored files name it by its class and fields."""
    GEOMETRIES[geometry] = pixels


def pixels_of(geometry: Geometry) -> Pixels[Any]:
    """Return the pixels of a geometry."""
    for kind in type(geometry).__mro__:
        if kind in GEOMETRIES:
            return GEOMETRIES[kind](geometry)
    known = " or ".join(kind.__name__ for kind in GEOMETRIES)
    raise InputError(f"{geometry!r} is not a geometry: give a {known}")


def common_frame(named: Sequence[tuple[str, Geometry]]) -> str | None:
    """Return the one frame that the named geometries state, if any does."""
    frames = {each.frame: name for name, each in reversed(named) if each.frame}
    if len(frames) > 1:
        found = ", ".join(f"{name} is in {frame}" for frame, name in frames.items())
        raise InputError(f"the maps are in different frames ({found}): rotate them into one")
    return next(iter(frames), None)


def weighted_sum(plane: Floats, weights: Floats) -> Floats:
    """Set a plane to 0 where the weights are, and return the sum of their product."""
    np.copyto(plane, 0, where=weights == 0)
    return check_finite(np.einsum("i,i", plane.ravel(), weights.ravel(), dtype=float))


def check_finite(sums: Floats) -> Floats:
    """Return weighted sums of a map, unless they show that it lacks pixels."""
    if not np.isfinite(sums).all():
        raise InputError("the map has missing pixels that the mask keeps: add them to the mask")
    return sums
