"""A result's CMB spectra as a likelihood for Cobaya.

likelihood:
  mdmc_sphere.cobaya_likelihood.CmbLikelihood:
    result: my-result
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, issue_warnings, warn
from mdmc_sphere.extras import import_extra
from mdmc_sphere.inference.likelihoods.bandpowers import BandpowerLikelihood
from mdmc_sphere.io.outputs.results import load_result
from mdmc_sphere.pipeline.likelihoods.component_spectra import component_spectra
from mdmc_sphere.result import Result

_Likelihood: Any = import_extra(
    "cobaya.likelihood", extra="cobaya", purpose="CmbLikelihood"
).Likelihood


class CmbLikelihood(_Likelihood):
    """The CMB's TT, TE, EE and BB bandpowers, with foregrounds, noise and gains marginalised.

    Attributes
    ----------
    result
        A run's folder, or a `Result`. TE needs one made with `joint = true`.
    component
        The name of the CMB, if several components have ``sed = "cmb"``.
    fields
        Those to use, such as "TE" or "B". The default is all.
    lmin, lmax
        Only the bands centred in this range are used.
    """

    result: Any = None
    component: str | None = None
    fields: str = "TEB"
    lmin: float = 0
    lmax: float = np.inf
    type = "CMB"

    def initialize(self) -> None:
        if self.result is None:
            raise InputError("CmbLikelihood needs `result`, the folder that `mdmc run` wrote.")
        result = self.result
        result = result if isinstance(result, Result) else load_result(result, maps=False)
        blocks = component_spectra(result, _cmb_name(result, self.component), signed=True)
        chosen = [each.within(self.fields, self.lmin, self.lmax) for each in blocks]
        chosen = [each for each in chosen if each.active.any()]
        if not chosen or set(self.fields) - set("TEB"):
            raise InputError(
                f"The result has no CMB bandpower in `fields` = {self.fields!r} from `lmin` = "
                f"{self.lmin} to `lmax` = {self.lmax}. It has {', '.join(result.fits)}, for l = "
                f"{result.bands.lmin} to {result.bands.lmax}."
            )
        self._parts = [(each.names, BandpowerLikelihood(each)) for each in chosen]
        issue_warnings(notice for notice in result.warnings if notice.severity == "wrong")
        if {"T", "E"} <= {each.fields for each in chosen}:
            warn(
                "te_not_measured",
                "TT and EE are taken as independent, and TE is not used. Run with `joint = true`.",
            )

    def get_requirements(self) -> dict[str, dict[str, int]]:
        return {"Cl": {name.lower(): part.lmax for names, part in self._parts for name in names}}

    def logp(self, **_: float) -> float:
        theory = self.provider.get_Cl(ell_factor=False, units="muK2")
        return -self.chi_squared(theory) / 2

    def chi_squared(self, cl: Mapping[str, Floats]) -> float:
        """That of C_l in uK^2 from l = 0, under Cobaya's keys "tt", "te", "ee" and "bb"."""
        spectra = {name.upper(): values for name, values in cl.items()}
        return sum(part.chi_squared(spectra) for _, part in self._parts)


def _cmb_name(result: Result, wanted: str | None) -> str:
    """The component that has the CMB's law, and so is in uK_CMB."""
    components = [item for model in result.models.values() for item in model.components]
    names = list(dict.fromkeys(c.name for c in components if getattr(c.law, "sed", "") == "cmb"))
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError('The result has no component with `sed = "cmb"`. Run again with one.')
    raise InputError(f"Set `component` to one with the CMB's law: {', '.join(names)}.")
