"""Needlet maps of the channels, and the corrections that weights on them give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Geometry, Modes
from mdmc_sphere.geometry.canvas import Canvas, Shape
from mdmc_sphere.geometry.harmonics import combine
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.local.cells import interpolate
from mdmc_sphere.threads import CHUNK, slices


def by_multipole(window: Floats, ell: Floats) -> Floats:
    """A window at any multipoles, which are rounded down as a filter's are."""
    return np.append(window, 0.0)[np.minimum(np.floor(ell).astype(int), len(window))]


@dataclass(frozen=True)
class NeedletMaps:
    """Makes needlet maps from one field of the channels, whose `modes` still hold their beams."""

    modes: Sequence[Modes]
    channels: Sequence[Channel]
    geometry: Geometry
    field: str
    nthreads: int

    @property
    def canvas(self) -> Canvas:
        return pixels_of(self.geometry).canvas()

    def of_channels(self, window: Floats, combinations: Floats, shape: Shape) -> Floats:
        """(N, rows, columns): maps of `combinations`, (N, D), of the beam-free channels."""
        used, lmax = np.flatnonzero(combinations.any(axis=0)), len(window) - 1
        scale = np.abs(combinations[:, used]).max(axis=0)  # keeps single precision in range
        modes = [
            self._windowed(self.modes[d], partial(self._sharpened, d, window * size), lmax)
            for d, size in zip(used.tolist(), scale, strict=True)
        ]
        mix = combinations[:, used] / scale
        for part in slices(len(modes[0]), CHUNK):
            mixed = mix @ np.array([each[part] for each in modes], complex).view(float)
            for each, values in zip(modes, mixed.view(complex), strict=False):
                each[part] = values
        maps = np.empty((len(mix), *shape), np.float32)
        for plane in maps:
            single = modes.pop(0).astype(np.complex64, copy=False)
            plane[:] = self.canvas.to_map(single, lmax, shape, self.nthreads)
        return maps

    def of(self, modes: Modes, window: Floats, shape: Shape) -> Floats:
        """(rows, columns): the map of modes that have no beam."""
        values = self._windowed(modes, partial(by_multipole, window), len(window) - 1)
        return self.canvas.to_map(values, len(window) - 1, shape, self.nthreads)

    def correction(self, maps: Floats, weights: Floats, lmax: int) -> Modes:
        """The modes of the sum of maps, (N, ...), times weights at the centres of cells."""
        total = np.zeros(maps.shape[1:], np.float32)
        for plane, weight in zip(maps, weights, strict=True):
            product = interpolate(self.canvas, weight, (maps.shape[1], maps.shape[2]))
            product *= plane
            total += product
        return self.to_modes(total, lmax)

    def to_modes(self, values: Floats, lmax: int) -> Modes:
        """The modes of a map on the canvas."""
        modes = self.canvas.to_modes(values, lmax, self.nthreads)
        return Modes(modes, self.geometry, lmax, False, self.field)

    def _windowed(self, modes: Modes, factor: partial[Floats], lmax: int) -> Complexes:
        terms = [(modes, factor)]
        return combine(terms, geometry=self.geometry, lmax=lmax, pixel_window=False).values

    def _sharpened(self, channel: int, window: Floats, ell: Floats) -> Floats:
        wanted, own = by_multipole(window, ell), self.channels[channel].response(ell, self.field)
        return np.divide(wanted, own, out=np.zeros_like(wanted), where=(wanted != 0) & (own != 0))
