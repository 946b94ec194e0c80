"""Everything about a simulation that stays the same from draw to draw, and one draw of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.simulation.observing import ChannelMaps, Instrument, varying_modes
from mdmc_sphere.simulation.sky.clusters import Clusters
from mdmc_sphere.simulation.sky.fields import Canvas, draw_cmb, stream
from mdmc_sphere.simulation.sky.templates import Source
from mdmc_sphere.simulation.truth import Truth


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated observation. See `simulate`.

    Attributes
    ----------
    preset : str
    channels : tuple of Channel
    maps : mapping from channel name to Map
        In float32 and the channel's unit. A map is computed each time it is asked for, so only
        those that you keep take memory. It is the mean of the channel's `splits`, and NaN where
        there are no hits.
    truth : Truth
    mask : Map or None
        The sky to analyse; 1 keeps.
    settings : dict
        A good way to separate this sky, as the `bands`, `component`, `fit` and `maps` tables of a
        configuration.
    hits : Map or None
        The time spent on each pixel, with a peak of 1; None if the depth is even.
    """

    preset: str
    channels: tuple[Channel, ...]
    maps: ChannelMaps
    truth: Truth
    mask: Map | None
    settings: dict[str, Any]
    hits: Map | None = None

    def splits(self, channel: str) -> list[Map]:
        """A channel's maps with independent noise; only one, unless `splits` were asked for."""
        return self.maps.splits(channel)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """An instrument and a sky whose CMB, clusters, noise and gains are yet to be drawn.

    Attributes
    ----------
    cmb : dict of C_l by field, or None
    r : float
        The tensor-to-scalar ratio in `cmb`.
    clusters : Clusters or None
    templates : dict of Source
        The components that are the same in every draw.
    gains, gain_rms : (D,)
        The mean and the scatter of the gains.
    geometry : Geometry
        That of the maps, `hits` and `mask`. The sky itself is drawn on the canvas.
    """

    preset: str
    canvas: Canvas
    geometry: Geometry
    instrument: Instrument
    cmb: dict[str, Floats] | None
    r: float
    clusters: Clusters | None
    templates: dict[str, Source]
    gains: Floats
    gain_rms: Floats
    hits: Map | None
    mask: Map | None
    settings: dict[str, Any]
    varying: tuple[dict[str, Modes], ...] = ()

    def for_many_draws(self) -> Scenario:
        """The same scenario, with each channel's `varying_modes` made once and kept."""
        channels = range(len(self.instrument.channels))
        kept = self.varying or (varying_modes(self.templates, self.canvas, k) for k in channels)
        return replace(self, varying=tuple(kept))

    def draw(self, rng: np.random.Generator | int | None = None) -> Simulation:
        """One observation."""
        seed = int(np.random.default_rng(rng).integers(2**63))
        canvas, instrument = self.canvas, self.instrument
        sources = self._random_sources(seed) | self.templates
        gains = stream(seed, "gains").normal(self.gains, self.gain_rms)
        truth = Truth(
            geometry=self.geometry,
            pixel_window=instrument.pixel_window,
            channels=tuple(channel.name for channel in instrument.channels),
            modes={name: self._moved(source.modes) for name, source in sources.items()},
            unit={name: source.unit for name, source in sources.items()},
            spectra={name: source.spectra for name, source in sources.items()},
            mixing={name: source.mixing for name, source in sources.items()},
            indices={name: source.indices for name, source in sources.items()},
            reference={name: source.reference for name, source in sources.items()},
            varying=tuple(name for name, source in sources.items() if source.variation),
            noise={field: instrument.noise(canvas.ell, field) for field in canvas.fields},
            gains=gains,
            r=self.r,
        )
        maps = ChannelMaps(
            instrument, canvas, sources, gains, self.hits, seed, self.geometry, self.varying
        )
        return Simulation(
            self.preset, instrument.channels, maps, truth, self.mask, self.settings, self.hits
        )

    def _moved(self, modes: dict[str, Modes]) -> dict[str, Modes]:
        adopt = pixels_of(self.geometry).adopt
        return {key: replace(adopt(each), geometry=self.geometry) for key, each in modes.items()}

    def _random_sources(self, seed: int) -> dict[str, Source]:
        canvas, channels = self.canvas, self.instrument.channels
        sources = {}
        if self.cmb is not None:
            law = emission_law("cmb", channels)
            spectra = {field: self.cmb[field] for field in canvas.fields}
            if canvas.fields == "TEB":
                spectra["TE"] = self.cmb["TE"]
            modes = draw_cmb(canvas, self.cmb, seed)
            sources["cmb"] = Source(law.unit, law.mixing(), modes, spectra)
        if self.clusters is not None:
            law = emission_law("tsz", channels)
            spectra = {"T": self.clusters.spectrum(canvas.ell) * canvas.fade(canvas.ell) ** 2}
            modes = {"T": self.clusters.draw(canvas, stream(seed, "clusters"))}
            sources["tsz"] = Source(law.unit, law.mixing(), modes, spectra)
        return sources
