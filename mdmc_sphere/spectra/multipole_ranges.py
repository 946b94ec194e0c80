"""Which channels can be used at which multipoles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.instrument.channel import Channel

# A beam has died where it is this far below its peak. Beyond, dividing by it would raise the
# errors of the transform, or with a mask the power leaked from lower l, far above the sky.
DEAD_BEAM = 1e-3
DEAD_BEAM_MASKED = 1e-2
_FAINT_TRANSFER = 0.1


def last_multipoles(geometries: Sequence[Geometry]) -> list[int]:
    """Return where each channel's pixels end. Coarser ones give way before they alias."""
    finest = max(geometry.lmax for geometry in geometries)
    return [each.lmax if each.lmax == finest else each.safe_lmax for each in geometries]


def usable(channel: Channel, ell: Floats, *, last: int, field: str, masked: bool) -> Bools:
    """Tell, for each multipole, whether a channel whose modes end at `last` can be used."""
    beam = channel.beam
    peak = beam.transfer(np.arange((beam.lmax or 0) + 1), field).max()
    alive = channel.response(ell, field) >= peak * (DEAD_BEAM_MASKED if masked else DEAD_BEAM)
    ends = last, channel.lmax, channel.transfer.lmax if channel.transfer else None
    return alive & (ell >= channel.lmin) & (ell < min(end for end in ends if end is not None) + 1)


def check_transfer(channel: Channel, ell: Floats, *, last: int, field: str, masked: bool) -> None:
    """Refuse a transfer that is zero, or not given, where the channel would otherwise be used."""
    if channel.transfer is None:
        return
    ell = ell[usable(replace(channel, transfer=None), ell, last=last, field=field, masked=masked)]
    if (lost := ell[channel.transfer.amplitude(ell, field) == 0]).size:
        raise InputError(
            f"The `transfer` of channel {channel.name!r} is zero, or not given, for {field * 2} at "
            f"l = {lost[0]:.0f} to {lost[-1]:.0f}, so that sky cannot be restored. Leave those "
            "multipoles out with `lmin` or `lmax`, of the channel or the bands, or mend the table."
        )
    if (ell >= channel.transfer.lmax + 1).any():
        raise InputError(
            f"The `transfer` of channel {channel.name!r} ends at l = {channel.transfer.lmax}, and "
            f"the bands go to {ell[-1]:.0f}. Extend the table, or set the channel's `lmax`."
        )


def why_unusable(channel: Channel, ell: Floats, *, last: int) -> str:
    """Say what keeps a channel from being used at all of `ell`."""
    top = int(ell.max())
    if ell.min() < channel.lmin:
        return f"{channel.name} has `lmin` = {channel.lmin}"
    if channel.lmax is not None and top > channel.lmax:
        return f"{channel.name} has `lmax` = {channel.lmax}"
    if top > last:
        return f"the modes of {channel.name} end at l = {last}"
    if channel.beam.lmax is not None and ell.max() > channel.beam.lmax:
        return f"the beam table of {channel.name} ends at l = {channel.beam.lmax}"
    if channel.transfer and top > channel.transfer.lmax:
        return f"the `transfer` of {channel.name} ends at l = {channel.transfer.lmax}"
    if channel.transfer and channel.transfer.amplitude(ell, "B").min() < _FAINT_TRANSFER:
        return f"the `transfer` of {channel.name} is nearly zero"
    return f"the {channel.beam.fwhm_arcmin:.3g}' beam of {channel.name} has died"
