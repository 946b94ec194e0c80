"""SACC files of channels' spectra: BBPower's, mflike's and our own.

Both codes take spectra free of noise, in uK_CMB^2, and bandpasses that respond to radiance.
BBPower's windows act on C_l. mflike's act on D_l, and its tracers are NAME_s0 and NAME_s2.
"""

from __future__ import annotations

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.extras import import_extra
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.units import tidy_unit
from mdmc_sphere.io.fits.hdus import scan_hdus
from mdmc_sphere.io.opening import file_kind, open_binary
from mdmc_sphere.io.spectra.release import Listing, Maps, labels, pairs_of
from mdmc_sphere.io.spectra.sacc_tags import (
    CONVENTIONS,
    LETTERS,
    RECORD,
    SACC_VERSION,
    with_tags,
)
from mdmc_sphere.limits import check_limit
from mdmc_sphere.spectra.covariance import packed

_SPIN_SUFFIX = re.compile(r"_s[02]$")
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_FIELDS = {letter: field for field, letter in LETTERS.items()}


class _Points:
    """One file, with its data points found by pair of maps."""

    def __init__(self, path: Path) -> None:
        self.path, self.sacc = path, _load(path)
        self.record = _record(self.sacc, path)
        tracers = self.sacc.tracers
        self.has_spin_suffixes = all(_SPIN_SUFFIX.search(name) for name in tracers)
        self.names = {
            name: _SPIN_SUFFIX.sub("", name) if self.has_spin_suffixes else name for name in tracers
        } | self.record.get("tracers", {})
        self.places: dict[frozenset[tuple[str, str]], dict[float, int]] = {}
        for place, point in enumerate(self.sacc.data):
            if kind := re.fullmatch(r"cl_([0eb])([0eb])", point.data_type):
                fields = [_FIELDS[letter] for letter in kind.groups()]
                # mflike calls a spectrum of E with T cl_0e too, and tells it by the tracers.
                if self.has_spin_suffixes and point.tracers[0].endswith("0") != (fields[0] == "T"):
                    fields.reverse()
                maps = frozenset(zip(fields, map(self.names.get, point.tracers), strict=True))
                self.places.setdefault(maps, {}).setdefault(float(point.tags["ell"]), place)

    def ells(self, maps: Maps) -> Floats:
        """The multipoles of the bands. Pairs may give the same band slightly different ones."""
        lists = [sorted(self.places.get(frozenset(pair), ())) for pair in pairs_of(maps)]
        step = min((min(np.diff(each)) for each in lists if len(each) > 1), default=np.inf)
        ells = np.unique(np.concatenate(lists))
        return ells[np.diff(ells, prepend=-np.inf) >= step / 4]

    def find(self, maps: Maps, ells: Floats, bands: slice) -> Ints:
        """(Q, P): the number of each data point, or -1."""
        pairs, own = pairs_of(maps), self.ells(maps)
        found = np.full((len(own), len(pairs)), -1)
        for column, pair in enumerate(pairs):
            places = self.places.get(frozenset(pair), {})
            found[np.searchsorted(own, list(places), side="right") - 1, column] = [*places.values()]
        if len(own) != len(ells) or not np.allclose(own, ells, rtol=0.01):
            raise InputError(f"{self.path} has other bands. Give files of one analysis.")
        return found[bands]

    def tag(self, name: str, found: Ints) -> Floats | None:
        """(Q, P): a tag of the data points, NaN where there are none; None if they lack it."""
        points = self.sacc.data
        if name not in points[found.max()].tags:
            return None
        return np.array(
            [[points[n].tags[name] if n >= 0 else np.nan for n in row] for row in found]
        )

    def values(self, found: Ints) -> Floats:
        values = np.where(found >= 0, self.sacc.mean[found], np.nan)
        if not np.isfinite(values[found >= 0]).all():
            raise InputError(f"{self.path} holds NaN or infinite spectra. Leave those bands out.")
        return values


class SaccFile:
    """A SACC file, and those that hold its noise bias, fiducial model or covariance."""

    def __init__(self, path: Path, *, convention: str | None, **others: Path | None) -> None:
        if convention is not None and convention not in CONVENTIONS:
            raise InputError(f'`convention` is {convention!r}. Give "bbpower" or "mflike".')
        self._data = _Points(path)
        self._others = {key: _Points(file) for key, file in others.items() if file is not None}
        self._convention = self._data.record.get("convention", convention)
        if convention not in (None, self._convention):
            raise InputError(f"it was exported as {self._convention!r}. Remove `convention`.")
        self._stated = {each["name"]: each for each in self._data.record.get("channels", ())}

    def names(self, field: str) -> list[str]:
        names = dict.fromkeys([*self._stated, *self._data.names.values()])
        return [name for name in names if frozenset([(field, name)]) in self._data.places]

    def channel(self, name: str) -> Channel:
        own = [key for key, each in self._data.names.items() if each == name]
        channels = {_channel(name, self._data.sacc.tracers[key]) for key in own}
        if len(channels) > 1:
            raise InputError(
                f"the tracers {' and '.join(own)} differ in bandpass or unit. A channel has one."
            )
        channel = channels.pop()
        if (stated := self._stated.get(name)) is None:
            return channel
        bandpass = channel.bandpass and replace(channel.bandpass, nominal_ghz=stated["nominal_ghz"])
        frequency = stated["frequency_ghz"]
        return Channel(name, frequency_ghz=frequency, bandpass=bandpass, unit=stated["unit"])

    def n_bands(self, maps: Maps) -> int:
        return len(self._data.ells(maps))

    def listing(self, maps: Maps, bands: slice) -> Listing:
        data, ells = self._data, self._data.ells(maps)
        found = data.find(maps, ells, bands)
        # Our own files are in other codes' units, and say what the run's were.
        block = data.record.get("fields", {}).get(maps[0][0], {})
        factors = np.array([self._stated.get(name, {}).get("factor", 1.0) for _, name in maps])
        by_band = np.ones(len(found))
        if block and self._convention == "mflike":
            by_band = ells[bands] * (ells[bands] + 1) / (2 * np.pi)
        units = np.outer(by_band, packed(np.outer(factors, factors)))

        def alongside(key: str) -> tuple[_Points, Ints]:
            other = self._others.get(key, data)
            places = other.find(maps, ells, bands)
            if (places[found >= 0] < 0).any():
                raise InputError(f"{other.path} lacks some spectra. Give files of one analysis.")
            return other, np.where(found >= 0, places, -1)

        def spectra(key: str) -> Floats | None:
            other, places = alongside(key)
            values = data.tag(key, found) if other is data else other.values(places)
            return None if values is None else values / units

        holder, places = alongside("covariance")
        window_ell, windows = _windows(holder, places)
        is_dl = not block and self._is_dl(window_ell, windows)
        if self._convention == "mflike":
            to_dl = np.outer(1 / by_band, window_ell * (window_ell + 1) / (2 * np.pi))
            windows = [each * to_dl for each in windows]
        covariance = None
        if holder.sacc.has_covariance():
            rows, scale = places.ravel(), units.ravel()
            covariance = np.asarray(holder.sacc.covariance.dense, float)[np.ix_(rows, rows)]
            covariance /= np.outer(scale, scale)
        listing = Listing(
            data.values(found) / units,
            windows,
            window_ell,
            is_dl=is_dl,
            includes_noise=block.get("includes_noise", False),
            noise=spectra("noise"),
            fiducial=spectra("fiducial"),
            covariance=covariance,
        )
        if not block or self._others:
            return listing
        return with_tags(listing, lambda name: data.tag(name, found), block, labels(maps))

    def _is_dl(self, ell: Floats, windows: list[Floats]) -> bool:
        """Settle the convention, and return whether the values are D_l."""
        window = max(windows, key=lambda each: np.count_nonzero(each.any(axis=1)))
        window = window[window.any(axis=1)][-1]
        centre = np.abs(window) @ ell / np.abs(window).sum()
        # A window that turns C_l into D_l sums to l (l + 1) / 2 pi, and any other to about 1.
        makes_dl = bool(window.sum() ** 2 > max(centre * (centre + 1) / (2 * np.pi), 4))
        if self._convention is None:
            if makes_dl or all(re.fullmatch(r"band\d+", name) for name in self._data.names):
                self._convention = "bbpower"
            elif self._data.has_spin_suffixes:
                self._convention = "mflike"
            else:
                raise InputError(
                    "the file does not say whether it holds C_l or D_l. Set `convention` to "
                    '"bbpower" if its windows act on C_l, or to "mflike" if they act on D_l.'
                )
        if makes_dl and self._convention == "mflike":
            raise InputError(
                'its windows turn C_l into D_l, so `convention` is "bbpower", not "mflike".'
            )
        return makes_dl or self._convention == "mflike"


def _load(path: Path) -> Any:
    sacc = import_extra("sacc", extra="sacc", purpose="A SACC file")
    if file_kind(path) == "FITS":  # sacc would read it all, whatever its size
        last = scan_hdus(path)[-1]
        check_limit("sacc_bytes", last.file_end, source=path)
        with open_binary(path) as file:
            last.read_to_end(file)
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = sacc.Sacc.load(str(path))
    except MemoryError:
        raise
    except Exception as error:  # sacc lets through whatever astropy or its own tables raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:100]
        raise InputError(
            f"{path} is damaged or is not a SACC file ({cause}). Copy it again; for a run's "
            "spectra, use `mdmc export`."
        ) from error
    if not len(loaded):
        raise InputError(f"{path} holds no SACC data points. Give a file of spectra.")
    return loaded


def _record(sacc: Any, path: Path) -> dict[str, Any]:
    """What `mdmc export` noted in a file; nothing for another writer's."""
    record = json.loads(sacc.metadata.get(RECORD, "{}"))
    if record.get("format_version", 0) > SACC_VERSION:
        raise InputError(f"{path} was exported by a later release. Upgrade mdmc_sphere.")
    return record


def _channel(name: str, tracer: Any) -> Channel:
    unit = tidy_unit(getattr(tracer, "map_unit", None)) or "uK_CMB"
    if not hasattr(tracer, "nu"):
        return Channel(name, unit=unit)
    if str(tracer.nu_unit).lower() not in _GHZ:
        raise InputError(f"tracer {tracer.name!r} has frequencies in {tracer.nu_unit!r}, not GHz.")
    frequency = np.atleast_1d(tracer.nu).astype(float) * _GHZ[str(tracer.nu_unit).lower()]
    transmission = np.atleast_1d(tracer.bandpass).astype(float)
    if np.count_nonzero(transmission) == 1:
        return Channel(name, frequency_ghz=float(frequency[transmission != 0][0]), unit=unit)
    try:
        return Channel(name, bandpass=Bandpass(frequency, transmission), unit=unit)
    except InputError as error:
        raise InputError(f"tracer {tracer.name!r}: {error}") from error


def _windows(points: _Points, found: Ints) -> tuple[Floats, list[Floats]]:
    """The multipoles, (S,), and each pair's windows, (Q, S)."""
    rows = {place: _window(points, place) for place in found[found >= 0].tolist()}
    ell = np.unique(np.concatenate(list({id(own): own for own, _ in rows.values()}.values())))
    check_limit("lmax", ell[-1], source=points.path)
    windows = np.zeros((found.shape[1], len(found), len(ell)))
    for (band, pair), place in np.ndenumerate(found):
        if place >= 0:
            own, weight = rows[place]
            windows[pair, band, np.searchsorted(ell, own)] = weight
    return ell.astype(float), list(windows)


def _window(points: _Points, place: int) -> tuple[Floats, Floats]:
    tags = points.sacc.data[place].tags
    window = tags.get("window")
    if hasattr(window, "weight"):
        weight = (
            window.weight[:, int(tags["window_ind"])] if "window_ind" in tags else window.weight
        )
        return window.values, weight
    if getattr(window, "type_name", None) == "TopHat":
        ell = np.arange(np.ceil(window.min), window.max)
        return ell, np.full(len(ell), 1 / len(ell))
    raise InputError(
        f"{points.path} has no bandpower windows. Give a file that has, or name it as `covariance`."
    )
