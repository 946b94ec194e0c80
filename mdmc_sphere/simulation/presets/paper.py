"""The paper's flat patch."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.cosmology import Cosmology, cmb_spectra
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.simulation.observing import ARCMIN, Instrument
from mdmc_sphere.simulation.presets.base import Outline
from mdmc_sphere.simulation.sky.clusters import Clusters
from mdmc_sphere.simulation.sky.fields import Canvas, tabulated
from mdmc_sphere.simulation.sky.galaxy import cirrus
from mdmc_sphere.simulation.sky.templates import Template


class Paper:
    """The six channels of Delabrouille, Cardoso & Patanchon on a 12.5 degree square."""

    _PATCH = Patch((300, 300), (2.5 * ARCMIN, 2.5 * ARCMIN), periodic=True)
    _NOISE_PER_PIXEL = np.array([29.11, 18.70, 12.86, 11.93, 8.98, 4.97])
    # H0 = 65, Omega_m = 0.3 and Omega_b = 0.045, with the simplest choice for all that is unstated.
    _COSMOLOGY = Cosmology(
        hubble=65,
        ombh2=0.045 * 0.65**2,
        omch2=0.255 * 0.65**2,
        tau=0,
        scalar_index=1,
        neutrino_mass_ev=0,
        lensed=False,
    )
    # Power over the noise's in the paper's table of fractions: at 100 GHz, and for dust at 857.
    _CMB_TO_NOISE, _TSZ_TO_NOISE, _DUST_TO_NOISE = 0.889 / 0.102, 0.0064 / 0.102, 0.938 / 0.0667

    instrument = Instrument(
        channels=tuple(
            Channel(str(ghz), frequency_ghz=ghz, unit="uK_RJ")
            for ghz in (100, 143, 217, 353, 545, 857)
        ),
        depth=2.5 * _NOISE_PER_PIXEL,
        polarisation_depth=math.sqrt(2) * (2.5 * _NOISE_PER_PIXEL),
        knee=np.zeros(6),
        knee_slope=np.ones(6),
        pixel_window=False,
    )
    fields = "T"

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        if nside is not None or fields != "T" or isinstance(given, Sphere):
            raise InputError(
                'The preset "paper" is a flat patch in temperature only. For `nside`, '
                'polarisation or HEALPix templates, use "planck".'
            )
        geometry = given or self._PATCH
        return Canvas(geometry, geometry.lmax)

    def cmb(self, lmax: int, r: float) -> dict[str, Floats]:
        if r:
            raise InputError('The preset "paper" has no tensor modes. For `r`, use another.')
        spectra = cmb_spectra(max(lmax, self._PATCH.lmax), self._COSMOLOGY)
        factor = self._variance("cmb", self._CMB_TO_NOISE) / self._own().variance(
            tabulated(spectra["T"])
        )
        return {key: factor * cl[: lmax + 1] for key, cl in spectra.items()}

    def clusters(self) -> Clusters:
        wanted = self._variance("tsz", self._TSZ_TO_NOISE)
        return Clusters(math.sqrt(wanted / self._own().variance(Clusters(1.0).spectrum)))

    def galaxy(self, canvas: Canvas, seed: int) -> dict[str, Template]:
        rms = math.sqrt(self._DUST_TO_NOISE) * self._NOISE_PER_PIXEL[-1]
        dust = Map(cirrus(canvas, rms=rms, seed=seed), canvas.geometry, "uK_RJ")
        indices = {"beta": 2.0, "temperature_k": 17.5}
        return {"dust": Template(dust, frequency_ghz=857, indices=indices)}

    def hits(self, canvas: Canvas) -> Map | None:
        return None

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map | None:
        return None

    def settings(self, sky: Outline) -> dict[str, Any]:
        """The paper's 32 rings and its semi-blind model."""
        lmax = sky.canvas.lmax
        edges = np.round(lmax * np.append(np.linspace(0, 0.6, 31), [0.8, 1])).astype(int)
        edges[-1] += 1
        components: list[dict[str, Any]] = []
        for name, law in sky.mixing.items():
            if name in ("cmb", "tsz"):
                components.append({"name": name, "sed": name})
            elif sky.calibrator is None:
                components.append({"name": name, "reference": sky.reference(name)})
            else:  # nothing else tells a gain from the dust's law where the CMB is faint
                components.append({"name": name, "mixing": law.tolist()})
        return {
            "bands": {"edges": np.unique(edges.clip(2)).tolist(), "weighting": "flat"},
            # Each power is lost in the noise somewhere, and clipping it there biases the noise.
            "component": [each | {"allow_negative": True} for each in components],
            "fit": sky.fit_table(),
            "maps": {"filter": "wiener", "fwhm_arcmin": sky.finest_arcmin},
        }

    def _own(self) -> Canvas:
        return Canvas(self._PATCH, self._PATCH.lmax)

    def _variance(self, sed: str, over_noise: float) -> float:
        """The variance, in the component's own unit, that has this power at 100 GHz."""
        mixing = emission_law(sed, self.instrument.channels).mixing()[0]
        return float(over_noise * (self._NOISE_PER_PIXEL[0] / mixing) ** 2)
