"""Allowing for a spectral index that varies over the sky (Chluba, Hill & Abitbol 2017).

To first order such an emission is its mean law times one map, plus the law's derivative by the
index times a second map. The second becomes a component of its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.model.priors import Prior
from mdmc_sphere.model.shapes.power_law import RESIDUAL_SLOPE, PowerLaw
from mdmc_sphere.model.spec import Component, Law, Model

_STEP = 1e-4  # of an index's range
_SLOPE = Prior(mean=RESIDUAL_SLOPE.start, sigma=RESIDUAL_SLOPE.sigma, start=RESIDUAL_SLOPE.start)


@dataclass(frozen=True)
class MomentLaw:
    """The derivative of the law of the component `of` by its first fitted index, at its indices."""

    of: str
    law: Law

    def __getattr__(self, name: str) -> Any:
        # Not through self.law, which an object that is being unpickled does not have yet.
        return getattr(vars(self).get("law"), name)

    @property
    def reference(self) -> None:
        return None

    def mixing(self, values: Any = None) -> Floats:
        return self.law.jacobian(self.law.start if values is None else values)[:, 0]

    def jacobian(self, values: Any) -> Floats:
        steps = np.diag(_STEP * np.ptp(self.law.bounds, axis=1))
        slopes = [
            (self.mixing(values + h) - self.mixing(values - h)) / (2 * h.sum()) for h in steps
        ]
        return np.transpose(slopes)


def with_moments(model: Model) -> Model:
    """The model with a component NAME_moment in place of each `moments`."""
    components, priors = [], dict(model.priors or {})
    for item in model.components:
        components.append(replace(item, moments=False) if item.moments else item)
        if item.moments and item.law is not None:
            name = f"{item.name}_moment"
            mixing = None if item.mixing is None else np.nan_to_num(item.mixing)
            law = MomentLaw(item.name, item.law)
            components.append(
                Component(name, mixing=mixing, law=law, spectrum=PowerLaw(), allow_negative=True)
            )
            priors.setdefault(f"{name}.slope", _SLOPE)
    return replace(model, components=components, priors=priors or None)
