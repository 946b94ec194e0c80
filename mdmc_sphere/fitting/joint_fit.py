"""The outcome of a fit of T and E together, as plain data."""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointFit:
    """The TT, TE and EE of each component that is in both T and E, in Q bands.

    A subspace stands for its whole emission at its reference channel.

    Attributes
    ----------
    fit
        That of the stacked channels "T:NAME" and "E:NAME", whose components are named likewise.
    pairs
        By component, the names of its two parts in `fit`.
    spectrum, spectrum_error : dict of (Q,)
        TE.
    band_covariance : dict of (Q, 3, 3)
        That of TT, TE and EE within each band.
    coupling : dict of (2, Q, 3, rank)
        H and F such that the shared parameters add H F' + F H' between bands.
    """

    fit: Fit
    pairs: dict[str, tuple[str, str]]
    band_covariance: dict[str, Floats]
    coupling: dict[str, Floats]

    @property
    def spectra(self) -> SpectralMatrices:
        """The stacked data, whose `windows` are those of TE."""
        return self.fit.spectra

    @property
    def spectrum(self) -> dict[str, Floats]:
        return {name: self.bandpowers(name)[1] for name in self.pairs}

    @property
    def spectrum_error(self) -> dict[str, Floats]:
        return {name: np.sqrt(np.abs(each[:, 1, 1])) for name, each in self.band_covariance.items()}

    def unit(self, component: str) -> str | None:
        """That of a component's two parts; None if they have none in common."""
        first, second = (self.fit.unit[part] for part in self.pairs[component])
        return first if first == second else None

    def bandpowers(self, component: str) -> Floats:
        """(3, Q): TT, TE and EE."""
        (t, e), fit = self.pairs[component], self.fit
        cross = fit.cross_spectrum[t, e]
        parts = fit.spectrum[t], cross, fit.spectrum[e]
        return np.array([each.reshape(len(each), -1)[:, 0] for each in parts])

    def covariance(self, component: str) -> Floats:
        """(3 Q, 3 Q): that of the flattened `bandpowers`; infinite where one is not determined."""
        within, (left, right) = self.band_covariance[component], self.coupling[component]
        bands = np.arange(len(within))
        total = np.einsum("qag,rbg->qrab", left, right)
        total = total + total.transpose(1, 0, 3, 2)
        if (correlation := self.spectra.correlation) is not None:
            own = np.nan_to_num(within - total[bands, bands], posinf=0.0)
            rms = np.sqrt(np.maximum(np.einsum("qaa->qa", own), 1e-300))
            values, vectors = np.linalg.eigh(own / rms[:, :, None] / rms[:, None, :])
            root = rms[:, :, None] * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT
            total += np.einsum("qr,qak,rbk->qrab", correlation, root, root)
        total[bands, bands] = within
        return total.transpose(2, 0, 3, 1).reshape(3 * len(bands), -1)

    def __repr__(self) -> str:
        return f"JointFit(components={list(self.pairs)}, p_value={self.fit.p_value:.3g})"
