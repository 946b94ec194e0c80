"""Bandpowers as a file lists them, and their conversion to spectral matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.covariance import packed, unpacked, wishart_scale
from mdmc_sphere.spectra.matrices import SpectralMatrices, whitening

# A Gaussian likelihood has no mode count. The solver's steps need one, and are best with many.
_FEWEST_GAUSSIAN_MODES = 100.0
Maps: TypeAlias = Sequence[tuple[str, str]]  # each a field, "T", "E" or "B", and a channel


@dataclass(frozen=True)
class Listing:
    """The spectra between some maps, in a file's own units, for Q bands and P pairs.

    Attributes
    ----------
    values : (Q, P)
        Without the noise bias, unless `includes_noise`. NaN where the file has none.
    windows : P arrays of (Q, S)
        They act on C_l at `window_ell`, and give `values`.
    is_dl
        Whether the values are averages of D_l.
    noise, fiducial : (Q, P), optional
        The noise bias, and the model (without noise) for which `covariance` was computed.
    covariance : (Q P, Q P), optional
    lack
        Why there is no covariance, as words for a message.
    options
        Further arguments of `SpectralMatrices`. With `n_modes`, they stand for the covariance.
    noise_model
        The name of the model for a noise that was measured, and is among the `options`.
    """

    values: Floats
    windows: Sequence[Floats]
    window_ell: Floats
    is_dl: bool
    includes_noise: bool = False
    noise: Floats | None = None
    fiducial: Floats | None = None
    covariance: Floats | None = None
    lack: str = "the file has no covariance"
    options: dict[str, Any] = field(default_factory=dict)
    noise_model: str | None = None


class Release(Protocol):
    """A file of spectra."""

    def names(self, field: str) -> list[str]:
        """The channels that have a field."""

    def channel(self, name: str) -> Channel: ...

    def n_bands(self, maps: Maps) -> int: ...

    def listing(self, maps: Maps, bands: slice) -> Listing: ...


def labels(maps: Maps) -> list[str]:
    """The channels' names in spectral matrices, with their fields if those differ."""
    is_stacked = len({field for field, _ in maps}) > 1
    return [f"{field}:{name}" if is_stacked else name for field, name in maps]


def pairs_of(items: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Every pair, in the order of a packed matrix."""
    return [(first, second) for n, first in enumerate(items) for second in items[n:]]


def as_matrices(
    listing: Listing, channels: Sequence[str], n_modes: Floats | None
) -> tuple[SpectralMatrices, Floats | None]:
    """Return spectral matrices, and the noise that they include, (Q, D, D), if that is known."""
    active = _active(listing.values, channels)
    present = packed(active[:, :, None] & active[:, None, :])
    windows, ell, to_cl = _windows(listing, present)

    def matrices(values: Floats) -> Floats:
        return unpacked(np.where(present, values, 0.0) * to_cl[:, None])

    total, noise = matrices(listing.values), None
    if listing.noise is not None:
        noise = matrices(listing.noise)
        total = total if listing.includes_noise else total + noise
    elif not listing.includes_noise:
        noise = np.zeros_like(total)
    options: dict[str, Any] = {
        "ell": ell,
        "channels": channels,
        "active": active,
        "weighting": "l(l+1)",
    }
    options |= windows | listing.options
    options["edges"] = options["edges"] if "edges" in options else _edges(ell)
    is_noiseless = listing.noise is None and not listing.includes_noise
    if n_modes is not None and listing.covariance is not None:
        raise InputError(
            "the file has a covariance, which `n_modes` would ignore. Remove that key."
        )
    if "n_modes" in options:
        return SpectralMatrices(total, **options), noise
    if listing.covariance is None:
        if is_noiseless:
            raise InputError(
                f"{listing.lack}, and the spectra are free of noise, so nothing tells their "
                "errors. Give `covariance`; or `n_modes` with `noise` or `includes_noise = true`."
            )
        if n_modes is None:
            raise InputError(f"{listing.lack}. Give `n_modes`, the number of modes in each band.")
        return SpectralMatrices(total, n_modes, **options), noise

    factors = np.where(present, to_cl[:, None], 0.0).ravel()
    covariance = np.outer(factors, factors)
    np.multiply(covariance, listing.covariance, out=covariance, where=covariance != 0)
    if not np.isfinite(covariance).all():
        raise InputError("the covariance holds NaN or infinite values. Leave those bands out.")
    scale = _scales(covariance, active)
    if is_noiseless:
        ratios = np.abs(_relative(total, scale)).max(axis=1)
        n_modes = np.maximum((2 * ratios) ** 2, _FEWEST_GAUSSIAN_MODES)
        options["leakage"] = np.sqrt(n_modes)[:, None, None] * scale - total
    elif listing.fiducial is None:
        # The covariance itself tells the model that it was computed for, up to a factor.
        n_modes = (_relative(total, scale).sum(axis=1) / active.sum(axis=1)) ** 2
        options["fiducial"] = np.sqrt(n_modes)[:, None, None] * scale
    else:
        options["fiducial"] = fiducial = matrices(listing.fiducial) + (
            0 if noise is None else noise
        )
        n_modes = (_relative(fiducial, scale).sum(axis=1) / active.sum(axis=1)) ** 2
    return SpectralMatrices(total, n_modes, covariance=covariance, **options), noise


def _active(values: Floats, channels: Sequence[str]) -> Bools:
    """(Q, D): a channel is in the bands that have its own spectrum, and must meet all others."""
    given = np.isfinite(unpacked(values))
    active = np.einsum("qdd->qd", given)
    lacking = np.argwhere(active[:, :, None] & active[:, None, :] & ~given)
    if lacking.size:
        band, first, second = lacking[0]
        raise InputError(
            f"there is no cross-spectrum of {channels[first]!r} and {channels[second]!r} in band "
            f"{band} of those chosen. Choose `channels` and `bands` in which every pair has one."
        )
    if not active.any(axis=0).all():
        raise InputError(
            f"channel {channels[int(np.argmin(active.any(axis=0)))]!r} has no spectrum of its "
            "own in these bands. Leave it out of `channels`, or change `bands`."
        )
    return active


def _windows(listing: Listing, present: Bools) -> tuple[dict[str, Any], Floats, Floats]:
    """Windows that give averages of C_l, the bands' multipoles, and the factors to those units."""
    used = listing.window_ell >= 2 if listing.is_dl else listing.window_ell >= 0
    used &= np.any([window.any(axis=0) for window in listing.windows], axis=0)
    ell, share = listing.window_ell[used], present / np.maximum(present.sum(axis=1), 1)[:, None]
    mean = np.zeros((len(present), len(ell)))
    for window, part in zip(listing.windows, share.T, strict=True):
        mean += window[:, used] * part[:, None]
    total = np.sum(mean, axis=1)
    if not np.isfinite(mean).all() or (total <= 0).any():
        raise InputError("a bandpower window is empty or not finite. Check the windows' files.")
    if listing.is_dl:
        # A band stands where l (l + 1) / 2 pi turns its C_l back into the file's D_l.
        area = mean @ (2 * np.pi / (ell * (ell + 1)))
        centres, to_cl = np.sqrt(2 * np.pi * total / area + 0.25) - 0.5, 1 / total
    else:
        centres, to_cl = mean @ ell / total, np.ones(len(total))
    windows = {"windows": mean * to_cl[:, None], "window_ell": ell}
    differ = (
        not np.allclose(w[own][:, used], mean[own], rtol=0, atol=1e-9 * np.abs(mean).max())
        for w, own in zip(listing.windows, present.T, strict=True)
    )
    if any(differ):
        each = np.stack([w[:, used] for w in listing.windows], axis=2) * to_cl[:, None, None]
        windows["pair_windows"] = np.moveaxis(unpacked(each), 1, 3)
    return windows, centres, to_cl


def _edges(centres: Floats) -> Ints:
    """Nominal edges, halfway between the bands."""
    if (np.diff(centres) < 0.999).any():
        raise InputError("the bands' windows do not rise in l. Check the order of their files.")
    half = np.diff(centres) / 2 if len(centres) > 1 else centres / 4 + 0.5
    edges = [centres[0] - half[0], *(centres[1:] + centres[:-1]) / 2, centres[-1] + half[-1]]
    return np.maximum(np.ceil(edges), 0).astype(int)


def _scales(covariance: Floats, active: Bools) -> Floats:
    """(Q, D, D): `wishart_scale` of each band."""
    n_bands, size = active.shape
    blocks = covariance.reshape(n_bands, -1, n_bands, len(covariance) // n_bands)
    scales = np.zeros((n_bands, size, size))
    for band, own in enumerate(active):
        pairs = packed(np.outer(own, own))
        block = blocks[band, :, band][np.ix_(pairs, pairs)]
        scales[band][np.ix_(own, own)] = wishart_scale(block)
    return scales


def _relative(matrices: Floats, reference: Floats) -> Floats:
    """(Q, D): the eigenvalues of matrices in units of others."""
    whiten = whitening(reference)
    return np.linalg.eigvalsh(whiten @ matrices @ whiten.mT)
