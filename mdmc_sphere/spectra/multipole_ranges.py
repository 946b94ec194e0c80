"""Which channels can be used at which multipoles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.instrument.channel import Channel

# A beam has died where it is this far below its peak. Beyond, dividing by it would raise the
# errors of the transform, or with a mask the power leaked from lower l, far above the sky.
DEAD_BEAM = 1e-3
DEAD_BEAM_MASKED = 1e-2


def last_multipoles(geometries: Sequence[Geometry]) -> list[int]:
    """Return where each channel's pixels end. Coarser ones give way before they alias."""
    finest = max(geometry.lmax for geometry in geometries)
    return [each.lmax if each.lmax == finest else each.safe_lmax for each in geometries]


def usable(channel: Channel, ell: Floats, *, last: int, field: str, masked: bool) -> Bools:
    """Tell, for each multipole, whether a channel whose modes end at `last` can be used."""
    beam = channel.beam
    peak = beam.transfer(np.arange((beam.lmax or 0) + 1), field).max()
    alive = beam.transfer(ell, field) >= peak * (DEAD_BEAM_MASKED if masked else DEAD_BEAM)
    last = last if channel.lmax is None else min(last, channel.lmax)
    return alive & (ell >= channel.lmin) & (ell < last + 1)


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
    return f"the {channel.beam.fwhm_arcmin:.3g}' beam of {channel.name} has died"
