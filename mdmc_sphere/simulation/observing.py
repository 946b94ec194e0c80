"""An instrument, and the maps that it makes of a sky."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.harmonics import combine
from mdmc_sphere.geometry.pixels import pixels_of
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
        White noise in I, and in each of Q and U, in the channel's unit times arcminutes. It is
        that of the mean of the splits, measured with each pixel weighted by its hits.
    knee, knee_slope : (D,)
        A knee of 0 gives white noise.
    flat_below : int
        The multipole under which the 1/f noise rises no further.
    correlation : float
        Of the noise in neighbouring channels; those k apart have its k-th power.
    splits : int
        How many maps of equal depth and independent noise each channel has.
    pixel_window : bool
        Whether a pixel is the average of the sky over it, and not the sky at its centre.
    """

    channels: tuple[Channel, ...]
    depth: Floats
    polarisation_depth: Floats
    knee: Floats
    knee_slope: Floats
    flat_below: int = 1
    correlation: float = 0.0
    splits: int = 1
    pixel_window: bool = True

    def white(self, field: str) -> Floats:
        """C_l of the white noise, (D,)."""
        return ((self.depth if field == "T" else self.polarisation_depth) * ARCMIN) ** 2

    def excess(self, ell: Floats) -> Floats:
        """C_l of the 1/f noise over that of the white, (D, len(ell))."""
        return (self.knee[:, None] / np.maximum(ell, self.flat_below)) ** self.knee_slope[:, None]

    def noise(self, ell: Floats, field: str) -> Floats:
        """C_l of all the noise, (D, len(ell))."""
        return self.white(field)[:, None] * (1 + self.excess(ell))

    def shares(self, index: int) -> dict[str, float]:
        """What a channel's noise takes of each channel's own random numbers. Squares sum to 1."""
        shares = self.correlation ** np.arange(index, -1.0, -1)
        shares[1:] *= math.sqrt(1 - self.correlation**2)
        return {self.channels[k].name: float(each) for k, each in enumerate(shares) if each}


def relative_rms(hits: Map) -> Floats:
    """Each pixel's noise, scaled so that weighting by `hits` measures 1; NaN where unobserved."""
    areas = pixels_of(hits.geometry).areas
    values = hits.values / (areas / areas.max()).astype(np.float32)  # per unit of area
    weighted_mean = np.sum(hits.values * values, dtype=float) / np.sum(hits.values, dtype=float)
    return np.sqrt(np.float32(weighted_mean) / np.where(values > 0, values, np.nan))


def varying_modes(sources: Mapping[str, Source], canvas: Canvas, index: int) -> dict[str, Modes]:
    """The sources whose law differs from pixel to pixel, summed as one channel sees them."""
    varying = [(source, source.variation) for source in sources.values() if source.variation]
    if not varying:
        return {}
    shape = canvas.geometry.shape
    total = np.zeros((len(canvas.fields), math.prod(shape)), np.float32)
    for source, variation in varying:
        n_planes = len(variation.planes)
        planes = total[:n_planes] if "T" in source.modes else total[-n_planes:]
        variation.add_to(planes, index)
    return canvas.modes_of(total.reshape(-1, *shape))


@dataclass(frozen=True, eq=False)
class ChannelMaps(Mapping[str, Map]):
    """Maps by channel name. Each is made when asked for, the same every time, and not kept."""

    instrument: Instrument
    canvas: Canvas
    sources: Mapping[str, Source]
    gains: Floats
    hits: Map | None
    seed: int
    geometry: Geometry  # of the maps, which may have other pixels and another frame than `canvas`
    varying: Sequence[Mapping[str, Modes]] = ()  # each channel's `varying_modes`, if they are kept

    def __len__(self) -> int:
        return len(self.instrument.channels)

    def __iter__(self) -> Iterator[str]:
        return (channel.name for channel in self.instrument.channels)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __repr__(self) -> str:
        return f"ChannelMaps({', '.join(self)})"

    def __getitem__(self, name: str) -> Map:
        total, *others = self.splits(name)
        for each in others:
            total.values[...] += each.values
        total.values[...] /= self.instrument.splits
        return total

    def splits(self, name: str) -> list[Map]:
        """The maps of one channel whose mean is its entry."""
        index = {each: number for number, each in enumerate(self)}[name]
        canvas, count = replace(self.canvas, geometry=self.geometry), self.instrument.splits
        varying = (
            dict(self.varying[index])
            if self.varying
            else varying_modes(self.sources, self.canvas, index)
        )
        modes = (self._observe(index, field, varying.pop(field, None)) for field in canvas.fields)
        sky = canvas.planes_of(*modes)
        rms = math.sqrt(count) * (1.0 if self.hits is None else relative_rms(self.hits))
        maps = [
            Map(sky.copy() if split else sky, canvas.geometry, self.instrument.channels[index].unit)
            for split in range(count)
        ]
        for split, each in enumerate(maps):
            labels = (f"split {split}",) if split else ()
            for plane, noise in zip(each.planes, self._noise(index, labels), strict=True):
                noise *= rms
                plane += noise
        return maps

    def _noise(self, index: int, labels: tuple[str, ...]) -> Iterator[Floats]:
        """Each plane's noise, at the survey's depth. No beam or pixel window acts on it."""
        canvas, instrument = replace(self.canvas, geometry=self.geometry), self.instrument
        areas = pixels_of(self.geometry).areas
        shares, shape = instrument.shares(index), canvas.geometry.shape

        def drift(field: str) -> Modes:
            def cl(ell: Floats) -> Floats:
                return instrument.white(field)[index] * instrument.excess(ell)[index]

            terms = [
                (canvas.draw(cl, stream(self.seed, "1/f", name, field, *labels), field), share)
                for name, share in shares.items()
            ]
            if len(terms) == 1:
                return terms[0][0]
            return canvas.sum(*((modes, scaled(np.ones_like, share)) for modes, share in terms))

        drifts = canvas.planes_of(*map(drift, canvas.fields)) if instrument.knee[index] else None
        for number, stokes in enumerate(canvas.fields.replace("T", "I").replace("EB", "QU")):
            level = instrument.white("T" if stokes == "I" else "E")[index]
            noise = (
                np.zeros(shape, np.float32)
                if drifts is None
                else drifts.reshape(-1, *shape)[number]
            )
            for name, share in shares.items():
                white = stream(self.seed, "white", name, stokes, *labels).standard_normal(
                    shape, "float32"
                )
                white *= (share * np.sqrt(level / areas)).astype(np.float32)
                noise += white
            yield noise

    def _observe(self, index: int, field: str, varying: Modes | None) -> Modes:
        """One field as the channel sees it."""
        canvas, instrument = self.canvas, self.instrument
        channel = instrument.channels[index]

        def response(ell: Floats) -> Floats:
            return self.gains[index] * channel.response(ell, field)

        terms: list[tuple[Modes, Profile]] = [
            (source.modes[field], scaled(response, source.mixing[index]))
            for source in self.sources.values()
            if field in source.modes and source.variation is None
        ]
        if varying is not None:
            terms.append((varying, lambda ell: response(ell) * canvas.fade(ell)))
        terms = terms or [(canvas.empty(field), np.zeros_like)]
        if self.geometry != canvas.geometry:  # one rotation will do
            terms = [(canvas.sum(*terms), np.ones_like)]
        return combine(
            terms,
            geometry=self.geometry,
            lmax=canvas.lmax,
            pixel_window=instrument.pixel_window,
        )
