"""From a specific intensity on the sky to the number in a channel's map."""

from __future__ import annotations

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.units import Unit, parse_unit

T_CMB = 2.7255  # K
KELVIN_PER_GHZ = 6.62607015e-34 * 1e9 / 1.380649e-23  # h / k
_JY_PER_K_AT_1_GHZ = 2 * 1.380649e-23 * 1e18 / 299_792_458.0**2 * 1e26  # 2 k nu^2 / c^2

_PANEL_WIDTH = 0.25  # in ln(frequency)
_PANEL_NODES = 8


def rayleigh_jeans_intensity(frequency_ghz: Floats) -> Floats:
    """The intensity of 1 K_RJ, in Jy/sr."""
    return _JY_PER_K_AT_1_GHZ * frequency_ghz**2


def cmb_intensity(frequency_ghz: Floats) -> Floats:
    """The intensity of a small change in the CMB's temperature, in Jy/sr per K."""
    x = KELVIN_PER_GHZ * frequency_ghz / T_CMB
    return rayleigh_jeans_intensity(frequency_ghz) * x**2 * np.exp(-x) / np.expm1(-x) ** 2


def channel_unit(channel: Channel) -> Unit:
    """The channel's unit, which an emission law must be able to convert."""
    if channel.unit is None:
        raise InputError(
            f"Channel {channel.name!r} has no unit, and an emission law needs one. "
            'Set `unit`, for example "K_CMB", "uK_RJ" or "MJy/sr".'
        )
    try:
        return parse_unit(channel.unit)
    except InputError as error:
        raise InputError(f"Channel {channel.name!r}: {error}") from None


def response(channel: Channel, unit: Unit | None = None) -> tuple[Floats, Floats]:
    """Frequencies (N,) and weights (N,) such that the channel reads ``weights @ intensity``.

    The intensity is in Jy/sr and the reading in `unit`, by default the channel's own. A unit is
    defined by the spectrum that reads 1 in it: the CMB's for K_CMB, nu^2 for K_RJ, and for Jy/sr
    a source with constant nu I_nu, quoted at the nominal frequency.
    """
    unit = unit or channel_unit(channel)
    if channel.bandpass is not None:
        frequency, weights = channel.bandpass.quadrature()
    elif channel.frequency_ghz is not None:
        frequency, weights = np.array([float(channel.frequency_ghz)]), np.ones(1)
    else:
        raise InputError(
            f"Channel {channel.name!r} has no frequency, and an emission law needs one. "
            "Set `frequency_ghz` or `bandpass`."
        )
    if unit.kind == "K_CMB":
        standard = cmb_intensity(frequency)
    elif unit.kind == "K_RJ":
        standard = rayleigh_jeans_intensity(frequency)
    else:
        standard = _quoted_ghz(channel) / frequency
    reading = float(weights @ standard) * unit.scale
    if not reading > 1e-200:
        raise InputError(
            f"Channel {channel.name!r}: the unit {unit} has no meaning at {channel.nominal_ghz:g} "
            "GHz. Check `unit` and `frequency_ghz` or `bandpass`."
        )
    return frequency, weights / reading


def conversion_factor(channel: Channel, source: str, target: str) -> float:
    """The number that takes this channel's map from the unit `source` to the unit `target`.

    Examples
    --------
    >>> round(conversion_factor(Channel("100", frequency_ghz=100), "K_CMB", "MJy/sr"), 1)
    238.8
    """
    old, new = parse_unit(source), parse_unit(target)
    if old.kind == new.kind:
        return old.scale / new.scale
    return float(response(channel, new)[1].sum() / response(channel, old)[1].sum())


def thinned(frequency_ghz: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Fewer samples that give the same integral for every smooth spectrum.

    The spectrum is replaced by its interpolating polynomial on short panels of ln(frequency), so
    the bandpass itself, however jagged, is still integrated at all its samples.
    """
    position = np.log(frequency_ghz) / _PANEL_WIDTH
    panels, panel = np.unique(np.floor(position), return_inverse=True)
    if panels.size * _PANEL_NODES >= frequency_ghz.size:
        return frequency_ghz, weights
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(_PANEL_NODES)
    terms = chebyshev.chebvander(2 * (position - panels[panel]) - 1, _PANEL_NODES - 1)
    moments = np.array([np.bincount(panel, weights * term) for term in terms.T])
    node_weights = np.linalg.solve(chebyshev.chebvander(nodes, _PANEL_NODES - 1).T, moments)
    node_ghz = np.exp(_PANEL_WIDTH * (panels + (nodes[:, None] + 1) / 2))
    return node_ghz.ravel(), node_weights.ravel()


def _quoted_ghz(channel: Channel) -> float:
    # The band's centre will not do: for Planck's 545 GHz it is 2% off, and so would the map be.
    nominal = channel.frequency_ghz or (channel.bandpass and channel.bandpass.nominal_ghz)
    if not nominal:
        raise InputError(
            f"Channel {channel.name!r}: an intensity measured through a bandpass is quoted at a "
            "nominal frequency. Set `frequency_ghz` beside `bandpass`."
        )
    return nominal
