"""The needlet scales of a sky, and the combinations of channels that are mapped at each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.harmonics import shells
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.local.cells import FINEST, Cells
from mdmc_sphere.separation.local.maps import NeedletMaps, by_multipole
from mdmc_sphere.separation.nodes import band_edges, place_nodes
from mdmc_sphere.separation.sky import Target
from mdmc_sphere.separation.teams import Teams
from mdmc_sphere.separation.weights import diagonal_root, least_variance, matrix_root

_FEWEST_MODES = 400  # in the largest scale
_FADE = 0.25  # the share of the multipoles over which the last window falls, so as not to ring
_NULLING = 0.03  # the factor on the noise's rms that leaves weights free to null every emission


@dataclass(frozen=True)
class Sample:
    """What local weights are learnt from.

    Attributes
    ----------
    maker
        Of the channels' needlet maps.
    whole, teams
        The filter of unit response for the whole sky, and what it was estimated from.
    targets
        What each output of `whole` holds.
    variance : (finest cells, D) or None
        Each channel's noise power over that in `whole`.
    kept
        The share of the canvas that holds data.
    """

    maker: NeedletMaps
    whole: Filter
    teams: Teams
    targets: Sequence[Target]
    variance: Floats | None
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
        self._team = sample.teams.of(channels)
        data, shares = self._team.data, sample.in_bands(window)[self._team.bands]
        whiten = np.linalg.inv(matrix_root(np.tensordot(shares, data.matrices, 1), floor=1e-15))
        self.combinations[:, channels] = self._whiten = whiten
        noise = whiten * np.sqrt(shares @ data.unshared)
        for index, target in enumerate(sample.targets):
            quiet = least_variance(noise[None], *self._constraints(target))
            if quiet and quiet.directions.size and self._team.estimate(target):
                columns, rms, _ = np.linalg.svd(quiet.directions[0], full_matrices=False)
                # A bright emission is nulled more finely than a faint one, but leaves more behind.
                guess = np.sum((quiet.values @ noise) ** 2) * rms * rms[-1]
                self.templates[index] = Templates(columns, guess)

    def nulling(self, index: int, window: Floats) -> Floats:
        """(N,): the weights for an output that null every emission within `window`."""
        team, target = self._team, self._sample.targets[index]
        estimate, shares = team.estimate(target), self._sample.in_bands(window)[team.bands]
        assert estimate is not None
        noise = _NULLING * diagonal_root(team.data.unshared)
        roots = np.concatenate([team.sky.known_root(target), estimate.unknown, noise], axis=-1)
        root = self._whiten @ np.hstack(list((roots * np.sqrt(shares)[:, None, None])[shares > 0]))
        found = least_variance(root[None], *self._constraints(target))
        return np.zeros(len(root)) if found is None else found.values[0]

    def noise(self, window: Floats, cells: Cells | None = None) -> Floats:
        """The maps' noise covariance in `cells`, or its mean, (1, N, N), if that is all one has."""
        sample, whole = self._sample, self._sample.whole
        rms = np.sqrt(whole.interpolate(whole.noise, sample.ell) * sample.density[:, None])
        rms *= sample.on_shells(window)[:, None]
        noise = np.diag(np.sum(rms**2, axis=0))
        if whole.noise_correlation is not None:
            shared = whole.interpolate(whole.noise_correlation, sample.ell)
            noise = np.einsum("li,lij,lj->ij", rms, shared, rms)
        mix = self.combinations[None]
        if cells is not None and sample.variance is not None:
            mix = mix * np.sqrt(Cells(cells.canvas, FINEST).regrid(sample.variance, cells))[:, None]
        return mix @ noise @ mix.mT

    def _constraints(self, target: Target) -> tuple[Floats, Floats]:
        laws, response = self._team.sky.constraints(target)
        return self._whiten @ laws, response
