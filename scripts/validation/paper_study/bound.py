"""The Cramer-Rao bound, from a dense Fisher matrix that shares no code with the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from paper_study.draws import COMPONENTS, FREE_LAWS, REFERENCES, SPLIT, PaperStudy


@dataclass(frozen=True)
class Bound:
    """The least errors that an unbiased fit can have.

    Attributes
    ----------
    mixing, spectra : (D, 3) and (Q, 3)
        Relative.
    white_level : (D,)
        Of the noise's C_l.
    dust_covariance : (D, D)
        Of the dust's law.
    """

    mixing: Floats
    spectra: Floats
    white_level: Floats
    dust_covariance: Floats


def cramer_rao(study: PaperStudy, application: str) -> Bound:
    """The bound for a Gaussian sky with this one's bandpowers, in one of `FREE_LAWS`."""
    trial = study.split_trial if application == SPLIT else study.trial
    truth, n_modes, mixing = trial.truth, trial.spectra.n_modes, study.mixing
    free_laws = FREE_LAWS[application]
    powers = np.einsum("qkk->qk", truth.spectra)
    n_bands, (n_channels, n_components) = len(powers), mixing.shape
    laws = np.einsum("dk,ek->kde", mixing, mixing)
    model = np.einsum("qk,kde->qde", powers, laws) + np.diag(truth.white_level)

    # Derivatives of R(q) by the logarithm of each parameter, so that the errors are relative.
    is_free = np.array(
        [
            [name in free_laws and channel != REFERENCES[name] for name in COMPONENTS]
            for channel in study.truth.channels
        ]
    )
    slopes = []
    for channel, k in np.argwhere(is_free):
        row = np.zeros((n_channels, n_channels))
        row[channel] = laws[k, channel]
        slopes.append(powers[:, k, None, None] * (row + row.T))
    for band, k in np.ndindex(n_bands, n_components):
        slopes.append((np.arange(n_bands) == band)[:, None, None] * powers[band, k] * laws[k])
    for channel, level in enumerate(truth.white_level):
        slopes.append(np.broadcast_to(np.diag(level * np.eye(n_channels)[channel]), model.shape))

    whitened = np.linalg.solve(model, np.array(slopes))
    fisher = np.einsum("q,iqde,jqed->ij", n_modes / 2, whitened, whitened, optimize=True)
    scale = np.sqrt(np.diag(fisher))
    covariance = np.linalg.inv(fisher / np.outer(scale, scale)) / np.outer(scale, scale)
    errors = np.sqrt(np.diag(covariance))
    of_laws, of_spectra, of_noise = np.split(errors, [is_free.sum(), len(errors) - n_channels])
    law_errors = np.zeros(mixing.shape)
    law_errors[is_free] = of_laws
    to_dust_law = np.zeros((n_channels, len(errors)))
    for parameter, (channel, k) in enumerate(np.argwhere(is_free)):
        to_dust_law[channel, parameter] = mixing[channel, k] * (COMPONENTS[k] == "dust")
    return Bound(
        law_errors,
        of_spectra.reshape(powers.shape),
        of_noise * truth.white_level,
        to_dust_law @ covariance @ to_dust_law.T,
    )


def dust_left_in_cmb(study: PaperStudy, bound: Bound) -> float:
    """The least rms of the dust that a CMB map keeps because the dust's law had to be measured."""
    weights, shells = study.true_weights[1:, 0], study.shells
    leak = np.einsum("sd,de,se->s", weights, bound.dust_covariance, weights)
    area = study.truth.geometry.pixel_area * shells.count.sum()
    return float(
        np.sqrt(shells.count[1:] @ (leak * study.true_spectra(shells.ell[1:])[:, 2]) / area)
    )
