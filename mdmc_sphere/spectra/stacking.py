"""T and E as one set of channels, whose spectral matrices hold TT, TE and EE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.weighting import mask_coupling
from mdmc_sphere.spectra.averaging import Averaging
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import FieldModes, Spectrometer, Variance


class StackedSpectrometer(Spectrometer):
    """Measures the channels "T:NAME" and "E:NAME" together, as the field "TE".

    A mask couples TT, TE and EE differently, so each block loses its own leakage. TT and EE come
    out as they do alone; the windows are those of TE.

    Parameters
    ----------
    intensity, polarisation
        Those of T, and of E and B, on the same `weights`.
    variances
        As for a `Spectrometer`, for the channels of the first and then of the second.
    """

    def __init__(
        self,
        intensity: Spectrometer,
        polarisation: Spectrometer,
        *,
        weights: Map | None,
        variances: Sequence[Variance | None],
    ) -> None:
        self._parts = {"T": intensity, "E": polarisation}
        self._bands, self._nthreads = intensity._bands, intensity._nthreads
        self._names = tuple(
            f"{f}:{name}" for f, part in self._parts.items() for name in part._names
        )
        self._white = {"TE": np.hstack([part._white[f] for f, part in self._parts.items()])}
        self.averagings = {
            "TE": _side_by_side(intensity.averagings["T"], polarisation.averagings["E"])
        }
        self.corrections, self.noise_counts = {}, {}
        if weights is not None:
            lmax = int(self.averagings["TE"].shells.ell[-1])
            coupling = mask_coupling(weights, lmax, nthreads=self._nthreads)
            self._prepare([("TE",)], coupling, weights, variances)

    def measure(self, *draws: FieldModes, of_noise: bool = False) -> dict[str, SpectralMatrices]:
        """From the modes of "T" and "E", and with a mask those of "B" too."""
        power = self._mean_power([[*modes["T"], *modes["E"]] for modes in draws])
        leaked = self._leaked(power, draws) if self.corrections else None
        return {"TE": self._average("TE", power, leaked, of_noise)}

    def _leaked(self, power: Floats, draws: Sequence[FieldModes]) -> Floats:
        size = len(draws[0]["T"])
        leaked = self.corrections["TE"].leaks({"TE": power}, self.averagings)["TE"]
        for field, rows in {"T": np.s_[:size], "E": np.s_[size:]}.items():
            part = self._parts[field]
            powers = {field: power[: len(part.averagings[field].share), rows, rows]}
            if field == "E":
                powers["B"] = part._mean_power([modes["B"] for modes in draws])
            own = part.corrections[field].leaks(powers, part.averagings)[field]
            leaked[..., rows, rows] = 0.0
            leaked[:, : own.shape[1], rows, rows] = own
        return leaked


def _side_by_side(first: Averaging, second: Averaging) -> Averaging:
    longer = max(second, first, key=lambda each: len(each.share))
    transfers = [
        np.pad(each.transfer, [(0, len(longer.share) - len(each.share)), (0, 0)])
        for each in (first, second)
    ]
    return replace(
        longer,
        transfer=np.hstack(transfers),
        ends=np.concatenate([first.ends, second.ends]),
        active=np.hstack([first.active, second.active]),
    )
