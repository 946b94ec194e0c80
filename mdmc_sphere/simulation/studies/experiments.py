"""The data of one Monte Carlo draw, and their truth in the same bands."""

from __future__ import annotations

from dataclasses import dataclass
from dataclasses import field as dataclass_field

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.solvers.warm_start import pivot_channels
from mdmc_sphere.simulation.observing import Instrument
from mdmc_sphere.simulation.scenario import Scenario
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.simulation.studies.estimates import BandTruth
from mdmc_sphere.simulation.studies.fitted_sky import power_matrices
from mdmc_sphere.simulation.studies.wishart import draw_spectra
from mdmc_sphere.simulation.truth import Truth
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False)
class Trial:
    """One field's data and truth, and a fresh measurement of the noise if the model takes one.

    Of the stacked field "TE", the truth is `cross_spectra`, by component.
    """

    spectra: SpectralMatrices
    truth: BandTruth
    measured_noise: Floats | None = None
    cross_spectra: dict[str, Floats] = dataclass_field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FittedExperiment:
    """Gaussian data from a fit's own model. `redraw_noise` names the fields of measured noise."""

    fits: dict[str, Fit]
    redraw_noise: tuple[str, ...] = ()
    joint: JointFit | None = None

    def run(self, rng: np.random.Generator, nthreads: int | None = None) -> dict[str, Trial]:
        trials = {}
        for field, fit in self.fits.items():
            spectra = draw_spectra(fit.matrices, fit.spectra, rng, fit.noise_matrices)
            noise = None
            if field in self.redraw_noise:
                n_modes = spectra.n_modes[:, None]
                noise = fit.noise * rng.chisquare(n_modes, fit.noise.shape) / n_modes
            trials[field] = Trial(spectra, truth_of_fit(fit), noise)
        if self.joint is not None:
            fit = self.joint.fit
            spectra = draw_spectra(fit.matrices, fit.spectra, rng, fit.noise_matrices)
            trials["TE"] = Trial(spectra, trials["E"].truth, cross_spectra=self.joint.spectrum)
        return trials


def truth_in_bands(
    scenario: Scenario,
    truth: Truth,
    spectra: SpectralMatrices,
    field: str,
    templates: Floats | None,
) -> BandTruth:
    """That of one draw. `templates`, (Q, K, K), are the bandpowers of the fixed components."""
    instrument = scenario.instrument
    names = [name for name in truth.mixing if field in truth.modes[name]]
    drawn = [name for name in names if name not in scenario.templates]
    powers = np.zeros((spectra.n_bands, len(names), len(names)))
    for k, name in enumerate(drawn):
        powers[:, k, k] = spectra.average(tabulated(truth.spectra[name][field]))
    if templates is not None:
        powers[:, len(drawn) :, len(drawn) :] = templates
    white = instrument.white(field)
    excess = np.zeros_like(spectra.white)
    for index in np.flatnonzero(instrument.knee).tolist():
        excess[:, index] = _mean_excess(instrument, index, spectra, field)
    if scenario.hits is not None:  # the noise that is measured depends on the weights
        white = np.full_like(white, np.nan)
    return BandTruth(
        mixing={name: truth.mixing[name] for name in names},
        spectra=powers,
        noise=white * spectra.white * (1 + excess) * spectra.active,
        white_level=np.where(instrument.knee == 0, white, np.nan),
        gains=truth.gains,
        indices=truth.indices,
        parameters={"cmb.r": truth.r, "cmb.a_lens": 1.0},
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


def truth_of_fit(fit: Fit) -> BandTruth:
    """The fitted parameters, as the truth of data that are drawn from them."""
    return BandTruth(
        mixing=fit.mixing,
        spectra=power_matrices(fit),
        noise=fit.noise,
        white_level=np.full(len(fit.gains), np.nan) if fit.white_level is None else fit.white_level,
        gains=fit.gains,
        indices=fit.indices,
        parameters=fit.parameter_value,
        pivots={name: rows for name, rows in pivot_channels(fit).items() if len(rows) > 1},
    )
