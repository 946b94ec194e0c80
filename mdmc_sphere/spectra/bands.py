"""Bands of multipoles, and the weights of the multipoles inside them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.spectra.matrices import checked_edges

Weighting: TypeAlias = Literal["l(l+1)", "flat"]


@plain_arguments()
@dataclass(frozen=True, init=False)
class Bands:
    """Adjacent bands of multipoles: band q holds ``edges[q] <= l < edges[q + 1]``.

    Parameters
    ----------
    edges : (Q + 1,) rising integers
    weighting : "l(l+1)" or "flat"
        The weight of each mode in its band's average of C_l.

    Examples
    --------
    >>> bands = Bands([2, 10, 30])
    >>> bands.n_bands, bands.lmax
    (2, 29)
    >>> Bands.regular(lmin=2, lmax=100, width=30).edges
    (2, 32, 62, 101)
    """

    edges: tuple[int, ...]
    weighting: Weighting

    def __init__(self, edges: ArrayLike, weighting: Weighting = "l(l+1)") -> None:
        if weighting not in get_args(Weighting):
            raise InputError(f'`weighting` is {weighting!r}. Give "l(l+1)" or "flat".')
        object.__setattr__(self, "edges", tuple(checked_edges(edges).tolist()))
        object.__setattr__(self, "weighting", weighting)

    @classmethod
    def regular(
        cls, *, lmin: int = 2, lmax: int, width: int, weighting: Weighting = "l(l+1)"
    ) -> Bands:
        """Bands of one width from lmin to lmax. A remainder under half a width joins the last."""
        if width < 1 or not 0 <= lmin <= lmax:
            raise InputError(
                f"Bands need 0 <= `lmin` <= `lmax` and `width` >= 1, not lmin = {lmin}, "
                f"lmax = {lmax} and width = {width}."
            )
        check_limit("lmax", lmax, source="lmax")
        count = max(1, int((lmax + 1 - lmin) / width + 0.5))
        return cls(np.append(lmin + width * np.arange(count), lmax + 1), weighting)

    @property
    def n_bands(self) -> int:
        return len(self.edges) - 1

    @property
    def lmin(self) -> int:
        return self.edges[0]

    @property
    def lmax(self) -> int:
        """The last multipole of the last band."""
        return self.edges[-1] - 1

    def index(self, ell: ArrayLike) -> Ints:
        """The band of each multipole: -1 below the first and Q above the last."""
        return np.searchsorted(self.edges, np.asarray(ell), side="right") - 1

    def weight(self, ell: ArrayLike) -> Floats:
        """The weight of one mode at each multipole, not normalised."""
        ell = np.asarray(ell, dtype=np.float64)
        return ell * (ell + 1) if self.weighting == "l(l+1)" else np.ones_like(ell)

    def describe(self, band: int) -> str:
        """A band's name in messages."""
        return f"l = {self.edges[band]} to {self.edges[band + 1] - 1}"
