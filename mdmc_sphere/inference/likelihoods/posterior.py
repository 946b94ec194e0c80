"""A posterior or a set of profile likelihoods, as plain data."""

from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.printing import Listing, with_error
from mdmc_sphere.inference.likelihoods.chains import Chains, Convergence

_LEVELS = (0.158655, 0.841345, 0.05, 0.95)


@dataclass(frozen=True)
class Marginal:
    """One parameter's distribution.

    `lower_68` and `upper_68` bound the central 68%. `lower_95` and `upper_95` are each a one-sided
    limit. `best` and `fisher_error` are the fit's.
    """

    mean: float
    std: float
    lower_68: float
    upper_68: float
    lower_95: float
    upper_95: float
    best: float
    fisher_error: float

    @classmethod
    def of(cls, values: Floats, weights: Floats | None, best: float, error: float) -> "Marginal":
        """Sum up samples, or a density on a fine and even grid."""
        mean = np.average(values, weights=weights)
        std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        limits = np.quantile(values, _LEVELS, weights=weights, method="inverted_cdf")
        return cls(*map(float, (mean, std, *limits, best, error)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """What the data say of the parameters that all bands share, in one field.

    Attributes
    ----------
    parameters : dict of Marginal
        By name, such as "cmb.r" or "dust.mixing[217]".
    shown
        The names of those that tables and figures show.
    bounds : (P, 2)
        The ends of each parameter's range.
    mixing_error : dict of (D,) or (D, dim)
        As in `Fit`, but raised to std^2 / fisher_error wherever the posterior is the wider.
    chains, convergence
        With their burn-in; None for profiles.
    profiles : dict of (2, N)
        Values of a parameter and the rise in chi-squared at each; empty for chains.
    converged
        Whether the chains passed their test, or every point of the profiles reached its optimum.
    source
        A digest of the fit that it belongs to.
    """

    field: str
    parameters: dict[str, Marginal]
    shown: tuple[str, ...]
    bounds: Floats
    mixing_error: dict[str, Floats]
    chains: Chains | None
    convergence: Convergence | None
    profiles: dict[str, Floats]
    converged: bool
    warnings: tuple[Notice, ...]
    source: str

    @property
    def samples(self) -> dict[str, Floats]:
        """Each parameter's samples past the burn-in; empty for profiles."""
        if self.chains is None:
            return {}
        values = self.chains.settled().values.reshape(-1, len(self.parameters))
        return dict(zip(self.parameters, values.T, strict=True))

    def widened(self, fit: Fit) -> Fit:
        """The fit, with this posterior's `mixing_error`."""
        return replace(fit, mixing_error=self.mixing_error)

    def listing(self) -> Listing:
        """A table of the parameters that are `shown`."""
        rows = []
        for name in self.shown:
            each = self.parameters[name]
            digits = int(np.clip(2 - np.floor(np.log10(each.std or 1)), 0, 12))
            best, lower, upper, limit = (
                f"{value:.{digits}f}"
                for value in (each.best, each.lower_68, each.upper_68, each.upper_95)
            )
            rows.append((name, best, with_error(each.mean, each.std), f"{lower} to {upper}", limit))
        head = ("parameter", "best fit", "mean", "68% interval", "95% below")
        return Listing(head, rows, numeric=head[1:])

    def heading(self) -> str:
        """How it was found."""
        where = f" in {self.field}" if self.field else ""
        if (check := self.convergence) is None:
            return f"Profile likelihoods{where}"
        return (
            f"Posterior{where}: {check.effective_samples:,.0f} effective samples, "
            f"R - 1 = {check.r_minus_1:.3f}"
        )

    def __repr__(self) -> str:
        return f"Posterior(field={self.field!r}, shown={self.shown}, converged={self.converged})"

    def __str__(self) -> str:
        return f"{self.heading()}\n\n{self.listing()}"


def profile_density(profile: Floats) -> tuple[Floats, Floats]:
    """A fine grid, and the likelihood on it, from a profile's few points."""
    from scipy.interpolate import PchipInterpolator

    grid = np.linspace(profile[0, 0], profile[0, -1], 2001)
    rise = PchipInterpolator(*profile)(grid)
    return grid, np.exp((rise.min() - rise) / 2)
