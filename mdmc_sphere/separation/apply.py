"""Apply a filter to the modes of its channels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Modes
from mdmc_sphere.geometry.harmonics import OfMultipole, combine_many, shells
from mdmc_sphere.geometry.pixels import common_frame, pixels_of
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.filter import Filter, check_channels
from mdmc_sphere.separation.local.maps import NeedletMaps, by_multipole
from mdmc_sphere.separation.needlets import LocalWeights
from mdmc_sphere.threads import count_threads

# A channel sharpened by more than this gives rounding errors, not sky.
_LARGEST_SHARPENING = 1e8


def apply_filter(
    filter: Filter,
    modes: Iterable[Modes],
    channels: Sequence[Channel],
    *,
    beam: Beam,
    geometry: Geometry,
    field: str = "T",
    pixel_window: bool = True,
    nthreads: int | None = None,
    corrections: Sequence[Modes] | None = None,
) -> dict[str, Modes]:
    """Make every output of a filter in one pass, holding one channel at a time.

    Parameters
    ----------
    filter
        From `make_filter`.
    modes
        One field of each channel in the filter's order, beams and pixel windows still in. Pass a
        generator to bound the memory, unless the filter is local.
    channels
        Their beams are divided out.
    beam, geometry, pixel_window
        The beam and the pixels of the outputs, and whether those pixels are averages.
    field
        "T", "E" or "B".
    nthreads
        For the transforms of a local filter; every core by default.
    corrections
        Those of a local filter on these very modes, if they are at hand.

    Returns
    -------
    dict
        The modes of each output, up to ``filter.lmax``.
    """
    check_channels(channels, filter.channels)
    modes = modes if filter.local is None else list(modes)
    terms = _terms(filter, iter(modes), channels, beam, field, geometry)
    if isinstance(modes, list) and filter.local is not None:
        maker = NeedletMaps(modes, channels, geometry, field, count_threads(nthreads))
        terms = chain(terms, _local_terms(filter, filter.local, maker, beam, corrections))
    totals = combine_many(terms, geometry=geometry, lmax=filter.lmax, pixel_window=pixel_window)
    return dict(zip(filter.outputs, totals, strict=True))


def _miscount(filter: Filter, found: str) -> str:
    return f"The filter needs one of each of {', '.join(filter.channels)}, but {found}."


def _terms(
    filter: Filter,
    modes: Iterator[Modes],
    channels: Sequence[Channel],
    beam: Beam,
    field: str,
    geometry: Geometry,
) -> Iterator[tuple[Modes, OfMultipole]]:
    ell = shells(geometry, filter.lmax).ell
    for index, channel in enumerate(channels):
        term = next(modes, None)
        if term is None:
            raise InputError(_miscount(filter, f"`modes` holds only {index}"))
        factors = partial(_factors, filter, index, channel, beam, field)
        last = np.floor(ell[factors(ell).any(axis=0)].max(initial=0))
        if term.lmax < last:
            raise InputError(
                f"Channel {channel.name!r}: the filter uses it up to l = {last:.0f}, but its modes "
                f"end at {term.lmax}. Give a map as fine as the one that was fitted."
            )
        yield term, factors
        del term  # so that it is freed before the next is made
    if next(modes, None) is not None:
        raise InputError(_miscount(filter, "`modes` holds more"))


def _local_terms(
    filter: Filter,
    local: LocalWeights,
    maker: NeedletMaps,
    beam: Beam,
    ready: Sequence[Modes] | None,
) -> Iterator[tuple[Modes, OfMultipole]]:
    common_frame([("the local filter", local.geometry), ("the output", maker.geometry)])
    if not pixels_of(maker.geometry).shares_modes(local.geometry):
        raise InputError(
            f"The filter's weights vary over {local.geometry}, so it cannot be applied on "
            f"{maker.geometry}. Give maps on the grid that it was made for, with the same mask."
        )

    def factors(after: Floats, index: int, ell: Floats) -> Floats:
        shares = filter.interpolate(local.shares[:, :, index], ell).T
        return shares * by_multipole(after, ell) * beam.transfer(ell, maker.field)

    for index, correction in enumerate(ready or ()):
        yield correction, partial(factors, np.ones(filter.lmax + 1), index)
    for needlet in () if ready else local.needlets:
        maps = maker.of_channels(needlet.before, needlet.combinations, needlet.shape)
        for index, weights in enumerate(needlet.weights):
            if local.shares[..., index].any():
                correction = maker.correction(maps, weights, len(needlet.after) - 1)
                yield correction, partial(factors, needlet.after, index)
        del maps  # so that they are freed before the next are made


def _factors(
    filter: Filter, index: int, channel: Channel, beam: Beam, field: str, ell: Floats
) -> Floats:
    """(outputs, S): the channel's weights, with its beam exchanged for that of the output."""
    weights = filter.interpolate(filter.weights[:, :, index], ell).T
    own, wanted = channel.response(ell, field), beam.transfer(ell, field)
    used = weights.any(axis=0) & (wanted != 0)
    last = np.inf if channel.lmax is None else channel.lmax
    missing = (ell < channel.lmin) | (ell >= last + 1)
    missing |= np.abs(own) * _LARGEST_SHARPENING < np.abs(wanted)
    if (used & missing).any():
        raise InputError(
            f"Channel {channel.name!r}: the filter uses it at l = {ell[used & missing][0]:.0f}, "
            "which is outside its `lmin` and `lmax` or past the end of its beam. Give "
            "make_filter and separate the channels that were fitted."
        )
    return weights * np.divide(wanted, own, out=np.zeros_like(own), where=used)
