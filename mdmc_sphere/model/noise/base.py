"""What a noise model states: the terms that make up N(q). The solvers know nothing else of it."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, kw_only=True)
class NoiseTerms:
    """N(q) as the sum of a known part, entries free in each band, and levels tied across bands."""

    known: Floats | None = None  # (Q, D, D)
    free: tuple[tuple[int, int], ...] = ()  # entries (d, e) with d <= e
    shapes: dict[str, Floats] = field(default_factory=dict)  # (Q, D), times a level a channel
    measured: Floats | None = None  # (Q, D, D) a Wishart estimate of N, which is matched too
    # (Q,) or (Q, D): its degrees of freedom; alike for correlated channels, 0 for unmeasured ones
    modes: Floats | None = None
    leakage: Floats | None = None  # (Q, D, D) taken out of it, but still adding variance
    ceiling: Floats | None = None  # (Q, D) each channel's power that the others cannot predict

    def __post_init__(self) -> None:
        if self.measured is not None:
            modes = np.reshape(np.asarray(self.modes), (len(self.measured), -1))
            object.__setattr__(self, "modes", np.broadcast_to(modes, self.measured.shape[:2]))

    def is_measured(self, active: Bools) -> Bools:
        """(Q, D): the channels that are present, and in `measured`."""
        return active & (False if self.modes is None else self.modes > 0)

    @property
    def given(self) -> Floats | None:
        """(Q, D, D): what is known of the noise before any fit."""
        return self.known if self.measured is None else self.measured

    @property
    def entries(self) -> Ints:
        """(2, L): the rows and columns of `free`."""
        return np.array(self.free, dtype=int).reshape(-1, 2).T

    @property
    def is_blind(self) -> bool:
        """Whether the sky's own matrices have to determine the noise band by band."""
        return bool(self.free) and self.measured is None

    def count(self, active: Bools) -> Ints:
        """(Q,): the free entries between channels that are present."""
        return np.count_nonzero(active[:, self.entries].all(axis=1), axis=1)

    def levels(self, powers: Floats, weights: Floats, order: int = -1) -> Floats:
        """(shapes x D,): levels near to (Q, D) `powers`, by a harmonic or (order 1) plain mean."""
        ratios = [np.where(weights > 0, powers / shape, 1.0) for shape in self.shapes.values()]
        with np.errstate(divide="ignore"):
            means = [np.average(each**order, 0, weights) ** order for each in ratios]
        return np.ravel(means) / max(len(means), 1)

    def tied(self, levels: Floats) -> Floats:
        """(Q, D): the powers that `levels` make."""
        shapes = np.array(list(self.shapes.values()))
        return (levels.reshape(len(shapes), 1, -1) * shapes).sum(axis=0)

    def select(self, bands: Bools | slice, units: Floats | float = 1.0) -> "NoiseTerms":
        """The terms in some bands, with the matrices divided by `units`."""
        return replace(
            self,
            known=None if self.known is None else self.known[bands] / units,
            shapes={name: shape[bands] for name, shape in self.shapes.items()},
            measured=None if self.measured is None else self.measured[bands] / units,
            leakage=None if self.leakage is None else self.leakage[bands] / units,
            ceiling=None if self.ceiling is None else self.ceiling[bands],
            modes=None if self.modes is None else self.modes[bands],
        )


class Noise(Protocol):
    """A noise model: a frozen dataclass of plain data."""

    name: ClassVar[str]

    def terms(self, spectra: SpectralMatrices) -> NoiseTerms:
        """Its terms for these bands and channels, in the units of the spectra."""


def as_matrices(powers: Floats) -> Floats:
    """(Q, D, D): uncorrelated noise of these powers."""
    return powers[:, :, None] * np.eye(powers.shape[1])


def autos(matrices: Floats) -> Floats:
    """(Q, D): the auto-spectra."""
    return np.diagonal(matrices, axis1=1, axis2=2)
