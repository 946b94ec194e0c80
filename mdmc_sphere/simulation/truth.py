"""What went into a simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.harmonics import combine, synthesise
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.simulation.sky.fields import Canvas, scaled

_NO_BEAM = Beam()


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    """The components, noise and gains of a simulated sky.

    Attributes
    ----------
    geometry : Sphere, Car or Patch
    pixel_window : bool
        Whether the channels' maps are pixel averages.
    channels : tuple of str
    modes : dict by component, then by field
        Each component as it is on the sky, with no beam and no pixel window. An unpolarised
        component has no "E" or "B".
    unit : dict by component
    spectra : dict by component, then by field, of (lmax + 1,)
        C_l in unit^2 sr: the ensemble's for the CMB and clusters, the map's own for a template.
    mixing : dict by component of (D,)
        What each channel reads for one unit, without gains. Where spectral indices vary over
        the sky, this is the law at their means.
    indices : dict by component, then by index
        Those means.
    reference : dict by component
        The channel at which a foreground is given, and its mixing is 1; None for the others.
    varying : tuple of str
        The components whose indices vary. `mixing` carries their maps to another channel than
        `reference` only roughly.
    noise : dict by field of (D, lmax + 1)
        C_l of the noise as it is in each map, in the channel's unit^2 sr. Under uneven
        depth, it is what weighting the pixels by their hits measures.
    gains : (D,)
        data = gain x sky + noise.
    r : float
        The tensor-to-scalar ratio of the CMB.
    """

    geometry: Geometry
    pixel_window: bool
    channels: tuple[str, ...]
    modes: dict[str, dict[str, Modes]]
    unit: dict[str, str]
    spectra: dict[str, dict[str, Floats]]
    mixing: dict[str, Floats]
    indices: dict[str, dict[str, float]]
    reference: dict[str, int | None]
    varying: tuple[str, ...]
    noise: dict[str, Floats]
    gains: Floats
    r: float = 0.0

    @property
    def fields(self) -> str:
        """The simulated fields: "T", "EB" or "TEB"."""
        return "".join(self.noise)

    @property
    def lmax(self) -> int:
        """The sky's highest multipole."""
        return next(iter(self.noise.values())).shape[1] - 1

    def map(
        self,
        component: str,
        *,
        beam: Beam = _NO_BEAM,
        fields: str | None = None,
        lmin: int = 0,
        lmax: int | None = None,
    ) -> Map:
        """A component as a perfect separation would give it.

        Parameters
        ----------
        component : str
        beam : Beam
        fields : "T", "EB" or "TEB"
            For a map of I, of Q and U, or of all three. The default is all that was simulated.
        lmin, lmax : int
            The multipoles to keep, both included.
        """
        fields = fields or self.fields
        modes = {
            field: self.observed({component: 1.0}, field, beam=beam, lmin=lmin, lmax=lmax)
            for field in fields
        }
        return synthesise(modes, unit=self.unit[component])

    def observed(
        self,
        factors: Mapping[str, float],
        field: str,
        *,
        beam: Beam = _NO_BEAM,
        lmin: int = 0,
        lmax: int | None = None,
    ) -> Modes:
        """One field of a weighted sum of components, through a beam and the pixel window."""
        if unknown := set(factors) - set(self.modes):
            raise InputError(
                f"The simulation has no {min(unknown)!r}; it has {', '.join(self.modes)}."
            )
        if field not in self.noise:
            raise InputError(f"The simulation has the fields {self.fields}, and no {field}.")
        lmax = self.lmax if lmax is None else min(lmax, self.lmax)

        def transfer(ell: Floats) -> Floats:
            return np.where(ell >= lmin, beam.transfer(ell, field), 0.0)

        terms = [
            (self.modes[name][field], scaled(transfer, factor))
            for name, factor in factors.items()
            if field in self.modes[name]
        ]
        return combine(
            terms or [(Canvas(self.geometry, lmax).empty(field), np.zeros_like)],
            geometry=self.geometry,
            lmax=lmax,
            pixel_window=self.pixel_window,
        )
