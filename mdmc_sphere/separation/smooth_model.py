"""A fitted model as a continuous function of l."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.nodes import Nodes, band_edges
from mdmc_sphere.separation.sky import Sky, band_sky, likely_noise
from mdmc_sphere.spectra.matrices import SpectralMatrices

# Powers of l to choose among. The first is taken where one band gives no choice.
_SIGNAL_SLOPES = np.array([-2, -4, -3.5, -3, -2.5, -1.5, -1, -0.5, 0])
_NOISE_SLOPES = np.array([0, -0.5, -1, -1.5, -2, -3])


@dataclass(frozen=True)
class SmoothModel:
    """A fit's model at the K nodes.

    Attributes
    ----------
    sky
        As it was fitted.
    noise : (K, D)
        Its noise, less the foregrounds that a poor model takes for noise.
    white : (K, D)
        White noise of unit power.
    """

    fit: Fit
    nodes: Nodes
    sky: Sky
    noise: Floats
    white: Floats

    def shares(self, bands: Ints, at: Ints) -> Floats:
        """The factors, (nodes, bands), that carry powers from some bands to the nodes `at`."""
        centres = band_centres(self.fit.spectra)[bands]
        ell = np.clip(self.nodes.ell[at], centres[0], centres[-1])
        return _blend(centres, ell) * ((ell[:, None] + 0.5) / (centres + 0.5)) ** -2


def smooth_model(
    fit: Fit, nodes: Nodes, channels: Sequence[Channel] | None, field: str
) -> SmoothModel:
    """Interpolate each power between the bands, after taking out its trend."""
    spectra = fit.spectra
    ell = np.maximum(nodes.ell, band_edges(spectra)[0])  # no trend can be trusted below the bands
    banded, centres = band_sky(fit), band_centres(spectra)
    powers = {}
    for name, power in banded.powers.items():
        seen = spectra.active[:, banded.laws[name].any(axis=1)].any(axis=1)
        trends = _power_laws(spectra, ell, _SIGNAL_SLOPES)
        powers[name] = _interpolate(power[seen], centres[seen], trends[0][:, seen], trends[1], ell)

    banded_noise = likely_noise(fit, banded)
    noise, likely, floor, white = np.zeros((4, *nodes.available.shape))
    in_bands, at_nodes = _power_laws(spectra, ell, _NOISE_SLOPES)
    for d, seen in enumerate(spectra.active.T):
        if not seen.any():
            continue
        rise = _white_noise(spectra, d, ell, None if channels is None else channels[d], field)
        white[:, d] = rise
        # Noise is either in the map, or was smoothed with the sky and so is flat without the beam.
        band_trends = np.concatenate([in_bands * spectra.white[:, d], in_bands])[:, seen]
        node_trends = np.concatenate([at_nodes * rise, at_nodes])
        for table, levels in ((noise, banded.noise), (likely, banded_noise)):
            table[:, d] = _interpolate(
                levels[seen, d, None, None], centres[seen], band_trends, node_trends, ell
            )[:, 0, 0]
        floor[:, d] = np.exp(np.interp(ell, centres[seen], np.log(banded.floor[seen, d])))
    between, shared = partial(np.tensordot, _blend(centres, ell), axes=1), banded.noise_correlation
    sky = replace(
        banded,
        powers=powers,
        correlations={pair: between(table) for pair, table in banded.correlations.items()},
        noise=noise,
        floor=floor,
        noise_correlation=None if shared is None else between(shared),
    )
    return SmoothModel(fit, nodes, sky, likely, white)


def band_centres(spectra: SpectralMatrices) -> Floats:
    """The bands' multipoles, or numbers like them: the modes below l grow as its square."""
    if spectra.ell is not None:
        return spectra.ell
    return np.sqrt(np.cumsum(spectra.n_modes) - spectra.n_modes / 2)


def _blend(centres: Floats, ell: Floats) -> Floats:
    """(K, Q): the weights of linear interpolation, which holds the end values."""
    position = np.interp(ell, centres, np.arange(len(centres)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(centres))), 0)


def _power_laws(spectra: SpectralMatrices, ell: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Powers of l at the bands' centres, (slopes, Q), and at the nodes, (slopes, K)."""
    return (band_centres(spectra) + 0.5) ** slopes[:, None], (ell + 0.5) ** slopes[:, None]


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
        beam = channel.response(np.clip(ell, low, high), field)
        return 1 / np.where(beam != 0, beam, 1.0) ** 2

    centres = band_centres(spectra)[seen]
    average = spectra.average(rise)[seen]
    # A mask's windows have negative wings, which can outweigh a steep beam.
    average = np.where(average > 0, average, rise(centres))
    rest = np.log(spectra.white[seen, d] / average)
    if len(rest) > 1:
        slope = (rest[-1] - rest[-2]) / (centres[-1] ** 2 - centres[-2] ** 2)
        rest = np.append(rest, rest[-1] + slope * ((high + 1.0) ** 2 - centres[-1] ** 2))
        centres = np.append(centres, high + 1.0)
    return rise(ell) * np.exp(np.interp(ell**2, centres**2, rest))
