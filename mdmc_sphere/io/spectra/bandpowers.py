"""Spectra from a file, ready to be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.opening import PathLike, file_kind
from mdmc_sphere.io.spectra.dataset import Dataset
from mdmc_sphere.io.spectra.release import Release, as_matrices, labels, pairs_of
from mdmc_sphere.io.spectra.sacc_reading import SaccFile
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """One field's spectra, as a file gives them.

    Attributes
    ----------
    spectra
        The data for `fit`: band averages of C_l, with the noise in them if it is known.
    channels
        For `emission_law`.
    noise
        The `noise` of a `Model`: the file's noise bias, or "free" if the spectra hold a noise
        that the file does not give.
    """

    spectra: SpectralMatrices
    channels: tuple[Channel, ...]
    noise: Any


def read_bandpowers(
    file: PathLike,
    *,
    field: str,
    channels: Sequence[str] | None = None,
    bands: Sequence[int] | None = None,
    n_modes: ArrayLike | None = None,
    convention: str | None = None,
    includes_noise: bool | None = None,
    noise: PathLike | None = None,
    fiducial: PathLike | None = None,
    covariance: PathLike | None = None,
) -> Bandpowers:
    """Read the spectra of a SACC file or of a BICEP/Keck `.dataset` release.

    Parameters
    ----------
    file
    field : "T", "E", "B" or "TE"
        The last stacks the channels of T and of E, for `fit_joint`.
    channels
        The names of those to use. The default is all that have the field.
    bands : (first, stop)
        The bands to use, counted from 0, without `stop`. The default is all.
    n_modes : (bands,)
        The modes in each band, for a file that has no covariance.
    convention : "bbpower" or "mflike"
        Whether a SACC file's windows act on C_l or on D_l, where the file does not show it.
    includes_noise
        Whether the noise is still in the spectra. In a SACC file it is taken not to be.
    noise, fiducial
        SACC files of the noise bias and of the model that the covariance was computed for. With
        the noise the likelihood is Hamimeche and Lewis's, and without it Gaussian.
    covariance
        A SACC file that holds the covariance and the windows, if `file` does not.
    """
    release = open_release(
        file, convention=convention, noise=noise, fiducial=fiducial, covariance=covariance
    )
    options = {"channels": channels, "bands": bands, "n_modes": n_modes}
    return select(release, file, field, includes_noise=includes_noise, **options)


def open_release(file: PathLike, *, convention: str | None, **others: PathLike | None) -> Release:
    """Open a file by its content. `others` are the SACC files that go with it."""
    path, kind = Path(file), file_kind(Path(file))
    try:
        if kind in ("FITS", "an HDF5 file"):
            paths = {key: None if each is None else Path(each) for key, each in others.items()}
            return SaccFile(path, convention=convention, **paths)
        for key, value in {"convention": convention, **others}.items():
            if value is not None:
                raise InputError(f"`{key}` is for SACC files; a release has its own. Remove it.")
        return Dataset(path)
    except InputError as error:
        raise _about(file, error) from error


def select(
    release: Release,
    file: PathLike,
    field: str,
    *,
    channels: Any,
    bands: Any,
    n_modes: Any,
    includes_noise: bool | None,
) -> Bandpowers:
    """One field of an open file. The options are those of `read_bandpowers`."""
    try:
        if field not in ("T", "E", "B", "TE"):
            raise InputError(f'`field` is {field!r}. Give "T", "E", "B" or "TE".')
        maps = [(own, name) for own in field for name in _chosen_channels(release, own, channels)]
        chosen = _chosen_bands(bands, n_bands := release.n_bands(maps))
        listing = release.listing(maps, chosen)
        if listing.noise is not None and listing.noise_model is None:
            # A joint model's known noise has no part between T and E, so none is put back.
            is_within = [first[0] == second[0] for first, second in pairs_of(maps)]
            listing = replace(listing, noise=listing.noise * is_within)
        if includes_noise is not None:
            listing = replace(listing, includes_noise=includes_noise)
        spectra, noise = as_matrices(listing, labels(maps), _chosen_modes(n_modes, chosen, n_bands))
        found = tuple(release.channel(name) for _, name in maps)
    except InputError as error:
        raise _about(file, error) from error
    return Bandpowers(spectra, found, listing.noise_model or ("free" if noise is None else noise))


def _about(file: PathLike, error: InputError) -> InputError:
    return error if str(error).startswith(str(file)) else InputError(f"{file}: {error}")


def _chosen_channels(release: Release, field: str, wanted: Sequence[str] | None) -> list[str]:
    offered = {each: release.names(each) for each in "TEB"}
    if not offered.get(field):
        fields = " and ".join(each for each, names in offered.items() if names) or "none"
        raise InputError(f"there are no spectra of the field {field!r}; it has {fields}.")
    if wanted is None:
        return offered[field]
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    known = list(dict.fromkeys(name for names in offered.values() for name in names))
    for name in wanted:
        if name not in known or wanted.count(name) > 1:
            cause = "twice" if name in known else f"but the file has {', '.join(known)}"
            raise InputError(f"`channels` names {name!r} {cause}.")
    if not (names := [name for name in wanted if name in offered[field]]):
        raise InputError(f"none of `channels` has the field {field}. Choose others.")
    return names


def _chosen_bands(bands: Sequence[int] | None, n_bands: int) -> slice:
    if bands is None:
        return slice(0, n_bands)
    limits = np.asarray(bands)
    if limits.shape != (2,) or limits.dtype.kind != "i" or not 0 <= bands[0] < bands[1] <= n_bands:
        raise InputError(
            f"`bands` is {limits.tolist()}. Give [first, stop], counted from 0: all of this "
            f"file's are [0, {n_bands}]."
        )
    return slice(*limits.tolist())


def _chosen_modes(n_modes: ArrayLike | None, bands: slice, n_bands: int) -> Floats | None:
    if n_modes is None:
        return None
    counts, n_chosen = np.atleast_1d(n_modes), bands.stop - bands.start
    if len(counts) not in (n_chosen, n_bands):
        raise InputError(
            f"`n_modes` has {len(counts)} entries. Give one for each of the {n_chosen} bands."
        )
    return counts if len(counts) == n_chosen else counts[bands]
