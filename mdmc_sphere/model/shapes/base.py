"""What a spectrum shape states: its parameters, and C_l as a function of them."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.quantities import plain_arguments


@plain_arguments()
@dataclass(frozen=True)
class Parameter:
    """Where a shape's parameter starts, and the limits within which it has a meaning.

    A finite `sigma` is the width of a Gaussian prior about `start`, which a user's prior replaces.
    """

    start: float
    min: float = -math.inf
    max: float = math.inf
    sigma: float = math.inf


@runtime_checkable
class Shape(Protocol):
    """An angular power spectrum with parameters to fit.

    One named "amplitude" must multiply the whole spectrum. It starts from the data, and stays
    positive unless the component has `allow_negative`.
    """

    @property
    def parameters(self) -> dict[str, Parameter]: ...

    def cl(self, ell: Floats, *args: Any, **values: Any) -> Floats:
        """C_l (not D_l) at these multipoles, for the parameters given by name."""


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A known spectrum, as C_l from l = 0, that is to pass through the bandpower windows."""

    table: Floats

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {}

    def cl(self, ell: Floats) -> Floats:
        return np.interp(ell, np.arange(len(self.table)), self.table)
