"""Small operations on random fields that the sky's components share."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import DEFAULT_TRANSFORM, Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.harmonics import (
    analyse,
    combine,
    cross_power,
    draw_modes,
    shells,
    synthesise,
)

Profile = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Canvas:
    """The pixels, multipoles and fields on which a sky is drawn.

    Templates fade to nothing between `fade_from` and `lmax`. Cut off sharply, a bright Galactic
    plane would ring across the whole sky.
    """

    geometry: Geometry
    lmax: int
    fields: str = "T"
    fade_from: int | None = None
    transform: Transform = DEFAULT_TRANSFORM

    @property
    def ell(self) -> Floats:
        """Every whole multipole, (lmax + 1,)."""
        return np.arange(self.lmax + 1.0)

    def fade(self, ell: Floats) -> Floats:
        """The factor on a template's modes."""
        if self.fade_from is None:
            return np.ones_like(ell)
        progress = np.clip((ell - self.fade_from) / (self.lmax + 1 - self.fade_from), 0, 1)
        return np.cos(np.pi / 2 * progress) ** 2

    def modes_of(self, planes: Floats) -> dict[str, Modes]:
        """The modes of a T, QU or IQU map of the bare sky, not yet faded."""
        sky = Map(planes, self.geometry)
        return analyse(sky, lmax=self.lmax, pixel_window=False, transform=self.transform)

    def planes_of(self, *modes: Modes) -> Floats:
        """The T, QU or IQU values of these fields, in single precision."""
        sky = synthesise({each.field: each for each in modes}, transform=self.transform)
        return sky.values.astype(np.float32, copy=False)

    def draw(self, cl: Profile, rng: np.random.Generator, field: str = "T") -> Modes:
        """A Gaussian field in single precision."""
        modes = draw_modes(self.geometry, cl, lmax=self.lmax, rng=rng, field=field)
        return replace(modes, values=modes.values.astype(np.complex64))

    def empty(self, field: str) -> Modes:
        """Modes that are all zero."""
        values = np.zeros(self.geometry.layout(self.lmax).size, np.complex64)
        return Modes(values, self.geometry, self.lmax, False, field)

    def sum(self, *terms: tuple[Modes, Profile]) -> Modes:
        """The sum of modes times functions of the multipole."""
        return combine(terms, geometry=self.geometry, lmax=self.lmax, pixel_window=False)

    def variance(self, cl: Profile) -> float:
        """The variance about its mean of a map with the spectrum `cl`."""
        groups = shells(self.geometry, self.lmax)
        area = self.geometry.pixel_area * np.prod(self.geometry.shape)
        return float(groups.count[1:] @ cl(groups.ell[1:]) / area)

    def power(self, modes: Modes) -> Floats:
        """One field's own C_l at every whole multipole, (lmax + 1,)."""
        measured = cross_power([modes])[:, 0, 0]
        return np.interp(self.ell, shells(self.geometry, self.lmax).ell, measured)


def stream(seed: int, *labels: str) -> np.random.Generator:
    """Random numbers for one named part of a sky, whatever else is drawn and in whatever order."""
    key = tuple(zlib.crc32(label.encode()) for label in labels)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def tabulated(by_multipole: Floats) -> Profile:
    """An array indexed by l, as a function of a patch's fractional l too; 0 past its end."""
    size = len(by_multipole)
    return lambda ell: np.interp(ell, np.arange(size), by_multipole) * (ell < size)


def scaled(profile: Profile, factor: float) -> Profile:
    """`profile` times a number."""
    return lambda ell: factor * profile(ell)


def draw_cmb(canvas: Canvas, spectra: Mapping[str, Floats], seed: int) -> dict[str, Modes]:
    """A Gaussian CMB with correlated T and E. A seed gives one T, with or without polarisation."""
    temperature = canvas.draw(tabulated(spectra["T"]), stream(seed, "cmb", "T"))
    modes = {"T": temperature}
    if "E" in canvas.fields:
        slope = np.divide(
            spectra["TE"], spectra["T"], out=np.zeros_like(spectra["T"]), where=spectra["T"] > 0
        )
        remainder = np.maximum(spectra["E"] - slope * spectra["TE"], 0)
        own = canvas.draw(tabulated(remainder), stream(seed, "cmb", "E"), "E")
        modes["E"] = canvas.sum((own, np.ones_like), (temperature, tabulated(slope)))
        modes["B"] = canvas.draw(tabulated(spectra["B"]), stream(seed, "cmb", "B"), "B")
    return {field: modes[field] for field in canvas.fields}
