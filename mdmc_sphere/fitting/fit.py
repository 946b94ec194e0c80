"""The outcome of a fit, as plain data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.printing import as_html, as_text, describe_data
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Fitted parameters, their errors and the quality of the fit, for Q bands and D channels.

    Errors are one standard deviation, marginalised over every other parameter. The error of a
    fixed quantity is 0, and that of a quantity which the data do not determine is infinite.
    Dictionaries are keyed by component name, in the model's order.

    Attributes
    ----------
    spectra
        The data that were fitted.
    matrices : (Q, D, D)
        The model's R(q), gains included and leakage left out; 0 where a channel is absent.
    mismatch, dof
        The sum of n_q D(R_hat, R), and the number of data less that of determined parameters.
    expected_mismatch, p_value
        The mean mismatch of a true model (`dof`, raised for bands of few modes and for powers
        held at zero), and the chance that a true model does worse than `mismatch`.
    converged, solver, history
        Whether an optimum was reached, by which solver, and the mismatch after each step.
    warnings
        What limits the result, each with a mend.
    mixing, mixing_error : dict of (D,) or (D, dim)
        Emission laws, without the gains.
    spectrum, spectrum_error : dict of (Q,) or (Q, dim, dim)
        Band powers.
    spectrum_covariance : dict of (Q, Q) or (Q, Q, dim, dim)
        The band-to-band covariance of each entry of `spectrum`, built on each access.
    indices, index_error
        By component with a law, then by index.
    amplitude, amplitude_error
        The factor on a known spectrum, for the components that fit one.
    reference, unit
        The channel at which a component's mixing is 1, and its unit; None if there is none.
    noise_model
        "free", "white", "known" or "measured".
    noise, noise_error : (Q, D)
        Noise powers, free of beams.
    noise_covariance : (Q, Q, D)
        Their band-to-band covariance, built on each access.
    spectrum_coupling, noise_coupling : (2, Q, ..., rank)
        The compact form from which those two are built; it grows only linearly with Q.
    white_level, white_level_error : (D,) or None
        The C_l of white noise in each map.
    gains, gain_error : (D,)
        data = gain x sky + noise. Ones if they were not fitted.
    parameters, covariance
        The names and the covariance of the parameters that all bands share: mixing entries,
        gains, indices, amplitudes and white levels.
    band_mismatch, band_dof, band_p_value : (Q,)
        The goodness of fit in each band. A p-value is nan where nothing is left to test.
    pair_mismatch, pair_dof, pair_p_value : (D, D)
        The chi-squared, over bands, of power that a pair of channels shares and the model lacks.
    dimension_choice
        How `dim="auto"` was settled, or None.
    """

    spectra: SpectralMatrices
    matrices: Floats
    mismatch: float
    dof: int
    expected_mismatch: float
    p_value: float
    converged: bool
    solver: str
    history: Floats
    warnings: tuple[Notice, ...]
    mixing: dict[str, Floats]
    mixing_error: dict[str, Floats]
    spectrum: dict[str, Floats]
    spectrum_error: dict[str, Floats]
    spectrum_coupling: dict[str, Floats]
    indices: dict[str, dict[str, float]]
    index_error: dict[str, dict[str, float]]
    amplitude: dict[str, float]
    amplitude_error: dict[str, float]
    reference: dict[str, int | None]
    unit: dict[str, str | None]
    noise_model: str
    noise: Floats
    noise_error: Floats
    noise_coupling: Floats
    white_level: Floats | None
    white_level_error: Floats | None
    gains: Floats
    gain_error: Floats
    parameters: tuple[str, ...]
    covariance: Floats
    band_mismatch: Floats
    band_dof: Floats
    band_p_value: Floats
    pair_mismatch: Floats
    pair_dof: Floats
    pair_p_value: Floats
    dimension_choice: Any = field(default=None)

    @property
    def spectrum_covariance(self) -> dict[str, Floats]:
        return {
            name: _between_bands(error, self.spectrum_coupling[name], self.spectra.correlation)
            for name, error in self.spectrum_error.items()
        }

    @property
    def noise_covariance(self) -> Floats:
        return _between_bands(self.noise_error, self.noise_coupling, self.spectra.correlation)

    def __repr__(self) -> str:
        return (
            f"Fit(components={list(self.mixing)}, mismatch={self.mismatch:.2f}, dof={self.dof}, "
            f"p_value={self.p_value:.3g}, converged={self.converged})"
        )

    def __str__(self) -> str:
        notes = "".join(f"\n\nwarning: {text}" for text in self.warnings)
        return as_text(describe_data({"": self}), {"": self}) + notes

    def _repr_html_(self) -> str:
        return as_html(describe_data({"": self}), {"": self}, self.warnings)


def _between_bands(error: Floats, coupling: Floats, correlation: Floats | None) -> Floats:
    """(Q, Q, ...): H F' + F H' from the shared parameters, plus what a mask correlates."""
    left, right = np.moveaxis(coupling, 1, -2)
    variance, bands = np.moveaxis(error, 0, -1) ** 2, np.arange(len(error))
    total = left @ right.mT
    total = total + total.mT
    if correlation is not None:
        own = np.where(np.isfinite(variance), variance - total[..., bands, bands], 0.0)
        own = np.sqrt(np.maximum(own, 0.0))
        total += correlation * own[..., :, None] * own[..., None, :]
    total[..., bands, bands] = variance
    return np.moveaxis(total, (-2, -1), (0, 1))
