"""A fitted model as a continuous function of l."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.nodes import Nodes, band_edges
from mdmc_sphere.separation.unit_response import Stretch, measured_matrices
from mdmc_sphere.separation.weights import Sky, band_sky
from mdmc_sphere.spectra.matrices import SpectralMatrices

# Powers of l to choose among. The first is taken where one band gives no choice.
_SIGNAL_SLOPES = np.array([-2, -4, -3.5, -3, -2.5, -1.5, -1, -0.5, 0])
_NOISE_SLOPES = np.array([0, -0.5, -1, -1.5, -2, -3])


@dataclass(frozen=True)
class SmoothModel:
    """A fit's model in its bands and at the K nodes, and unit `white` noise there, (K, D)."""

    fit: Fit
    nodes: Nodes
    banded: Sky
    sky: Sky
    white: Floats

    def bands_of(self, team: Bools) -> Ints:
        """The bands that have all of these channels."""
        return np.flatnonzero(self.fit.spectra.active[:, team].all(axis=1))

    def blend(self, team: Bools, at: Ints) -> Floats:
        """The weights, (nodes, bands), that interpolate from those bands to the nodes `at`."""
        return _blend(_centres(self.fit.spectra)[self.bands_of(team)], self.nodes.ell[at])

    def stretch(self, team: Bools, at: Ints) -> Stretch:
        """The model and the data of some channels at some nodes."""
        measured = self._carry(measured_matrices(self.fit, team, self.bands_of(team)), team, at)
        return Stretch(
            self.sky.select(at, team), measured, self.nodes.n_modes[at], self.nodes.ell[at]
        )

    def unleaked(self, output: str, team: Bools, at: Ints) -> tuple[Floats, Floats]:
        """The power of `output`, (K,), and the mask's leakage, interpolated as the data are."""
        spectra, bands = self.fit.spectra, self.bands_of(team)
        leakage = (spectra.observed - spectra.matrices)[bands][:, team][:, :, team]
        power = self.banded.powers[output][bands, 0, 0]
        return self._carry(power, team, at), self._carry(leakage, team, at)

    def _carry(self, powers: Floats, team: Bools, at: Ints) -> Floats:
        centres = _centres(self.fit.spectra)[self.bands_of(team)]
        trend = ((self.nodes.ell[at, None] + 0.5) / (centres + 0.5)) ** -2
        return np.tensordot(self.blend(team, at) * trend, powers, 1)


def smooth_model(
    fit: Fit, nodes: Nodes, channels: Sequence[Channel] | None, field: str
) -> SmoothModel:
    """Interpolate each power between the bands, after taking out its trend."""
    spectra = fit.spectra
    ell = np.maximum(nodes.ell, band_edges(spectra)[0])  # no trend can be trusted below the bands
    banded, centres = band_sky(fit), _centres(spectra)
    powers = {}
    for name, power in banded.powers.items():
        seen = spectra.active[:, banded.laws[name].any(axis=1)].any(axis=1)
        trends = _power_laws(spectra, ell, _SIGNAL_SLOPES)
        powers[name] = _interpolate(power[seen], centres[seen], trends[0][:, seen], trends[1], ell)

    noise, floor, white = np.zeros((3, *nodes.available.shape))
    in_bands, at_nodes = _power_laws(spectra, ell, _NOISE_SLOPES)
    for d, seen in enumerate(spectra.active.T):
        if not seen.any():
            continue
        rise = _white_noise(spectra, d, ell, None if channels is None else channels[d], field)
        white[:, d] = rise
        # Noise is either in the map, or was smoothed with the sky and so is flat without the beam.
        band_trends = np.concatenate([in_bands * spectra.white[:, d], in_bands])[:, seen]
        node_trends = np.concatenate([at_nodes * rise, at_nodes])
        noise[:, d] = _interpolate(
            banded.noise[seen, d, None, None], centres[seen], band_trends, node_trends, ell
        )[:, 0, 0]
        floor[:, d] = np.exp(np.interp(ell, centres[seen], np.log(banded.floor[seen, d])))
    sky = replace(banded, powers=powers, noise=noise, floor=floor)
    return SmoothModel(fit, nodes, banded, sky, white)


def _centres(spectra: SpectralMatrices) -> Floats:
    edges = band_edges(spectra)
    return (edges[:-1] + edges[1:] - 1) / 2 if spectra.ell is None else spectra.ell


def _blend(centres: Floats, ell: Floats) -> Floats:
    """(K, Q): the weights of linear interpolation, which holds the end values."""
    position = np.interp(ell, centres, np.arange(len(centres)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(centres))), 0)


def _power_laws(spectra: SpectralMatrices, ell: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Powers of l at the bands' centres, (slopes, Q), and at the nodes, (slopes, K)."""
    return (_centres(spectra) + 0.5) ** slopes[:, None], (ell + 0.5) ** slopes[:, None]


def _interpolate(
    powers: Floats, centres: Floats, band_trends: Floats, node_trends: Floats, ell: Floats
) -> Floats:
    """Take matrices (Q, dim, dim) to the nodes, linearly about the trend that they follow best.

    Unlike interpolation of logarithms, this is at ease with zeros and keeps matrices positive.
    """
    if not len(powers):
        return np.zeros((len(ell), *powers.shape[1:]))
    levels = np.diagonal(powers, axis1=1, axis2=2) / band_trends[..., None]
    sums = levels[:, 1:] + levels[:, :-1]
    steps = np.diff(levels, axis=1) / np.where(sums > 0, sums, 1.0)
    best = np.argmin(np.round(np.sum(steps**2, axis=(1, 2)), 9))
    flat = powers / band_trends[best][:, None, None]
    return np.tensordot(_blend(centres, ell), flat, 1) * node_trends[best][:, None, None]


def _white_noise(
    spectra: SpectralMatrices, d: int, ell: Floats, channel: Channel | None, field: str
) -> Floats:
    """(K,): 1 / (beam x pixel window)^2 of channel `d`, held constant past its last band.

    The beam is exact if `channel` is given. What is left varies slowly, and is interpolated.
    """
    seen, edges = spectra.active[:, d], band_edges(spectra)
    low, high = edges[:-1][seen][0], edges[1:][seen][-1] - 1

    def rise(ell: Floats) -> Floats:
        if channel is None:
            return np.ones_like(ell)
        beam = channel.beam.transfer(np.clip(ell, low, high), field)
        return 1 / np.where(beam != 0, beam, 1.0) ** 2

    centres = _centres(spectra)[seen]
    average = spectra.average(rise)[seen]
    # A mask's windows have negative wings, which can outweigh a steep beam.
    average = np.where(average > 0, average, rise(centres))
    rest = np.log(spectra.white[seen, d] / average)
    if len(rest) > 1:
        slope = (rest[-1] - rest[-2]) / (centres[-1] ** 2 - centres[-2] ** 2)
        rest = np.append(rest, rest[-1] + slope * ((high + 1.0) ** 2 - centres[-1] ** 2))
        centres = np.append(centres, high + 1.0)
    return rise(ell) * np.exp(np.interp(ell**2, centres**2, rest))
