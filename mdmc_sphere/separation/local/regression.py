"""The regression of one output on the emissions that its templates show at one needlet scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.separation.chain import GAIN_ERRORS, Chain, stiffness
from mdmc_sphere.separation.local.cells import Cells
from mdmc_sphere.separation.local.covariance import Kernel, local_emission, regular
from mdmc_sphere.separation.local.scales import Basis, Sample
from mdmc_sphere.separation.needlets import Needlet

_SHARP_LEVEL = 4  # of the cells on which weights follow the depth
_VARIANCE_MODES = 30  # on which an output's local variance is measured
# Once faint emissions are filtered out, the weights that null the rest hardly change with scale.
_DRIFTS = (0.02,)
# As in the chain, for the faintest emission. It looks like the brighter ones, so it costs the most.
_REACHES = (3.0, 30.0, 100.0, 300.0, 1000.0)
_AS_MODELLED = 0.01  # the reach if the model knows every emission


class Scale:
    """The N needlet maps of one window, their covariance in each cell, and the weights so far."""

    def __init__(self, sample: Sample, basis: Basis, window: Floats, cells: Cells) -> None:
        self.sample, self.basis, self.window, self.cells = sample, basis, window, cells
        # The weights spread a scale's power over more multipoles.
        spread = math.pi / cells.spacing
        spread = round(min(max(len(window), spread), 2 * spread))
        self.lmax = min(len(window) + spread, sample.whole.lmax)
        self.shape = cells.pixels(self.lmax)
        self.maps = sample.maker.of_channels(window, basis.combinations, self.shape)
        self.measured = cells.products(self.maps, self.maps)
        self.weights = np.zeros((len(sample.targets), *self.measured.shape[:2]))

    def variance_of(self, spectrum: Floats) -> float:
        """That of the needlet map of a field with this spectrum."""
        return float(self.sample.density @ (spectrum * self.sample.on_shells(self.window) ** 2))

    def on_grid(self, weights: Floats) -> Floats:
        """Weights, (..., cells, N), as a `Needlet` holds them."""
        return weights.mT.reshape(*weights.mT.shape[:-1], *self.cells.shape).astype(np.float32)

    def needlet(self) -> Needlet:
        return Needlet(
            before=self.window,
            after=np.ones(self.lmax + 1),
            combinations=self.basis.combinations,
            weights=self.on_grid(self.weights),
            shape=self.shape,
        )


class Regression:
    """One output on the M emissions of a scale: its templates, after a local Wiener filter.

    Parameters
    ----------
    scale, index, output
        The output is `index` among those of the sample.
    signal, chance
        The output's own spectrum, and all that correlates with emissions by chance.

    Attributes
    ----------
    pending : (cells, N)
        Weights that the output does not have yet. At first they take from it the noise that the
        templates reveal, wherever they hold no emission to hide it.
    precision : (cells,)
        Of the output, on its independent modes in a steradian.
    """

    def __init__(
        self, scale: Scale, index: int, output: Modes, signal: Floats, chance: Floats
    ) -> None:
        self.scale, self.index = scale, index
        self.templates = scale.basis.templates[index].columns
        sample, total = scale.sample, scale.variance_of(chance)
        squares = sample.on_shells(scale.window) ** 2
        # Errors of gain leave some of the output in the templates, where it would pass for an
        # emission and be cancelled. So the weights are learnt on maps that have it taken out.
        self._leak: Floats = np.zeros(len(scale.maps))
        self.look_at(output)
        leak = scale.basis.leak(index, sample.density * squares * signal)
        self._leak = leak * sample.area / max(float(scale.cells.areas @ self._squares), 1e-300)
        shared = (self._products - np.outer(self._squares, self._leak / 2))[..., None] * self._leak
        self._measured = scale.measured - shared - shared.mT
        self._products -= np.outer(self._squares, self._leak)

        self._noise = scale.basis.noise(index, scale.window, scale.cells)
        self.emissions, self.pending = self._wiener_filters()
        # Weights on that leak would still change the output's gain, which counts against them.
        costly = self._measured + np.outer(self._leak, self._leak) * self._squares.mean()
        self._information = self.emissions.mT @ costly @ self.emissions
        own_noise = float(sample.mean_noise(self._noise, scale.cells)[-1, -1])
        self._signal = max(scale.variance_of(signal), total - own_noise)
        self._density = total**2 / (sample.density @ (chance * squares) ** 2)
        self.precision: Floats = np.full(len(self.pending), self._density / total)

    def _wiener_filters(self) -> tuple[Floats, Floats]:
        """Weights on the maps that give the emissions, and that cancel the output's noise."""
        scale, templates, sample = self.scale, self.templates, self.scale.sample
        measured = templates.T @ self._measured @ templates
        share = scale.basis.estimate(self.index, fitted=True).noise_share
        noise: Floats = templates.T @ self._noise[:, :-1] * share
        shared: Floats = noise[..., -1:]
        noise = noise[..., :-1] @ templates
        density, mean = sample.density_in(scale.window), sample.mean_noise(noise, scale.cells)
        emission, cells = local_emission(scale.cells, measured, noise, mean, density, sample.area)
        if len(noise) > 1:
            sharp = replace(cells, level=max(cells.level, min(_SHARP_LEVEL, scale.cells.level)))
            emission, cells = cells.regrid(emission, sharp), sharp
            noise, shared = scale.cells.regrid(noise, cells), scale.cells.regrid(shared, cells)
        inverse = templates @ np.linalg.inv(regular(emission + noise))
        emissions, revealed = inverse @ emission, (inverse @ shared)[..., 0]
        return cells.regrid(emissions, scale.cells), -cells.regrid(revealed, scale.cells)

    def look_at(self, output: Modes) -> None:
        """Measure the output as it now is."""
        scale = self.scale
        seen = scale.sample.maker.of(output, scale.window, scale.shape)[None]
        self._squares = scale.cells.products(seen, seen)[:, 0, 0]
        self._products = scale.cells.products(scale.maps, seen)[..., 0]
        self._products -= np.outer(self._squares, self._leak)

    def add(self, coefficients: Floats) -> None:
        """Add the emissions with these coefficients, (M,) or (cells, M)."""
        self.pending += (self.emissions @ coefficients[..., None])[..., 0]

    def variance(self) -> Floats:
        """(cells,): that of the output with the pending weights."""
        return self._squares + np.sum(self.pending * (self._products + self._left()), axis=1)

    def reweigh(self, *, with_residual: bool) -> None:
        """Trust each cell by its signal and noise, and perhaps by the foregrounds left in it."""
        scale, cells = self.scale, self.scale.cells
        weights = self.pending + scale.weights[self.index]
        weights = np.column_stack([weights, np.ones(len(weights))])
        noise = np.sum(weights * (self._noise @ weights[..., None])[..., 0], axis=1)
        variance = self._signal + noise
        if with_residual:
            kernel = Kernel(cells, scale.sample.density_in(scale.window), _VARIANCE_MODES)
            found = kernel.coarse.regrid(kernel.means(self.variance())[0], cells)
            variance = np.maximum(variance, found)
        self.precision = self._density / variance

    def evidence(self) -> Floats:
        """(cells, M, M + 1): the information and the pull on the emissions' coefficients."""
        pull = -self._left()[:, None, :] @ self.emissions
        return self.precision[:, None, None] * np.concatenate([self._information, pull.mT], -1)

    def whitened(self) -> tuple[Floats, Floats]:
        """The design and the one column of a `Chain` for constant coefficients."""
        total = np.tensordot(self.scale.cells.areas, self.evidence(), 1)
        unit = self.precision.mean()  # so that what keeps it regular is free of the output's unit
        root = np.linalg.cholesky(regular(total[:, :-1] / unit) * unit)
        return root.T, -np.linalg.solve(root, total[:, -1:])

    def towards(self, weights: Floats) -> Floats:
        """(M,): the coefficients of the templates that give the output these `weights`, (N,)."""
        areas = self.scale.cells.areas
        mean = self.templates.T @ np.tensordot(areas, self._measured, 1)
        wanted = mean @ weights - self.templates.T @ (areas @ self._products)
        return np.linalg.solve(mean @ self.templates, wanted)

    def effect(self) -> Floats:
        """(M, M): the root of the emissions' covariance, over the output's least noise."""
        scale = self.scale
        mean = np.tensordot(scale.cells.areas / scale.sample.area, self._information, 1)
        noise = scale.basis.least_noise(self.index, scale.window)
        return np.linalg.cholesky(regular(mean)).T / math.sqrt(noise)

    def _left(self) -> Floats:
        """(cells, N): the maps' products with the output, once it has the pending weights."""
        return self._products + (self._measured @ self.pending[..., None])[..., 0]


def null_emissions(parts: Sequence[Regression]) -> None:
    """Add the coefficients that null the emissions all over the sky, by the global estimator.

    `parts` are of one output, at rising scales that share their basis.
    """
    first, ell = parts[0], parts[0].scale.sample.ell
    centre, offsets = first.scale.basis.prior(first.index, first.scale.window)
    offsets = first.templates.T @ offsets
    brightness = np.linalg.norm(offsets, axis=0)
    reaches = [_AS_MODELLED, *(1 + reach * brightness.min() / brightness for reach in _REACHES)]
    middles = [part.scale.variance_of(ell) / part.scale.variance_of(ell**0) for part in parts]
    links = stiffness(np.array([part.effect() for part in parts]) @ offsets, np.array(middles))
    for part in parts:
        part.add(part.towards(centre))

    def solve() -> Floats:
        designs, columns = map(np.array, zip(*(part.whitened() for part in parts), strict=True))
        chain = Chain(designs @ offsets, columns, links)
        return chain.posterior(_DRIFTS, reaches, GAIN_ERRORS[:1])[0] @ offsets.T

    # A first solution shows where foregrounds are left, which must not rule the cleaner sky.
    for part, rough in zip(parts, solve(), strict=True):
        part.add(rough)
        part.reweigh(with_residual=True)
        part.add(-rough)
    for part, coefficients in zip(parts, solve(), strict=True):
        part.add(coefficients)
