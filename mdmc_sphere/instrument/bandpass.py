"""A channel's response across frequency."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.quantities import plain_arguments

Convention: TypeAlias = Literal["intensity", "rayleigh_jeans"]

_WIDEST_STEP = 0.05  # in ln(frequency): two Gauss nodes then give a sky's spectrum to 1e-6


@plain_arguments()
@dataclass(frozen=True, eq=False)
class Bandpass:
    """Transmission against frequency, in any normalisation and any order.

    It runs straight from each sample to the next, so two samples make a flat band.

    Parameters
    ----------
    frequency_ghz, transmission : (N,)
        Measurement noise may take the transmission below zero; it is kept, as clipping would bias.
    convention : "intensity" or "rayleigh_jeans"
        What the transmission multiplies under the integral over frequency: the specific intensity
        (Planck HFI) or the brightness temperature (Planck LFI, WMAP). They differ by nu^2.
    nominal_ghz : float, optional
        The frequency at which the experiment quotes intensities, if the file names it.

    Examples
    --------
    >>> Bandpass([90, 100, 110], [1, 1, 1]).centre_ghz
    100.0
    """

    frequency_ghz: Floats
    transmission: Floats
    _: KW_ONLY
    convention: Convention = "intensity"
    nominal_ghz: float | None = None

    def __post_init__(self) -> None:
        frequency = np.asarray(self.frequency_ghz, dtype=np.float64)
        transmission = np.asarray(self.transmission, dtype=np.float64)
        if frequency.ndim != 1 or frequency.shape != transmission.shape:
            raise InputError(
                "A bandpass needs one transmission for each frequency, but their shapes are "
                f"{frequency.shape} and {transmission.shape}."
            )
        if not (np.isfinite(frequency).all() and np.isfinite(transmission).all()):
            raise InputError("A bandpass must hold finite numbers only.")
        if (frequency < 0).any() or np.unique(frequency[frequency > 0]).size < 2:
            raise InputError(
                "A bandpass needs two or more positive frequencies, and no negative one. "
                "For a single frequency, set `frequency_ghz` instead."
            )
        if self.convention not in get_args(Convention):
            raise InputError(
                '`bandpass_convention` is "intensity" or "rayleigh_jeans", '
                f"not {self.convention!r}."
            )
        if self.nominal_ghz is not None and not 0 < self.nominal_ghz < math.inf:
            raise InputError(f"A nominal frequency must be positive, not {self.nominal_ghz}.")
        # Reversed first, so that the two samples of a vertical edge keep their order.
        order = np.arange(frequency.size)[:: -1 if frequency[0] > frequency[-1] else 1]
        order = order[np.argsort(frequency[order], kind="stable")]
        order = order[frequency[order] > 0]
        for name, values in (("frequency_ghz", frequency), ("transmission", transmission)):
            ordered = values[order]
            ordered.flags.writeable = False
            object.__setattr__(self, name, ordered)
        if np.trapezoid(self.transmission, self.frequency_ghz) <= 0:
            raise InputError(
                "The bandpass transmits nothing: its integral is not positive. "
                "If it is in decibels, convert it to a linear scale."
            )

    @property
    def centre_ghz(self) -> float:
        """The mean frequency, weighted by the transmission."""
        nodes, areas = self._areas()
        return float(f"{areas @ nodes / areas.sum():.14g}")

    @property
    def weights(self) -> Floats:
        """(N,) trapezoid weights of sum 1 at `frequency_ghz`. `quadrature` is exact at any step."""
        steps = np.diff(self.frequency_ghz)
        areas = self.transmission * (np.append(steps, 0) + np.append(0, steps))
        return self._normalised(self.frequency_ghz, areas)

    def quadrature(self) -> tuple[Floats, Floats]:
        """Frequencies, and weights of sum 1 that average a specific intensity sampled there."""
        nodes, areas = self._areas()
        return nodes, self._normalised(nodes, areas)

    def _normalised(self, frequency_ghz: Floats, areas: Floats) -> Floats:
        if self.convention == "rayleigh_jeans":
            areas = areas / frequency_ghz**2
        return areas / areas.sum()

    def _areas(self) -> tuple[Floats, Floats]:
        """Gauss's two nodes between all samples, with long steps cut up, and the area at each."""
        samples = self.frequency_ghz
        count = int(math.log(samples[-1] / samples[0]) / _WIDEST_STEP) + 2
        edges = np.union1d(samples, np.geomspace(samples[0], samples[-1], count))
        steps = np.diff(edges)[:, None]
        nodes = edges[:-1, None] + steps * (1 + np.array([-1, 1]) / math.sqrt(3)) / 2
        return nodes.ravel(), (np.interp(nodes, samples, self.transmission) * steps / 2).ravel()

    def _key(self) -> tuple[object, ...]:
        samples = self.frequency_ghz.tobytes(), self.transmission.tobytes()
        return *samples, self.convention, self.nominal_ghz

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bandpass) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
