"""What our SACC files say beyond the standard, so that a run can be fitted again exactly.

A covariance squares the condition number of the spectra, so in double precision it cannot hold a
bright sky's faint directions. Each data point is therefore tagged with what its covariance was
made from, and those tags are used for as long as the covariance is the one that was written.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.io.spectra.release import Listing
from mdmc_sphere.model.noise.base import NoiseTerms, as_matrices, autos
from mdmc_sphere.spectra.covariance import packed, unpacked
from mdmc_sphere.spectra.matrices import SpectralMatrices

SACC_VERSION = 1
RECORD = "mdmc_sphere"  # the key of the file's metadata
CONVENTIONS = ("bbpower", "mflike")
LETTERS = {"T": "0", "E": "e", "B": "b"}

Tag = Callable[[str], Floats | None]


def variance_tags(spectra: SpectralMatrices, noise: NoiseTerms) -> dict[str, Floats]:
    """(Q, P) tags, in the channels' own units."""
    tags: dict[str, Any] = {}
    if spectra.edges is not None:
        tags |= {"lmin": spectra.edges[:-1, None, None], "lmax": spectra.edges[1:, None, None] - 1}
    if spectra.covariance is None:
        tags |= {"n_modes": spectra.n_modes[:, None, None], "white": as_matrices(spectra.white)}
        tags |= {"leakage": spectra.leakage, "shift": spectra.shift}
        terms = () if spectra.tilt is None else spectra.tilt.swapaxes(0, 1)
        tags |= {f"tilt_{k}": term for k, term in enumerate(terms)}
    if noise.modes is not None:
        tags |= {"noise_modes": as_matrices(noise.modes), "noise_leakage": noise.leakage}
    shape = spectra.matrices.shape
    return {key: packed(np.broadcast_to(x, shape)) for key, x in tags.items() if x is not None}


def with_tags(
    listing: Listing, tag: Tag, block: dict[str, Any], channels: Sequence[str]
) -> Listing:
    """The listing of one of our files, with its tags. `block` is the record of its fields."""

    def matrices(name: str) -> Floats | None:
        return None if (values := tag(name)) is None else unpacked(np.nan_to_num(values))

    def by_band(name: str) -> Floats | None:
        return None if (values := tag(name)) is None else np.nanmax(values, axis=1)

    options: dict[str, Any] = {"ell": by_band("ell"), "weighting": block["weighting"]}
    if (lmin := by_band("lmin")) is not None:
        options["edges"] = np.append(lmin, np.asarray(by_band("lmax"))[-1] + 1)
    written, present = tag("variance"), np.isfinite(listing.values)
    if (n_modes := by_band("n_modes")) is None or written is None:
        return replace(listing, options=options)
    if listing.covariance is not None:
        variance = np.diagonal(listing.covariance).reshape(written.shape)
        if not np.allclose(variance[present], written[present], rtol=1e-6, atol=0):
            return replace(listing, options=options)
    options |= {"white": autos(np.asarray(matrices("white"))), "n_modes": n_modes}
    options |= {name: matrices(name) for name in ("leakage", "shift")}
    if terms := list(takewhile(lambda x: x is not None, (matrices(f"tilt_{k}") for k in count()))):
        options["tilt"] = np.swapaxes(np.array(terms), 0, 1)
    if block["correlation"] is not None:
        bands = np.searchsorted(block["ell"], options["ell"])
        options["correlation"] = np.array(block["correlation"])[np.ix_(bands, bands)]
    if (modes := matrices("noise_modes")) is None or listing.noise is None:
        return replace(listing, options=options)
    active = autos(unpacked(present))
    options["differences"] = _differences(
        unpacked(np.nan_to_num(listing.noise)),
        matrices("noise_leakage"),
        autos(modes),
        active,
        channels,
    )
    return replace(listing, options=options, noise_model=block["noise_model"])


def _differences(
    noise: Floats, leakage: Floats | None, modes: Floats, active: Floats, channels: Sequence[str]
) -> tuple[SpectralMatrices, ...]:
    """The measured noise of each set of channels that have the same modes wherever both are."""
    groups: list[list[int]] = []
    for row in np.flatnonzero(modes.any(axis=0)).tolist():
        for group in groups:
            both = active[:, row] * active[:, group[0]] > 0
            if np.array_equal(modes[both, row], modes[both, group[0]]):
                group.append(row)
                break
        else:
            groups.append([row])
    return tuple(
        SpectralMatrices(
            noise[:, rows][:, :, rows],
            np.maximum(modes[:, rows].max(axis=1), 1e-3),
            channels=[channels[row] for row in rows],
            active=active[:, rows] > 0,
            has_gaps=True,
            leakage=None if leakage is None else leakage[:, rows][:, :, rows],
        )
        for rows in groups
    )
