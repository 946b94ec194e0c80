"""Learn weights that vary over the sky, as corrections to those that suit the whole of it.

This is the estimator of the global weights, cell by cell, in two steps.

1. Where an emission sinks below the noise it need not be nulled, and where a channel is deep it
   should count for more. Both follow from the templates' local covariance and from the depth, in
   which the output has no part. So this step has no chance correlations.
2. The weights that null the emissions vary too. Their field is regressed from the output, and is
   zero wherever the data do not demand it. Large scales have too few modes for that, so they
   first share one field, learnt from all of them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import cross_power, shells
from mdmc_sphere.separation.local.cells import Cells, interpolate
from mdmc_sphere.separation.local.covariance import Covariance, excess_covariance, regular
from mdmc_sphere.separation.local.maps import by_multipole
from mdmc_sphere.separation.local.pyramid import WIDTH, fit_field
from mdmc_sphere.separation.local.scales import Basis, Sample
from mdmc_sphere.separation.needlets import Needlet

_SHARING_MODES = 1.5e5  # the largest scales, up to this many modes, share one field
_LEAF_MODES = 10  # the fewest in a kernel of a field
_MOST_CANCELLED = 0.004  # the share of its modes that one field may cost
_LEAST_CHANCE = 0.2  # the share of an output's power that is always taken for signal and noise
_SPILLING = 3 / 8  # scales that end below this share of the shared ones spill bright sky far
_SHARED_MEAN = 100.0  # the variance of the shared field's mean, over that of one of its levels
# The chi-squared that a field can gain by chance, its variances being chosen on the same data. At
# the lowest multipoles, one mode of the CMB cancelled for nothing outweighs all other errors.
_BY_CHANCE = 16.0
_SHARP_LEVEL = 4  # of the cells on which weights follow depth and brightness


@dataclass(frozen=True)
class Learnt:
    """The needlets that correct some outputs.

    Attributes
    ----------
    needlets
    corrections
        Their sum for each output, on the sky that they were learnt from.
    cancelled : (K, outputs)
        The share of each output that they cancel by chance, at the filter's multipoles.
    growth : (outputs,)
        The most that they multiply an output's variance by, on any scale.
    """

    needlets: tuple[Needlet, ...]
    corrections: list[Modes]
    cancelled: Floats
    growth: Floats


class _Scale:
    """The needlet maps of one window, and the two steps on them."""

    def __init__(self, sample: Sample, basis: Basis, window: Floats, cells: Cells) -> None:
        self.sample, self.basis, self.window, self.cells = sample, basis, window, cells
        # The weights spread a scale's power over more multipoles.
        spread = math.pi / cells.spacing
        spread = round(min(max(len(window), spread), 2 * spread))
        self.lmax = min(len(window) + spread, sample.whole.lmax)
        self.shape = cells.pixels(self.lmax)
        self.maps = sample.maker.of_channels(window, basis.combinations, self.shape)

    @cached_property
    def covariance(self) -> Covariance:
        measured = self.cells.products(self.maps, self.maps)
        noise = self.basis.noise(self.window, self.cells)
        return Covariance(self.cells, measured, noise, self.sample.density_in(self.window))

    def adapt(
        self, index: int, flat: tuple[Covariance, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """Step 1: the weights, (cells, N), and the templates' Wiener filter, (cells, M, M).

        `flat` is the covariance of the maps over a smooth brightness, and that brightness.
        """
        own, templates = self.covariance, self.basis.templates[index].columns
        nulling = self.basis.nulling(index, self.window)[:, None]

        def solve(emission: Floats, noise: Floats) -> Floats:
            noise = templates.T @ noise
            given = [emission, np.broadcast_to(noise @ nulling, (*emission.shape[:2], 1))]
            return np.linalg.solve(regular(emission + noise @ templates), np.concatenate(given, -1))

        cells = own.coarse
        if flat is not None or len(own.noise) > 1:
            cells = replace(cells, level=max(cells.level, min(_SHARP_LEVEL, self.cells.level)))
        emission = own.coarse.regrid((own if flat is None else flat[0]).emission(templates), cells)
        if flat is not None:
            emission *= self.cells.regrid(flat[1], cells)[:, None, None]
        found = solve(emission, self.basis.noise(self.window, cells))
        # The global weights already do as much for the mean covariance.
        mean = np.tensordot(self.cells.areas / self.sample.area, own.measured, 1)[None]
        noise, n_modes = self.basis.noise(self.window), np.array([own.density * self.sample.area])
        mean, expected = (templates.T @ each @ templates for each in (mean, noise))
        usual = solve(excess_covariance(mean, expected, n_modes), noise)
        weights = (usual[..., -1] - found[..., -1]) @ templates.T
        return cells.regrid(weights, self.cells), cells.regrid(found[..., :-1], self.cells)

    def with_output(self, output: Modes) -> tuple[Floats, float]:
        """The maps' products with an output's, (cells, N), and the variance of that."""
        seen = self.sample.maker.of(output, self.window, self.shape)[None]
        own = self.cells.products(seen, seen)[:, 0, 0]
        return self.cells.products(self.maps, seen)[..., 0], float(self.cells.areas @ own)

    def evidence(self, index: int, wiener: Floats, shared: Floats, chance: Floats) -> Floats:
        """For step 2: the information and the pull, (cells, M, M + 1)."""
        power = chance * self.sample.on_shells(self.window) ** 2
        emissions = self.basis.templates[index].columns @ wiener
        given = np.concatenate([self.covariance.measured @ emissions, -shared[..., None]], axis=-1)
        return (
            emissions.mT @ given * (self.sample.density @ power / (self.sample.density @ power**2))
        )

    def regress(
        self, index: int, wiener: Floats, evidence: Floats, mean: float = 1.0
    ) -> tuple[Floats, Floats, float]:
        """Step 2: the weights, (cells, N), with the cost and the gain of `fit_field`."""
        templates = self.basis.templates[index]
        most = _MOST_CANCELLED * self.sample.modes_in(self.window)
        cells = min(_cells_for(self.sample, self.window), self.cells, key=lambda each: each.level)
        field, cost, gain = fit_field(
            cells, self.cells.regrid(evidence, cells), templates.guess, most, mean
        )
        field = cells.regrid(field, self.cells)
        return (wiener @ field[..., None])[..., 0] @ templates.columns.T, cost, gain

    def needlet(self, weights: Mapping[int, Floats], after: Floats | None = None) -> Needlet:
        """The term that puts `weights`, (cells, N) by output, on these maps."""
        table = np.zeros((len(self.sample.targets), len(self.maps), *self.cells.shape), np.float32)
        for index, values in weights.items():
            table[index] = values.T.reshape(table.shape[1:])
        return Needlet(
            before=self.window,
            after=np.ones(self.lmax + 1) if after is None else after,
            combinations=self.basis.combinations,
            weights=table,
            shape=self.shape,
        )


class _Learner:
    """Adds needlets one by one, each fitted to what those before it leave in the outputs."""

    def __init__(self, sample: Sample, outputs: Sequence[Modes]) -> None:
        self._sample, self._outputs = sample, list(outputs)
        self._powers = [cross_power([each])[:, 0, 0] / sample.kept for each in outputs]
        self.needlets: list[Needlet] = []
        self.corrections = [replace(each, values=np.zeros_like(each.values)) for each in outputs]
        self.cancelled = np.zeros((len(sample.whole.ell), len(outputs)))
        self.growth, self._belief = np.zeros((2, len(outputs)))

    def learn_together(self, windows: Sequence[Floats]) -> int:
        """Step 1 for each of the large scales, then their shared field, then each one's own.

        Returns the number of scales that are done: all, or none if they share too few channels.
        """
        sample, size = self._sample, len(windows[-1])
        window = np.sum([np.pad(each, (0, size - len(each))) for each in windows], axis=0)
        basis, cells = Basis(sample, window), _cells_for(sample, window)
        if not basis.templates:
            return 0
        broad, *scales = (_Scale(sample, basis, each, cells) for each in (window, *windows))
        flat = _flattened(broad, scales)

        def add(scale: _Scale, weights: Mapping[int, Floats]) -> None:
            # To weight first and filter after keeps bright sky in its place.
            on = broad if scale in flat else scale
            self._add(on.needlet(weights, scale.window if scale in flat else None), on.maps)

        wieners = {}
        for scale in scales:
            found = {index: scale.adapt(index, flat.get(scale)) for index in basis.templates}
            wieners[scale] = {index: wiener for index, (_, wiener) in found.items()}
            add(scale, {index: weights for index, (weights, _) in found.items()})
        add(broad, {index: self._shared_field(index, broad, wieners) for index in basis.templates})
        for scale in scales:
            # Few modes decide this field, so it must be put on just the maps that it was fitted on.
            own = (
                {i: scale.adapt(i)[1] for i in basis.templates} if scale in flat else wieners[scale]
            )
            weights = {i: self._own_field(i, scale, wiener) for i, wiener in own.items()}
            self._add(scale.needlet(weights), scale.maps)
        return len(windows)

    def learn_alone(self, window: Floats) -> None:
        """Both steps for one of the small scales."""
        sample, basis = self._sample, Basis(self._sample, window)
        if basis.templates:
            scale, weights = _Scale(sample, basis, window, _cells_for(sample, window)), {}
            for index in basis.templates:
                adapted, wiener = scale.adapt(index)
                weights[index] = self._own_field(index, scale, wiener, adapted)
            self._add(scale.needlet(weights), scale.maps)

    def _shared_field(
        self, index: int, broad: _Scale, wieners: Mapping[_Scale, Mapping[int, Floats]]
    ) -> Floats:
        """The weights of step 2 from the evidence of all the scales that have `wieners`."""
        output, chance = self._outputs[index], self._chance(index)
        parts = [
            scale.evidence(index, wiener[index], scale.with_output(output)[0], chance)
            for scale, wiener in wieners.items()
        ]
        weights, cost, gain = broad.regress(
            index, broad.adapt(index)[1], np.sum(parts, axis=0), _SHARED_MEAN
        )
        self._belief[index] = belief = _belief(gain, _BY_CHANCE)
        # Each scale pays for the share of the information that it gave.
        given, tiny = np.array([np.einsum("kmm->km", part[..., :-1]) for part in parts]), 1e-300
        shares = broad.cells.areas @ (given / given.sum(axis=0).clip(tiny))
        for scale, share in zip(wieners, shares / shares.sum(axis=0).clip(tiny), strict=True):
            self._charge(index, scale.window, belief * share @ cost)
        return belief * weights

    def _own_field(
        self, index: int, scale: _Scale, wiener: Floats, adapted: Floats | None = None
    ) -> Floats:
        """The weights of step 2 for one scale, with those of step 1 if they are not yet added."""
        sample, measured = self._sample, scale.covariance.measured
        shared, variance = scale.with_output(self._outputs[index])
        adapted = np.zeros_like(shared) if adapted is None else adapted
        left = shared + np.einsum("kij,kj->ki", measured, adapted)
        evidence = scale.evidence(index, wiener, left, self._chance(index))
        weights, cost, gain = scale.regress(index, wiener, evidence)
        # Once the shared field has shown that the weights vary, one scale has less to prove.
        belief = _belief(gain, _BY_CHANCE * (1 - self._belief[index]))
        self._charge(index, scale.window, belief * cost.sum())
        weights = adapted + belief * weights
        change = np.sum(weights * (2 * shared + np.einsum("kij,kj->ki", measured, weights)), axis=1)
        before = sample.density @ (self._powers[index] * sample.on_shells(scale.window) ** 2)
        growth = (variance + scale.cells.areas @ change) / (sample.area * before)
        self.growth[index] = max(self.growth[index], growth)
        return weights

    def _chance(self, index: int) -> Floats:
        """The spectrum that correlates with templates by chance: the signal's and the noise's."""
        sample, whole = self._sample, self._sample.whole
        name = whole.outputs[index]
        modelled = whole.interpolate(whole.signal(name), sample.ell)
        modelled += whole.noise_spectrum(name, sample.ell)
        return np.maximum(modelled, _LEAST_CHANCE * self._powers[index])

    def _charge(self, index: int, window: Floats, modes: float) -> None:
        share = modes / self._sample.modes_in(window)
        self.cancelled[:, index] += share * by_multipole(window, self._sample.whole.ell)

    def _add(self, needlet: Needlet, maps: Floats) -> None:
        self.needlets.append(needlet)
        maker, whole = self._sample.maker, self._sample.whole
        after = needlet.after * (np.arange(len(needlet.after)) >= whole.lmin)
        for index, weights in enumerate(needlet.weights):
            change = maker.correction(maps, weights, len(after) - 1)
            factor = by_multipole(after, shells(maker.geometry, change.lmax).ell)
            for total in (self._outputs[index], self.corrections[index]):
                maker.geometry.layout(whole.lmax).accumulate(total, change, factor)


def learn_needlets(sample: Sample, outputs: Sequence[Modes]) -> Learnt:
    """Learn the corrections to `outputs`, which are those of the whole sky's filter, beam-free.

    The corrections are added to `outputs` in place.
    """
    windows, learner = sample.windows(), _Learner(sample, outputs)
    shared = sum(sample.modes_in(np.ones_like(each)) <= _SHARING_MODES for each in windows)
    done = shared and learner.learn_together(windows[:shared])
    for window in windows[done:]:
        learner.learn_alone(window)
    return Learnt(tuple(learner.needlets), learner.corrections, learner.cancelled, learner.growth)


def _belief(gain: float, by_chance: float) -> float:
    """The share of a field to keep: none until its gain passes what chance can give."""
    return 1 - by_chance / gain if gain > by_chance else 0.0


def _cells_for(sample: Sample, window: Floats) -> Cells:
    """The finest cells whose parents' kernels hold enough modes."""
    width = math.sqrt(_LEAF_MODES / (2 * math.pi * sample.density_in(window)))
    found = Cells.no_wider_than(sample.maker.canvas, width / WIDTH)
    return replace(found, level=max(found.level, 1))


def _flattened(broad: _Scale, scales: Sequence[_Scale]) -> dict[_Scale, tuple[Covariance, Floats]]:
    """For the scales that spill, what `adapt` needs to see the faint sky beside the bright.

    The brightness is that of the smaller scales, which know where it lies.
    """
    maker, cells = broad.sample.maker, broad.cells
    wide = [each for each in scales if len(each.window) <= _SPILLING * len(broad.window)]
    if not wide:
        return {}
    sharp = [each.covariance for each in scales[len(wide) :]]
    powers = np.array([np.einsum("knn->k", each.measured) for each in sharp])
    power = (powers / (powers @ cells.areas)[:, None]).sum(axis=0)
    power = cells.smooth(power, max(sharp[0].width / 3, cells.spacing), cells)[0]
    order = np.argsort(-power)
    middle = np.searchsorted(np.cumsum(cells.areas[order]), broad.sample.area / 2)
    power = np.maximum(power / power[order[middle]], 1.0)
    factor = interpolate(maker.canvas, power.reshape(cells.shape) ** -0.5, broad.shape)
    modes = [maker.to_modes(each * factor, len(wide[-1].window) - 1) for each in broad.maps]
    found = {}
    for scale in wide:
        maps = np.array([maker.of(each, scale.window, scale.shape) for each in modes])
        noise = scale.covariance.noise / power[:, None, None]
        found[scale] = (
            replace(scale.covariance, measured=cells.products(maps, maps), noise=noise),
            power,
        )
    return found
