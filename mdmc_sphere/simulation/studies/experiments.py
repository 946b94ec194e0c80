"""Where a Monte Carlo study gets its data: simulated maps, or a fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Map, Modes, Transform
from mdmc_sphere.geometry.harmonics import analyse
from mdmc_sphere.geometry.masks import make_weights
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.simulation.observing import Instrument
from mdmc_sphere.simulation.scenario import Scenario
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.simulation.studies.estimates import BandTruth
from mdmc_sphere.simulation.studies.wishart import draw_spectra
from mdmc_sphere.simulation.truth import Truth
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import analysis_lmax, default_bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import Spectrometer, measure_spectra


@dataclass(frozen=True, eq=False)
class Trial:
    """One field's data and truth, and a fresh measurement of the noise if the model takes one."""

    spectra: SpectralMatrices
    truth: BandTruth
    measured_noise: Floats | None = None


@dataclass(frozen=True, eq=False)
class FittedExperiment:
    """Gaussian data from a fit's own model. `redraw_noise` names the fields of measured noise."""

    fits: dict[str, Fit]
    redraw_noise: tuple[str, ...] = ()

    def run(self, rng: np.random.Generator, nthreads: int | None = None) -> dict[str, Trial]:
        trials = {}
        for field, fit in self.fits.items():
            spectra = draw_spectra(fit.matrices, fit.spectra, rng, fit.noise_matrices)
            noise = None
            if field in self.redraw_noise:
                n_modes = spectra.n_modes[:, None]
                noise = fit.noise * rng.chisquare(n_modes, fit.noise.shape) / n_modes
            trials[field] = Trial(spectra, _truth_of_fit(fit), noise)
        return trials


class SkyExperiment:
    """Simulated maps, masked, transformed and averaged in bands as a run would.

    The bands are by default those of the ready configuration.
    """

    def __init__(self, scenario: Scenario, bands: Bands | None = None) -> None:
        canvas, instrument = scenario.canvas, scenario.instrument
        geometry, table = scenario.geometry, scenario.settings["bands"]
        weights = (make_weights([geometry], mask=scenario.mask) or {}).get(geometry)
        if bands is None and "edges" in table:
            bands = Bands(**table)
        self.scenario = scenario
        self.bands = bands or default_bands(geometry, instrument.channels, weights=weights, **table)
        if self.bands.lmax > canvas.lmax:
            raise InputError(
                f"The bands go to l = {self.bands.lmax}, and the simulated sky ends at "
                f"l = {canvas.lmax}. End them sooner, or raise `nside`."
            )
        self._weights = weights
        self._weighting = None if weights is None else Weighting(weights)
        self._lmax = analysis_lmax(self.bands, geometry, weights)
        truth = scenario.draw(0).truth
        self._template_spectra = self._measure_templates(truth)
        form = replace(canvas, geometry=geometry, lmax=self._lmax)
        blanks = {
            field: [replace(form.empty(field), pixel_window=instrument.pixel_window)]
            * len(instrument.channels)
            for field in canvas.fields
        }
        self._spectrometer = Spectrometer(
            blanks, instrument.channels, self.bands, weights=weights, nthreads=1
        )

    def default_model(self, field: str) -> Model:
        """The model of the ready configuration."""
        settings, channels = self.scenario.settings, self.scenario.instrument.channels
        components = []
        for table in settings["component"]:
            options = {key: value for key, value in table.items() if key not in ("sed", "fields")}
            if field in table.get("fields", field):
                law = emission_law(table["sed"], channels) if "sed" in table else None
                components.append(Component(**options, law=law))
        return Model(components, **settings["fit"])

    def run(self, rng: np.random.Generator, nthreads: int | None = None) -> dict[str, Trial]:
        return self.measure(*self.observe(rng, nthreads))

    def observe(
        self, rng: np.random.Generator, nthreads: int | None = None
    ) -> tuple[Truth, dict[str, list[Modes]]]:
        """One sky, and the modes of its channels by field."""
        canvas = replace(self.scenario.canvas, transform=Transform(nthreads=nthreads))
        simulation = replace(self.scenario, canvas=canvas).draw(rng)
        return simulation.truth, self._analyse(simulation.maps.values(), canvas.transform)

    def measure(self, truth: Truth, modes: Mapping[str, Sequence[Modes]]) -> dict[str, Trial]:
        """The spectral matrices of what `observe` gave, and the truth in the same bands."""
        return {
            field: Trial(spectra, self._truth_in_bands(truth, spectra, field))
            for field, spectra in self._spectrometer.measure(modes).items()
        }

    def _analyse(self, maps: Iterable[Map], transform: Transform) -> dict[str, list[Modes]]:
        found = [
            analyse(
                sky if self._weighting is None else self._weighting.apply(sky),
                lmax=self._lmax,
                pixel_window=self.scenario.instrument.pixel_window,
                transform=transform,
            )
            for sky in maps
        ]
        return {field: [each[field] for each in found] for field in self.scenario.canvas.fields}

    def _measure_templates(self, truth: Truth) -> dict[str, Floats]:
        """By field, the bandpowers (Q, K, K) of the fixed templates that it holds, masked too."""
        templates = self.scenario.templates
        modes = self._analyse(map(truth.map, templates), self.scenario.canvas.transform)
        spectra = {}
        for fields in ("T", "EB"):
            kept = [k for k, source in enumerate(templates.values()) if fields[0] in source.modes]
            if kept:
                chosen = {field: [modes[field][k] for k in kept] for field in fields}
                channels = [Channel(str(k)) for k in kept]
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    measured = measure_spectra(chosen, channels, self.bands, weights=self._weights)
                spectra.update({field: each.matrices for field, each in measured.items()})
        return spectra

    def _truth_in_bands(self, truth: Truth, spectra: SpectralMatrices, field: str) -> BandTruth:
        instrument = self.scenario.instrument
        names = [name for name in truth.mixing if field in truth.modes[name]]
        drawn = [name for name in names if name not in self.scenario.templates]
        powers = np.zeros((spectra.n_bands, len(names), len(names)))
        for k, name in enumerate(drawn):
            powers[:, k, k] = spectra.average(tabulated(truth.spectra[name][field]))
        if field in self._template_spectra:
            powers[:, len(drawn) :, len(drawn) :] = self._template_spectra[field]
        white = instrument.white(field)
        excess = np.zeros_like(spectra.white)
        for index in np.flatnonzero(instrument.knee).tolist():
            excess[:, index] = _mean_excess(instrument, index, spectra, field)
        return BandTruth(
            mixing={name: truth.mixing[name] for name in names},
            spectra=powers,
            noise=white * spectra.white * (1 + excess) * spectra.active,
            white_level=np.where(instrument.knee == 0, white, np.nan),
            gains=truth.gains,
            indices=truth.indices,
            only_at={name: truth.reference[name] for name in truth.varying},
        )


def _mean_excess(
    instrument: Instrument, index: int, spectra: SpectralMatrices, field: str
) -> Floats:
    """A channel's 1/f noise over its white noise in each band, once the beam is divided out."""

    def boost(ell: Floats) -> Floats:
        return np.maximum(instrument.channels[index].beam.transfer(ell, field), 1e-30) ** -2.0

    weighted = spectra.average(lambda ell: boost(ell) * instrument.excess(ell)[index])
    return weighted / spectra.average(boost)


def _truth_of_fit(fit: Fit) -> BandTruth:
    from scipy.linalg import block_diag

    n_bands, n_channels = fit.noise.shape
    powers = [
        block_diag(*(each[band] for each in fit.spectrum.values())) for band in range(n_bands)
    ]
    return BandTruth(
        mixing=fit.mixing,
        spectra=np.array(powers),
        noise=fit.noise,
        white_level=np.full(n_channels, np.nan) if fit.white_level is None else fit.white_level,
        gains=fit.gains,
        indices=fit.indices,
        parameters=fit.parameter_value,
    )
