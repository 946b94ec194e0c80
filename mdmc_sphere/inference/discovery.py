"""Component discovery: fit more and more blind components, and see which of them stay."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.matrices import SpectralMatrices, whitening

STABLE = 0.95  # the correlation between a component's maps in two fits
_SIGNIFICANT = 1e-3  # the chance that noise alone earns another component


@dataclass(frozen=True, eq=False, kw_only=True)
class Discovery:
    """Fits with a growing number of blind components. Print it for a table.

    Attributes
    ----------
    fits : dict of Fit
        By number of blind components.
    n_components
        The number after which one more component no longer lowers the mismatch beyond chance;
        the largest that was fitted, if each did.
    successor : dict by number, then by component name
        The component of the next fit that this one became.
    stability : dict by number, then by component name
        The correlation between their maps, in the bands where they are seen. A real component
        is near 1 once all the others have been found.
    """

    fits: dict[int, Fit]
    n_components: int
    successor: dict[int, dict[str, str]]
    stability: dict[int, dict[str, float]]

    def __str__(self) -> str:
        lines = ["blind    mismatch     dof   p-value  stable (correlation with the next fit)"]
        for count, fit in self.fits.items():
            found = self.stability.get(count, {})
            stable = ", ".join(f"{name} {r:.3f}" for name, r in found.items() if r > STABLE)
            note = "" if fit.converged else " (not converged)"
            mark = "*" if count == self.n_components else " "
            row = f"{count:4d}{mark} {fit.mismatch:11.1f} {fit.dof:7d} {fit.p_value:9.2g}"
            lines.append(f"{row}  {stable or '-'}{note}")
        return "\n".join(lines)


def discover(
    spectra: SpectralMatrices,
    max_components: int,
    *,
    known: Sequence[Component] = (),
    noise: Literal["free", "white"] | ArrayLike = "white",
    rng: np.random.Generator | int | None = 0,
) -> Discovery:
    """Fit 1, 2, ... blind components, as the paper advises when their number is unknown.

    Too few fit poorly. Too many add components that are faint, or one channel's noise, while the
    real ones stay as they were. Each fit keeps its own `Fit.warnings`; none is raised.

    Parameters
    ----------
    max_components
        The most blind components to try. The search ends sooner if the data cannot constrain them.
    known
        Components to include in every fit. With some, the search begins with no blind ones.
    noise, rng
        As for `Model` and `fit`.

    Examples
    --------
    >>> laws = np.array([[1.0, 1.0, 1.0, 1.0], [0.1, 0.5, 2.0, 6.0]])
    >>> powers = np.array([[9.0, 1.0], [5.0, 2.0], [2.0, 4.0], [1.0, 0.2]])
    >>> matrices = (laws.T * powers[:, None]) @ laws + np.eye(4)
    >>> discover(SpectralMatrices(matrices, [900] * 4), 3).n_components
    2
    """
    blind = Model.blind(max_components).components
    fits: dict[int, Fit] = {}
    for count in range(0 if known else 1, max_components + 1):
        try:
            fits[count] = fit_quietly(spectra, Model([*known, *blind[:count]], noise), rng=rng)
        except InputError:
            if not fits:
                raise
            break
    matches = {n: _match(fits[n], fits[m]) for n, m in pairwise(fits)}
    enough = (n for n, m in pairwise(fits) if not _improves(fits[n], fits[m]))
    return Discovery(
        fits=fits,
        n_components=next(enough, max(fits)),
        successor={n: {a: b for a, (b, _) in pairs.items()} for n, pairs in matches.items()},
        stability={n: {a: r for a, (_, r) in pairs.items()} for n, pairs in matches.items()},
    )


def _improves(fewer: Fit, more: Fit) -> bool:
    """Whether one more component lowers the mismatch by more than its parameters explain."""
    from scipy.special import chdtrc

    spectra = fewer.spectra
    added = spectra.n_bands + spectra.n_channels - 1
    return bool(chdtrc(added, max(fewer.mismatch - more.mismatch, 0.0)) < _SIGNIFICANT)


def _match(fewer: Fit, more: Fit) -> dict[str, tuple[str, float]]:
    """For each single emission of one fit, its match in the next and their maps' correlation."""
    from scipy.optimize import linear_sum_assignment

    (names, left, left_share), (others, right, right_share) = _filters(fewer), _filters(more)
    observed = fewer.spectra.observed
    left_power = np.einsum("qdk,qdk->qk", left, observed @ left)
    right_power = np.einsum("qdk,qdk->qk", right, observed @ right)
    power = np.maximum(left_power[:, :, None] * right_power[:, None], 1e-300)
    weights = fewer.spectra.n_modes[:, None, None] * left_share[:, :, None] * right_share[:, None]
    total = (weights * (left.mT @ observed @ right) / np.sqrt(power)).sum(axis=0)
    correlation = np.abs(total) / np.maximum(weights.sum(axis=0), 1e-300)
    return {
        names[i]: (others[j], float(correlation[i, j]))
        for i, j in zip(*linear_sum_assignment(correlation, maximize=True), strict=True)
    }


def _filters(fit: Fit) -> tuple[list[str], Floats, Floats]:
    """Single emissions: their names, filters R^-1 a, (Q, D, K), and shares of power, (Q, K)."""
    spectra = fit.spectra
    names = [name for name, mixing in fit.mixing.items() if mixing.ndim == 1]
    mixing = np.array([fit.mixing[name] for name in names]).reshape(-1, spectra.n_channels).T
    powers = np.array([fit.spectrum[name] for name in names]).reshape(-1, spectra.n_bands).T
    whiten = whitening(fit.matrices + spectra.observed - spectra.matrices)
    columns = whiten @ mixing
    return names, whiten.mT @ columns, np.abs(powers) * (columns**2).sum(axis=1)
