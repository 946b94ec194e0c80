"""The pixels of a flat patch: their edges, masks and fill."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Bools, Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Modes, Transform
from mdmc_sphere.geometry.car.car import car_from_wcs
from mdmc_sphere.geometry.coupling import Coupling, Footprint
from mdmc_sphere.geometry.frames import rotate_directions
from mdmc_sphere.geometry.grids import Grid, TorusGrid
from mdmc_sphere.geometry.patch.canvas import PatchCanvas
from mdmc_sphere.geometry.patch.coupling import patch_coupling, patch_footprint, pure_coupling
from mdmc_sphere.geometry.patch.patch import Patch, same_grid, wcs_of
from mdmc_sphere.geometry.patch.regrid import regrid_kept, regrid_weights
from mdmc_sphere.geometry.pixels import Pixels, common_frame, pixels_of
from mdmc_sphere.geometry.spherical.pixels import SphericalPixels

# The edges cut through the largest scales, where red skies hold most of their power, so their
# taper takes this share of the length at each end: more than holes get.
_EDGE_SHARE = 1 / 8


class PatchPixels(Pixels[Patch]):
    """The `Pixels` of a `Patch`."""

    def describe(self) -> str:
        (rows, columns), (height, width) = self.geometry.shape, self.sides_deg
        return f"patch of {columns} x {rows} pixels, {width:.3g} x {height:.3g} deg"

    @property
    def sides_deg(self) -> tuple[float, float]:
        height, width = np.multiply(self.geometry.shape, self.geometry.pixel_rad)
        return math.degrees(height), math.degrees(width)

    def is_aliased(self, lmax: int) -> bool:
        return super().is_aliased(lmax) and not self.geometry.periodic  # whose modes are exact

    def shares_modes(self, other: Geometry) -> bool:
        return isinstance(other, Patch) and same_grid(self.geometry, other)

    def adopt(self, modes: Modes) -> Modes:
        # Rounding in two headers can make the pixel sizes, and so the order, differ.
        own, patch = modes.geometry, self.geometry
        if not isinstance(own, Patch) or own.pixel_rad == patch.pixel_rad:
            return modes
        plane = np.zeros(own.shape[0] * (own.shape[1] // 2 + 1), modes.values.dtype)
        plane[own.layout(modes.lmax).index] = modes.values
        return replace(modes, values=plane[patch.layout(modes.lmax).index], geometry=patch)

    def canvas(self) -> PatchCanvas:
        return PatchCanvas(self.geometry)

    def curved(self) -> Geometry:
        if self.geometry.wcs is not None and not self.geometry.periodic:
            with suppress(InputError):
                return car_from_wcs(wcs_of(self.geometry), self.geometry.shape)
        return self.geometry

    @property
    def taper_deg(self) -> float:
        """A twentieth of the shorter side, and at least four pixels if they fit in a quarter."""
        side = min(np.multiply(self.geometry.shape, self.geometry.pixel_rad))
        return math.degrees(min(max(side / 20, 4 * max(self.geometry.pixel_rad)), side / 4))

    def edges(self) -> list[tuple[Floats, float]]:
        patch = self.geometry
        axes = zip(np.indices(patch.shape, sparse=True), patch.shape, patch.pixel_rad, strict=True)
        return [
            (np.minimum(place + 1, size - place) * side, size * side * _EDGE_SHARE)
            for place, size, side in axes
            if not patch.periodic
        ]

    def distance(self, kept: Bools, reach: float, nthreads: int | None) -> Floats:
        from scipy.ndimage import distance_transform_edt

        patch = self.geometry
        my, mx = (
            min(math.ceil(reach / side), size) if patch.periodic else 0
            for side, size in zip(patch.pixel_rad, patch.shape, strict=True)
        )
        wrapped = np.pad(kept, ((my, my), (mx, mx)), mode="wrap")
        distance = distance_transform_edt(wrapped, sampling=patch.pixel_rad)
        return distance[my : my + patch.shape[0], mx : mx + patch.shape[1]].astype(np.float32)

    def resample(self, values: np.ndarray, source: Geometry) -> np.ndarray:
        patch, other = self.geometry, pixels_of(source)
        if self.shares_modes(source):
            common_frame([("the mask", source), ("the sky", patch)])
            return values
        if isinstance(source, Patch):
            return (regrid_kept if values.dtype == bool else regrid_weights)(values, source, patch)
        if not isinstance(other, SphericalPixels):
            return super().resample(values, source)
        if patch.wcs is None or source.frame is None or patch.frame is None:
            raise InputError(
                f"a mask of the sphere (frame {source.frame}) fits a flat image (frame "
                f"{patch.frame}) only if the image has a WCS and both state a frame: set `frame`, "
                "or give the mask as an image"
            )
        pixels = other.locate(rotate_directions(patch.directions(), patch.frame, source.frame))
        return values.take(pixels) * (pixels >= 0)

    def graph(self) -> tuple[Geometry, Grid]:
        from ducc0.fft import good_size

        patch = self.geometry
        if not patch.periodic:
            # The border is not on the sky, so the world coordinates stay with the image alone.
            rows, columns = (good_size(size + max(size // 4, 64), True) for size in patch.shape)
            patch = replace(patch, shape=(rows, columns), periodic=True, wcs=None)
        return patch, TorusGrid(*patch.shape)

    def coupling(self, weights: Floats, lmax: int, nthreads: int | None) -> Coupling:
        return patch_coupling(self.geometry, weights, nthreads)

    def footprint(self, patterns: Iterable[Floats], nthreads: int | None) -> Footprint:
        return patch_footprint(self.geometry, patterns)

    def spin_factor(self, ell: Floats, spin: int) -> Floats:
        return ell**spin

    def derivative(self, modes: Modes, spin: int, nthreads: int | None) -> Floats:
        raised = _waves(self.geometry, modes.lmax) ** spin
        transform = Transform(nthreads=nthreads)
        parts = (1j ** (spin % 2) * part * modes.values for part in (raised.real, raised.imag))
        return np.concatenate(
            [self.geometry.to_maps(p[None], modes.lmax, transform) for p in parts]
        )

    def curl(self, maps: Floats, spin: int, lmax: int, transform: Transform) -> Complexes:
        exact = replace(transform, precise=True)
        if spin == 2:
            return self.geometry.to_modes(maps, lmax, exact)[1]
        waves = _waves(self.geometry, lmax)
        factor = waves**spin / np.where(waves == 0, np.inf, np.abs(waves) ** 2)
        real, imaginary = (self.geometry.to_modes(each[None], lmax, exact)[0] for each in maps)
        return 1j ** (spin % 2) * (factor.real * imaginary - factor.imag * real)

    def pure_coupling(
        self, weights: Modes, lmax: int, footprint: Footprint, nthreads: int | None
    ) -> Coupling:
        return pure_coupling(self.geometry, weights, footprint, nthreads)


@lru_cache(maxsize=2)
def _waves(patch: Patch, lmax: int) -> Complexes:
    """Each mode's wave vector as a complex number, in the axes that Q and U refer to."""
    return (patch.multipoles() * np.exp(1j * patch.angles())).ravel()[patch.layout(lmax).index]
