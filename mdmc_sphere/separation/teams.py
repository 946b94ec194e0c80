"""A fit's data and model, for each set of channels that some bands share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.separation.estimator import Estimate, Measurement, estimate_weights
from mdmc_sphere.separation.sky import Sky, Target, band_sky, doubtful_noise, likely_noise
from mdmc_sphere.separation.smooth_model import band_centres

# With fewer modes than this for each channel, measured matrices are nearly singular.
_FEWEST_MODES = 2
_STRONG = 30.0
_SIGNIFICANT = 4.0  # standard deviations


class Team:
    """Some `channels`, (D,) bool, in all the `bands` that have every one of them.

    Attributes
    ----------
    sky, noise
        The fitted model, and its likely noise.
    data
        A band of too few modes borrows from the model.
    """

    def __init__(self, fit: Fit, sky: Sky, noise: Floats, channels: Bools) -> None:
        spectra, centres = fit.spectra, band_centres(fit.spectra)
        self.channels = channels
        self.bands = bands = np.flatnonzero(spectra.active[:, channels].all(axis=1))
        self.sky, self.noise = sky.select(bands, channels), noise[np.ix_(bands, channels)]
        self._likely = replace(self.sky, noise=self.noise)
        self._doubts_noise = bool(doubtful_noise(fit)[np.ix_(bands, channels)].any())
        rows = np.flatnonzero(channels)
        pick, n_modes = np.ix_(bands, rows, rows), spectra.n_modes[bands]
        doubt = np.maximum(1 - n_modes / (_FEWEST_MODES * channels.sum()), 0)[:, None, None]
        self.data = Measurement(
            matrices=spectra.observed[pick] + doubt * (fit.matrices - spectra.matrices)[pick],
            leakage=(spectra.observed - spectra.matrices)[pick],
            n_modes=n_modes,
            ell=centres[bands],
            ends=np.max(centres[:, None] * spectra.active[:, channels], axis=0) + 0.5,
        )
        self._estimates: dict[tuple[Target, bool], Estimate | None] = {}

    def estimate(self, target: Target, *, modelled: bool = True) -> Estimate | None:
        """The weights of unit response, or None if there are none. Not `modelled`, an ILC's."""
        if (target, modelled) not in self._estimates:
            self._estimates[target, modelled] = estimate_weights(
                self.data,
                *self.sky.constraints(target),
                noise=self._likely.noise_root if modelled else None,
                known=self._likely.known_root(target) if modelled else None,
                shared=self.sky.shared(target, with_itself=False) if modelled else None,
                doubts_noise=self._doubts_noise,
            )
        return self._estimates[target, modelled]

    def signal(self, target: Target) -> Floats:
        """(Q,): the power of `target`, as its map shows it where little else can be in that map.

        Wrong gains let a subspace take all of the fitted spectrum, but only where it stands far
        above the noise. Elsewhere an excess is more likely foreground, so the fit is believed.
        """
        estimate, fitted = self.estimate(target), self.sky.signal(target)
        if estimate is None:
            return fitted
        weights = estimate.weights
        leaked = np.einsum("qi,qij,qj->q", weights, self.data.leakage, weights)
        shared = np.sum(weights * self.sky.shared(target, with_itself=False), axis=1)
        found = estimate.power - leaked - estimate.residual - 2 * shared
        return np.where(found > _STRONG * estimate.residual, found, fitted)

    def missed_signal(self, target: Target) -> Floats:
        """(Q,): the part of that power, beyond chance, that the fit gave to other components."""
        estimate = self.estimate(target)
        if estimate is None:
            return np.zeros(len(self.bands))
        chance = _SIGNIFICANT * estimate.power * np.sqrt(2 / self.data.n_modes)
        return np.maximum(self.signal(target) - self.sky.signal(target) - chance, 0.0)


class Teams:
    """The teams of one fit, each made once."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.sky = fit, band_sky(fit)
        self._noise = likely_noise(fit, self.sky)
        self._made: dict[bytes, Team] = {}

    def of(self, channels: Bools) -> Team:
        if (key := channels.tobytes()) not in self._made:
            self._made[key] = Team(self.fit, self.sky, self._noise, channels)
        return self._made[key]

    def by_band(self) -> Iterator[tuple[Team, Ints]]:
        """Each team that is all the channels of some bands, and which of its bands those are."""
        active = self.fit.spectra.active
        for channels in np.unique(active, axis=0):
            team = self.of(channels)
            yield team, np.flatnonzero((active[team.bands] == channels).all(axis=1))
