"""One component's bandpowers, with all else marginalised, as a likelihood of its spectra."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.inference.likelihoods.hamimeche_lewis import HamimecheLewis
from mdmc_sphere.spectra.covariance import packed, unpacked


@dataclass(frozen=True, eq=False)
class ComponentSpectra:
    """The P spectra between one or two fields, in Q bands.

    Attributes
    ----------
    fields : "T", "E", "B" or "TE"
    values : (Q, P)
        Band averages of C_l. For "TE", the columns are TT, TE and EE.
    covariance : (Q P, Q P)
    windows, window_ell : (P, Q, S) and (S,)
    ell, n_modes : (Q,)
    active : (Q, fields) bool
        Whether a field's power is measured in a band.
    """

    fields: str
    values: Floats
    covariance: Floats
    windows: Floats
    window_ell: Floats
    ell: Floats
    n_modes: Floats
    active: Bools

    @property
    def names(self) -> list[str]:
        """The spectra, such as "TT"."""
        return [a + b for n, a in enumerate(self.fields) for b in self.fields[n:]]

    @property
    def present(self) -> Bools:
        """(Q, P): the values that are measured."""
        return packed(self.active[:, :, None] & self.active[:, None, :])

    def within(self, fields: str, lmin: float, lmax: float) -> "ComponentSpectra":
        """Only these fields, and the bands that are centred from `lmin` to `lmax`."""
        kept = np.array([field in fields for field in self.fields])
        pairs, inside = packed(np.outer(kept, kept)), (lmin <= self.ell) & (self.ell <= lmax)
        return replace(
            self,
            fields="".join(compress(self.fields, kept)),
            values=self.values[:, pairs],
            covariance=self.covariance[np.ix_(*[np.tile(pairs, len(inside))] * 2)],
            windows=self.windows[pairs],
            active=self.active[:, kept] & inside[:, None],
        )


class BandpowerLikelihood:
    """The chi-squared of theoretical spectra.

    A Gaussian would favour the bands that came out low, whose errors are the smaller for it. So
    each band is taken as a Wishart matrix, with the noise that would explain its variance, and
    `HamimecheLewis` joins the bands through their covariance.
    """

    def __init__(self, spectra: ComponentSpectra) -> None:
        self._names, present = spectra.names, spectra.present
        used = (spectra.windows * present.T[:, :, None]).any(axis=(0, 1))
        self._windows, self._ell = spectra.windows[:, :, used], spectra.window_ell[used]
        self.lmax = int(np.ceil(self._ell[-1]))
        signal = unpacked(np.where(present, spectra.values, 0.0))
        variance = unpacked(
            np.where(present, np.diag(spectra.covariance).reshape(present.shape), 0)
        )
        power = np.einsum("qff->qf", signal)
        total = np.sqrt(np.einsum("qff->qf", variance) * spectra.n_modes[:, None] / 2)
        total = np.maximum(total, power)
        # Estimates that may be negative can leave TE larger than TT and EE would allow.
        product = np.where(spectra.active.all(axis=1), total.prod(axis=1), np.inf)
        if len(spectra.fields) > 1:
            total *= np.maximum(1.01 * np.abs(signal[:, 0, 1]) / np.sqrt(product), 1)[:, None]
        self._noise = (total - power)[:, :, None] * np.eye(len(spectra.fields))
        observed = signal + self._noise
        self._likelihood = HamimecheLewis(
            observed, spectra.covariance, fiducial=observed, active=spectra.active
        )

    def chi_squared(self, cl: Mapping[str, Floats]) -> float:
        """`cl` holds C_l from l = 0 to `lmax` or beyond, under "TT", "TE", "EE" or "BB"."""
        theory = [np.interp(self._ell, np.arange(len(cl[name])), cl[name]) for name in self._names]
        bandpowers = np.einsum("pqs,ps->qp", self._windows, theory)
        return self._likelihood.chi_squared(unpacked(bandpowers) + self._noise)
