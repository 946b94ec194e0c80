"""What map-making kept of the sky's power."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.quantities import plain_arguments

_TABLES = ("table", "table_e", "table_b")
_LARGEST = 2


@plain_arguments()
@dataclass(frozen=True, eq=False)
class Transfer:
    """The factor by which filtering changed the sky's C_l, apart from the beam.

    Parameters
    ----------
    table : (lmax + 1,)
        The factor on the power (not on the a_lm), from l = 0.
    table_e, table_b : (lmax + 1,), optional
        The same for EE and BB. `table` serves for E, and E's for B, where they are absent.

    Examples
    --------
    >>> Transfer([0, 0, 0.25, 1], table_b=[0, 0, 0.04, 1]).amplitude([2, 3], "B")
    array([0.2, 1. ])
    """

    table: Floats
    _: KW_ONLY
    table_e: Floats | None = None
    table_b: Floats | None = None

    def __post_init__(self) -> None:
        for name in _TABLES:
            if name == "table" or getattr(self, name) is not None:
                object.__setattr__(self, name, _checked(getattr(self, name), np.shape(self.table)))

    @property
    def lmax(self) -> int:
        """The last tabulated multipole."""
        return len(self.table) - 1

    def amplitude(self, ell: ArrayLike, field: str = "T") -> Floats:
        """The factor on the modes of "T", "E" or "B". Past the table, its last value holds."""
        tables = [getattr(self, name) for name in _TABLES[: "TEB".index(field) + 1]]
        table = next(each for each in reversed(tables) if each is not None)
        return np.sqrt(np.interp(np.asarray(ell, float), np.arange(len(table)), table))

    def _key(self) -> tuple[bytes | None, ...]:
        tables = (getattr(self, name) for name in _TABLES)
        return tuple(None if each is None else each.tobytes() for each in tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transfer) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def _checked(values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    table = np.array(values, dtype=np.float64)
    if table.ndim != 1 or table.size < 3 or table.shape != shape or not np.isfinite(table).all():
        raise InputError(
            f"`transfer` has a table of shape {table.shape}. Give one finite number for each l "
            "from 0, and as many for every field."
        )
    if not 0 < table.max() <= _LARGEST:
        raise InputError(
            f"`transfer` peaks at {table.max():g}, but it is the share of the sky's power that was "
            "kept: above zero, and about 1 at most. Check the column, and give no percentages."
        )
    # One measured on simulations scatters about zero where nothing was kept.
    table = np.maximum(table, 0)
    table.flags.writeable = False
    return table
