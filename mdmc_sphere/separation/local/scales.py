"""The needlet scales of a sky, and the combinations of channels that are mapped at each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.harmonics import shells
from mdmc_sphere.separation.estimator import Estimate
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.local.cells import FINEST, Cells
from mdmc_sphere.separation.local.maps import NeedletMaps, by_multipole
from mdmc_sphere.separation.nodes import band_edges, place_nodes
from mdmc_sphere.separation.sky import Target
from mdmc_sphere.separation.teams import Teams
from mdmc_sphere.separation.weights import least_variance, matrix_root

_FEWEST_MODES = 400  # in the largest scale
_FADE = 0.25  # the share of the multipoles over which the last window falls, so as not to ring


@dataclass(frozen=True)
class Sample:
    """What local weights are learnt from.

    Attributes
    ----------
    maker
        Of the channels' needlet maps.
    whole, teams
        The filter of unit response for the whole sky, and what it was estimated from.
    fitted
        The same on the sky of the fit, which is cleaner and shows the gains and noise better.
    targets
        What each output of `whole` holds.
    variance : (finest cells, D) or None
        Each channel's noise power over that in `whole`.
    observed : (finest cells,)
        The share of each cell in which that `variance` is the data's, and not a fill's.
    kept
        The share of the canvas that holds data.
    """

    maker: NeedletMaps
    whole: Filter
    teams: Teams
    fitted: Teams
    targets: Sequence[Target]
    variance: Floats | None
    observed: Floats
    kept: float

    @cached_property
    def ell(self) -> Floats:
        """The multipole of each shell."""
        return shells(self.maker.geometry, self.whole.lmax).ell

    @cached_property
    def area(self) -> float:
        """The solid angle that holds data."""
        return float(Cells(self.maker.canvas, 0).areas.sum()) * self.kept

    @cached_property
    def density(self) -> Floats:
        """The modes of each shell in a steradian."""
        return shells(self.maker.geometry, self.whole.lmax).count * self.kept / self.area

    def mean_noise(self, noise: Floats, cells: Cells) -> Floats:
        """The mean of `Basis.noise` over the data. A fill has none of its shallow rim's noise."""
        if len(noise) == 1:
            return noise[0]
        observed = Cells(cells.canvas, FINEST).regrid(self.observed, cells)
        return np.average(noise, 0, cells.areas * observed)

    def on_shells(self, window: Floats) -> Floats:
        return by_multipole(window, self.ell)

    def modes_in(self, window: Floats) -> float:
        return self.area * float(self.density @ self.on_shells(window))

    def density_in(self, window: Floats) -> float:
        """The independent modes of a needlet map in a steradian."""
        power = self.on_shells(window) ** 2
        return float((self.density @ power) ** 2 / (self.density @ power**2))

    def in_bands(self, window: Floats) -> Floats:
        """(Q,): what a unit power in each band adds to the variance of a needlet map."""
        edges = band_edges(self.teams.fit.spectra)
        band = np.clip(np.searchsorted(edges, self.ell, side="right") - 1, 0, len(edges) - 2)
        variance = self.density * self.on_shells(window) ** 2
        return np.bincount(band, variance, len(edges) - 1).astype(float)

    def windows(self) -> list[Floats]:
        """Windows an octave apart, largest scale first, each by l from 0 to its own end.

        They sum to 1 from the filter's first multipole until they fade out at its last.
        """
        lmin, lmax = self.whole.lmin, self.whole.lmax
        ell, peaks = np.arange(lmax + 1), [lmax / math.sqrt(2)]
        while self.modes_in((ell >= lmin) * (ell < peaks[0]) * 1.0) > _FEWEST_MODES:
            peaks.insert(0, peaks[0] / 2)
        place = np.interp(np.log(ell + 1e-9), np.log(peaks), np.arange(len(peaks)))
        fade = np.sin(np.pi / 2 * np.minimum((lmax + 1 - ell) / (_FADE * lmax), 1)) ** 2
        distances = np.abs(place - np.arange(len(peaks))[:, None])
        windows = np.cos(np.pi / 2 * distances) ** 2 * (distances < 1) * (ell >= lmin) * fade
        return [np.trim_zeros(window, "b") for window in windows if self.modes_in(window) > 1]

    def channels_in(self, window: Floats) -> Bools:
        """(D,): the channels that reach over all of a window."""
        nodes = place_nodes(self.teams.fit.spectra, self.maker.channels, self.maker.field)
        available = self.whole.interpolate(nodes.available * 1.0, np.flatnonzero(window))
        return np.asarray((available > 1 - 1e-9).all(axis=0))


@dataclass(frozen=True)
class Templates:
    """The M combinations of N needlet maps that are free of one output.

    Attributes
    ----------
    columns : (N, M)
        Uncorrelated over the whole sky, and in the order of their power over the noise.
    guess : (M,)
        The variance over the sky of their coefficients, before the data have spoken.
    """

    columns: Floats
    guess: Floats


class Basis:
    """N uncorrelated `combinations`, (N, D), of the channels that cover a window.

    `templates` holds those of each output whose weights these channels leave room to change.
    """

    def __init__(self, sample: Sample, window: Floats) -> None:
        self._sample, channels = sample, sample.channels_in(window)
        self.combinations = np.zeros((channels.sum(), len(channels)))
        self.templates: dict[int, Templates] = {}
        if len(self.combinations) < 2:
            return
        self.team = sample.teams.of(channels)
        data, shares = self.team.data, sample.in_bands(window)[self.team.bands]
        whiten = np.linalg.inv(matrix_root(np.tensordot(shares, data.matrices, 1), floor=1e-15))
        self.combinations[:, channels] = self._whiten = whiten
        noise = whiten * np.sqrt(shares @ data.unshared)
        for index, target in enumerate(sample.targets):
            quiet = least_variance(noise[None], *self._constraints(target))
            if quiet and quiet.directions.size and self.team.estimate(target):
                columns, rms, _ = np.linalg.svd(quiet.directions[0], full_matrices=False)
                # A bright emission is nulled more finely than a faint one, but leaves more behind.
                guess = np.sum((quiet.values @ noise) ** 2) * rms * rms[-1]
                self.templates[index] = Templates(columns, guess)

    def estimate(self, index: int, *, fitted: bool = False) -> Estimate:
        """The global estimate for an output with `templates`, on the whole sky or the `fitted`."""
        team = self._sample.fitted.of(self.team.channels) if fitted else self.team
        found = team.estimate(self._sample.targets[index])
        assert found is not None
        return found

    def prior(self, index: int, window: Floats) -> tuple[Floats, Floats]:
        """The model's nulling weights, (N,), and their offsets, (N, M), as in `estimator`."""
        team, target = self.team, self._sample.targets[index]
        shares = self._sample.in_bands(window)[team.bands]
        noise = team.data.least_noise(*team.sky.constraints(target))
        known = team.sky.known_root(target) * np.sqrt(shares / (shares @ noise))[:, None, None]
        metric = self._whiten @ team.data.prior_root(noise, np.hstack(list(known[shares > 0])))
        found = least_variance(metric[None], *self._constraints(target))
        assert found is not None
        # Emissions differ vastly in power. In their own basis that is only a matter of scale.
        offsets, sizes, _ = np.linalg.svd(found.directions[0], full_matrices=False)
        return found.values[0], offsets * sizes

    def leak(self, index: int, variances: Floats) -> Floats:
        """(N,): the maps' covariance with an output that the likely errors of gain and beam make.

        `variances` is what each shell adds to the variance of the output's signal.
        """
        laws, response = self.team.sky.constraints(self._sample.targets[index])
        gains, beams = self.estimate(index, fitted=True).gains.reshape(2, -1)
        errors = gains * variances.sum()
        errors += beams * (variances @ self._sample.ell**2) / self.team.data.ends**2
        return self._whiten @ (errors * (laws @ response)) / (response @ response)

    def noise(self, index: int, window: Floats, cells: Cells) -> Floats:
        """(cells, N + 1, N + 1): the noise covariance of the maps and, last, of an output's.

        There is one entry for all cells if the depth is even.
        """
        sample, whole = self._sample, self._sample.whole
        rms = np.sqrt(whole.interpolate(whole.noise, sample.ell) * sample.density[:, None])
        rms *= sample.on_shells(window)[:, None]
        shared: Floats = np.eye(rms.shape[1])[None]
        if whole.noise_correlation is not None:
            shared = whole.interpolate(whole.noise_correlation, sample.ell)
        noise, mix = rms[:, :, None] * shared * rms[:, None, :], self.combinations
        weights, size = whole.weights_at(whole.outputs[index], sample.ell), len(mix)
        pairs = np.empty((*noise.shape[1:], size + 1, size + 1))  # what each two channels add
        pairs[..., :size, :size] = np.einsum("ai,ij,bj->ijab", mix, noise.sum(axis=0), mix)
        pairs[..., :size, size] = (
            np.einsum("lij,lj->ij", noise, weights)[..., None] * mix.T[:, None]
        )
        pairs[..., size, :size] = pairs[..., :size, size]
        pairs[..., size, size] = np.einsum("li,lij,lj->ij", weights, noise, weights)
        depth: Floats = np.ones((1, len(pairs)))
        if sample.variance is not None:
            depth = np.sqrt(Cells(cells.canvas, FINEST).regrid(sample.variance, cells))
        return np.tensordot(depth[:, :, None] * depth[:, None, :], pairs, 2)

    def least_noise(self, index: int, window: Floats) -> float:
        """The variance of an output's needlet map, if there were only noise to avoid."""
        shares = self._sample.in_bands(window)[self.team.bands]
        constraints = self.team.sky.constraints(self._sample.targets[index])
        return float(shares @ self.team.data.least_noise(*constraints))

    def _constraints(self, target: Target) -> tuple[Floats, Floats]:
        laws, response = self.team.sky.constraints(target)
        return self._whiten @ laws, response
