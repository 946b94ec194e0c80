"""The multipoles at which a filter is solved, and the channels that it uses at each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.matrices import SpectralMatrices

_STEPS_PER_BAND = 4
# In log l. The widest keeps the fall of a beam nearly linear between nodes.
_NARROWEST_STEP, _WIDEST_STEP = 0.01, 0.02
_STEPS_PER_FADE = 12
_FADE_SHARE, _SHORTEST_FADE = 0.15, 10  # of the multipole where a channel ends; in multipoles
_WEAKEST_BEAM = 0.5  # below the first band, as a share of the beam at its edge


@dataclass(frozen=True)
class Nodes:
    """K whole multipoles, from the first that the maps hold to the last.

    Attributes
    ----------
    ell : (K,)
    first : int
        The first node that lies in a band. Those before it take its weights.
    available : (K, D)
        Whether a channel may be used.
    fade : (K, D)
        How fully it is used: 1, falling smoothly to 0 towards an end of its range.
    """

    ell: Floats
    first: int
    available: Bools
    fade: Floats

    def teams(self) -> list[tuple[Bools, Ints, Floats]]:
        """Write the fades as a blend of sets of channels, each used fully.

        Returns, smallest set first: its channels (D,), the nodes that use it, and its share at each
        of those. The shares at a node sum to 1, so the blend keeps what holds for every set.
        """
        found: dict[bytes, dict[int, float]] = {}
        for node, (fade, available) in enumerate(zip(self.fade, self.available, strict=True)):
            levels = np.union1d(fade[available], 1.0)
            for level, share in zip(levels, np.diff(levels, prepend=0.0), strict=True):
                found.setdefault((available & (fade >= level)).tobytes(), {})[node] = share
        teams = [
            (np.frombuffer(key, bool), np.array(list(shares)), np.array(list(shares.values())))
            for key, shares in found.items()
        ]
        return sorted(teams, key=lambda team: team[0].sum())


def band_edges(spectra: SpectralMatrices) -> Ints:
    """The edges of the bands, which a filter cannot do without."""
    if spectra.edges is None:
        raise InputError(
            "A filter is a function of l, but these spectral matrices do not know their "
            "multipoles. Fit SpectralMatrices(matrices, n_modes, edges=...)."
        )
    return spectra.edges


def place_nodes(spectra: SpectralMatrices, channels: Sequence[Channel] | None, field: str) -> Nodes:
    """Choose nodes that follow the bands and resolve every fade."""
    edges = band_edges(spectra)
    runs = _usable_runs(spectra, channels, field)
    start, end = min(low for _, low, _ in runs), int(edges[-1]) - 1
    ramps = [(d, *ramp) for d, low, high in runs for ramp in _ramps(low, high, start, end)]
    points = [
        np.clip([[low - 1, low, high, high + 1] for _, low, high in runs], start, end).ravel()
    ]
    points += [np.linspace(*ends, _STEPS_PER_FADE + 1) for ends in {ramp[1:] for ramp in ramps}]
    for low, high in pairwise(edges):
        width = np.log((high + 1) / (low + 1))
        steps = int(max(2, min(_STEPS_PER_BAND, width / _NARROWEST_STEP), width / _WIDEST_STEP))
        points.append(np.geomspace(low + 1, high + 1, steps + 1) - 1)
    ell = np.unique(np.minimum(np.round(np.concatenate(points)), end))

    available = np.zeros((len(ell), spectra.n_channels), bool)
    for d, low, high in runs:
        available[:, d] |= (low <= ell) & (ell <= high)
    fade = available.astype(float)
    for d, absent, full in ramps:
        along = (ell - absent) / (full - absent)
        inside = (along >= 0) & (along < 1)
        fade[inside, d] *= np.sin(np.pi / 2 * along[inside]) ** 2

    return Nodes(ell, int(np.searchsorted(ell, edges[0])), available, fade)


def _usable_runs(
    spectra: SpectralMatrices, channels: Sequence[Channel] | None, field: str
) -> list[tuple[int, int, int]]:
    """The channel, first and last multipole of each unbroken range over which one is usable."""
    edges = band_edges(spectra)
    runs = []
    for d, active in enumerate(spectra.active.T):
        changes = np.flatnonzero(np.diff(active, prepend=False, append=False))
        for begin, stop in changes.reshape(-1, 2):
            low = int(edges[begin])
            if begin == 0:
                low = _lowest_multipole(None if channels is None else channels[d], low, field)
            runs.append((d, low, int(edges[stop]) - 1))
    return runs


def _lowest_multipole(channel: Channel | None, edge: int, field: str) -> int:
    """How far below the first band a channel reaches. The monopole and dipole are left out."""
    if channel is None:
        return min(2, edge)
    beam = channel.response(np.arange(edge + 1), field)
    weak = np.flatnonzero(beam < _WEAKEST_BEAM * beam[-1])
    return min(max(2, channel.lmin, int(weak.max(initial=0)) + 1), edge)


def _ramps(low: int, high: int, start: int, end: int) -> list[tuple[int, int]]:
    """Where a channel has no weight, and where its full weight, at each end that needs a fade."""
    ramps = []
    for edge, inward, needed in ((low, 1, low > start), (high, -1, high < end)):
        length = min(max(round(_FADE_SHARE * edge), _SHORTEST_FADE), (high - low) // 2)
        if needed and length > 0:
            ramps.append((edge, edge + inward * length))
    return ramps
