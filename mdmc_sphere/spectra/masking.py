"""A mask's effect on the spectra of T, of E and B together, or of pure B."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import warn
from mdmc_sphere.geometry.base import Modes, Shells
from mdmc_sphere.geometry.coupling import Combination, Coupling
from mdmc_sphere.geometry.harmonics import cross_power
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.spectra.averaging import Averaging
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.decoupling import Decoupler, corrected, make_decouplers
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.variance import MaskedCounts, masked_counts
from mdmc_sphere.spectra.windows import masked_windows

_FAR = 0.6  # of a band's multipole
_MOSTLY_LEAKED = 0.9  # of a channel's power in a band
_STEADY_MODES = 100  # with fewer, chance alone can make it so
_MOST_DOUBT = 0.4  # of a band's error; a sky may well be off by 2.5 times its doubt
_SIGNS: dict[Combination, dict[str, int]] = {
    "T": {"T": 1},
    "E+B": {"E": 1, "B": 1},
    "E-B": {"E": 1, "B": -1},
    "TE": {"TE": 1},
    "pure B": {"pure B": 1},
}


@dataclass(frozen=True, eq=False)
class Correction:
    """What undoes a mask, and what it leaves of the modes. It depends on no data.

    Attributes
    ----------
    mean_square, discrete
        Those of the `Coupling`.
    square
        The lowest modes of the squared weights, if it has them.
    decouplers
        By combination of fields, and by the number of shells that they read.
    ends : (Q,)
        That number for each band: as many as all its channels have. Every pair in a band must be
        corrected alike, or a sky that two channels share would no longer cancel between them.
    sums : (Q, S)
        The weight of each measured shell in each corrected band, beams apart.
    pseudo_modes : (Q,)
        The modes of each band before it is corrected.
    sources, source_modes : (J + 1,) and (J,)
        Ranges of multipoles, and the modes of each that the mask's edges see. What leaks from far
        below a band has only these, however many the band has.
    windows
        For each field, the bandpower windows and their multipoles.
    sensitivity
        For each combination and field, what `Decoupler.missed` adds to auto-spectra, (Q, B, D).
    """

    mean_square: float
    discrete: bool
    square: Modes | None
    decouplers: dict[Combination, dict[int, Decoupler]]
    ends: Ints
    sums: Floats
    counts: MaskedCounts
    pseudo_modes: Floats
    sources: Floats
    source_modes: Floats
    windows: dict[str, tuple[Floats, Floats]]
    sensitivity: dict[tuple[Combination, str], Floats]

    def leaks(
        self, powers: Mapping[str, Floats], averagings: Mapping[str, Averaging]
    ) -> dict[str, Floats]:
        """Find the power that leaked into each field's bands, from the cross-spectra, (S, D, D).

        Returns
        -------
        For each field, (Q, 1 + J, D, D)
            The whole, and roughly what came from far below the band in each range of `sources`.
        """
        pairs = next(iter(powers.values())).shape[1:]
        shape = len(self.ends), len(self.sources), math.prod(pairs)
        leaked = {field: np.zeros(shape) for field in powers}
        for combination, by_end in self.decouplers.items():
            signs = _SIGNS[combination]
            for end, decoupler in by_end.items():
                sums = np.zeros((len(decoupler.centres), shape[-1]))
                for field, sign in signs.items():
                    sums += sign * (decoupler.projection @ powers[field].reshape(-1, shape[-1]))
                sums /= len(signs) * self.mean_square
                # The fitted coefficients are unbiased. Local averages are rough, but they are
                # steady and never negative, as a measure of uncertainty must be.
                fitted, local = decoupler.solution @ sums, sums / decoupler.totals[:, None]
                for band in np.flatnonzero(self.ends == end).tolist():
                    for field, sign in signs.items():
                        found = self._into_band(band, averagings[field], decoupler, fitted, local)
                        leaked[field][band] += sign * found
        return {field: each.reshape(*shape[:2], *pairs) for field, each in leaked.items()}

    def doubts(self, powers: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the rms error of `leaks` in each field's auto-spectra, (Q, D).

        It comes from structure in the spectra that the mask does not resolve, and yet moves.
        """
        errors: dict[str, list[Floats]] = {field: [] for field in powers}
        for combination, by_end in self.decouplers.items():
            signs = _SIGNS[combination]
            autos = np.mean([np.einsum("sii->si", powers[f]) * s for f, s in signs.items()], axis=0)
            bumps = {
                end: each.to_bumps @ (each.projection @ autos / each.totals[:, None])
                for end, each in by_end.items()
            }
            sizes = np.array([bumps[end] for end in self.ends.tolist()]) / self.mean_square
            for field, sign in signs.items():
                errors[field].append(sign * sizes * self.sensitivity[combination, field])
        return {f: np.linalg.norm(np.sum(each, axis=0), axis=1) for f, each in errors.items()}

    def _into_band(
        self, band: int, averaging: Averaging, decoupler: Decoupler, fitted: Floats, local: Floats
    ) -> Floats:
        """What splines with these coefficients, (K, D D), leak into one band, (1 + J, D D)."""
        part, gain = averaging.parts[band], averaging.gain(band)
        weights = averaging.share[part, None, None] * gain[:, :, None] * gain[:, None, :]
        response = (decoupler.to_shells[part] @ decoupler.moved).T @ weights.reshape(len(gain), -1)
        highs = np.minimum(self.sources[1:, None], _FAR * averaging.shells.ell[part.start])
        far = (self.sources[:-1, None] <= decoupler.centres) & (decoupler.centres < highs)
        return np.vstack([np.einsum("kp,kp->p", response, fitted), far @ (response * local)])


def make_correction(
    coupling: Coupling, averagings: Mapping[str, Averaging], bands: Bands
) -> Correction:
    """Prepare the correction of "T", of "E" and "B", or of "pure B"."""
    first = next(iter(averagings.values()))
    used = np.any([each.active for each in averagings.values()], axis=0)
    ends = np.where(used, first.ends, first.ends.max()).min(axis=1)
    distinct = np.unique(ends).tolist()
    decouplers = {
        combination: make_decouplers(coupling, first.shells, bands, combination, distinct)
        for combination, signs in _SIGNS.items()
        if signs.keys() == averagings.keys()
    }
    sums = corrected(first.sums(), next(iter(decouplers.values())), ends)
    windows: dict[str, tuple[Floats, Floats]] = {}
    for field, each in averagings.items():
        if windows and np.array_equal(each.transfer, first.transfer):
            windows[field] = windows["E"]
        else:
            windows[field] = masked_windows(each, coupling, decouplers, ends)
    return Correction(
        coupling.mean_square,
        coupling.discrete,
        coupling.footprint.modes,
        decouplers,
        ends,
        sums,
        masked_counts(sums, first.shells, coupling.footprint),
        masked_counts(first.sums(), first.shells, coupling.footprint).n_modes,
        *_sources(coupling, first.shells),
        windows,
        {
            (combination, field): _sensitivity(each, by_end, ends)
            for combination, by_end in decouplers.items()
            for field, each in averagings.items()
        },
    )


def _sensitivity(averaging: Averaging, decouplers: Mapping[int, Decoupler], ends: Ints) -> Floats:
    missed = {end: each.to_shells @ each.missed for end, each in decouplers.items()}
    return np.array(
        [
            (missed[end][part].T * averaging.share[part]) @ averaging.gain(band) ** 2
            for band, (part, end) in enumerate(zip(averaging.parts, ends.tolist(), strict=True))
        ]
    )


def _sources(coupling: Coupling, shells: Shells) -> tuple[Floats, Floats]:
    """Ranges of a factor 3 in l, and their modes along the mask's edges, for a red spectrum."""
    ell, first = shells.ell, 3 * max(coupling.resolution, coupling.lowest)
    count = max(math.ceil(math.log(_FAR * ell[-1] / first, 3)), 0) + 1
    sources = np.append(0, first * 3.0 ** np.arange(count))
    inside = (np.maximum(sources[:-1, None], coupling.lowest) <= ell) & (ell < sources[1:, None])
    sums = inside * shells.count * np.maximum(ell, 1) ** -2.5
    counts = masked_counts(sums / sums.sum(axis=1, keepdims=True), shells, coupling.footprint)
    # The correction follows the power of the whole footprint, so only the difference scatters.
    return sources, counts.n_modes / np.maximum(counts.overlap @ [1, -1] @ [1, -1], 1e-3)


def check_reach(
    modes: Sequence[Modes], averaging: Averaging, names: Sequence[str], bands: Bands
) -> None:
    """With a mask, each channel's modes must go on past the last band that uses it."""
    for each, active, name in zip(modes, averaging.active.T, names, strict=True):
        last = int(np.max(active * bands.edges[1:])) - 1
        wanted = pixels_of(each.geometry).coupling_reach(last)
        if each.lmax < min(wanted, 1.1 * last):
            warn(
                "modes_end_early",
                f"The modes of {name} end at l = {each.lmax}, so the power that the mask brings "
                "down from above is guessed, and the last bands that use them may be biased. "
                f"Analyse the maps to l = {wanted}.",
                severity="wrong",
            )
            return


def has_offsets(modes: Modes) -> bool:
    """Whether a weighted map's lowest modes are still there, or were fitted and removed."""
    power = cross_power([modes], nthreads=1).ravel()
    return bool(power[:2].sum() > 0.01 * power[2:8].mean())


def check_means(power: Floats, names: Sequence[str]) -> None:
    """A patch's coupling counts on the mean being gone. `power` is that of the first shells."""
    auto = np.einsum("sii->si", power)
    if (kept := auto[0] > 0.01 * auto[1:].mean(axis=0)).any():
        warn(
            "mean_not_removed",
            f"The weighted map of {names[int(np.argmax(kept))]} still has a mean, which will leak "
            "into the bands. Put the weights on with `Weighting(weights).apply`.",
            severity="wrong",
        )


def warn_of_leakage(
    leaked: Floats,
    observed: Floats,
    n_modes: Floats,
    field: str,
    names: Sequence[str],
    bands: Bands,
) -> None:
    """Name the bands in which nearly all of a channel's power has leaked."""
    swamped = np.einsum("qii->qi", leaked - _MOSTLY_LEAKED * observed) > 0
    swamped &= n_modes[:, None] > _STEADY_MODES
    if swamped.any():
        ranges, channels = _describe(swamped, bands, names)
        warn(
            "mostly_leakage",
            f"In {field} at {ranges}, over {_MOSTLY_LEAKED:.0%} of the power of {channels} has "
            "leaked through the mask. It is subtracted, but the errors there are large and rough, "
            "and may not cover what is left. Smoother weights, or a wider taper (`apodize_deg`), "
            "leak less.",
        )


def warn_of_doubt(doubt: Floats, spectra: SpectralMatrices, field: str, bands: Bands) -> None:
    """Name the bands whose correction has a `doubt`, (Q, D), that rivals their errors."""
    terms = np.einsum("qtii->qti", spectra.variance_terms(spectra.observed))
    errors = np.sqrt(2 * np.square(terms).sum(axis=1) / spectra.n_modes[:, None])
    ratio = np.divide(doubt, errors, out=np.zeros_like(errors), where=errors > 0)
    unsure = ratio > _MOST_DOUBT
    # The doubt ripples along l, and a band between two crests is spared only by chance.
    unsure[1:-1] |= unsure[:-2] & unsure[2:]
    if unsure.any():
        ranges, channels = _describe(unsure, bands, spectra.channels)
        warn(
            "unsure_correction",
            f"In {field} at {ranges}, the mask's correction of {channels} depends on detail in the "
            f"spectra that the mask does not resolve, by up to {ratio.max():.1f} times the error. "
            "Use weights with no repeating pattern or a wider footprint, or leave these bands out.",
            severity="wrong" if ratio.max() > 1 else "advice",
        )


def _describe(flags: Bools, bands: Bands, names: Sequence[str]) -> tuple[str, str]:
    """The ranges of multipoles and the channels that have any of these flags, (Q, D)."""
    bounds = np.flatnonzero(np.diff(flags.any(axis=1), prepend=False, append=False))
    edges = np.take(bands.edges, bounds).reshape(-1, 2)
    ranges = ", ".join(f"l = {low} to {high - 1}" for low, high in edges)
    return ranges, ", ".join(np.compress(flags.any(axis=0), names))
