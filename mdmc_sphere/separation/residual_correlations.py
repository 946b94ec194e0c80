"""Hold a model's weights against the data, without being fooled by errors of calibration.

If weights are the best, their output is uncorrelated with every combination of channels that is
free of the wanted component. The correlations that remain make a chi-squared, which is the excess
variance of the output summed over modes. But a wrong gain or beam leaves some of the component in
those combinations, and weights that cancel it then look better while the map gets worse. So the
part that small errors of gain and beam can explain is set aside first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import POOR
from mdmc_sphere.separation.unit_response import Stretch, UnitResponse, measured_matrices
from mdmc_sphere.separation.weights import Sky, variance

# The likely error of a channel that sees nothing but the component. One in which the component is
# a tenth of the rms is taken to be known ten times less well.
_CALIBRATION = 0.002
# Weights are rejected when their chi-squared is this many standard deviations high.
_REJECTION = 3.0
# A mismatch for each mode at which a model is grossly wrong, as when it lacks a whole foreground.
# Real data reject every model; short of this, its weights are still safer than an ILC's.
_GROSS_MISFIT = 0.1
# Weights whose output has this many times the least measured power are wild.
_WILD = 2.0


@dataclass(frozen=True)
class Evidence:
    """The correlations left by some weights, in units of their standard deviations.

    Attributes
    ----------
    pulls : (K, M)
    design : (K, M, 2 D)
        What an error of likely size in each channel's gain, and in its beam, would add to them.
    """

    pulls: Floats
    design: Floats


def band_stretch(fit: Fit, sky: Sky, team: Bools, bands: Ints, *, loose: bool = True) -> Stretch:
    """Some channels in some bands, where `sky` is the fit's `band_sky`."""
    n_modes = fit.spectra.n_modes[bands]
    measured = measured_matrices(fit, team, bands)
    leakage, channels = fit.spectra.leakage, np.flatnonzero(team)
    if leakage is not None:
        leakage = leakage[np.ix_(bands, channels, channels)]
    return Stretch(sky.select(bands, team), measured, n_modes, _centres(fit)[bands], loose, leakage)


def gather(fit: Fit, problem: UnitResponse, team: Bools, weights: Floats) -> Evidence:
    """The evidence against `weights`, (K, team.sum()), over the bands of `problem`."""
    stretch, best = problem.stretch, problem.empirical
    scale = np.sqrt(stretch.n_modes / problem.power)
    correlations = best.coordinates @ (weights - best.values)[..., None]
    if stretch.leakage is not None:  # it is not in the maps, so no weights should cancel it
        correlations = correlations - best.directions.mT @ stretch.leakage @ weights[..., None]
    pulls = correlations[..., 0] * scale[:, None]
    return Evidence(pulls, _design(fit, problem, team, best.directions))


def susceptibility(fit: Fit, problem: UnitResponse, team: Bools) -> float:
    """The error that likely miscalibration would put in the map, on the scale of a chi-squared."""
    design = _design(fit, problem, team, problem.modelled.directions)
    return float(np.sum((problem.exposure @ design) ** 2))


def _design(fit: Fit, problem: UnitResponse, team: Bools, directions: Floats) -> Floats:
    stretch = problem.stretch
    signal = np.minimum(stretch.sky.powers[problem.output][:, 0, 0], problem.power)
    scale = signal * np.sqrt(stretch.n_modes / problem.power)
    gain = np.zeros((len(signal), directions.shape[-1], len(team)))
    gain[..., team] = directions.mT * scale[:, None, None]
    gain *= _law_error(fit, problem.output)
    ends = np.max(_centres(fit)[:, None] * fit.spectra.active, axis=0) + 0.5
    beam = gain * (stretch.ell[:, None, None] / ends) ** 2
    return np.concatenate([gain, beam], axis=-1)


def unexplained(evidence: list[Evidence]) -> float:
    """The chi-squared that is left when the errors of calibration are fitted."""
    size = evidence[0].design.shape[-1]
    design = np.concatenate([*(each.design.reshape(-1, size) for each in evidence), np.eye(size)])
    pulls = np.concatenate([*(each.pulls.ravel() for each in evidence), np.zeros(size)])
    return float(np.sum((pulls - design @ np.linalg.lstsq(design, pulls)[0]) ** 2))


def distrust(fit: Fit, problem: UnitResponse, team: Bools) -> tuple[Floats, Floats]:
    """How far to move a model's weights towards those of a pooled ILC, in each band.

    Returns the share of the way, and the power of that change over the noise's. Both are zero
    unless the fit is poor and the data reject its weights; and even then, wherever the two outputs
    differ by less than the ILC's own errors, from chance and from calibration.
    """
    weights = problem.pool_modelled().values
    evidence = gather(fit, problem, team, weights)
    chi_squared = unexplained([evidence])
    limit = evidence.pulls.size + _REJECTION * np.sqrt(2 * evidence.pulls.size)
    # A true model needs no help, unless the mask's leakage hid a channel's noise from it.
    is_wild = variance(weights, problem.stretch.measured_root) > _WILD * problem.power
    if chi_squared <= limit or (fit.p_value > POOR and not is_wild.any()):
        return np.zeros(len(weights)), np.zeros(len(weights))
    target = problem.pool_empirical()
    change = target.values - weights
    difference = np.sum((problem.empirical.coordinates @ change[..., None]) ** 2, axis=(1, 2))
    miscalibration = (
        np.sum(evidence.design**2, axis=(1, 2)) * problem.power / problem.stretch.n_modes
    )
    # The more firmly the model is rejected, the less it gets the benefit of the doubt.
    tolerated = target.uncertainty + miscalibration * limit / chi_squared
    # A model can fit well and still give wild weights, if a mask's leakage hides a channel's noise.
    misfit = _misfit(fit, problem.output) + (chi_squared - limit) / problem.stretch.n_modes.sum()
    odds = ((chi_squared / limit) ** 2 - 1) * (misfit / _GROSS_MISFIT) ** 4
    # What calibration explains is the ILC's error, to be weighed against the model's.
    explained = np.sum(evidence.pulls**2) - chi_squared
    odds *= min((chi_squared - limit) / max(explained, 1.0), 1.0) ** 2
    share = odds / (1 + odds) * (1 - tolerated / np.maximum(difference, tolerated))
    size = share**2 * difference / problem.least_noise
    # The weights of a band reach as far as its neighbours' centres.
    padded = np.pad(share, 1)
    return np.max([padded[:-2], share, padded[2:]], axis=0), size


def _misfit(fit: Fit, name: str) -> float:
    """The excess mismatch for each mode, in the bands where a component stands out."""
    law = fit.mixing[name].reshape(fit.spectra.n_channels, -1)[:, 0]
    weights = np.max(_share_of_power(fit, name) * law**2, axis=1)
    modes = weights @ fit.spectra.n_modes
    return max(weights @ (fit.band_mismatch - fit.band_dof), 0.0) / modes if modes > 0 else 0.0


def _share_of_power(fit: Fit, name: str) -> Floats:
    """(Q, D): a component's power over each channel's, or 0 where that is absent."""
    signal = np.maximum(fit.spectrum[name].reshape(fit.spectra.n_bands, -1)[:, :1], 0)
    total = np.diagonal(fit.spectra.observed, axis1=1, axis2=2)
    return np.divide(signal, total, out=np.zeros_like(total), where=total > 0)


def _centres(fit: Fit) -> Floats:
    """The bands' multipoles, or numbers like them: the modes below l grow as its square."""
    spectra = fit.spectra
    if spectra.ell is not None:
        return spectra.ell
    return np.sqrt(np.cumsum(spectra.n_modes) - spectra.n_modes / 2)


def _law_error(fit: Fit, name: str) -> Floats:
    """(D,): the likely error of each channel's response to a component."""
    seen = fit.spectra.n_modes @ _share_of_power(fit, name)
    modes = fit.spectra.n_modes @ fit.spectra.active
    return _CALIBRATION * np.sqrt(np.divide(modes, seen, out=np.zeros_like(seen), where=seen > 0))
