"""A polarisation survey of the whole sky from space, like LiteBIRD's."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from mdmc_sphere.geometry.base import Map
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.simulation.observing import Instrument
from mdmc_sphere.simulation.presets.b_modes import BModeSurvey
from mdmc_sphere.simulation.sky.fields import Canvas

# LiteBIRD Collaboration, PTEP 2023 (arXiv:2202.02773), with the telescopes of each frequency
# combined: GHz, FWHM in arcminutes, and noise in Q or U in uK_CMB arcmin.
_GHZ, _FWHM, _DEPTH = np.transpose(
    [
        *((40, 70.5, 37.42), (50, 58.5, 33.46), (60, 51.1, 21.31), (68, 47.1, 16.87)),
        *((78, 43.8, 12.07), (89, 41.5, 11.30), (100, 37.8, 6.56), (119, 33.6, 4.58)),
        *((140, 30.8, 4.79), (166, 28.9, 5.57), (195, 28.0, 5.85), (235, 24.7, 10.79)),
        *((280, 22.5, 13.80), (337, 20.9, 21.95), (402, 17.9, 47.45)),
    ]
)
# The spin axis circles the anti-Sun at the first angle, and the telescopes look out at the second.
_PRECESSION, _OPENING = math.radians(45), math.radians(50)
_KNEE = 5.0  # none is published: a half-wave plate is to leave little
_PHASES, _ZONES = 1024, 45


class LiteBird(BModeSurvey):
    """Fifteen channels, deepest around the poles of the ecliptic, in two splits."""

    name = "litebird"
    moments = ("dust", "synchrotron")
    is_local = True
    bands: ClassVar = {"lmax": 200}
    default_nside, lowest_nside = 64, 16
    instrument = Instrument(
        channels=tuple(
            Channel(f"{ghz:.0f}", frequency_ghz=ghz, unit="uK_CMB", beam=Beam.gaussian(fwhm))
            for ghz, fwhm in zip(_GHZ.tolist(), _FWHM.tolist(), strict=True)
        ),
        depth=_DEPTH / math.sqrt(2),
        polarisation_depth=_DEPTH,
        knee=np.full(len(_GHZ), _KNEE),
        knee_slope=np.ones(len(_GHZ)),
        splits=2,
    )

    def hits(self, canvas: Canvas) -> Map:
        """Over whole years, the time on a pixel depends on its ecliptic latitude alone."""
        phase = np.pi * (np.arange(_PHASES) + 0.5) / _PHASES
        from_anti_sun = np.arccos(
            math.cos(_PRECESSION) * math.cos(_OPENING)
            + math.sin(_PRECESSION) * math.sin(_OPENING) * np.cos(phase)
        )
        height = np.outer(np.sin(from_anti_sun), np.sin(phase))
        edges = np.linspace(0, np.pi / 2, _ZONES + 1)
        density = np.histogram(height, np.sin(edges))[0] / np.diff(np.sin(edges))
        latitude = np.abs(self.coordinates(canvas, "barycentricmeanecliptic")[1])
        hits = np.interp(latitude, np.degrees(edges[1:] + edges[:-1]) / 2, density)
        return Map((hits / hits.max()).astype(np.float32), canvas.geometry)
