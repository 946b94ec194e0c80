"""A fit's data and model, for each set of channels that some bands share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.separation.estimator import Estimate, Measurement, estimate_weights
from mdmc_sphere.separation.sky import Sky, Target, band_sky, likely_noise, sure_share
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
        self._sure = replace(self.sky, noise=self.noise * sure_share(fit))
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
                noise=self._sure.noise_root if modelled else None,
                known=self._sure.known_root(target) if modelled else None,
                shared=self.sky.shared(target, with_itself=False) if modelled else None,
            )
        return self._estimates[target, modelled]

    def missed_signal(self, target: Target) -> Floats:
        """(Q,): the power in the map of `target` that the fit gave to other components.

        Wrong gains let a subspace take all of it, but only where it stands far above the noise.
        Elsewhere an excess is more likely foreground, and does not count.
        """
        estimate = self.estimate(target)
        if estimate is None:
            return np.zeros(len(self.bands))
        weights, data = estimate.weights, self.data
        leaked = np.einsum("qi,qij,qj->q", weights, data.leakage, weights)
        shared = np.sum(weights * self.sky.shared(target, with_itself=False), axis=1)
        # The rest of the fitted noise, which the estimate did not take as known.
        noise = np.sum(weights**2 * (self.noise - self._sure.noise), axis=1)
        signal = estimate.power - leaked - estimate.residual - noise - 2 * shared
        chance = _SIGNIFICANT * estimate.power * np.sqrt(2 / data.n_modes)
        is_strong = signal > _STRONG * estimate.residual
        return np.maximum(signal - self.sky.signal(target) - chance, 0.0) * is_strong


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
