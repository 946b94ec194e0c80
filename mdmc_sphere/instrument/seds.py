"""Spectral energy distributions. A line in `SEDS` makes one valid as `sed` everywhere."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.instrument.response import KELVIN_PER_GHZ, T_CMB, cmb_intensity


@dataclass(frozen=True)
class Sed:
    """Specific intensity as ``intensity(frequency_ghz, **indices)``, up to a constant."""

    intensity: Callable[..., Floats]
    indices: dict[str, tuple[float, float, float]] = field(default_factory=dict)  # default, range
    _: KW_ONLY
    unit: str | None = None  # if it has one of its own, and so no reference channel or indices
    rises: bool = False  # whether the default reference is the highest channel, or the lowest
    polarised: bool = True
    hint: str = ""  # for a user whose index is out of range


def _thermal_sz(frequency_ghz: Floats) -> Floats:
    x = KELVIN_PER_GHZ * frequency_ghz / T_CMB
    return cmb_intensity(frequency_ghz) * T_CMB * (x / np.tanh(x / 2) - 4)


def _modified_black_body(frequency_ghz: Floats, beta: float, temperature_k: float) -> Floats:
    x = KELVIN_PER_GHZ * frequency_ghz / temperature_k
    return frequency_ghz ** (beta + 3) * np.exp(-x) / -np.expm1(-x)


def _power_law(frequency_ghz: Floats, beta: float) -> Floats:
    return frequency_ghz ** (beta + 2)


_DUST = {"beta": (1.55, 0.0, 4.0), "temperature_k": (19.6, 3.0, 200.0)}
_BRIGHTNESS = "It is the index of brightness temperature."
SEDS: dict[str, Sed] = {
    "cmb": Sed(lambda frequency_ghz: 1e-6 * cmb_intensity(frequency_ghz), unit="uK_CMB"),
    "tsz": Sed(_thermal_sz, unit="y", polarised=False),
    "dust": Sed(_modified_black_body, _DUST, rises=True),
    "synchrotron": Sed(_power_law, {"beta": (-3.1, -6.0, -1.5)}, hint=_BRIGHTNESS),
    "freefree": Sed(_power_law, {"beta": (-2.13, -3.0, -1.5)}, polarised=False, hint=_BRIGHTNESS),
}
