"""Made-up Galactic foregrounds: a patch of cirrus, and a whole Milky Way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import cross_power, shells
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.simulation.sky.fields import Canvas, Profile, scaled, stream
from mdmc_sphere.simulation.sky.templates import Template

_KEPT_FRACTION = 0.8
_MASK_SMOOTHING = Beam.gaussian(300)
_MASK_LMAX = 128


def cirrus(canvas: Canvas, *, rms: float, seed: int) -> Floats:
    """A skewed, clumpy field with a mean of zero and a spectrum of exactly k^-3."""

    def shape(ell: Floats) -> Floats:
        return np.where(ell > 0, np.maximum(ell, 1) ** -3.0, 0.0)

    spectrum = scaled(shape, rms**2 / canvas.variance(shape))
    gaussian = canvas.planes_of(canvas.draw(spectrum, stream(seed, "cirrus")))
    clumps = canvas.modes_of(np.exp(0.8 * gaussian / gaussian.std()))["T"]
    # Restoring each shell's power leaves the phases, and with them the clumps.
    ell = shells(canvas.geometry, canvas.lmax).ell
    correction = np.sqrt(spectrum(ell) / cross_power([clumps])[:, 0, 0])
    return canvas.planes_of(canvas.sum((clumps, lambda _: correction)))


def milky_way(canvas: Canvas, *, seed: int) -> dict[str, Template]:
    """Dust, synchrotron and free-free emission in Galactic coordinates.

    Each is a disc, brighter towards the centre, times a lognormal field. The fields share a part,
    so the three are correlated on every scale, and so are their polarisation angles.
    """
    galaxy = _Galaxy(canvas, seed)
    dust = galaxy.intensity("dust", pole=0.06, thickness=0.04, slope=1.45, contrast=0.5, shared=0.9)
    synchrotron = galaxy.intensity(
        "synchrotron", pole=35.0, thickness=0.06, slope=0.5, contrast=0.25, shared=0.5
    )
    freefree = galaxy.intensity(
        "freefree", pole=4.0, thickness=0.025, slope=1.5, contrast=0.8, shared=0.7
    )
    if "E" in canvas.fields:
        dust = galaxy.polarise("dust", dust, most=0.12)
        synchrotron = galaxy.polarise("synchrotron", synchrotron, most=0.3)
    # Warmer dust has a flatter law, as Planck found.
    warmth = galaxy.index_field("dust temperature")
    dust_beta = 1.55 + 0.04 * (0.8 * galaxy.index_field("dust beta") - 0.6 * warmth)
    geometry = canvas.geometry
    return {
        "dust": Template(
            Map(dust, geometry, "MJy/sr"),
            frequency_ghz=353,
            indices={"beta": dust_beta, "temperature_k": 19.6 + 1.2 * warmth},
        ),
        "synchrotron": Template(
            Map(synchrotron, geometry, "uK_RJ"),
            frequency_ghz=28.4,
            indices={"beta": -3.05 + 0.08 * galaxy.index_field("synchrotron beta")},
        ),
        "freefree": Template(Map(freefree, geometry, "uK_RJ"), frequency_ghz=28.4),
    }


def galactic_mask(canvas: Canvas, foregrounds: list[Map]) -> Map:
    """A binary mask that keeps the 80% of the sky where the foregrounds are faintest."""
    brightness = np.ones(canvas.geometry.shape, np.float32)
    for sky in foregrounds:
        amplitude = np.hypot(*sky.planes) if sky.fields == "QU" else np.abs(sky.planes[0])
        brightness += amplitude / (amplitude.mean() or 1.0)
    coarse = replace(canvas, lmax=min(canvas.lmax, _MASK_LMAX))
    modes = coarse.sum((coarse.modes_of(np.log(brightness))["T"], _MASK_SMOOTHING.transfer))
    smooth = canvas.planes_of(modes)
    return Map((smooth <= np.quantile(smooth, _KEPT_FRACTION)).astype(np.float32), canvas.geometry)


class _Galaxy:
    """The coordinates and the random fields that the three emissions have in common."""

    def __init__(self, canvas: Canvas, seed: int) -> None:
        self.canvas, self.seed = canvas, seed
        towards_centre, _, height = canvas.geometry.directions()
        self.height = height.astype(np.float32)
        self.bulge = (0.85 + 2.5 * np.exp((towards_centre - 1) / 0.25)).astype(np.float32)

    def intensity(
        self,
        name: str,
        *,
        pole: float,
        thickness: float,
        slope: float,
        contrast: float,
        shared: float,
    ) -> Floats:
        """A map that is about `pole` at the poles and grows as sin(latitude)^-slope."""
        structure = self._field(name, "T", _power_law(2.6), shared)
        log_map = contrast * self.canvas.planes_of(structure)
        return pole * self.bulge * np.hypot(self.height, thickness) ** -slope * np.exp(log_map)

    def polarise(self, name: str, intensity: Floats, *, most: float) -> Floats:
        """I, Q and U, with twice the power in E as in B and a fraction below `most`."""
        spectrum = _power_law(2.45)
        stokes = self.canvas.planes_of(
            self._field(name, "E", scaled(spectrum, 2 / 3), 0.6),
            self._field(name, "B", scaled(spectrum, 1 / 3), 0.6),
        )
        # Near the plane the field lies along it, and the long line of sight depolarises.
        near_plane = np.exp(-((self.height / 0.15) ** 2))
        stokes[0] += near_plane
        stokes *= most * (1 - 0.7 * near_plane) * intensity / np.sqrt(1 + np.hypot(*stokes) ** 2)
        return np.concatenate([intensity[None], stokes])

    def index_field(self, name: str) -> Floats:
        """A smooth field of unit variance."""
        coarse = replace(self.canvas, lmax=min(self.canvas.lmax, 256))
        return coarse.planes_of(coarse.draw(_power_law(3.5), stream(self.seed, name)))

    def _field(self, name: str, field: str, spectrum: Profile, shared: float) -> Modes:
        common = self.canvas.draw(spectrum, stream(self.seed, "galaxy", field), field)
        own = self.canvas.draw(spectrum, stream(self.seed, name, field), field)
        common.values[:] = shared * common.values + (1 - shared**2) ** 0.5 * own.values
        return common


def _power_law(slope: float) -> Profile:
    """C_l falling as l^-slope, with unit variance over all scales so that no nside changes it."""

    def shape(ell: Floats) -> Floats:
        return np.where(ell >= 2, (ell + 4) ** -slope, 0.0)

    ell = np.arange(100_000.0)
    return scaled(shape, 4 * np.pi / float((2 * ell + 1) @ shape(ell)))
