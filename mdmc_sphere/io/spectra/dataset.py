"""CosmoMC's `.dataset` releases, in which BICEP/Keck publish their bandpowers."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.opening import file_kind
from mdmc_sphere.io.spectra.release import Listing, Maps, pairs_of
from mdmc_sphere.io.tables.bandpasses import read_bandpass
from mdmc_sphere.io.text import read_text
from mdmc_sphere.limits import check_limit


class Dataset:
    """A `.dataset` file and those that it names: D_l in uK_CMB^2, and responses to radiance."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._keys = _read_keys(path, (), [])
        if not self._flag("binned", default=True):
            raise InputError("`binned` is F. Only releases with bandpower windows can be read.")
        names, fields = self._text("map_names").split(), self._text("map_fields").upper().split()
        if len(names) != len(fields):
            raise InputError(f"there are {len(names)} `map_names` but {len(fields)} `map_fields`.")
        self._maps = {
            (field, name.removesuffix(f"_{field}")): name
            for name, field in zip(names, fields, strict=True)
        }
        self._n_bands = int(self._number("nbins"))
        check_limit("bands", self._n_bands, source=path)

    def names(self, field: str) -> list[str]:
        return [name for own, name in self._maps if own == field]

    def channel(self, name: str) -> Channel:
        keys = [f"bandpass[{own}]" for (_, each), own in self._maps.items() if each == name]
        bandpasses = {
            read_bandpass(self._file(key), unit="GHz", convention="intensity")
            for key in keys
            if key in self._keys
        }
        if len(bandpasses) > 1:
            raise InputError(f"{' and '.join(keys)} differ. A channel has one bandpass.")
        return Channel(name, bandpass=next(iter(bandpasses), None), unit="uK_CMB")

    def n_bands(self, maps: Maps) -> int:
        return self._n_bands

    def listing(self, maps: Maps, bands: slice) -> Listing:
        pairs = pairs_of([self._maps[each] for each in maps])
        has_covariance = (
            "covmat_fiducial" in self._keys and self._named("covmat_fiducial").is_file()
        )
        is_gaussian = self._keys.get("like_approx", "gaussian").lower() == "gaussian"
        includes_noise = self._flag("cl_hat_includes_noise", default=False)
        noise = fiducial = None
        if "cl_noise_file" in self._keys and (
            includes_noise or not has_covariance or not is_gaussian
        ):
            noise = self._spectra("cl_noise", pairs)[bands]
        if has_covariance and not is_gaussian:
            fiducial = self._spectra("cl_fiducial", pairs)[bands]
            if noise is None:
                raise InputError("`cl_noise_file` is missing, and its `like_approx` needs one.")
            fiducial = fiducial - noise * self._flag("cl_fiducial_includes_noise", default=False)
        window_ell, windows = self._windows(pairs, bands)
        lack = "the release has no covariance"
        if "covmat_fiducial" in self._keys:
            lack = f"the release's covariance, {self._named('covmat_fiducial')}, is not there"
        return Listing(
            self._spectra("cl_hat", pairs)[bands],
            windows,
            window_ell,
            is_dl=True,
            includes_noise=includes_noise,
            noise=noise,
            fiducial=fiducial,
            covariance=self._covariance(pairs, bands) if has_covariance else None,
            lack=lack,
        )

    def _spectra(self, stem: str, pairs: list[tuple[str, str]]) -> Floats:
        """(bands, P), from a table whose rows begin with the band's number, from 1."""
        path = self._file(f"{stem}_file")
        columns, width = self._columns(f"{stem}_order", pairs)
        table = _read_numbers(path, 1 + width, f"{stem}_order")
        if not np.array_equal(table[: self._n_bands, 0], np.arange(1, self._n_bands + 1)):
            raise InputError(
                f"{path} should have a row for each of the {self._n_bands} `nbins`, numbered from "
                "1. Copy it again."
            )
        return table[: self._n_bands, 1:][:, columns]

    def _windows(self, pairs: list[tuple[str, str]], bands: slice) -> tuple[Floats, list[Floats]]:
        key = "bin_window_in_order"
        if (
            self._keys.get("bin_window_out_order", self._text(key)).split()
            != self._text(key).split()
        ):
            raise InputError(
                "`bin_window_out_order` has windows that turn one spectrum into another, which "
                "cannot be fitted."
            )
        columns, width = self._columns(key, pairs)
        lmin, lmax = int(self._number("cl_lmin")), int(self._number("cl_lmax"))
        check_limit("lmax", lmax, source=self._path)
        numbers = range(1, self._n_bands + 1)[bands]
        windows = np.zeros((len(pairs), len(numbers), lmax + 1))
        for band, number in enumerate(numbers):
            path = self._file("bin_window_files", number)
            table = _read_numbers(path, 1 + width, key)
            table = table[(lmin <= table[:, 0]) & (table[:, 0] <= lmax)]
            if not np.array_equal(table[:, 0], np.arange(lmin, lmax + 1)):
                raise InputError(
                    f"{path} should have a row for each l from `cl_lmin` = {lmin} to `cl_lmax` = "
                    f"{lmax}. Copy it again."
                )
            windows[:, band, lmin:] = table[:, 1:][:, columns].T
        ell = np.arange(lmax + 1.0)
        return ell, list(windows * ell * (ell + 1) / (2 * np.pi))

    def _covariance(self, pairs: list[tuple[str, str]], bands: slice) -> Floats:
        path = self._file("covmat_fiducial")
        columns, width = self._columns("covmat_cl", pairs)
        table = _read_numbers(path, width * self._n_bands, "covmat_cl` and `nbins")
        if len(table) != table.shape[1]:
            raise InputError(
                f"{path} has {len(table)} rows of {table.shape[1]}, and should be square. "
                "Copy it again."
            )
        rows = (width * np.arange(self._n_bands)[bands, None] + columns).ravel()
        scale = self._number("covmat_scale") if "covmat_scale" in self._keys else 1.0
        return scale * table[np.ix_(rows, rows)]

    def _columns(self, key: str, pairs: list[tuple[str, str]]) -> tuple[list[int], int]:
        """Where a list of spectra such as "AxB" has each pair, and its length."""
        order = self._text(key).split()
        places = {name: place for place, name in enumerate(order)}
        columns = [places.get(f"{a}x{b}", places.get(f"{b}x{a}", -1)) for a, b in pairs]
        if -1 in columns:
            lacking = "x".join(pairs[columns.index(-1)])
            raise InputError(f"`{key}` does not list {lacking}. Choose other `channels`.")
        return columns, len(order)

    def _text(self, key: str) -> str:
        if not self._keys.get(key):
            raise InputError(f"the key `{key}` is missing. Give the release's own .dataset file.")
        return self._keys[key]

    def _number(self, key: str) -> float:
        text = self._text(key)
        if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text):
            raise InputError(f"`{key}` is {text!r}. It should be a number.")
        return float(text)

    def _flag(self, key: str, *, default: bool) -> bool:
        letter = self._keys.get(key, str(default)).strip(".")[:1].upper()
        if letter not in ("T", "F"):
            raise InputError(f"`{key}` is {self._keys[key]!r}. It should be T or F.")
        return letter == "T"

    def _named(self, key: str, number: int = 0) -> Path:
        return self._path.parent / self._text(key).replace("%u", str(number))

    def _file(self, key: str, number: int = 0) -> Path:
        path = self._named(key, number)
        if not path.is_file():
            raise InputError(f"`{key}` names {path}, which is not there. Copy the whole release.")
        return path


def files_named_by(path: Path) -> list[Path]:
    """The files of a release that a `.dataset` file names or includes; none for a SACC file."""
    if file_kind(path) != "text":
        return []
    included: list[Path] = []
    found: set[Path] = set()
    for value in _read_keys(path, (), included).values():
        pattern = glob.escape(str(path.parent / value)).replace("%u", "[0-9]*")
        found.update(Path(each) for each in glob.iglob(pattern) if os.path.isfile(each))
    return [*included, *sorted(found)]


def _read_keys(path: Path, parents: tuple[Path, ...], included: list[Path]) -> dict[str, str]:
    """The `key = value` lines of a file, and of those that it takes defaults from."""
    if path.resolve() in parents:
        raise InputError(f"{path} includes itself. Remove that line.")
    keys: dict[str, str] = {}
    inherited: dict[str, str] = {}
    for line in map(str.strip, read_text(path).split("\n")):
        if other := re.fullmatch(r"(?:DEFAULT|INCLUDE)\((.+)\)", line):
            included.append(path.parent / other[1])
            inherited = _read_keys(included[-1], (*parents, path.resolve()), included) | inherited
        elif "=" in line and not line.startswith("#"):
            key, _, value = line.partition("=")
            keys.setdefault(key.strip(), value.strip())
    return inherited | keys


def _read_numbers(path: Path, width: int, key: str) -> Floats:
    """A table of plain numbers, whose `width` the release's `key` has stated."""
    rows = [row for row in read_text(path).split("\n") if row.partition("#")[0].strip()]
    try:
        table = np.loadtxt(rows, ndmin=2) if rows else np.empty((0, 0))
    except ValueError as error:
        cause = str(error).partition(";")[0].rstrip(".")
        raise InputError(f"{path} is not a table of numbers: {cause}. Copy it again.") from error
    if table.shape[1] != width:
        raise InputError(
            f"{path} has {table.shape[1]} columns, where `{key}` would give {width}. "
            "Check that the files are of one release."
        )
    if not np.isfinite(table).all():
        raise InputError(f"{path} holds NaN or infinite values. Copy it again.")
    return table
