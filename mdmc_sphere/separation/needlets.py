"""The part of a filter that varies over the sky, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mdmc_sphere.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Needlet:
    """One term of a local filter: a window in l, then weights on the sky, then a second window.

    Attributes
    ----------
    before, after : (lmax + 1,)
        The windows, each by l from 0 to its own last multipole.
    combinations : (N, D)
        Of the beam-free channels. They are uncorrelated and of equal power, so that single
        precision is enough for their maps.
    weights : (corrections, N, rows, columns)
        On those maps, at the centres of cells, and linear between them.
    shape
        Of the maps.
    """

    before: Floats
    after: Floats
    combinations: Floats
    weights: Floats
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalWeights:
    """Corrections that are added to the outputs of a filter's global weights.

    No correction responds to its own component, nor to those deprojected from it.

    Attributes
    ----------
    geometry
        That of the filled maps from which they were learnt.
    corrected
        The outputs for which a correction is made, as the sum of the `needlets`.
    needlets
    shares : (K, outputs, corrections)
        How much of each correction goes to each output, at the filter's multipoles.
    cancelled : (K, corrections)
        About the share of its own component that a correction cancels by chance, on the sky that
        it was learnt from.
    variance : (D, rows, columns) or None
        Each channel's noise power over that of `Filter.noise`, if the depth is uneven.
    """

    geometry: Any
    corrected: tuple[str, ...]
    needlets: tuple[Needlet, ...]
    shares: Floats
    cancelled: Floats
    variance: Floats | None = None
