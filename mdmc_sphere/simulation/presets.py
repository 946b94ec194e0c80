"""The two ready-made observations: the paper's patch, and a Planck-like sphere."""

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
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.limits import check_limit
from mdmc_sphere.simulation.observing import ARCMIN, Instrument
from mdmc_sphere.simulation.sky.clusters import Clusters
from mdmc_sphere.simulation.sky.fields import Canvas, tabulated
from mdmc_sphere.simulation.sky.galaxy import cirrus, galactic_mask, milky_way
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
        table = {"noise": "free" if self.instrument.knee.any() else "white"}
        if self.calibrator is not None:
            table["calibrate"] = self.instrument.channels[self.calibrator].name
        return table


class Preset(Protocol):
    """A default instrument and sky, and a good way to separate them."""

    channels: tuple[Channel, ...]
    depth: Floats
    polarisation_depth: Floats
    pixel_window: bool

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        """Where to draw. `given` is the geometry of the user's templates."""

    def cmb(self, lmax: int) -> dict[str, Floats]:
        """The CMB's spectra."""

    def clusters(self) -> Clusters:
        """The population behind the thermal SZ."""

    def galaxy(self, canvas: Canvas, seed: int) -> dict[str, Template]:
        """The foregrounds that every draw shares."""

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map | None:
        """The sky to analyse."""

    def settings(self, sky: Outline) -> dict[str, Any]:
        """The `bands`, `component`, `fit` and `maps` tables of the ready configuration."""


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

    channels = tuple(
        Channel(str(ghz), frequency_ghz=ghz, unit="uK_RJ") for ghz in (100, 143, 217, 353, 545, 857)
    )
    depth = 2.5 * _NOISE_PER_PIXEL
    polarisation_depth = math.sqrt(2) * depth
    pixel_window = False

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        if nside is not None or fields != "T" or isinstance(given, Sphere):
            raise InputError(
                'The preset "paper" is a flat patch in temperature only. For `nside`, '
                'polarisation or HEALPix templates, use "planck".'
            )
        geometry = given or self._PATCH
        return Canvas(geometry, geometry.lmax)

    def cmb(self, lmax: int) -> dict[str, Floats]:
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
        mixing = emission_law(sed, self.channels).mixing()[0]
        return float(over_noise * (self._NOISE_PER_PIXEL[0] / mixing) ** 2)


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


class Planck:
    """Planck's nine channels on the whole sky."""

    _DEFAULT_NSIDE, _LOWEST_NSIDE = 128, 8
    # Past these the wide beams have died, and too few channels are left: for a fifth dimension of
    # the foregrounds, and then for the model at all.
    _LMAX_OF_FIVE_DIMS, _LMAX_OF_SIX_CHANNELS = 1200, 2500
    _LMAX_WITHOUT_SZ = 400  # on larger scales the clusters are too faint to need a component

    channels = tuple(
        Channel(name, frequency_ghz=ghz, unit=unit, beam=Beam.gaussian(fwhm))
        for (name, ghz, fwhm, _, _), unit in zip(_PLANCK, _PLANCK_UNITS, strict=True)
    )
    depth = _TO_UNIT_ARCMIN * [row[3] for row in _PLANCK]
    polarisation_depth = _TO_UNIT_ARCMIN * [row[4] for row in _PLANCK]
    pixel_window = True

    def canvas(self, nside: int | None, given: Geometry | None, fields: str) -> Canvas:
        if given is not None and not isinstance(given, Sphere):
            raise InputError(
                'The preset "planck" takes HEALPix templates. For images, use "paper".'
            )
        if given is not None and given.frame not in (None, "G"):
            raise InputError(
                f'The preset "planck" is in Galactic coordinates, and a template is in '
                f"{given.frame}. Rotate it."
            )
        if nside is None:
            nside = self._DEFAULT_NSIDE if given is None else given.nside
        check_limit("nside", nside, source="`nside`")
        if nside < self._LOWEST_NSIDE:
            raise InputError(f"`nside` is {nside}. Give {self._LOWEST_NSIDE} or more.")
        sphere = Sphere(nside, "G")
        # Past 2.25 nside a transform must be iterated, which only small maps can afford.
        lmax = max(sphere.safe_lmax, 9 * sphere.nside // 4)
        return Canvas(sphere, lmax, fields, fade_from=2 * sphere.nside)

    def cmb(self, lmax: int) -> dict[str, Floats]:
        return cmb_spectra(lmax)

    def clusters(self) -> Clusters:
        return Clusters()

    def galaxy(self, canvas: Canvas, seed: int) -> dict[str, Template]:
        return milky_way(canvas, seed=seed)

    def mask(self, canvas: Canvas, foregrounds: list[Map]) -> Map | None:
        return galactic_mask(canvas, foregrounds) if foregrounds else None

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
        # Three pixels across, the beam has nearly died by the last band, so the maps do not ring.
        pixel_arcmin = math.sqrt(canvas.geometry.pixel_area) / ARCMIN
        fwhm_arcmin = max(round(3 * pixel_arcmin, 1), sky.finest_arcmin)
        lmax = canvas.fade_from or canvas.lmax
        return {
            "bands": {"lmax": min(lmax, self._LMAX_OF_SIX_CHANNELS) if sky.is_standard else lmax},
            "component": components,
            "fit": sky.fit_table(),
            "maps": {"filter": "unbiased", "fwhm_arcmin": fwhm_arcmin},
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
            components.insert(0, {"name": "tsz", "sed": "tsz"})
        if canvas.fields == "T":
            return components
        polarisation |= {"name": "polarised_foregrounds", "fields": "EB"}
        return [*(each | {"fields": "T"} for each in components), polarisation]


PRESETS: dict[str, Preset] = {"paper": Paper(), "planck": Planck()}
