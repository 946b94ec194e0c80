"""Beam transfer functions, Gaussian or tabulated."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.quantities import plain_arguments

_SIGMA_RAD_PER_FWHM_ARCMIN = math.radians(1 / 60) / math.sqrt(8 * math.log(2))
_TABLES = ("table", "table_e", "table_b")


@plain_arguments()
@dataclass(frozen=True, eq=False)
class Beam:
    """A symmetric beam. ``Beam()`` is no beam at all.

    Parameters
    ----------
    table : (lmax + 1,), optional
        The transfer function b_l (not its square) from l = 0. It is used as it is, not normalised.
    table_e, table_b : (lmax + 1,), optional
        The same for E and B. `table` serves for E, and E's for B, where they are absent.
    gaussian_arcmin : float
        Full width at half maximum of a Gaussian, which multiplies the table if there is one.

    Examples
    --------
    >>> Beam.gaussian(60).transfer([0, 100, 200]).round(3)
    array([1.   , 0.758, 0.331])
    >>> Beam([1.0, 1.0, 0.8]).transfer([1.5, 2, 3])
    array([0.9, 0.8, 0. ])
    """

    table: Floats | None = None
    _: KW_ONLY
    table_e: Floats | None = None
    table_b: Floats | None = None
    gaussian_arcmin: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.gaussian_arcmin < math.inf:
            raise InputError(
                f"fwhm_arcmin is {self.gaussian_arcmin}. Give a positive width, or 0 for no beam."
            )
        object.__setattr__(self, "gaussian_arcmin", float(self.gaussian_arcmin))
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                if self.table is None:
                    raise InputError(f"A beam with {name} needs the temperature table too.")
                object.__setattr__(self, name, _checked_table(table))

    @classmethod
    @plain_arguments()
    def gaussian(cls, fwhm_arcmin: float) -> Beam:
        """A Gaussian beam; a width of 0 is no beam."""
        return cls(gaussian_arcmin=fwhm_arcmin)

    @property
    def lmax(self) -> int | None:
        """The last tabulated multipole, or None for a Gaussian."""
        return None if self.table is None else len(self.table) - 1

    @property
    def fwhm_arcmin(self) -> float:
        """The width; for a table, that of the Gaussian which falls to half at the same l."""
        if self.table is None:
            return self.gaussian_arcmin
        peak = int(np.argmax(self.table))
        falling = self.table[peak:] / self.table[peak]
        below_half = np.flatnonzero(falling <= 0.5)
        step = int(below_half[0]) if below_half.size else len(falling) - 1
        drop = -math.log(falling[step] if falling[step] > 0 else 0.5)  # a sharp cut counts as half
        spread = max((peak + step) * (peak + step + 1) - peak * (peak + 1), 1)
        tabulated = math.sqrt(2 * drop / spread) / _SIGMA_RAD_PER_FWHM_ARCMIN
        return math.hypot(tabulated, self.gaussian_arcmin)

    def transfer(self, ell: ArrayLike, field: str = "T") -> Floats:
        """b_l for the field "T", "E" or "B" at any multipoles; 0 past the end of a table."""
        if field not in ("T", "E", "B"):
            raise InputError(f"A beam has the fields T, E and B, not {field!r}.")
        ell = np.asarray(ell, dtype=np.float64)
        sigma = self.gaussian_arcmin * _SIGMA_RAD_PER_FWHM_ARCMIN
        spin = 0 if field == "T" else 2
        transfer = np.exp(-0.5 * sigma**2 * np.maximum(ell * (ell + 1) - spin**2, 0))
        for name in reversed(_TABLES[: "TEB".index(field) + 1]):
            if (table := getattr(self, name)) is not None:
                return transfer * np.interp(ell, np.arange(len(table)), table, right=0.0)
        return transfer

    def _key(self) -> tuple[object, ...]:
        tables = (getattr(self, name) for name in _TABLES)
        return self.gaussian_arcmin, *(None if t is None else t.tobytes() for t in tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def _checked_table(values: ArrayLike) -> Floats:
    table = np.array(values, dtype=np.float64)
    if table.ndim != 1 or table.size < 2:
        raise InputError(
            f"A beam table is one b_l for each l from 0, but this one has the shape {table.shape}. "
            "For a Gaussian, use Beam.gaussian(fwhm_arcmin)."
        )
    if not np.isfinite(table).all() or table.max() <= 0:
        raise InputError("A beam table must be finite, and positive somewhere.")
    table.flags.writeable = False
    return table
