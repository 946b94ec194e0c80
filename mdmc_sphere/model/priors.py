"""The parameters that all bands share: their names, limits and priors."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.quantities import plain_arguments


@plain_arguments()
@dataclass(frozen=True, kw_only=True)
class Prior:
    """What is known of one parameter before the fit.

    Parameters
    ----------
    mean, sigma
        A Gaussian.
    min, max
        Bounds, alone or with the Gaussian.
    value
        Fixes the parameter, so stands alone.
    start
        Where the fit starts, if the bounds exclude the usual place.

    Examples
    --------
    >>> Prior(mean=1.59, sigma=0.11).sigma
    0.11
    """

    mean: float | None = None
    sigma: float | None = None
    min: float | None = None
    max: float | None = None
    value: float | None = None
    start: float | None = None

    def __post_init__(self) -> None:
        given = {key: value for key, value in vars(self).items() if value is not None}
        for key, value in given.items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if (
                not is_number
                or math.isnan(value)
                or (math.isinf(value) and key not in ("min", "max"))
            ):
                raise InputError(f"A prior's `{key}` is {value!r}. Give a finite number.")
        if not given or ("value" in given and len(given) > 1):
            raise InputError("A prior needs `mean` and `sigma`, `min` or `max`, or `value` alone.")
        if ("mean" in given) != ("sigma" in given) or given.get("sigma", 1) <= 0:
            raise InputError("A Gaussian prior needs both `mean` and a `sigma` above 0.")
        if not given.get("min", -math.inf) < given.get("max", math.inf):
            raise InputError("A prior's `min` must be below its `max`. To fix it, give `value`.")


def as_prior(name: str, given: "Prior | Mapping[str, float]") -> Prior:
    """A prior, from itself or from a table of its keys."""
    if isinstance(given, Prior):
        return given
    keys = list(Prior.__dataclass_fields__)
    if not isinstance(given, Mapping) or not set(given) <= set(keys):
        raise InputError(f"The prior on {name!r} is {given!r}. Its keys are {', '.join(keys)}.")
    try:
        return Prior(**given)
    except InputError as error:
        raise InputError(f"{name!r}: {error}") from None


@dataclass(frozen=True)
class Shared:
    """One shared parameter, in the user's units. A `start` of nan is taken from the data."""

    owner: str
    key: str
    start: float = math.nan
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0  # what the solvers' 1 stands for
    mean: float = 0.0
    sigma: float = math.inf
    is_arbitrary: bool = False  # its size or sign is set by the choice of a reference channel

    @property
    def name(self) -> str:
        return f"{self.owner}.{self.key}"

    def under(self, prior: Prior) -> "Shared":
        """The same parameter with a prior."""
        where = f"The prior on {self.name!r}"
        if self.is_arbitrary:
            raise InputError(
                f"{where} has no meaning, since a free emission law has no scale or sign of its "
                "own. Give the component a law, or a `mixing` that is 1 in one channel."
            )
        low, high = (prior.min, prior.max) if prior.value is None else (prior.value, prior.value)
        lower = self.lower if low is None else max(self.lower, low)
        upper = self.upper if high is None else min(self.upper, high)
        if lower > upper:
            raise InputError(
                f"{where} lies outside its range, which is {self.lower:g} to {self.upper:g}."
            )
        start = lower if lower == upper else self.start if prior.start is None else prior.start
        if start < lower or start > upper:
            raise InputError(
                f"{where} allows {lower:g} to {upper:g}, which excludes its start at {start:g}. "
                "Widen the prior, or give it a `start` inside."
            )
        mean, sigma = prior.mean or 0.0, prior.sigma or math.inf
        return replace(self, start=start, lower=lower, upper=upper, mean=mean, sigma=sigma)


class Priors:
    """The starts, bounds and Gaussian priors of all G shared parameters, in the solvers' units."""

    def __init__(self, shared: Sequence[Shared], priors: Mapping[str, Prior]) -> None:
        named = [each.name for each in shared if not each.key.startswith("mixing[")]
        for name in priors:
            if name not in named:
                raise InputError(f"There is a prior on {name!r}, {_unknown(name, named)}")
        shared = [each.under(priors[each.name]) if each.name in priors else each for each in shared]
        self.units: Floats = np.array([each.unit for each in shared])
        rows = [(each.start, each.lower, each.upper, each.mean, each.sigma) for each in shared]
        self.start, self.lower, self.upper, self.mean, sigma = (
            np.reshape(rows, (-1, 5)).T / self.units
        )
        self.precision: Floats = sigma**-2.0
        self.is_fixed: Bools = self.lower == self.upper

    def chi_squared(self, shared: Floats) -> float:
        """-2 ln(prior), up to a constant, within the bounds."""
        return float(self.precision @ (shared - self.mean) ** 2)

    def gradient(self, shared: Floats) -> Floats:
        return 2 * self.precision * (shared - self.mean)


def _unknown(name: str, known: list[str]) -> str:
    if not known:
        return "but the model fits no named parameter. Remove it, or add the parameter to `fit`."
    close = "".join(
        f" Did you mean {each!r}?" for each in difflib.get_close_matches(name, known, 1)
    )
    return f"which is not a fitted parameter.{close} The model fits {', '.join(known)}."
