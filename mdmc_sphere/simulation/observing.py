"""An instrument, and the maps that it makes of a sky."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import combine
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.simulation.sky.fields import Canvas, Profile, scaled, stream
from mdmc_sphere.simulation.sky.templates import Source

ARCMIN = math.radians(1 / 60)


@dataclass(frozen=True, kw_only=True, eq=False)
class Instrument:
    """Channels and their noise, whose spectrum is depth^2 [1 + (knee / l)^knee_slope].

    Attributes
    ----------
    depth, polarisation_depth : (D,)
        White noise in I, and in each of Q and U, in the channel's unit times arcminutes.
    knee : (D,)
        0 for white noise.
    pixel_window : bool
        Whether a pixel is the average of the sky over it, and not the sky at its centre.
    """

    channels: tuple[Channel, ...]
    depth: Floats
    polarisation_depth: Floats
    knee: Floats
    knee_slope: float
    pixel_window: bool

    def white(self, field: str) -> Floats:
        """C_l of the white noise, (D,)."""
        return ((self.depth if field == "T" else self.polarisation_depth) * ARCMIN) ** 2

    def excess(self, ell: Floats) -> Floats:
        """C_l of the 1/f noise over that of the white, (D, len(ell))."""
        return (self.knee[:, None] / np.maximum(ell, 1)) ** self.knee_slope

    def noise(self, ell: Floats, field: str) -> Floats:
        """C_l of all the noise, (D, len(ell))."""
        return self.white(field)[:, None] * (1 + self.excess(ell))


@dataclass(frozen=True, eq=False)
class ChannelMaps(Mapping[str, Map]):
    """Maps by channel name. Each is made when asked for, the same every time, and not kept."""

    instrument: Instrument
    canvas: Canvas
    sources: Mapping[str, Source]
    gains: Floats
    seed: int

    def __len__(self) -> int:
        return len(self.instrument.channels)

    def __iter__(self) -> Iterator[str]:
        return (channel.name for channel in self.instrument.channels)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __repr__(self) -> str:
        return f"ChannelMaps({', '.join(self)})"

    def __getitem__(self, name: str) -> Map:
        index = {each: number for number, each in enumerate(self)}[name]
        varying = self._varying_modes(index)
        canvas = self.canvas
        modes = (self._observe(index, field, varying.pop(field, None)) for field in canvas.fields)
        sky = Map(canvas.planes_of(*modes), canvas.geometry, self.instrument.channels[index].unit)
        for stokes, plane in zip(sky.fields.replace("T", "I"), sky.planes, strict=True):
            level = self.instrument.white("T" if stokes == "I" else "E")[index]
            noise = stream(self.seed, "white", name, stokes).standard_normal(plane.shape, "float32")
            noise *= math.sqrt(level / canvas.geometry.pixel_area)
            plane += noise
        return sky

    def _varying_modes(self, index: int) -> dict[str, Modes]:
        """The sources whose law differs from pixel to pixel, summed as this channel sees them."""
        varying = [
            (source, source.variation) for source in self.sources.values() if source.variation
        ]
        if not varying:
            return {}
        shape = self.canvas.geometry.shape
        total = np.zeros((len(self.canvas.fields), math.prod(shape)), np.float32)
        for source, variation in varying:
            n_planes = len(variation.planes)
            planes = total[:n_planes] if "T" in source.modes else total[-n_planes:]
            variation.add_to(planes, index)
        return self.canvas.modes_of(total.reshape(-1, *shape))

    def _observe(self, index: int, field: str, varying: Modes | None) -> Modes:
        """One field as the channel sees it, with its 1/f noise."""
        canvas, instrument = self.canvas, self.instrument
        channel = instrument.channels[index]

        def response(ell: Floats) -> Floats:
            return self.gains[index] * channel.beam.transfer(ell, field)

        terms: list[tuple[Modes, Profile]] = [
            (source.modes[field], scaled(response, source.mixing[index]))
            for source in self.sources.values()
            if field in source.modes and source.variation is None
        ]
        if varying is not None:
            terms.append((varying, lambda ell: response(ell) * canvas.fade(ell)))
        sky = combine(
            terms or [(canvas.empty(field), np.zeros_like)],
            geometry=canvas.geometry,
            lmax=canvas.lmax,
            pixel_window=instrument.pixel_window,
        )
        if instrument.knee[index] == 0:
            return sky
        drift = canvas.draw(
            lambda ell: instrument.white(field)[index] * instrument.excess(ell)[index],
            stream(self.seed, "1/f", channel.name, field),
            field,
        )
        # Added by hand: neither the beam nor the pixel window acts on noise.
        return replace(sky, values=sky.values + drift.values)
