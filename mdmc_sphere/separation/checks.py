"""Hold weights against the data, so that no grossly wrong map is passed off as a good one.

The measured matrices give the variance of the difference between two maps. A map's difference from
the best estimate, with whatever that one leaves unexplained, is set against the error that noise
and chance should make. Both are summed from the largest scales down, so that a fault at low l is
not lost in the noise of high l.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.sky import Target
from mdmc_sphere.separation.teams import Team, Teams
from mdmc_sphere.separation.weights import least_variance, variance

GROSS = 4.0  # in variance
_LEAST_KEPT = 0.6  # of a signal's power; a bright plane can pass for a fifth of it
_POOLED = 4.0  # weights are taken to draw on multipoles up to this many times their own
_SIGNIFICANT = 5.0  # standard deviations
_FEWEST_MODES = 2000  # fewer cannot tell a fault from bad luck
_MEND = (
    'Use the filter "unbiased" or "wiener" with pool = true and dim = "auto", and check the '
    "channels' units, beams and emission laws."
)


def is_bad_map(warning: str) -> bool:
    """Whether a filter's warning is one to issue again with every map that it makes."""
    return isinstance(warning, Notice) and warning.code == "bad_map"


def check_weights(
    made: Filter, teams: Teams, targets: Mapping[str, Target], *, mend: str = _MEND
) -> list[Notice]:
    """A warning for each output that is grossly worse than the data allow."""
    notes = []
    for output, target in targets.items():

        def delivered(team: Team, output: str = output) -> Floats:
            return made.weights_at(output, np.minimum(team.data.ell, made.lmax))[:, team.channels]

        is_damped = made.kind in ("wiener", "empirical")
        if is_damped and made.mixing[target.component].shape[1] > 1:
            ratio, ell = _worst_variance(teams, target, delivered)
        else:
            is_noisy = made.kind in ("gls", "pinv")
            ratio, ell = _worst_error(teams, target, delivered, noisy_by_design=is_noisy)
        if ratio > GROSS:
            text = (
                f"The map of {output!r} is wrong: up to l = {ell:.0f}, the data put its error at "
                f"about {np.sqrt(ratio):.0f} times what noise and chance explain. {mend}"
            )
            notes.append(Notice(text, "bad_map", "wrong"))
    return notes


def check_local_change(output: str, growth: float, kept: float) -> list[Notice]:
    """A warning if local weights raise a map's variance, or leave less than its signal has."""
    if growth > np.sqrt(GROSS):
        fault = f"raise its variance {growth:.1f}-fold. Fill what is not sky with `mask` in [maps]"
    elif kept < _LEAST_KEPT:
        fault = f"cancel {1 - kept:.0%} of its power. Check the channels' gains and beams"
    else:
        return []
    text = f"The map of {output!r} is wrong: on some scale its local weights {fault}"
    return [Notice(f"{text}, or leave out `local`.", "bad_map", "wrong")]


def check_model(teams: Teams, targets: Mapping[str, Target], *, moved: bool) -> list[Notice]:
    """Warnings for outputs that belie the fit: by their power, or by weights that were `moved`."""
    notes = []
    for output, target in targets.items():

        def modelled(team: Team, target: Target = target) -> Floats:
            root = team.sky.root(without=[target.component, *target.nulled])
            solution = least_variance(root, *team.sky.constraints(target))
            return np.zeros_like(team.noise) if solution is None else solution.values

        is_subspace = teams.fit.mixing[target.component].ndim > 1
        if (
            moved
            and not is_subspace
            and _worst_error(teams, target, modelled, pooled=1.0)[0] > GROSS
        ):
            text = (
                f"The model's own weights would leave far more error in {output!r} than the data "
                "demand. So the weights were moved towards an ILC's, and the predicted leakage is "
                'unreliable. Add a component, set dim to "auto", or calibrate the channels.'
            )
            notes.append(Notice(text, "weights_moved"))
        if not is_subspace and absorbed_signal(teams, target) > _SIGNIFICANT**2:
            text = (
                f"The map of {output!r} holds far more power than its fitted spectrum, which is "
                "therefore too low: another component has taken it. Errors of gain or beam allow "
                "that. Set `calibrate`, check the beams, or lower dim."
            )
            notes.append(Notice(text, "absorbed_spectrum", "wrong"))
    return notes


def absorbed_signal(teams: Teams, target: Target) -> float:
    """The chi-squared of the power that the fit gave to other components in place of `target`."""
    active = teams.fit.spectra.active
    team = teams.of(active[np.argmax(active.sum(axis=1))])
    if (best := team.estimate(target)) is None:
        return 0.0
    return float(team.data.n_modes @ (team.missed_signal(target) / best.power) ** 2 / 2)


def _worst_error(
    teams: Teams,
    target: Target,
    weights_of: Callable[[Team], Floats],
    *,
    pooled: float = _POOLED,
    noisy_by_design: bool = False,
) -> tuple[float, float]:
    """The largest ratio of the error to what is expected, and the multipole that it runs to."""
    found, expected = np.zeros((2, teams.fit.spectra.n_bands))
    for team, rows in teams.by_band():
        best, data = team.estimate(target), team.data
        if best is None:
            continue
        laws, response = team.sky.constraints(target)
        weights = weights_of(team)
        gain = weights @ laws @ response / (response @ response)
        weights = np.where(gain[:, None] != 0, weights, best.weights)
        weights = weights / np.where(gain != 0, gain, 1.0)[:, None]
        noise = np.sum((weights if noisy_by_design else best.weights) ** 2 * team.noise, axis=1)
        size = best.unknown.shape[-1]
        reach = (data.ell >= data.ell[:, None]) & (data.ell <= pooled * data.ell[:, None])
        chance = size * best.power / (reach @ data.n_modes)
        doubt = _SIGNIFICANT * np.sqrt(2 * size) * best.power / data.n_modes
        change = weights - best.weights
        error = np.einsum("qi,qij,qj->q", change, data.matrices - data.leakage, change)
        found[team.bands[rows]] = (error + np.maximum(best.unexplained - doubt, 0.0))[rows]
        expected[team.bands[rows]] = (np.maximum(best.residual, noise) + chance)[rows]
    return _worst(teams, found, expected)


def _worst_variance(
    teams: Teams, target: Target, weights_of: Callable[[Team], Floats]
) -> tuple[float, float]:
    """The same for a damped map of a subspace, whose power cannot exceed the fitted emission."""
    found, expected = np.zeros((2, teams.fit.spectra.n_bands))
    for team, rows in teams.by_band():
        found[team.bands[rows]] = variance(weights_of(team), team.data.root)[rows]
        expected[team.bands[rows]] = team.sky.signal(target)[rows]
    return _worst(teams, found, expected)


def _worst(teams: Teams, found: Floats, expected: Floats) -> tuple[float, float]:
    spectra = teams.fit.spectra
    found, expected = np.cumsum(spectra.n_modes * np.array([found, expected]), axis=1)
    ratios = np.divide(found, expected, out=np.zeros_like(found), where=expected > 0)
    ratios[:-1][np.cumsum(spectra.n_modes)[:-1] < _FEWEST_MODES] = 0.0
    worst = int(np.argmax(ratios))
    return float(ratios[worst]), float(worst if spectra.edges is None else spectra.edges[worst + 1])
