"""Which true emission each fitted component stands for, and in what unit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit, moment_parent
from mdmc_sphere.fitting.printing import first_entry
from mdmc_sphere.spectra.matrices import whitening

# Enough to settle equal laws by name, and far too little to overrule a better law.
_SAME_NAME_BONUS = 1e-6


def match_components(fit: Fit, mixing: Mapping[str, Floats]) -> dict[str, tuple[str, ...]]:
    """The true components behind each fitted one.

    A blind fit gives its components in an order of its own, so single emissions are paired by the
    likeness of their laws. A subspace takes the true one of its name, or else all that is left.
    A moment is no emission of its own, so stands for none but its namesake.

    Parameters
    ----------
    mixing : dict of (D,) or (D, dim)
        The true laws.
    """
    from scipy.optimize import linear_sum_assignment

    matches: dict[str, tuple[str, ...]] = {
        name: (name,)
        for name in fit.mixing
        if name in mixing and max(mixing[name].ndim, fit.mixing[name].ndim) == 2
    }
    fitted = [name for name, law in fit.mixing.items() if law.ndim == 1 and name not in matches]
    fitted = [name for name in fitted if name in mixing or not moment_parent(fit, name)]
    true = [name for name, law in mixing.items() if law.ndim == 1 and name not in matches]
    if fitted and true:
        whiten = _whitening(fit)
        ours = _directions(whiten, [fit.mixing[name] for name in fitted])
        theirs = _directions(whiten, [mixing[name] for name in true])
        likeness = (ours @ theirs.T) ** 2 + _SAME_NAME_BONUS * np.equal.outer(fitted, true)
        for row, column in zip(*linear_sum_assignment(likeness, maximize=True), strict=True):
            matches[fitted[row]] = (true[column],)
    left = tuple(name for name in mixing if (name,) not in matches.values())
    subspaces = [name for name, law in fit.mixing.items() if law.ndim == 2 and name not in matches]
    if len(subspaces) == 1:
        matches[subspaces[0]] = left
    return {name: matches.get(name, ()) for name in fit.mixing}


def anchor_channel(fit: Fit, name: str) -> int:
    """The channel at which a component's law is fixed, which sets its unit."""
    if (reference := fit.reference[name]) is not None:
        return reference
    law, is_fixed = first_entry(fit.mixing[name]), first_entry(fit.mixing_error[name]) == 0
    strength = np.abs(law) * np.linalg.norm(_whitening(fit), axis=0)
    return int(np.argmax(strength * is_fixed if (strength * is_fixed).any() else strength))


def pivot_channels(fit: Fit, name: str) -> list[int]:
    """The channels that define a component's coordinates: one for each of its dimensions."""
    law = fit.mixing[name]
    if law.ndim == 1:
        return [anchor_channel(fit, name)]
    is_unit_row = np.isclose(law[:, None, :], np.eye(law.shape[1]), rtol=0, atol=1e-12).all(axis=2)
    if is_unit_row.any(axis=0).all():
        return np.argmax(is_unit_row, axis=0).tolist()
    from scipy.linalg import qr

    # The user fixed this basis, and any rows that span it will do.
    weighted = law * np.linalg.norm(_whitening(fit), axis=0)[:, None]
    return qr(weighted.T, pivoting=True)[2][: law.shape[1]].tolist()


def to_coordinates(fit: Fit, name: str, true_mixing: Floats) -> Floats:
    """(dim, K): from K true emissions with the laws (D, K) to a fitted component's coordinates."""
    pivots = pivot_channels(fit, name)
    law = fit.mixing[name].reshape(len(true_mixing), -1)
    return np.linalg.solve(law[pivots], true_mixing[pivots])


def channel_rows(fit: Fit, channels: tuple[str, ...]) -> list[int]:
    """Where the fit's channels are among the simulation's: it may use some, in any order."""
    if set(fit.spectra.channels) <= set(channels):
        return [channels.index(name) for name in fit.spectra.channels]
    if fit.spectra.channels == tuple(map(str, range(len(channels)))):  # never named
        return list(range(len(channels)))
    raise InputError(
        f"The fit's channels ({', '.join(fit.spectra.channels)}) are not the simulation's "
        f"({', '.join(channels)}). Keep the simulation's names, or remove `truth`."
    )


def _whitening(fit: Fit) -> Floats:
    """Whitens the lower half of the bands, where the sky is strongest and beams matter least."""
    return whitening(fit.matrices[: (len(fit.matrices) + 1) // 2].mean(axis=0))


def _directions(whiten: Floats, laws: list[Floats]) -> Floats:
    whitened = np.array(laws) @ whiten.T
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    return whitened / np.where(lengths > 0, lengths, 1.0)
