"""Gaussian maps with the spectra that a run fitted, at its depth and through its beams."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Geometry, Map, Modes
from mdmc_sphere.geometry.harmonics import combine
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.simulation.sky.fields import Canvas, stream, tabulated
from mdmc_sphere.spectra.matrices import SpectralMatrices


@dataclass(frozen=True, eq=False)
class FittedFields:
    """One fit's sky and noise, as sums of white Gaussian fields times functions of the multipole.

    Attributes
    ----------
    rows : D of (field, channel)
    owners : K names
        The component of each column.
    powers : (lmax + 1, K, K)
        The components' spectra: smooth, positive, and as near to the fit's in each band as can be.
    sky, noise : (lmax + 1, D, K) and (lmax + 1, D, D)
        The functions. Those of the sky are yet to be multiplied by the beams.
    """

    rows: tuple[tuple[str, str], ...]
    owners: tuple[str, ...]
    powers: Floats
    sky: Floats
    noise: Floats


def fitted_fields(fit: Fit, field: str, lmax: int) -> FittedFields:
    """What to draw for the fit of "T", "E" or "B", or for the stacked one of "TE"."""
    spectra, ell = fit.spectra, np.arange(lmax + 1.0)
    rows = tuple(
        (name[0], name[2:]) if field == "TE" else (field, name) for name in spectra.channels
    )
    mixing = fit.gains[:, None] * np.column_stack(list(fit.mixing.values()))
    hats = _hats(spectra, ell)
    shapes = hats * (ell >= 2)[:, None] / np.maximum(ell * (ell + 1), 1)[:, None]
    nodes = np.tensordot(np.linalg.inv(band_averages(spectra, shapes)), power_matrices(fit), 1)
    root = _root(np.tensordot(shapes, nodes, 1))

    # A channel's noise keeps its last level where the channel is absent.
    rms = np.sqrt(np.maximum(fit.noise, 0) / spectra.white)
    bands = np.arange(spectra.n_bands)
    level = [
        np.interp(bands, bands[seen], own[seen])
        for own, seen in zip(rms.T, spectra.active.T, strict=True)
    ]
    scale = np.sqrt(np.where(fit.noise > 0, fit.noise, np.inf))
    correlation = fit.noise_matrices / scale[:, :, None] / scale[:, None, :]
    correlation[:, np.eye(len(rows), dtype=bool)] = 1 + 1e-9
    noise = np.linalg.cholesky(np.tensordot(hats, correlation, 1))
    noise *= np.sqrt(hats @ np.transpose(level) ** 2)[:, :, None]
    owners = tuple(name for name, law in fit.mixing.items() for _ in range(law.size // len(law)))
    return FittedFields(rows, owners, root @ root.mT, mixing @ root, noise)


def power_matrices(fit: Fit) -> Floats:
    """(Q, K, K): the auto- and cross-spectra of all the columns of a fit's mixing."""
    dims = [law.size // len(law) for law in fit.mixing.values()]
    ends = np.cumsum([0, *dims]).tolist()
    place = dict(zip(fit.mixing, map(slice, ends, ends[1:]), strict=True))
    powers = np.zeros((fit.spectra.n_bands, ends[-1], ends[-1]))
    own = {(name, name): power for name, power in fit.spectrum.items()}
    for (one, other), power in (own | fit.cross_spectrum).items():
        block = powers[:, place[one], place[other]]
        block[:] = power.reshape(block.shape)
        powers[:, place[other], place[one]] = block.mT
    return powers


def band_averages(spectra: SpectralMatrices, by_multipole: Floats) -> Floats:
    """(Q, ...): the bandpowers of spectra that are given along their first axis."""
    columns = by_multipole.reshape(len(by_multipole), -1).T
    averages = np.transpose([spectra.average(tabulated(each)) for each in columns])
    return averages.reshape(-1, *by_multipole.shape[1:])


def _hats(spectra: SpectralMatrices, ell: Floats) -> Floats:
    """(len(ell), Q): linear interpolation between the bands' centres, level past the ends."""
    return np.transpose(
        [np.interp(ell, np.asarray(spectra.ell), row) for row in np.eye(spectra.n_bands)]
    )


def _root(matrices: Floats) -> Floats:
    """S with S S' the positive part of each matrix, whatever the units of its rows."""
    rms = np.sqrt(np.abs(np.einsum("lkk->lk", matrices)))
    unit = np.where(rms > 0, rms, 1.0)
    values, vectors = np.linalg.eigh(matrices / unit[:, :, None] / unit[:, None, :])
    # The symmetric root varies smoothly with l, as a patch's interpolation needs.
    return rms[:, :, None] * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT


@dataclass(frozen=True, eq=False)
class DrawnChannel:
    """How a channel is observed: on what pixels, in how many splits and how evenly.

    Attributes
    ----------
    rms
        The noise in each pixel, up to a factor.
    level : dict by field
        The mean of its square under that field's weights.
    """

    channel: Channel
    geometry: Geometry
    splits: int
    rms: Floats | float
    level: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class FittedSky:
    """All the fields of a run, by the name of their fit, and its channels."""

    canvas: Canvas
    parts: Mapping[str, FittedFields]
    channels: Sequence[DrawnChannel]
    pixel_window: bool

    def draw(self, seed: int) -> Iterator[list[Map]]:
        """Yield the splits of each channel in turn."""

        @cache
        def white(*labels: str) -> Modes:
            return self.canvas.draw(np.ones_like, stream(seed, *labels))

        for each in self.channels:
            sky, rms = self._planes(each, white, None), math.sqrt(each.splits) * each.rms
            noises = (self._planes(each, white, f"split {k}") for k in range(each.splits))
            yield [Map(sky + rms * noise, each.geometry, each.channel.unit) for noise in noises]

    def _planes(
        self, drawn: DrawnChannel, white: Callable[..., Modes], split: str | None
    ) -> Floats:
        """One channel's sky, or the noise of one of its splits."""
        canvas, channel, fields = self.canvas, drawn.channel, []
        for name, part in self.parts.items():
            for row, (field, owner) in enumerate(part.rows):
                if owner != channel.name:
                    continue
                if split is None:
                    functions: Floats = (
                        channel.response(canvas.ell, field)[:, None] * part.sky[:, row]
                    )
                else:
                    functions = part.noise[:, row] / math.sqrt(drawn.level[field])
                terms = [
                    (white(name, split or "sky", str(k)), tabulated(function))
                    for k, function in enumerate(functions.T)
                    if function.any() or not k
                ]
                fields.append(
                    combine(
                        [(replace(canvas.sum(*terms), field=field), np.ones_like)],
                        geometry=drawn.geometry,
                        lmax=min(canvas.lmax, drawn.geometry.lmax),
                        pixel_window=self.pixel_window and split is None,
                    )
                )
        return canvas.planes_of(*fields)
