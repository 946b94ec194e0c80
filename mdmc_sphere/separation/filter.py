"""A linear filter, as plain data, and what it does to each component and to the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.needlets import LocalWeights
from mdmc_sphere.separation.sky import Target


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filter:
    """Weights that turn D channels, free of their beams, into components.

    Everything is stored at K multipoles and is linear between them, so a constraint that holds at
    those holds at every l. The methods take any multipoles, (L,), which they round down. They
    return 0 outside ``lmin <= l <= lmax``, and know nothing of the beam given to the output.

    Attributes
    ----------
    kind
        The inversion, as named in `make_filter`.
    outputs, channels
        Names.
    ell : (K,)
    weights : (K, outputs, D)
        In the output's unit per unit of the channel.
    mixing : dict of (D, dim)
        The response of the channels, gains included, to every component of the fit. The first
        coordinate of a subspace is its whole emission at its reference channel.
    spectra : dict of (K, dim, dim)
        The fitted C_l of every component, interpolated, and never negative. Below the first band
        nothing was measured: these and `noise` keep the values of its lower edge.
    noise : (K, D)
        The fitted noise C_l of each channel, free of its beam.
    noise_correlation : (K, D, D) or None
        Its correlation coefficients, if channels share noise.
    units
        Of each output; None where the fit knows none.
    deprojected
        For each output, the components that were asked to be absent from it.
    warnings
        What limits the filter, each with a mend.
    emission
        For each output that is a component as one channel sees it, the names of both.
    local
        The part of the weights that varies over the sky, if any. The methods here leave it out,
        which changes no output's response to its own or to a deprojected component.
    """

    kind: str
    outputs: tuple[str, ...]
    channels: tuple[str, ...]
    ell: Floats
    weights: Floats
    mixing: dict[str, Floats]
    spectra: dict[str, Floats]
    noise: Floats
    units: dict[str, str | None]
    deprojected: dict[str, tuple[str, ...]]
    warnings: tuple[Notice, ...] = ()
    noise_correlation: Floats | None = None
    emission: dict[str, tuple[str, str]] = field(default_factory=dict)
    local: LocalWeights | None = None

    def __repr__(self) -> str:
        return (
            f"Filter(kind={self.kind!r}, outputs={self.outputs}, channels={self.channels}, "
            f"lmin={self.lmin}, lmax={self.lmax})"
        )

    @property
    def lmin(self) -> int:
        """The first multipole that the outputs hold."""
        return int(self.ell[0])

    @property
    def lmax(self) -> int:
        """The last multipole that the outputs hold: that of the last band."""
        return int(self.ell[-1])

    def only(self, outputs: Sequence[str]) -> Filter:
        """The same filter with some of its outputs."""
        weights = np.stack([self._weights(name) for name in outputs], axis=1)
        rows = [self.outputs.index(name) for name in outputs]
        local = self.local and replace(self.local, shares=self.local.shares[:, rows])
        gone = tuple(f"The map of {name!r}" for name in self.outputs if name not in outputs)
        notes = tuple(note for note in self.warnings if not note.startswith(gone))
        return replace(self, outputs=tuple(outputs), weights=weights, local=local, warnings=notes)

    def signal(self, output: str) -> Floats:
        """(K,): the fitted C_l of what an output holds, at `self.ell`."""
        component, mixture = self._mixture(output)
        return self.spectra[component] @ mixture @ mixture

    def target(self, output: str) -> Target:
        """What an output holds."""
        self._weights(output)
        nulled = self.deprojected.get(output, ())
        if output not in self.emission:
            return Target(output, nulled)
        component, channel = self.emission[output]
        return Target(
            component, nulled, tuple(self.mixing[component][self.channels.index(channel)])
        )

    def weights_at(self, output: str, ell: ArrayLike) -> Floats:
        """(L, D): the weight of each channel."""
        return self.interpolate(self._weights(output), ell)

    def response(self, output: str, ell: ArrayLike) -> dict[str, Floats]:
        """The amplitude with which each component enters: (L,), or (L, dim) for a subspace."""
        weights = self._weights(output)
        return {
            name: self.interpolate(weights @ (law if law.shape[1] > 1 else law[:, 0]), ell)
            for name, law in self.mixing.items()
        }

    def transfer(self, output: str, ell: ArrayLike) -> Floats:
        """(L,): the output's cross-spectrum with the true component, over that one's spectrum."""
        component, mixture = self._mixture(output)
        law, shared = (
            self.mixing[component],
            self.interpolate(self.spectra[component] @ mixture, ell),
        )
        power = (shared @ mixture)[..., None]
        slopes = np.where(power > 0, shared, mixture) / np.where(
            power > 0, power, mixture @ mixture
        )
        return np.sum(self.interpolate(self._weights(output) @ law, ell) * slopes, axis=-1)

    def leakage(self, output: str, ell: ArrayLike) -> dict[str, Floats]:
        """The C_l, (L,), that each other component leaves in the output."""
        weights = self._weights(output)
        leaks = {}
        for name, law in self.mixing.items():
            if name != self.target(output).component:
                response = self.interpolate(weights @ law, ell)
                spectrum = self.interpolate(self.spectra[name], ell)
                power = np.einsum("...i,...ij,...j->...", response, spectrum, response)
                leaks[name] = np.maximum(power, 0.0)
        return leaks

    def noise_spectrum(self, output: str, ell: ArrayLike) -> Floats:
        """(L,): the C_l that the channels' noise leaves in the output."""
        rms = self.weights_at(output, ell) * np.sqrt(self.interpolate(self.noise, ell))
        if self.noise_correlation is None:
            return np.sum(rms**2, axis=-1)
        shared = self.interpolate(self.noise_correlation, ell)
        return np.einsum("...i,...ij,...j->...", rms, shared, rms)

    def interpolate(self, table: Floats, ell: ArrayLike) -> Floats:
        """(L, ...): the values at `ell` of a table, (K, ...), that is given at `self.ell`."""
        ell = np.floor(np.asarray(ell, dtype=np.float64))
        position = np.interp(ell, self.ell, np.arange(len(self.ell)))
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        shape = ell.shape + (1,) * (table.ndim - 1)
        share = (position - below).reshape(shape)
        inside = ((self.lmin <= ell) & (ell <= self.lmax)).reshape(shape)
        return inside * ((1 - share) * table[below] + share * table[above])

    def _mixture(self, output: str) -> tuple[str, Floats]:
        target = self.target(output)
        missing = self.mixing[target.component].shape[1] - len(target.mixture)
        return target.component, np.pad(target.mixture, (0, missing))

    def _weights(self, output: str) -> Floats:
        if output not in self.outputs:
            raise InputError(
                f"The filter has no output {output!r}. It makes: {', '.join(self.outputs)}."
            )
        return self.weights[:, self.outputs.index(output)]


def check_channels(channels: Sequence[Channel], fitted: Sequence[str]) -> None:
    """Refuse channels that are not as many as those fitted, or are those in another order."""
    names = [channel.name for channel in channels]
    if len(names) != len(fitted):
        found = f"holds {len(names)} channels"
    elif names != list(fitted) and set(names) == set(fitted):
        found = f"is in the order {', '.join(names)}"
    else:
        return
    raise InputError(
        f"`channels` {found}, but {', '.join(fitted)} were fitted. Give those, in their order."
    )
