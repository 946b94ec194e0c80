"""Values as astropy, healpy and PySM hand them out, turned into plain numbers or refused."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

UNSEEN = -1.6375e30
# Wide enough for an UNSEEN that went through a change of unit or of sign with its map, but clear
# of hydrogen column densities.
LOWEST, HIGHEST = -1e20, 1e29

# Every argument and key that has a unit ends in it.
_UNITS = {"ghz": "GHz", "arcmin": "arcmin", "deg": "deg", "rad": "rad", "k": "K", "gb": "GB"}


def plain_arguments(*maps: str) -> Callable[[F], F]:
    """Pass the arguments of a function or class through `plain`, but for those named in `maps`."""

    def decorate(target: Any) -> Any:
        function = target.__init__ if inspect.isclass(target) else target
        names = list(inspect.signature(function).parameters)

        def convert(name: str, value: Any) -> Any:
            if isinstance(value, str) and (unit := unit_in_name(name)):
                raise InputError(f"`{name}` is the text {value!r}. Give a number, in {unit}.")
            return value if name in maps else plain(name, value)

        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            given = [*map(convert, names, args), *args[len(names) :]]
            return function(*given, **{key: convert(key, item) for key, item in options.items()})

        if function is target:
            return call
        target.__init__ = call
        return target

    return decorate


def plain(name: str, value: Any) -> Any:
    """`value` with each Quantity in the unit that `name` ends in, and each astropy unit as text.

    Examples
    --------
    >>> from astropy import units
    >>> plain("frequency_ghz", 500 * units.MHz), plain("unit", units.MJy / units.sr)
    (0.5, 'MJy / sr')
    """
    if type(value) in (list, tuple, dict):
        if isinstance(value, Mapping):
            return {key: plain(str(key), item) for key, item in value.items()}
        return type(value)(plain(name, item) for item in value)
    if name.endswith("unit") and (_is_astropy(value, "UnitBase") or _is_astropy(value, "Quantity")):
        return unit_text(value)
    if not isinstance(value, np.ndarray) or type(value) is np.ndarray:
        return value
    if np.any(getattr(value, "mask", False)):
        raise InputError(f"`{name}` has masked entries. Fill them, or leave them out.")
    array, unit = np.asarray(getattr(value, "unmasked", value)), getattr(value, "unit", None)
    if unit is not None:
        units, wanted = sys.modules["astropy.units"], unit_in_name(name)
        try:
            array = np.asarray(unit.to(wanted, array, units.spectral() + units.temperature()))
        except (TypeError, ValueError):
            mend = f"Give it in {wanted}" if wanted else "Give plain numbers, as from .to_value()"
            raise InputError(f"`{name}` is in {unit}, which does not convert. {mend}.") from None
    return array if array.ndim else array.item()


def unit_in_name(name: str) -> str:
    """The unit that the name of an argument or key ends in; else empty."""
    return _UNITS.get(name.rpartition("_")[2], "")


def without_unit(value: Any) -> Any:
    """The number in a Quantity, in its own unit; all else as it is."""
    return np.asarray(value).tolist() if _is_astropy(value, "Quantity") else value


def unit_text(unit: Any) -> str | None:
    """An astropy unit in words that `parse_unit` knows, if it is one of brightness."""
    if unit is None or isinstance(unit, str):
        return unit
    if not (_is_astropy(unit, "UnitBase") or _is_astropy(unit, "Quantity")):
        raise InputError(f'{unit!r} is no unit. Give text such as "uK_CMB", or an astropy unit.')
    unit = sys.modules["astropy.units"].Unit(unit)
    if "Jy" not in str(unit) and unit.is_equivalent("Jy/sr"):
        return f"{unit.to('Jy/sr'):.12g} Jy/sr"
    return str(unit) or None


def split_unit(item: Any, label: str) -> tuple[np.ndarray, str | None]:
    """The numbers in an array, a list of arrays or an NDData, with NaN if masked, and the unit."""
    if isinstance(item, list | tuple) and item and not np.isscalar(item[0]):
        first = getattr(item[0], "unit", None)
        try:
            parts = [split_unit(each.to(first) if first else each, label) for each in item]
            if len({unit for _, unit in parts}) == 1:
                return np.stack([values for values, _ in parts]), parts[0][1]
        except (AttributeError, TypeError, ValueError):
            pass
        raise InputError(f"{label} is a list of arrays that differ in shape or unit. Match them.")
    if hasattr(item, "magnitude"):
        raise InputError(f"{label} is a pint quantity. Give an astropy one, or plain numbers.")
    is_wrapped = not isinstance(item, np.ndarray) and hasattr(item, "uncertainty")
    values = np.asarray(item.data if is_wrapped else getattr(item, "unmasked", item))
    if values.dtype.kind not in "fiubc":
        held = type(item).__name__ if values.ndim == 0 else values.dtype
        raise InputError(f"{label} holds {held}, not numbers. Give an array; read_map reads files.")
    mask = getattr(item, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        values = np.where(mask, np.nan, values)
    return values, unit_text(getattr(item, "unit", None))


def unseen_as_nan(values: Floats) -> Floats:
    """NaN for infinities and for UNSEEN, also if rescaled. It copies only if there are any."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if low <= LOWEST or high >= HIGHEST:
        return np.where((values > LOWEST) & (values < HIGHEST), values, np.nan)
    return values


def _is_astropy(value: object, kind: str) -> bool:
    """No value can be astropy's before astropy is imported, which this module never does."""
    return isinstance(value, getattr(sys.modules.get("astropy.units"), kind, ()))
