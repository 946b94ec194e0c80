"""Learn weights that vary over the sky, as corrections to those that suit the whole of it.

This is the estimator of the global weights, in three steps.

1. Where an emission sinks below the noise it need not be nulled, and where a channel is deep it
   should count for more. So the templates pass a local Wiener filter. The output has no part in
   that, and so it has no chance correlations.
2. The weights that null what the filter passes are estimated for the whole sky.
3. Those weights vary too. Their field is regressed from the output, and is zero wherever the data
   do not demand it. Large scales have too few modes for that, so they first share one field.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import cross_power, shells
from mdmc_sphere.separation.local.cells import Cells
from mdmc_sphere.separation.local.covariance import width_holding
from mdmc_sphere.separation.local.maps import by_multipole
from mdmc_sphere.separation.local.pyramid import WIDTH, fit_field, gain_of_mean
from mdmc_sphere.separation.local.regression import Regression, Scale, null_emissions
from mdmc_sphere.separation.local.scales import Basis, Sample
from mdmc_sphere.separation.needlets import Needlet
from mdmc_sphere.separation.nodes import band_edges

_SHARING_MODES = 6e5  # the largest scales, up to this many modes, are learnt together
_LEAF_MODES = 10  # the fewest in a kernel of a field
_MOST_CANCELLED = 0.004  # the share of the modes of such a group that one field may cost
_LEAST_CHANCE = 0.2  # the share of an output's power that is always taken for signal and noise
_MOSTLY_SIGNAL = 0.9  # of an output's variance; with less, the signal's is known too roughly
_SHARED_MEAN = 100.0  # the variance of the shared field's mean, over that of one of its levels
# The chi-squared that a field can gain by chance, its variances being chosen on the same data. At
# the lowest multipoles, one mode of the CMB cancelled for nothing outweighs all other errors.
_BY_CHANCE = 8.0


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
    growth, kept : (outputs,)
        On any scale, the most that they multiply an output's variance by, and the least variance
        that they leave, over that of its signal.
    """

    needlets: tuple[Needlet, ...]
    corrections: list[Modes]
    cancelled: Floats
    growth: Floats
    kept: Floats


class _Learner:
    """Adds needlets group by group, each fitted to what those before it leave in the outputs."""

    def __init__(self, sample: Sample, outputs: Sequence[Modes]) -> None:
        self._sample, self._outputs = sample, list(outputs)
        self._powers = [cross_power([each])[:, 0, 0] / sample.kept for each in outputs]
        self.needlets: list[Needlet] = []
        self.corrections = [replace(each, values=np.zeros_like(each.values)) for each in outputs]
        self.cancelled = np.zeros((len(sample.whole.ell), len(outputs)))
        self._belief = np.zeros(len(outputs))
        self._before: list[tuple[int, Floats, float, float]] = []

    def learn(self, windows: Sequence[Floats]) -> None:
        """All three steps, for rising scales that have the same channels."""
        sample, size = self._sample, len(windows[-1])
        group = np.sum([np.pad(each, (0, size - len(each))) for each in windows], axis=0)
        basis, cells = Basis(sample, group), _cells_for(sample, group)
        if not basis.templates:
            return
        scales = [Scale(sample, basis, window, cells) for window in windows]
        for index in basis.templates:
            given = self._outputs[index], *self._spectra(index, basis)
            parts = [Regression(scale, index, *given) for scale in scales]
            for scale in scales:
                total, own = (scale.variance_of(each) for each in (self._powers[index], given[1]))
                self._before.append((index, scale.window, total, own))
            null_emissions(parts)
            if len(parts) > 1:
                self._add_shared_field(parts, group)
            for part in parts:
                if len(parts) > 1:
                    part.look_at(self._outputs[index])
                self._add_own_field(part, group)
        self.needlets += [scale.needlet() for scale in scales]

    def _add_shared_field(self, parts: Sequence[Regression], group: Floats) -> None:
        index, cells = parts[0].index, parts[0].scale.cells
        evidence = np.array([part.evidence() for part in parts])
        field, cost, gain = _field(parts[0], evidence.sum(axis=0), group, group, _SHARED_MEAN)
        self._belief[index] = belief = _belief(gain, _BY_CHANCE)
        # Each scale pays for the share of the information that it gave.
        given, tiny = np.einsum("skmm->skm", evidence[..., :-1]), 1e-300
        shares = cells.areas @ (given / given.sum(axis=0).clip(tiny))
        for part, share in zip(parts, shares / shares.sum(axis=0).clip(tiny), strict=True):
            self._apply(part, belief * field, belief * share @ cost)

    def _add_own_field(self, part: Regression, group: Floats) -> None:
        index, scale = part.index, part.scale
        part.reweigh(with_residual=False)
        evidence = part.evidence()
        field, cost, gain = _field(part, evidence, scale.window, group)
        # The field's mean is no sign that the weights vary. `null_emissions` has weighed it on all
        # scales together, and what that left at one scale is a chance correlation.
        by_chance = _BY_CHANCE + gain_of_mean(scale.cells, evidence, field)
        # Once the shared field has shown that the weights vary, one scale has less to prove.
        belief = _belief(gain, by_chance * (1 - self._belief[index]))
        self._apply(part, belief * field, belief * cost.sum())

    def changes(self) -> tuple[Floats, Floats]:
        """`Learnt.growth` and `Learnt.kept`, measured on the outputs as they now are."""
        sample, (growth, kept) = self._sample, np.ones((2, len(self._outputs)))
        powers = [cross_power([each])[:, 0, 0] / sample.kept for each in self._outputs]
        for index, window, total, own in self._before:
            after = sample.density @ (powers[index] * sample.on_shells(window) ** 2)
            growth[index] = max(growth[index], after / total)
            if own > _MOSTLY_SIGNAL * total:
                kept[index] = min(kept[index], after / own)
        return growth, kept

    def _spectra(self, index: int, basis: Basis) -> tuple[Floats, Floats]:
        """The spectrum of an output's signal on this very sky, and that of its chance errors."""
        sample, whole, team = self._sample, self._sample.whole, basis.team
        name, target = whole.outputs[index], sample.targets[index]
        share = np.minimum(team.signal(target) / basis.estimate(index).power, 1.0)
        share, missed = (
            np.interp(sample.ell, team.data.ell, each)
            for each in (share, team.missed_signal(target))
        )
        smooth = whole.interpolate(whole.signal(name), sample.ell) + missed
        smooth += whole.noise_spectrum(name, sample.ell)
        # Below its first band the fit knows nothing, so all the power there may be signal.
        least = np.where(sample.ell < band_edges(sample.teams.fit.spectra)[0], 1.0, _LEAST_CHANCE)
        return share * self._powers[index], np.maximum(smooth, least * self._powers[index])

    def _apply(self, part: Regression, field: Floats, cost: float) -> None:
        """Give the output a field that costs some modes."""
        sample, scale, index = self._sample, part.scale, part.index
        maker, whole = sample.maker, sample.whole
        part.add(field)
        share = cost / sample.modes_in(scale.window)
        self.cancelled[:, index] += share * by_multipole(scale.window, whole.ell)
        if part.pending.any():
            change = maker.correction(scale.maps, scale.on_grid(part.pending), scale.lmax)
            factor = 1.0 * (shells(maker.geometry, change.lmax).ell >= whole.lmin)
            for total in (self._outputs[index], self.corrections[index]):
                maker.geometry.layout(whole.lmax).accumulate(total, change, factor)
            scale.weights[index] += part.pending
            part.pending[:] = 0.0


def _field(
    part: Regression, evidence: Floats, window: Floats, group: Floats, mean: float = 1.0
) -> tuple[Floats, Floats, float]:
    """`fit_field`, on cells that suit `window`. Its `group` lends a scale of few modes some."""
    sample, own = part.scale.sample, part.scale.cells
    cells = min(_cells_for(sample, window), own, key=lambda each: each.level)
    most = _MOST_CANCELLED * math.sqrt(sample.modes_in(window) * sample.modes_in(group))
    guess = part.scale.basis.templates[part.index].guess
    field, cost, gain = fit_field(cells, own.regrid(evidence, cells), guess, most, mean)
    return cells.regrid(field, own), cost, gain


def learn_needlets(sample: Sample, outputs: Sequence[Modes]) -> Learnt:
    """Learn the corrections to `outputs`, which are those of the whole sky's filter, beam-free.

    The corrections are added to `outputs` in place.
    """

    def group_of(window: Floats) -> bytes | int:
        is_large = sample.modes_in(np.ones_like(window)) <= _SHARING_MODES
        return sample.channels_in(window).tobytes() if is_large else id(window)

    learner = _Learner(sample, outputs)
    for _, windows in groupby(sample.windows(), group_of):
        learner.learn(list(windows))
    found = tuple(learner.needlets), learner.corrections, learner.cancelled
    return Learnt(*found, *learner.changes())


def _belief(gain: float, by_chance: float) -> float:
    """The share of a field to keep: none until its gain passes what chance can give."""
    return 1 - by_chance / gain if gain > by_chance else 0.0


def _cells_for(sample: Sample, window: Floats) -> Cells:
    """The finest cells whose parents' kernels hold enough modes."""
    width = width_holding(_LEAF_MODES, sample.density_in(window))
    found = Cells.no_wider_than(sample.maker.canvas, width / WIDTH)
    return replace(found, level=max(found.level, 1))
