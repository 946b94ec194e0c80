"""The power law that describes Galactic foregrounds."""

import math
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.shapes.base import Parameter

# The slope of what a foreground model misses. Galactic D_l fall with slopes of 0 to -2, and the
# data move this only once they detect such a residual. One that rose could imitate the tensors.
RESIDUAL_SLOPE = Parameter(-1.0, -4.0, 0.0, sigma=0.5)


@dataclass(frozen=True, kw_only=True)
class PowerLaw:
    """D_l = amplitude (l / pivot_ell)^slope, with both fitted. A prior can fix either.

    Examples
    --------
    >>> cl = PowerLaw(pivot_ell=80).cl(np.array([80.0]), amplitude=4.0, slope=-0.4)
    >>> (80 * 81 * cl / (2 * np.pi)).round(6)
    array([4.])
    """

    pivot_ell: float = 80.0

    def __post_init__(self) -> None:
        if not 0 < self.pivot_ell < math.inf:
            raise InputError(f"`pivot_ell` is {self.pivot_ell!r}. Give a multipole above 0.")

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"amplitude": Parameter(1.0), "slope": Parameter(-0.5, -4.0, 4.0)}

    def cl(self, ell: Floats, amplitude: float, slope: float) -> Floats:
        ell = np.maximum(ell, 1.0)
        return 2 * np.pi * amplitude * (ell / self.pivot_ell) ** slope / (ell * (ell + 1))
