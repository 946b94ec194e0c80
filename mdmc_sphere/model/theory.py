"""The band powers of components whose spectra are known or shaped, through the windows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.priors import Shared
from mdmc_sphere.model.shapes.base import Parameter, Shape
from mdmc_sphere.model.spec import Component
from mdmc_sphere.spectra.matrices import SpectralMatrices

_STEP = 1e-6  # of a parameter's size, for central differences


@dataclass(frozen=True)
class Windows:
    """How spectra become the powers of Q bands. With no multipoles, only Q is known."""

    ell: Floats  # (S,)
    mean: Floats  # (Q, S)
    departures: Floats | None = None  # (Q, kinds, S) of the distinct windows from `mean`
    kinds: Ints | None = None  # (D, D) which of those each pair of channels has

    @classmethod
    def of(cls, spectra: SpectralMatrices, components: Sequence[Component]) -> "Windows":
        if not any(isinstance(item.spectrum, Shape) for item in components):
            return cls(np.empty(0), np.empty((spectra.n_bands, 0)))
        ell, mean = spectra.band_windows()
        if spectra.pair_windows is not None:
            own = spectra.pair_windows.reshape(len(mean), -1, len(ell))
            firsts: dict[bytes, int] = {}
            alike = [firsts.setdefault(own[:, n].tobytes(), n) for n in range(own.shape[1])]
            distinct, kinds = np.unique(alike, return_inverse=True)
            departures = np.ascontiguousarray(own[:, distinct] - mean[:, None])
            return cls(ell, mean, departures, kinds.reshape(spectra.n_channels, -1))
        used = mean.any(axis=0)
        return cls(ell[used], mean[:, used])

    def select(self, bands: Bools) -> "Windows":
        departures = None if self.departures is None else self.departures[bands]
        return Windows(self.ell, self.mean[bands], departures, self.kinds)


def shape_parameters(item: Component) -> dict[str, Parameter]:
    """Those of a component's spectrum. An amplitude starts from the data."""
    parameters = dict(item.spectrum.parameters) if isinstance(item.spectrum, Shape) else {}
    if item.fit_amplitude or "amplitude" in parameters:
        parameters["amplitude"] = Parameter(math.nan, -math.inf if item.allow_negative else 0.0)
    return parameters


@dataclass(frozen=True)
class _Emission:
    component: Component
    places: dict[str, int]  # of its parameters among the shared ones


class Theory:
    """The entries of P(q) that are functions of shared parameters, and their derivatives.

    Parameters
    ----------
    emissions
        The components of one dimension and of known or shaped spectrum, by their column of B.
    pairs
        The columns of correlated ones. Their cross-spectrum is correlation x sqrt(C_l C'_l).
    floating
        The columns whose scale is not set by any known entry.
    first
        The place of the first of these parameters among the shared ones.
    """

    def __init__(
        self,
        emissions: Mapping[int, Component],
        pairs: Sequence[tuple[int, int]],
        floating: Bools,
        windows: Windows,
        first: int,
    ) -> None:
        self.windows, self.first = windows, first
        self.parameters: list[Shared] = []
        self.emissions: dict[int, _Emission] = {}
        self._latest: dict[int, tuple[dict[str, float], Floats]] = {}  # each shape's C_l
        for k, item in emissions.items():
            self.emissions[k] = _Emission(item, {})
            for key, each in shape_parameters(item).items():
                is_arbitrary = key == "amplitude" and bool(floating[k])
                self.emissions[k].places[key] = self._add(item.name, key, each, is_arbitrary)
        self.correlations: dict[tuple[int, int], int] = {}
        for k, j in pairs:
            owner, limits = f"{emissions[k].name}.{emissions[j].name}", Parameter(0.0, -1.0, 1.0)
            is_arbitrary = bool(floating[k] or floating[j])
            self.correlations[k, j] = self._add(owner, "correlation", limits, is_arbitrary)
        self.entries = [*((k, k) for k in emissions), *self.correlations]
        # Each term is the derivative of one entry by one parameter.
        self.terms = [(k, j, place) for k, j in self.entries for place in self._places(k, j)]

    def _add(self, owner: str, key: str, each: Parameter, is_arbitrary: bool) -> int:
        limits = each.start, each.min, each.max
        mean = each.start if math.isfinite(each.sigma) else 0.0
        self.parameters.append(
            Shared(owner, key, *limits, mean=mean, sigma=each.sigma, is_arbitrary=is_arbitrary)
        )
        return self.first + len(self.parameters) - 1

    def _places(self, k: int, j: int) -> Iterator[int]:
        yield from self.emissions[k].places.values()
        if j != k:
            yield from (*self.emissions[j].places.values(), self.correlations[k, j])

    def amplitude(self, k: int) -> int | None:
        """The place of a column's amplitude, if it has one."""
        return self.emissions[k].places.get("amplitude") if k in self.emissions else None

    def _spectrum(self, k: int, shared: Floats) -> Floats:
        """C_l at the windows' multipoles for a shape, and otherwise band powers."""
        item, places = self.emissions[k].component, self.emissions[k].places
        values = {key: shared[place] for key, place in places.items()}
        factor = values.pop("amplitude") if item.fit_amplitude else 1.0
        if isinstance(item.spectrum, np.ndarray):
            return factor * item.spectrum
        if (latest := self._latest.get(k)) and latest[0] == values:
            return factor * latest[1]
        cl = np.asarray(cast(Shape, item.spectrum).cl(self.windows.ell, **values), dtype=float)
        if cl.shape != self.windows.ell.shape or not np.isfinite(cl).all():
            raise InputError(
                f"Component {item.name!r}: its spectrum does not give one finite C_l for each "
                f"multipole from {self.windows.ell[0]:g} to {self.windows.ell[-1]:g}, at "
                f"{ ({key: float(value) for key, value in values.items()}) }. Limit its parameters."
            )
        self._latest[k] = values, cl
        return factor * cl

    def _is_shaped(self, *columns: int) -> bool:
        return not any(
            isinstance(self.emissions[k].component.spectrum, np.ndarray) for k in columns
        )

    def _entry(self, k: int, j: int, shared: Floats) -> Floats:
        """One entry of P: by multipole between shapes, and otherwise by band."""
        if k == j:
            return self._spectrum(k, shared)
        each = self._spectrum if self._is_shaped(k, j) else self.power
        product = np.maximum(each(k, shared) * each(j, shared), 0.0)
        return shared[self.correlations[k, j]] * np.sqrt(product)

    def _in_bands(self, k: int, j: int, shared: Floats) -> Floats:
        values = self._entry(k, j, shared)
        return self.windows.mean @ values if self._is_shaped(k, j) else values

    def power(self, k: int, shared: Floats) -> Floats:
        """(Q,): the band powers of one column."""
        return self._in_bands(k, k, shared)

    def template(self, k: int, shared: Floats) -> Floats:
        """(Q,): the same, for an amplitude of 1."""
        return self.power(k, np.where(np.arange(len(shared)) == self.amplitude(k), 1.0, shared))

    def fill(self, powers: Floats, shared: Floats) -> None:
        """Write the entries into P, (Q, K, K)."""
        for k, j in self.entries:
            powers[:, k, j] = powers[:, j, k] = self._in_bands(k, j, shared)

    def slopes(self, shared: Floats) -> Floats:
        """(Q, terms): the derivatives that `terms` lists."""
        slopes = np.zeros((len(self.windows.mean), len(self.terms)))
        for n, (k, j, place) in enumerate(self.terms):
            if k == j and place == self.amplitude(k):
                slopes[:, n] = self.template(k, shared)
            else:
                up, down = self.neighbours(shared, place)
                change = self._in_bands(k, j, up) - self._in_bands(k, j, down)
                slopes[:, n] = change / (up[place] - down[place])
        return slopes

    def neighbours(self, shared: Floats, place: int) -> tuple[Floats, Floats]:
        """The shared parameters with one moved a little up, and down, within its limits."""
        each = self.parameters[place - self.first] if place >= self.first else Shared("", "", 1.0)
        usual = 0.0 if math.isnan(each.start) else abs(each.start) or 1.0
        step = _STEP * (max(abs(shared[place]), usual) or 1.0)
        up, down = shared.copy(), shared.copy()
        up[place] = min(shared[place] + step, each.upper)
        down[place] = max(shared[place] - step, each.lower)
        return up, down

    def departure(self, mixing: Floats, shared: Floats) -> Floats | float:
        """(Q, D, D): what the pairs' own windows add to R(q). Free band powers have no part."""
        if (windows := self.windows.departures) is None:
            return 0.0
        entries = [entry for entry in self.entries if self._is_shaped(*entry)]
        spectra = np.array([self._entry(k, j, shared) for k, j in entries])
        powers = (windows.reshape(-1, windows.shape[2]) @ spectra.T).reshape(*windows.shape[:2], -1)
        k, j = np.transpose(entries)
        laws = mixing[:, None, k] * mixing[:, j]
        laws = laws + (k != j) * laws.swapaxes(0, 1)
        return np.einsum("qden,den->qde", powers[:, self.windows.kinds], laws)
