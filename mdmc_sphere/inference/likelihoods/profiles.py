"""Profile likelihoods: each parameter is stepped from its best value, and all else is refitted."""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.inference.likelihoods.marginal import MarginalPosterior
from mdmc_sphere.model.layout import Point

_HIGHEST_RISE = 13.0
_STRIDE = 0.7  # in standard deviations, which are the root of the rise
_MOST_POINTS = 24  # on each side


@dataclass(frozen=True)
class Profile:
    """One parameter's profile."""

    curve: Floats  # (2, N) its values, and the rise in chi-squared at each
    converged: bool
    is_closed: bool  # whether both sides ended at a bound or where the likelihood is negligible


def profile(posterior: MarginalPosterior, number: int) -> Profile:
    """The profile of the parameter `posterior.names[number]`."""
    (below, *first), (above, *second) = (_side(posterior, number, sign) for sign in (-1, 1))
    curve = np.array([*below[::-1], (posterior.best[number], 0.0), *above]).T
    converged, is_closed = np.logical_and(first, second).tolist()
    return Profile(curve, converged, is_closed)


def _side(
    posterior: MarginalPosterior, number: int, sign: int
) -> tuple[list[tuple[float, float]], bool, bool]:
    layout, places = posterior.layout, posterior.places
    frozen = np.ones(layout.n_shared, dtype=bool)
    frozen[np.delete(places, number)] = False
    end = (posterior.lower if sign < 0 else posterior.upper)[number]
    point, values, height, converged = posterior.point, posterior.best, 0.0, True
    step = _STRIDE * np.sqrt(posterior.covariance[number, number])
    # The others are first moved as the Fisher matrix expects, and later as they last did.
    trend = posterior.covariance[number] / posterior.covariance[number, number]
    found: list[tuple[float, float]] = []
    for _ in range(_MOST_POINTS):
        room = abs(end - values[number])
        if room < 1e-3 * step or height**2 > _HIGHEST_RISE:
            return found, converged, True
        move = sign * (room if room < 1.3 * step else step)
        guesses = [values + move * way for way in (trend, np.arange(len(places)) == number)]
        guesses = [np.clip(guess, posterior.lower, posterior.upper) for guess in guesses]
        start = min(
            (Point(posterior.shared_at(guess), point.local) for guess in guesses),
            key=posterior.objective.value,
        )
        descent = posterior.objective.descend(start, frozen=frozen)
        reached = posterior.values_at(descent.state.point)[places]
        rise = posterior.rise(reached, descent.history[-1])
        climb = np.sqrt(max(rise, 0.0)) - height
        if not climb < 3 * _STRIDE:
            step = abs(move) / 3
            continue
        found.append((reached[number], rise))
        point, values, trend = descent.state.point, reached, (reached - values) / move
        height, converged = height + climb, converged and descent.converged
        step *= float(np.clip(_STRIDE / max(climb, 1e-3), 0.5, 2.0))
    return found, converged, False
