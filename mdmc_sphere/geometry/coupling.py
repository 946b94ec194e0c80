"""How weights on the pixels couple multipoles, on any geometry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from mdmc_sphere.arrays import Floats

# The spectra that a mask couples only to themselves.
Combination: TypeAlias = Literal["T", "E+B", "E-B"]

# A spectrum's wiggles cannot be recovered at separations where the weights overlap less than this.
LEAST_OVERLAP = 0.15


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where on the sky the power of a weighted map lies, which sets its variance.

    Power that stays at its multipole follows the square of the weights. Power that leaks follows
    the square of their gradient. Each pattern is scaled to a mean of 1.

    Attributes
    ----------
    separation : (R,)
        Angles in radians, rising from 0.
    direct, mixed, edge : (R,)
        The correlation functions of the first pattern, of the two together, and of the second.
    step
        A spacing in l that resolves the largest separation.
    """

    separation: Floats
    direct: Floats
    mixed: Floats
    edge: Floats
    step: float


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
    def mean_square(self) -> float:
        """The mean square of the weights."""

    @property
    def resolution(self) -> float:
        """The finest spacing in l at which the coupling can be undone."""

    @property
    def footprint(self) -> Footprint:
        """What the variance of bandpowers depends on."""

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
