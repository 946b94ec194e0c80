"""How one field's shells are averaged into bands: weights, transfer functions and channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Modes, Shells
from mdmc_sphere.geometry.harmonics import common_geometry, pixel_window, shells
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.multipole_ranges import (
    check_transfer,
    last_multipoles,
    usable,
    why_unusable,
)


@dataclass(frozen=True, eq=False)
class Averaging:
    """All that is needed to average one field's cross-spectra, apart from the mask.

    Attributes
    ----------
    shells
        Those of the longest channel, S in number.
    parts : Q slices
        The shells of each band.
    share : (S,)
        Each shell's weight in its band's average.
    transfer : (S, D)
        Each channel's response times its pixel window.
    ends : (D,)
        How many shells each channel has.
    active : (Q, D)
    """

    shells: Shells
    parts: tuple[slice, ...]
    share: Floats
    transfer: Floats
    ends: Ints
    active: Bools

    def sums(self) -> Floats:
        """Return the weight of every shell in every band, (Q, S)."""
        sums = np.zeros((len(self.parts), len(self.share)))
        for row, part in zip(sums, self.parts, strict=True):
            row[part] = self.share[part]
        return sums

    def gain(self, band: int) -> Floats:
        """Return 1 / `transfer` on a band's shells, and 0 for the channels that it lacks."""
        transfer = self.transfer[self.parts[band]]
        used = self.active[band] & (self.share[self.parts[band], None] > 0)
        return np.divide(1, transfer, out=np.zeros_like(transfer), where=used)


def make_averaging(
    modes: Sequence[Modes], channels: Sequence[Channel], bands: Bands, field: str, *, masked: bool
) -> Averaging:
    """Lay the bands over the shells of `modes`, whose values are not read."""
    geometries = [each.geometry for each in modes]
    geometry = common_geometry(geometries, [channel.name for channel in channels])
    every = shells(geometry, max(each.lmax for each in modes))
    bounds = np.searchsorted(every.ell, bands.edges).tolist()
    parts = tuple(slice(start, stop) for start, stop in pairwise(bounds))
    share = bands.weight(every.ell) * every.count
    if masked or field != "T":
        share[every.ell < 2] = 0  # E and B have no such modes, and masked maps lose theirs
    lasts = [
        min(each.lmax, last) for each, last in zip(modes, last_multipoles(geometries), strict=True)
    ]
    # A band may overhang the corner of a patch's Fourier plane, where there are no more modes.
    if len(shells(geometry, bands.lmax).ell) > len(shells(geometry, max(lasts)).ell):
        # Maps are analysed only as far as their channels go, so the channels may be the cause.
        band = max(int(bands.index(max(lasts) + 1)), 0)
        ell, most = np.arange(*bands.edges[band : band + 2], dtype=float), geometry.lmax
        if ell[-1] <= most and not any(
            usable(each, ell, last=most, field=field, masked=masked).all() for each in channels
        ):
            raise _uncovered(bands.describe(band), channels, ell, [most] * len(channels))
        raise InputError(
            f"The bands go to l = {bands.lmax}, but the modes end at l = {max(lasts)}. "
            f"End the bands sooner; {geometry} is reliable up to l = {geometry.safe_lmax}."
        )

    for channel, last in zip(channels, lasts, strict=True):
        in_bands = every.ell[bounds[0] : bounds[-1]]
        check_transfer(channel, in_bands[in_bands >= 2], last=last, field=field, masked=masked)
    ends = np.array([len(shells(each.geometry, each.lmax).ell) for each in modes])
    transfer = np.zeros((len(share), len(modes)))
    alive = np.zeros(transfer.shape, bool)
    for column, (each, channel) in enumerate(zip(modes, channels, strict=True)):
        end = ends[column]
        transfer[:end, column] = channel.response(every.ell[:end], field)
        if each.pixel_window:
            transfer[:end, column] *= pixel_window(each.geometry, each.lmax, field)
        alive[:, column] = usable(
            channel, every.ell, last=lasts[column], field=field, masked=masked
        )

    active = np.zeros((bands.n_bands, len(modes)), bool)
    for band, part in enumerate(parts):
        if not share[part].any():
            raise InputError(
                f"The band {bands.describe(band)} holds no modes of {field} on {geometry}, whose "
                f"multipoles run from {every.ell[np.argmax(share > 0)]:.0f} to {geometry.lmax}. "
                "Widen the band or leave it out."
            )
        share[part] /= share[part].sum()
        active[band] = alive[part][share[part] > 0].all(axis=0)
        if not active[band].any():
            raise _uncovered(bands.describe(band), channels, every.ell[part], lasts)
    for column in np.flatnonzero(~active.any(axis=0)).tolist():
        reason = why_unusable(channels[column], every.ell[parts[0]], last=lasts[column])
        warn(
            "channel_unused",
            f"{channels[column].name} covers no band of {field} whole, so it is not used: in the "
            f"first, {reason}. Use narrower bands, or leave the channel out.",
        )
    return Averaging(every, parts, share, transfer, ends, active)


def _uncovered(
    band: str, channels: Sequence[Channel], ell: Floats, lasts: Sequence[int]
) -> InputError:
    reasons = [
        why_unusable(channel, ell, last=last) for channel, last in zip(channels, lasts, strict=True)
    ]
    return InputError(
        f"No channel covers the band {band}: {'; '.join(reasons[:6])}"
        f"{'; and so on' if len(reasons) > 6 else ''}. Change `edges`, `lmin` or `lmax`."
    )
