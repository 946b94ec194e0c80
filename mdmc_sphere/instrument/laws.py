"""Emission laws: how a component appears in each channel, in that channel's unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError, collected
from mdmc_sphere.instrument.channel import Channel, channel_index
from mdmc_sphere.instrument.response import channel_unit, conversion_factor, response, thinned
from mdmc_sphere.instrument.seds import SEDS
from mdmc_sphere.quantities import plain_arguments

_STEP = 2e-6  # of an index's range, for central differences
_HIGHEST_REFERENCE_GHZ = 1200


@dataclass(frozen=True, eq=False)
class EmissionLaw:
    """A component's mixing vector as a function of its spectral indices. See `emission_law`.

    Attributes
    ----------
    sed : str
    unit : str
        The unit of the component's map.
    reference : int or None
        The channel at which the mixing is 1; None for the CMB and thermal SZ, and with
        `reference_ghz`.
    indices : dict
        Every index: its fixed value, or its starting value if it is free.
    free : tuple of str
        The indices to fit, in the order that `mixing` and `jacobian` take them.
    reference_ghz : float or None
        The frequency at which the component is given in uK_CMB, in place of a channel.
    """

    sed: str
    unit: str
    reference: int | None
    indices: dict[str, float]
    free: tuple[str, ...]
    # The quadrature of all channels, end to end; `_starts` is where each channel's begins.
    _frequency_ghz: Floats = field(repr=False)
    _weights: Floats = field(repr=False)
    _starts: Ints = field(repr=False)
    reference_ghz: float | None = None

    @property
    def start(self) -> Floats:
        """(P,) starting values of the free indices."""
        return np.array([self.indices[name] for name in self.free], dtype=np.float64)

    @property
    def bounds(self) -> Floats:
        """(P, 2) lowest and highest values of the free indices."""
        return np.array([SEDS[self.sed].indices[name][1:] for name in self.free]).reshape(-1, 2)

    def mixing(self, values: ArrayLike | None = None) -> Floats:
        """(D,) what each channel reads for one `unit` of the component."""
        if not self._frequency_ghz.size:
            return self._weights.copy()
        indices = dict(self.indices)
        if values is not None:
            indices.update(zip(self.free, np.ravel(values).tolist(), strict=True))
        intensity = SEDS[self.sed].intensity(self._frequency_ghz, **indices)
        readings = np.add.reduceat(self._weights * intensity, self._starts)
        if self.reference_ghz is None:
            return readings / readings[self.reference]
        at = np.array(self.reference_ghz)
        return readings * SEDS["cmb"].intensity(at) / SEDS[self.sed].intensity(at, **indices)

    def jacobian(self, values: ArrayLike | None = None) -> Floats:
        """(D, P) derivatives of `mixing` with respect to the free indices."""
        at = self.start if values is None else np.ravel(values)
        steps = np.diag(_STEP * np.ptp(self.bounds, axis=1))
        slopes = [(self.mixing(at + h) - self.mixing(at - h)) / (2 * h.sum()) for h in steps]
        return np.reshape(slopes, (-1, len(self._starts))).T


@plain_arguments()
def emission_law(
    sed: str,
    channels: Sequence[Channel],
    *,
    reference: int | str | None = None,
    reference_ghz: float | None = None,
    fit: Sequence[str] = (),
    **indices: float,
) -> EmissionLaw:
    """Integrate a named spectrum over the channels' bandpasses and convert it to their units.

    Parameters
    ----------
    sed : str
        "cmb" (in uK_CMB), "tsz" (Compton y), "dust" (a modified black body: `beta`,
        `temperature_k`), "synchrotron" or "freefree" (brightness temperature as nu^`beta`).
    channels : sequence of Channel
    reference : channel name or index, optional
        The last three are given in this channel's unit, as it sees them. The default is the
        highest frequency for dust and the lowest for the others.
    reference_ghz : float, optional
        Give them in uK_CMB at this frequency instead, which no channel need have.
    fit : sequence of str
        The indices to leave free.
    **indices
        Values that replace the defaults in `instrument.seds.SEDS`.

    Examples
    --------
    >>> channels = [Channel(str(f), frequency_ghz=f, unit="mK_RJ") for f in (10, 20, 40)]
    >>> emission_law("synchrotron", channels, beta=-3).mixing()
    array([1.      , 0.125   , 0.015625])
    """
    free = (fit,) if isinstance(fit, str) else tuple(dict.fromkeys(fit))
    values = _checked_indices(sed, free, indices)
    if not channels:
        raise InputError("An emission law needs at least one channel.")
    problems: list[str] = []
    for channel in channels:  # so that all that they lack is reported at once
        with collected(problems):
            _reading(sed, channel) if SEDS[sed].unit else response(channel)
    if problems:
        raise InputError(" ".join(problems))
    if (unit := SEDS[sed].unit) is not None:
        if reference is not None or reference_ghz is not None:
            key = "reference" if reference_ghz is None else "reference_ghz"
            raise InputError(f'sed = "{sed}" has a unit of its own. Remove `{key}`.')
        mixing = np.array([_reading(sed, channel) for channel in channels])
        return EmissionLaw(sed, unit, None, {}, (), np.empty(0), mixing, np.arange(len(channels)))

    frequencies, weights = zip(*(thinned(*response(channel)) for channel in channels), strict=True)
    starts = np.cumsum([0, *(len(samples) for samples in weights[:-1])])
    quadrature = np.concatenate(frequencies), np.concatenate(weights), starts
    if reference_ghz is not None:
        if reference is not None:
            raise InputError("Both `reference` and `reference_ghz` are given. Keep one.")
        if not 0 < reference_ghz <= _HIGHEST_REFERENCE_GHZ:
            raise InputError(
                f"`reference_ghz` is {reference_ghz:g}. Give a frequency in GHz, above 0 and up to "
                f"{_HIGHEST_REFERENCE_GHZ}, beyond which uK_CMB has no use."
            )
        return EmissionLaw(sed, "uK_CMB", None, values, free, *quadrature, float(reference_ghz))
    if reference is None:
        nominal = [channel.nominal_ghz or 0.0 for channel in channels]
        reference = int(np.argmax(nominal) if SEDS[sed].rises else np.argmin(nominal))
    index = channel_index(channels, reference, key="reference")
    return EmissionLaw(sed, str(channel_unit(channels[index])), index, values, free, *quadrature)


def _checked_indices(sed: str, free: Sequence[str], given: dict[str, float]) -> dict[str, float]:
    if sed not in SEDS:
        raise InputError(f"`sed` = {sed!r} is not one of {', '.join(SEDS)}.")
    for name in (*free, *given):
        if name not in SEDS[sed].indices:
            known = " and ".join(SEDS[sed].indices) or "none"
            raise InputError(f'sed = "{sed}" has no index `{name}`; it has {known}.')
    values = {}
    for name, (default, lowest, highest) in SEDS[sed].indices.items():
        values[name] = float(given.get(name, default))
        if not lowest <= values[name] <= highest:
            raise InputError(
                f'sed = "{sed}": `{name}` = {values[name]:g} is outside {lowest:g} to {highest:g}; '
                f"the default is {default:g}. {SEDS[sed].hint}".rstrip()
            )
    return values


def _reading(sed: str, channel: Channel) -> float:
    """What a channel reads for one unit of an emission that has a unit of its own."""
    if SEDS[sed].unit == "uK_CMB":  # which needs no frequency if the channel is in K_CMB too
        return conversion_factor(channel, "uK_CMB", str(channel_unit(channel)))
    frequency, weights = response(channel)
    return float(weights @ SEDS[sed].intensity(frequency))
