"""The CMB's spectrum, with the tensor-to-scalar ratio and the amplitude of lensing."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.cosmology import PLANCK_2018, Cosmology, cmb_templates
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.shapes.base import Parameter
from mdmc_sphere.model.shapes.power_law import RESIDUAL_SLOPE, PowerLaw


@dataclass(frozen=True)
class CmbSpectrum:
    """C_l = unlensed + a_lens (lensed - unlensed) + r tensor, in uK_CMB^2, from CAMB.

    Parameters
    ----------
    field : "T", "E" or "B"
    fit
        Which of "r" (at 0.05/Mpc, with n_t = 0) and "a_lens" to fit. Both may go below zero
        unless a prior forbids it. "residual" adds a power law for foregrounds that pass for the
        CMB, with a D_l of `residual` at l = 80 and the slope `residual_slope`.
    cosmology
        Everything else. The default is Planck's 2018 universe.

    Examples
    --------
    >>> list(CmbSpectrum("B", fit=["r"]).parameters)
    ['r']
    """

    field: str
    _: KW_ONLY
    fit: Sequence[str] = ()
    cosmology: Cosmology = PLANCK_2018
    optional: ClassVar = ("r", "a_lens", "residual")

    def __post_init__(self) -> None:
        fit = (self.fit,) if isinstance(self.fit, str) else tuple(self.fit)
        object.__setattr__(self, "fit", fit)
        if self.field not in ("T", "E", "B"):
            raise InputError(f'The CMB\'s field is {self.field!r}. Use "T", "E" or "B".')
        if unknown := [name for name in fit if name not in self.optional]:
            raise InputError(f"The CMB has no parameter `{unknown[0]}`. Use r, a_lens or residual.")

    @property
    def _held(self) -> dict[str, float]:
        return {"r": self.cosmology.tensor_ratio, "a_lens": float(self.cosmology.lensed)}

    @property
    def parameters(self) -> dict[str, Parameter]:
        parameters = {name: Parameter(self._held.get(name, 0.0)) for name in self.fit}
        return parameters | ({"residual_slope": RESIDUAL_SLOPE} if "residual" in self.fit else {})

    def cl(self, ell: Floats, **values: float) -> Floats:
        values = self._held | values
        templates = cmb_templates(math.ceil(ell.max()), self.cosmology)[self.field]
        table = np.array([1.0, values["a_lens"], values["r"]]) @ templates
        cl = np.interp(ell, np.arange(len(table)), table)
        if "residual" in self.fit:
            cl += PowerLaw().cl(ell, values["residual"], values["residual_slope"])
        return cl
