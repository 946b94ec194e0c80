"""Nested plain data as one FITS file: a JSON outline, and an extension for each array."""

from __future__ import annotations

import dataclasses
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.io.atomic import atomic_path

_OUTLINE = "OUTLINE"
_REAL_KINDS = "biuf"
_STORED_AS = {"bool": "u1", "float16": "f4", "float128": "f8"}


def write_tree(path: Path, tree: Any, *, format_version: int) -> None:
    """Store numbers, text, arrays, tuples, dictionaries and dataclasses of them."""
    arrays: list[tuple[str, np.ndarray]] = []
    outline = json.dumps(_encode(tree, "", arrays), allow_nan=False).encode("ascii")
    units = [fits.PrimaryHDU()]
    units[0].header["MDMCFMT"] = format_version, "format version of this file"
    for place, array in [(_OUTLINE, np.frombuffer(outline, np.uint8)), *arrays]:
        name = re.sub(r"[^A-Z0-9_.+-]", "_", place.upper())[-68:]
        # FITS lacks some types, so the outline keeps the array's own.
        stored = np.array(array, _STORED_AS.get(array.dtype.name), order="C", ndmin=1)
        units.append(fits.ImageHDU(stored if stored.size else None, fits.Header({"EXTNAME": name})))
    with atomic_path(path) as temporary:
        fits.HDUList(units).writeto(temporary, output_verify="ignore")


def read_tree(path: Path, *, classes: Iterable[type], format_version: int) -> Any:
    """Read what `write_tree` stored. Only the dataclasses in `classes` are ever built."""
    known = {cls.__name__: cls for cls in classes}
    try:
        # astropy only warns of a file that was cut short.
        with (
            warnings.catch_warnings(action="error", category=AstropyWarning),
            fits.open(path, memmap=False) as units,
        ):
            version = units[0].header["MDMCFMT"]
            if version > format_version:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"{format_version}. Upgrade mdmc_sphere."
                )
            outline = json.loads(units[_OUTLINE].data.tobytes())
            tree = _decode(outline, [unit.data for unit in units[2:]], known)
            return _with_codes(tree) if isinstance(tree, dict) else tree
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, AttributeError, Warning) as error:
        raise InputError(
            f"{path} is damaged or was not written by mdmc_sphere ({error}). "
            "Copy it again, or repeat the run."
        ) from error


def _encode(value: Any, place: str, arrays: list[tuple[str, np.ndarray]]) -> Any:
    def child(item: Any, key: object) -> Any:
        return _encode(item, f"{place}.{key}" if place else str(key), arrays)

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, Notice):
        return {"notice": [value, value.code, value.severity]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _REAL_KINDS:
        arrays.append((place, value))
        return {"array": len(arrays) - 1, "dtype": value.dtype.name, "shape": value.shape}
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return {kind: [child(item, index) for index, item in enumerate(value)]}
    if isinstance(value, Mapping):
        return {"dict": [[child(key, ""), child(item, key)] for key, item in value.items()]}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {
            "class": type(value).__name__,
            "fields": {name: child(getattr(value, name), name) for name in names},
        }
    raise TypeError(f"{place} holds a {type(value).__name__}, which is not plain data")


def _decode(node: Any, arrays: list[np.ndarray | None], known: Mapping[str, type]) -> Any:
    def child(item: Any) -> Any:
        return _decode(item, arrays, known)

    match node:
        case {"float": text}:
            return float(text)
        case {"notice": parts}:
            return Notice(*parts)
        case {"array": index, "dtype": dtype, "shape": shape}:
            stored = arrays[index]
            return np.array(() if stored is None else stored, dtype=dtype).reshape(shape)
        case {"tuple": items}:
            return tuple(map(child, items))
        case {"list": items}:
            return list(map(child, items))
        case {"dict": pairs}:
            return {child(key): child(item) for key, item in pairs}
        case {"class": name, "fields": fields}:
            return known[name](**_with_codes({key: child(item) for key, item in fields.items()}))
    return node


def _with_codes(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept only the text of each warning."""

    def coded(text: str) -> Notice:
        if "The fit did not converge" in text:
            return Notice(text, "not_converged", "wrong")
        return text if isinstance(text, Notice) else Notice(text)

    if "warnings" in fields:
        fields["warnings"] = tuple(map(coded, fields["warnings"]))
    return fields
