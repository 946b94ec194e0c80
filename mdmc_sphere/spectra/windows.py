"""Bandpower windows: the exact relation between a spectrum and its expected bandpowers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.coupling import Combination, Coupling
from mdmc_sphere.spectra.averaging import Averaging
from mdmc_sphere.spectra.decoupling import (
    STAY_WHITE,
    Decoupler,
    continuation,
    corrected,
    interpolation,
)

_MOST_MULTIPOLES = 2**14  # a large patch has far more shells than it takes to tabulate a spectrum


def plain_windows(averaging: Averaging) -> tuple[Floats, Floats]:
    """Return the windows of unmasked maps, (Q, S), and their multipoles, (S,)."""
    used = slice(averaging.parts[0].start, averaging.parts[-1].stop)
    windows, ell = averaging.sums()[:, used], averaging.shells.ell[used]
    if len(ell) <= _MOST_MULTIPOLES:
        return windows, ell
    nodes = ell[np.unique(np.geomspace(1, len(ell), _MOST_MULTIPOLES).astype(np.int64) - 1)]
    return windows @ interpolation(nodes, ell), nodes


def masked_windows(
    averaging: Averaging,
    coupling: Coupling,
    decouplers: Mapping[Combination, Mapping[int, Decoupler]],
    ends: Ints,
) -> tuple[Floats, Floats]:
    """Return the windows of masked maps, (Q, S), and their multipoles, (S,).

    They are those of each band's sharpest channel. Another channel's differ by ripples that
    average out over any smooth spectrum. `ends` says how many shells each band's correction reads.
    """
    ell, sums = averaging.shells.ell, averaging.sums()
    sharpest = np.zeros(len(sums), np.int64)
    for band, part in enumerate(averaging.parts):
        gain = averaging.gain(band)
        kept = averaging.transfer[part.stop - 1] / averaging.transfer.max(axis=0).clip(1e-300)
        sharpest[band] = np.argmax(np.where(averaging.active[band], kept, -1))
        sums[band, part] *= gain[:, sharpest[band]] ** 2

    to_shells = interpolation(coupling.ell, ell)
    windows = np.zeros((len(sums), len(coupling.ell)))
    for combination, by_end in decouplers.items():
        on_nodes = corrected(sums, by_end, ends) @ to_shells
        gathered = coupling.gather(on_nodes.T, combination).T
        if combination in STAY_WHITE:
            gathered[:, -1] += on_nodes.sum(axis=1) - gathered.sum(axis=1)
        windows += gathered / len(decouplers)

    # Past the last shell read, the spectrum was taken to follow from the shells before.
    continued = {end: continuation(coupling.ell, ell[end - 1]) for end in np.unique(ends)}
    for window, channel, end in zip(windows, sharpest, ends, strict=True):
        known, onward = continued[end]
        window[known] += window[known.stop :] @ onward
        window[known.stop :] = 0
        window *= np.interp(coupling.ell, ell[:end], averaging.transfer[:end, channel]) ** 2
    used = (coupling.ell >= (coupling.lowest if coupling.discrete else 0)) & windows.any(axis=0)
    return windows[:, used], coupling.ell[used]
