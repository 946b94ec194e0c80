"""What a preset offers, and the sky that those on the sphere share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.cosmology import Cosmology, cmb_spectra
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.limits import check_limit
from mdmc_sphere.simulation.observing import ARCMIN, Instrument
from mdmc_sphere.simulation.sky.clusters import Clusters
from mdmc_sphere.simulation.sky.fields import Canvas
from mdmc_sphere.simulation.sky.galaxy import galactic_mask, milky_way
from mdmc_sphere.simulation.sky.templates import Template, reference_channel


@dataclass(frozen=True, kw_only=True, eq=False)
class Outline:
    """What a ready configuration has to suit.

    Attributes
    ----------
    mixing : dict of (D,)
        The true law of every component.
    calibrator : int or None
        The channel to fit gains against, if they are to be fitted.
    is_standard : bool
        Whether the channels, their depths and the sky are the preset's own.
    """

    canvas: Canvas
    instrument: Instrument
    mixing: Mapping[str, Floats]
    calibrator: int | None
    is_standard: bool

    @property
    def finest_arcmin(self) -> float:
        return min(channel.beam.fwhm_arcmin for channel in self.instrument.channels)

    def reference(self, name: str) -> str:
        """The channel at which to ask for a foreground, which is where its truth is given."""
        index = reference_channel(self.mixing[name], self.instrument.depth, self.calibrator)
        return self.instrument.channels[index].name

    def fit_table(self) -> dict[str, str]:
        table = {}
        if self.instrument.splits == 1:
            table["noise"] = "free" if self.instrument.knee.any() else "white"
        if self.calibrator is not None:
            table["calibrate"] = self.instrument.channels[self.calibrator].name
        return table


class Preset(Protocol):
    """A default instrument and sky, and a good way to separate them."""

    instrument: Instrument
    fields: str

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        """Where to draw. `given` is the geometry of the user's templates."""

    def cmb(self, lmax: int, r: float) -> dict[str, Floats]:
        """The CMB's spectra, with this tensor-to-scalar ratio."""

    def clusters(self) -> Clusters:
        """The population behind the thermal SZ."""

    def galaxy(self, canvas: Canvas, seed: int) -> dict[str, Template]:
        """The foregrounds that every draw shares."""

    def hits(self, canvas: Canvas) -> Map | None:
        """The time spent on each pixel, up to a factor; None if it is even."""

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map | None:
        """The sky to analyse."""

    def settings(self, sky: Outline) -> dict[str, Any]:
        """The `bands`, `component`, `fit` and `maps` tables of the ready configuration."""


class WholeSky:
    """The CMB, clusters and the Milky Way on HEALPix pixels, in Galactic coordinates."""

    name: str
    default_nside, lowest_nside = 128, 8

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        if given is not None and not isinstance(given, Sphere):
            raise InputError(
                f'The preset "{self.name}" takes HEALPix templates. For images, use "paper".'
            )
        if given is not None and given.frame not in (None, "G"):
            raise InputError(
                f'The preset "{self.name}" is in Galactic coordinates, and a template is in '
                f"{given.frame}. Rotate it."
            )
        if nside is None:
            nside = self.default_nside if given is None else given.nside
        check_limit("nside", nside, source="`nside`")
        if nside < self.lowest_nside:
            raise InputError(f"`nside` is {nside}. Give {self.lowest_nside} or more.")
        sphere = Sphere(nside, "G")
        # Past 2.25 nside a transform must be iterated, which only small maps can afford.
        lmax = max(sphere.safe_lmax, 9 * sphere.nside // 4)
        return Canvas(sphere, lmax, fields, fade_from=2 * sphere.nside)

    def cmb(self, lmax: int, r: float) -> dict[str, Floats]:
        return cmb_spectra(lmax, Cosmology(tensor_ratio=r))

    def clusters(self) -> Clusters:
        return Clusters()

    def galaxy(self, canvas: Canvas, seed: int) -> dict[str, Template]:
        return milky_way(canvas, seed=seed)

    def hits(self, canvas: Canvas) -> Map | None:
        return None

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map | None:
        return galactic_mask(canvas, foregrounds) if foregrounds else None

    def output_fwhm(self, sky: Outline) -> float:
        """Three pixels across, a beam has nearly died by the last band, so maps do not ring."""
        pixel_arcmin = math.sqrt(sky.canvas.geometry.pixel_area) / ARCMIN
        return max(round(3 * pixel_arcmin, 1), sky.finest_arcmin)

    def coordinates(self, canvas: Canvas, frame: str) -> tuple[Floats, Floats]:
        """The pixels' longitudes and latitudes, in degrees, in one of astropy's frames."""
        from astropy.coordinates import SkyCoord

        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic").transform_to(frame)
        x, y, z = axes.cartesian.xyz.value @ canvas.geometry.directions()
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(np.clip(z, -1, 1)))
