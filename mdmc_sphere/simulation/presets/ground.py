"""A deep survey of a tenth of the sky, like that of the Simons Observatory's small telescopes."""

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

# The baseline of arXiv:1808.07445, with its pessimistic 1/f noise: GHz, FWHM in arcminutes, noise
# in I in uK_CMB arcmin, and the knee and its slope.
_GHZ, _FWHM, _DEPTH, _KNEE, _SLOPE = np.transpose(
    [
        (27, 91, 35.0, 30, 2.4),
        (39, 63, 21.0, 30, 2.4),
        (93, 30, 2.6, 50, 2.5),
        (145, 17, 3.3, 50, 3.0),
        (225, 11, 6.3, 70, 3.0),
        (280, 9, 16.0, 100, 3.0),
    ]
)
# Two fields clear of the Galaxy, as seen from Chile: the centre in right ascension and
# declination, the half-widths along them, all in degrees, and the depth at the centre.
_FIELDS = ((22, -36, 75, 36, 1.0), (180, 0, 45, 25, 0.45))
_LEAST_HITS = 0.02


class Ground(BModeSurvey):
    """Six channels with uneven depth and 1/f noise, in four splits."""

    name = "ground"
    moments = ("dust",)
    bands: ClassVar = {"lmin": 30, "lmax": 250, "width": 20}
    lowest_nside = 32
    instrument = Instrument(
        channels=tuple(
            Channel(f"{ghz:.0f}", frequency_ghz=ghz, unit="uK_CMB", beam=Beam.gaussian(fwhm))
            for ghz, fwhm in zip(_GHZ.tolist(), _FWHM.tolist(), strict=True)
        ),
        depth=_DEPTH,
        polarisation_depth=math.sqrt(2) * _DEPTH,
        knee=_KNEE,
        knee_slope=_SLOPE,
        flat_below=10,
        splits=4,
    )

    def hits(self, canvas: Canvas) -> Map:
        ra, dec = self.coordinates(canvas, "icrs")
        total = np.zeros(canvas.geometry.shape)
        for centre_ra, centre_dec, half_ra, half_dec, peak in _FIELDS:
            along, across = (
                ((ra - centre_ra + 180) % 360 - 180) / half_ra,
                (dec - centre_dec) / half_dec,
            )
            total += peak * np.cos(np.pi / 2 * np.minimum(along**2 + across**2, 1)) ** 2
        return Map(np.where(total > _LEAST_HITS, total, 0).astype(np.float32), canvas.geometry)

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map:
        return Map((self.hits(canvas).values > 0).astype(np.float32), canvas.geometry)
