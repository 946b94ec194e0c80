"""How weights on the pixels couple multipoles, on any geometry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes

# The spectra that a mask couples only to themselves.
Combination: TypeAlias = Literal["T", "E+B", "E-B", "TE", "pure B"]

_LEAST_OVERLAP = 0.15
_FINE_PIXELS = 3


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where on the sky the parts of a weighted map's power lie, which sets its variance.

    Attributes
    ----------
    separation : (R,)
        Angles in radians, rising from 0.
    correlation : (P, P, R)
        The correlation functions of P patterns, each scaled to a mean of 1.
    step
        A spacing in l that resolves the largest separation.
    modes
        Those of the first pattern up to some multipole, if they are at hand.
    """

    separation: Floats
    correlation: Floats
    step: float
    modes: Modes | None = None


class Coupling(Protocol):
    """The matrix M that turns a spectrum into that of the weighted map, over `mean_square`."""

    @property
    def ell(self) -> Floats:
        """The rising multipoles at which spectra are tabulated, (N,)."""

    @property
    def lowest(self) -> float:
        """The multipole from which a spectrum can be followed as a smooth curve."""

    @property
    def discrete(self) -> bool:
        """Whether all that lies below `lowest` is a monopole and a dipole, and no E or B."""

    @property
    def has_offsets(self) -> bool:
        """Whether maps of T may still hold that monopole and dipole."""

    @property
    def mean_square(self) -> float:
        """The mean square of the weights."""

    @property
    def resolution(self) -> float:
        """The finest spacing in l at which the coupling can be undone."""

    @property
    def footprint(self) -> Footprint:
        """The patterns of the power that stays at its multipole, and of that which leaks.

        They are the square of the weights, and the square of their derivatives.
        """

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""

    def without_offsets(self) -> Coupling:
        """Return the coupling of T in maps that lost their offsets to `Weighting`."""


def resolution(separation: Floats, overlap: Floats, pixel: float) -> float:
    """Return the finest spacing in l that weights resolve, from their correlation function.

    A spectrum's wiggles are lost at separations where few pairs of pixels are left. Weights that
    vary from pixel to pixel lessen the pairs at every separation alike, which does not count.
    """
    fine = _FINE_PIXELS * pixel
    lost = (separation > fine) & (overlap < _LEAST_OVERLAP * np.interp(fine, separation, overlap))
    return float(2 * np.pi / separation[lost][0]) if lost.any() else 0.0
