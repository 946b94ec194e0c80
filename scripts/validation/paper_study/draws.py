"""One draw of the paper's sky, put through all five applications."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import cross_power, shells
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.pipeline.simulated.preset_study import SkyExperiment
from mdmc_sphere.separation.design import make_filter
from mdmc_sphere.simulation.matching import match_components, to_coordinates
from mdmc_sphere.simulation.simulate import prepare
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.simulation.studies.experiments import Trial
from mdmc_sphere.simulation.studies.study import Draw, Study
from mdmc_sphere.simulation.truth import Truth
from mdmc_sphere.spectra.bands import Bands

COMPONENTS = ("cmb", "tsz", "dust")
REFERENCES = {"cmb": "100", "tsz": "100", "dust": "857"}
# The dust's power falls 70-fold across the paper's first ring, so that ring is also tried as two.
SPLIT, SPLIT_AT = "blind, 33 rings", 50
FREE_LAWS = {"known": (), "blind": COMPONENTS, SPLIT: COMPONENTS, "semi-blind": ("dust",)}
CALIBRATIONS = {"relative": "143", "absolute": "absolute"}
FILTERED = ("blind", "semi-blind")
GAIN_RMS = 0.03
CALIBRATE_EVERY = 5  # the paper gives no figures for calibration, so fewer draws serve


@dataclass(frozen=True)
class Outcome:
    """One draw.

    Attributes
    ----------
    draws : dict by application
    map_errors : (3, 3) or None
        The mean squared error of each component's map, with the true Wiener filter and `FILTERED`.
    contamination : (Q, 3, 4) or None
        The blind filter's: see `PaperStudy.contamination`.
    """

    draws: dict[str, Draw]
    map_errors: Floats | None
    contamination: Floats | None


class PaperStudy:
    """The set-up that all draws share, with the example draw that the figures show."""

    def __init__(self, seed: int, *, allow_negative: bool = True) -> None:
        self.experiment = SkyExperiment(prepare("paper"))
        self.truth, modes = self.experiment.observe(np.random.default_rng(seed), 1)
        self.trial = self.experiment.measure(self.truth, modes)["T"]
        edges = sorted([SPLIT_AT, *self.experiment.bands.edges])
        self.split_experiment = SkyExperiment(self.experiment.scenario, Bands(edges, "flat"))
        self.split_trial = self.split_experiment.measure(self.truth, modes)["T"]
        self.mixing = np.column_stack([self.truth.mixing[name] for name in COMPONENTS])
        self.shells = shells(self.truth.geometry, self.truth.lmax)
        self.studies = {
            name: Study(self.experiment, {"T": model}, self.truth.channels, seed)
            for name, model in self._models(allow_negative).items()
        }
        self.true_weights = self.true_filter(self.shells.ell)

    def run(self, index: int) -> Outcome:
        """Draw one sky, and fit it in every way."""
        rng = self.studies["blind"].rng(index)
        truth, modes = self.experiment.observe(rng, 1)
        trial = self.experiment.measure(truth, modes)["T"]
        miscalibrated = _with_gains(trial, rng.normal(1, GAIN_RMS, len(truth.channels)))
        draws, fits = {}, {}
        for name, study in self.studies.items():
            if name == SPLIT:
                draws[name], _ = study.assess(index, self.split_experiment.measure(truth, modes))
            elif name in FREE_LAWS:
                draws[name], fits[name] = study.assess(index, {"T": trial})
            elif index % CALIBRATE_EVERY == 0:
                draws[name], _ = study.assess(index, {"T": miscalibrated})
        if any(draws[name].failure for name in FILTERED):
            return Outcome(draws, None, None)
        weights = [self.fitted_filter(fits[name]["T"]) for name in FILTERED]
        channels = [each.for_spectra["T"] for each in modes[0]]
        errors = self._map_errors(truth, channels, [self.true_weights, *weights])
        return Outcome(draws, errors, self.contamination(weights[0][self.band_centres]))

    @property
    def band_centres(self) -> np.ndarray:
        """The shell at the middle of each band."""
        return np.searchsorted(self.shells.ell, self.trial.spectra.ell)

    def true_spectra(self, ell: Floats) -> Floats:
        """(L, 3): the ensemble spectra of the CMB and SZ, and the dust's k^-3."""
        return np.column_stack([tabulated(self.truth.spectra[k]["T"])(ell) for k in COMPONENTS])

    def true_filter(self, ell: Floats) -> Floats:
        """(L, 3, D): the Wiener filter of the true parameters."""
        shared = self.true_spectra(ell)[:, :, None] * self.mixing.T
        total = self.mixing @ shared + np.diag(self.trial.truth.white_level)
        return np.linalg.solve(total, shared.mT).mT

    def fitted_filter(self, fit: Fit) -> Floats:
        """(shells, 3, D): a fit's Wiener filter, in the true components' order and units."""
        wiener = make_filter(fit, kind="wiener", pool=False)  # as the paper: no pooling
        fitted = {true: name for name, (true,) in match_components(fit, self.truth.mixing).items()}
        weights = [
            wiener.weights_at(fitted[true], self.shells.ell)
            / to_coordinates(fit, fitted[true], self.truth.mixing[true][:, None]).item()
            for true in COMPONENTS
        ]
        return np.stack(weights, axis=1)

    def contamination(self, weights: Floats) -> Floats:
        """(Q, 3, 4): in each output, the power of each component and the noise over its own."""
        spectra = self.true_spectra(self.shells.ell[self.band_centres])
        sky = (weights @ self.mixing) ** 2 * spectra[:, None, :]
        noise = weights**2 @ self.trial.truth.white_level
        return np.concatenate([sky, noise[..., None]], axis=2) / spectra[:, :, None]

    def _map_errors(self, truth: Truth, channels: list[Modes], filters: list[Floats]) -> Floats:
        """By Parseval's theorem, which spares the maps. Their means are left out."""
        power = cross_power([*channels, *(truth.modes[k]["T"] for k in COMPONENTS)], nthreads=1)
        less_truth = np.broadcast_to(-np.eye(3), (len(power), 3, 3))
        area = truth.geometry.pixel_area * np.prod(truth.geometry.shape)
        errors = []
        for weights in filters:
            residual = np.concatenate([weights, less_truth], axis=2)
            by_shell = np.sum(residual @ power * residual, axis=2)
            errors.append(self.shells.count[1:] @ by_shell[1:] / area)
        return np.array(errors)

    def _models(self, allow_negative: bool) -> dict[str, Model]:
        def component(name: str, is_free: bool = False) -> Component:
            if is_free:
                return Component(name, reference=REFERENCES[name], allow_negative=allow_negative)
            return Component(name, mixing=self.truth.mixing[name], allow_negative=allow_negative)

        models = {
            application: Model([component(name, name in free) for name in COMPONENTS], "white")
            for application, free in FREE_LAWS.items()
        }
        cmb, *others = models["known"].components
        standard = replace(cmb, spectrum=self.trial.truth.spectra[:, 0, 0], allow_negative=False)
        models["relative"] = Model([cmb, *others], "white", CALIBRATIONS["relative"])
        models["absolute"] = Model([standard, *others], "white", CALIBRATIONS["absolute"])
        return models


def _with_gains(trial: Trial, gains: Floats) -> Trial:
    """The same data in readout units, which scale the noise with the sky."""
    spectra, truth = trial.spectra, trial.truth
    products = np.outer(gains, gains)
    powers = {key: getattr(spectra, key) * products for key in ("matrices", "shift", "tilt")}
    scaled = replace(spectra, **powers)
    noise, white_level = truth.noise * gains**2, truth.white_level * gains**2
    return Trial(scaled, replace(truth, gains=gains, noise=noise, white_level=white_level))
