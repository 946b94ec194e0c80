"""Null tests: spectra that hold no sky, and the chance that noise alone makes them so large."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.spectra.splits import contrasts


@dataclass(frozen=True, eq=False, kw_only=True)
class NullTest:
    """K spectra that should be zero, in Q bands.

    Attributes
    ----------
    kind
        "splits" for the splits of a channel, or "parity" for a component's TB or EB.
    name, field
        The channel and "T", "E" or "B"; or the component and "TB" or "EB".
    labels : K names
        What was crossed, such as "(1-2) x (3-4)".
    spectrum, spectrum_error : (K, Q)
        Bandpowers, free of beams; nan in a band that the channel lacks.
    chi_squared, dof, p_value
        Of all the spectra together.
    split_variance, split_variance_error : (splits,) or None
        Each split's noise power over their mean. What uneven splits add to the spectra has been
        taken out of them.
    """

    kind: str
    name: str
    field: str
    labels: tuple[str, ...]
    spectrum: Floats
    spectrum_error: Floats
    chi_squared: float
    dof: int
    p_value: float
    split_variance: Floats | None = None
    split_variance_error: Floats | None = None


@dataclass(frozen=True)
class BandSums:
    """How products of two fields' modes are averaged in bands, and how the averages scatter.

    Attributes
    ----------
    weights : (Q, S)
        Of each shell's cross-spectrum; a row of zeros for a band that is left out.
    count : (S,)
        The modes in each shell.
    inflation : (Q, 2, 2), optional
        What the weights multiply the variance by, where each field is noise (0) or sky (1).
    correlation : (Q, Q), optional
    """

    weights: Floats
    count: Floats
    inflation: Floats | None = None
    correlation: Floats | None = None

    def variance(self, product: Floats, noise: Sequence[Floats | float] = (1.0, 1.0)) -> Floats:
        """(Q,): for the cross-spectrum of independent fields, from their spectra's product.

        `noise` is the share of each field's power that is noise.
        """
        variance = self.weights**2 @ (product / self.count)
        if self.inflation is None:
            return variance
        first, second = (
            np.array([each, 1 - each]).T * np.ones((len(variance), 2)) for each in noise
        )
        return variance * np.einsum("qa,qab,qb->q", first, self.inflation, second)


def split_test(name: str, field: str, power: Floats, sums: BandSums) -> NullTest:
    """Test that a channel's splits share one sky, and have independent noise of one spectrum.

    `power`, (S, splits, splits), holds the cross-spectra of the mean and of the `contrasts`.
    """
    count = power.shape[1]
    names = ["mean", *(f"({label})" for label in contrasts(count))]
    autos = np.einsum("sii->is", power)
    noise, unit = autos[1:].mean(axis=0), np.eye(count)
    labels, forms, variances = [], [], []
    for a, b in combinations(range(count), 2):
        labels.append(f"{names[a]} x {names[b]}")
        forms.append(np.outer(unit[a], unit[b]))
        sky = 0 * noise if a else autos[0] - noise
        both = sums.variance((autos[a] if a else noise) * autos[b])
        variances.append(np.abs(both + sums.variance(sky * autos[b], (0.0, 1.0))))
    if count > 2:
        squared = np.mean([first * second for first, second in combinations(autos[1:], 2)], axis=0)
        for weights in contrasts(count - 1).values():
            terms = zip(names[1:], weights, strict=True)
            labels.append(
                " ".join(f"{'-' if w < 0 else '+'}{each}^2" for each, w in terms if w)[1:]
            )
            forms.append(np.diag([0, *weights]))
            variances.append(2 * weights @ weights * sums.variance(squared))
    spectrum = np.tensordot(forms, np.tensordot(sums.weights, power, 1), ([1, 2], [1, 2]))

    # A split with more than its share of the noise adds a fixed part of the noise's spectrum.
    differences = count * np.array(list(contrasts(count).values()))
    basis = np.vstack([np.ones(count), differences]) / np.sqrt(count)
    shares = differences @ np.sum(np.array(forms) @ basis * basis, axis=1).T
    templates = shares[:, :, None] * (sums.weights @ noise)
    fitted, covariance, numbers = _judged(spectrum, np.array(variances), sums, templates)
    return NullTest(
        kind="splits",
        name=name,
        field=field,
        labels=tuple(labels),
        split_variance=1 + fitted @ differences,
        split_variance_error=np.sqrt(
            np.einsum("ji,jk,ki->i", differences, covariance, differences)
        ),
        **numbers,
    )


def parity_test(
    name: str, field: str, power: Floats, sums: BandSums, noise: Sequence[Floats]
) -> NullTest:
    """Test that a component's TB or EB is zero, from the two fields' spectra, (S, 2, 2)."""
    spectrum = sums.weights @ power[:, 0, 1]
    variance = sums.variance(power[:, 0, 0] * power[:, 1, 1], noise)
    numbers = _judged(spectrum[None], variance[None], sums, np.zeros((0, 1, len(spectrum))))[2]
    return NullTest(kind="parity", name=name, field=field, labels=(field,), **numbers)


def _judged(
    spectrum: Floats, variance: Floats, sums: BandSums, templates: Floats
) -> tuple[Floats, Floats, dict]:
    """Fit templates (J, K, Q) to spectra (K, Q): the amplitudes, their covariance, and the rest."""
    from scipy.special import chdtrc

    used = np.asarray((variance > 0).all(axis=0))
    error = np.sqrt(np.where(used, variance, np.nan))
    correlation = np.eye(len(used)) if sums.correlation is None else sums.correlation
    whiten = np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(used, used)]))
    pulls = ((spectrum / error)[:, used] @ whiten.T).ravel()
    design = ((templates / error)[..., used] @ whiten.T).reshape(len(templates), pulls.size)
    covariance = np.linalg.pinv(design @ design.T, hermitian=True)
    fitted = covariance @ design @ pulls
    chi_squared = float(np.sum((pulls - fitted @ design) ** 2))
    dof = max(pulls.size - len(templates), 0)
    numbers = {
        "spectrum": np.where(used, spectrum - np.tensordot(fitted, templates, 1), np.nan),
        "spectrum_error": error,
        "chi_squared": chi_squared,
        "dof": dof,
        "p_value": float(chdtrc(dof, chi_squared)) if dof else float("nan"),
    }
    return fitted, covariance, numbers
