"""A Planck-like survey of the whole sky."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.simulation.observing import Instrument
from mdmc_sphere.simulation.presets.base import Outline, WholeSky
from mdmc_sphere.simulation.sky.fields import Canvas

# Planck 2018 results I (arXiv:1807.06205), table 4: name, GHz, FWHM in arcminutes, and noise in I
# and in Q or U, in uK_CMB deg or, for the last two, kJy/sr deg. Those two had no polarisation.
_PLANCK = (
    ("030", 28.4, 32.29, 2.5, 3.5),
    ("044", 44.1, 27.94, 2.7, 4.0),
    ("070", 70.4, 13.08, 3.5, 5.0),
    ("100", 100.0, 9.66, 1.29, 1.96),
    ("143", 143.0, 7.22, 0.55, 1.17),
    ("217", 217.0, 4.90, 0.78, 1.75),
    ("353", 353.0, 4.92, 2.56, 7.31),
    ("545", 545.0, 4.67, 0.78, 0.78 * math.sqrt(2)),
    ("857", 857.0, 4.22, 0.72, 0.72 * math.sqrt(2)),
)
_PLANCK_UNITS = 7 * ("K_CMB",) + 2 * ("MJy/sr",)
_TO_UNIT_ARCMIN = 60 * np.array(7 * [1e-6] + 2 * [1e-3])


class Planck(WholeSky):
    """Planck's nine channels on the whole sky."""

    # Past these the wide beams have died, and too few channels are left: for a fifth dimension of
    # the foregrounds, and then for the model at all.
    _LMAX_OF_FIVE_DIMS, _LMAX_OF_SIX_CHANNELS = 1200, 2500
    _LEAST_LOCAL_LMAX = 200  # with fewer modes, local weights have little to learn from
    _LMAX_WITHOUT_SZ = 400  # on larger scales the clusters are too faint to need a component

    name, fields = "planck", "T"
    instrument = Instrument(
        channels=tuple(
            Channel(name, frequency_ghz=ghz, unit=unit, beam=Beam.gaussian(fwhm))
            for (name, ghz, fwhm, _, _), unit in zip(_PLANCK, _PLANCK_UNITS, strict=True)
        ),
        depth=_TO_UNIT_ARCMIN * [row[3] for row in _PLANCK],
        polarisation_depth=_TO_UNIT_ARCMIN * [row[4] for row in _PLANCK],
        knee=np.zeros(len(_PLANCK)),
        knee_slope=np.ones(len(_PLANCK)),
    )

    def settings(self, sky: Outline) -> dict[str, Any]:
        """The CMB, and a subspace for all that the Galaxy emits."""
        canvas = sky.canvas
        components: list[dict[str, Any]] = []
        if "cmb" in sky.mixing:
            # B is below the noise, and powers held at zero or above would overstate it.
            extra = {"allow_negative": True} if "B" in canvas.fields else {}
            components.append({"name": "cmb", "sed": "cmb", **extra})
        if others := [name for name in sky.mixing if name != "cmb"]:
            subspace = {"reference": sky.reference("dust" if "dust" in others else others[-1])}
            if sky.is_standard:
                components += self._known_dimensions(canvas, subspace)
            else:
                components.append({"name": "foregrounds", "dim": "auto", **subspace})
        lmax = canvas.fade_from or canvas.lmax
        return {
            "bands": {"lmax": min(lmax, self._LMAX_OF_SIX_CHANNELS) if sky.is_standard else lmax},
            "component": components,
            "fit": sky.fit_table(),
            "maps": {"filter": "unbiased", "fwhm_arcmin": self.output_fwhm(sky)}
            | ({"local": True} if others and canvas.lmax >= self._LEAST_LOCAL_LMAX else {}),
        }

    def _known_dimensions(self, canvas: Canvas, subspace: dict[str, Any]) -> list[dict[str, Any]]:
        """Three laws and the spread of their indices take five dimensions; in Q and U, three."""
        dim = 5 if canvas.lmax <= self._LMAX_OF_FIVE_DIMS else 4
        intensity = {"name": "foregrounds", "dim": dim, **subspace}
        polarisation = intensity | {"dim": 3}
        if canvas.fields == "EB":
            return [polarisation]
        components = [intensity]
        if canvas.lmax > self._LMAX_WITHOUT_SZ:
            # The faintest dimension resembles SZ, and held at zero or above would take its power.
            components = [{"name": "tsz", "sed": "tsz"}, intensity | {"allow_negative": True}]
        if canvas.fields == "T":
            return components
        polarisation |= {"name": "polarised_foregrounds", "fields": "EB"}
        return [*(each | {"fields": "T"} for each in components), polarisation]
