"""The ways to invert the mixture, for one set of channels at a run of multipoles."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.separation.residual_correlations import band_stretch, distrust
from mdmc_sphere.separation.smooth_model import SmoothModel
from mdmc_sphere.separation.unit_response import Stretch, UnitResponse
from mdmc_sphere.separation.weights import least_variance, variance


class Inversion:
    """The weights, (len(at), team.sum()), that the channels `team` get at the nodes `at`.

    Attributes
    ----------
    mended : dict
        By output, the largest change that leaning on the data made, in power over the noise's.
    """

    def __init__(self, model: SmoothModel, team: Bools, at: Ints, *, kind: str, pool: bool) -> None:
        self._model, self._team, self._at, self._kind, self._pool = model, team, at, kind, pool
        self._stretch = model.stretch(team, at)
        self._sky = self._stretch.sky
        self._is_empirical = kind in ("ilc", "empirical")
        self.mended: dict[str, float] = {}

    def weights(self, output: str, deprojected: Sequence[str]) -> Floats | None:
        """Return the weights, or None if these channels cannot give `output`."""
        if self._kind in ("gls", "pinv"):
            return self._least_squares(output)
        if self._kind in ("unbiased", "ilc"):
            return self._unit_response(output, deprojected)
        if self._sky.laws[output].shape[1] > 1:
            return self._subspace_wiener(output, deprojected)
        weights = self._unit_response(output, deprojected)
        return None if weights is None else weights * self._wiener_gain(output, weights)[:, None]

    @cached_property
    def _in_bands(self) -> Stretch:
        model = self._model
        return band_stretch(model.fit, model.banded, self._team, model.bands_of(self._team))

    def _least_squares(self, output: str) -> Floats | None:
        """Null every other component. The inverse is the case that leaves nothing to choose."""
        if self._kind == "gls":
            spread = self._sky.noise_rms
        else:
            white = self._model.white[np.ix_(self._at, self._team)]
            spread = _common_unit(self._model)[self._team] * np.sqrt(white)
        others = [name for name in self._sky.laws if name != output]
        root = spread[:, :, None] * np.eye(spread.shape[1])
        solution = least_variance(root, *self._sky.constraints(output, others))
        return None if solution is None else solution.values

    def _unit_response(self, output: str, deprojected: Sequence[str]) -> Floats | None:
        problem = UnitResponse(self._stretch, output, deprojected)
        if not problem.is_possible:
            return None
        if self._is_empirical:
            return (problem.pool_empirical() if self._pool else problem.empirical).values
        if not self._pool:
            return problem.modelled.values
        in_bands = UnitResponse(self._in_bands, output, deprojected)
        share, size = distrust(self._model.fit, in_bands, self._team)
        self.mended[output] = float(size.max())
        weights = problem.pool_modelled().values
        if not share.any():
            return weights
        share = (self._model.blend(self._team, self._at) @ share)[:, None]
        return (1 - share) * weights + share * problem.pool_empirical().values

    def _wiener_gain(self, output: str, weights: Floats) -> Floats:
        """The component's share of the power in an output of unit response."""
        if not self._is_empirical:
            signal = self._sky.powers[output][:, 0, 0]
            return signal / (signal + variance(weights, self._sky.root(without=[output])))
        signal, leakage = self._model.unleaked(output, self._team, self._at)
        total = np.einsum("ki,kij,kj->k", weights, self._stretch.measured - leakage, weights)
        # By chance the data can hold less than the signal, but a Wiener filter never amplifies.
        return signal / np.where(signal > 0, np.maximum(total, signal), 1.0)

    def _subspace_wiener(self, output: str, deprojected: Sequence[str]) -> Floats | None:
        """R^-1 A P e_1, within the weights that null the deprojected components."""
        sky = self._sky
        root = self._stretch.measured_root if self._is_empirical else sky.root(without=deprojected)
        laws, response = sky.constraints(output, deprojected)
        nulled = slice(sky.laws[output].shape[1], None)
        solution = least_variance(root, laws[:, nulled], response[nulled])
        if solution is None or solution.directions.size == 0:
            return None
        shared = sky.laws[output] @ sky.powers[output][:, :, :1]
        return (solution.directions @ (solution.directions.mT @ shared))[..., 0]


def _common_unit(model: SmoothModel) -> Floats:
    """(D,): one amount of sky in each channel's own unit, for the pseudo-inverse to compare them.

    It is the response to the first known law that reaches every channel, or else the channel's rms.
    """
    fit, spectra = model.fit, model.fit.spectra
    for name, law in model.sky.laws.items():
        if law.shape[1] == 1 and law.all() and not fit.mixing_error[name].any():
            return np.abs(law[:, 0])
    power = np.diagonal(spectra.observed, axis1=1, axis2=2) / spectra.white
    modes = spectra.n_modes @ spectra.active
    return np.sqrt(spectra.n_modes @ power / np.where(modes > 0, modes, 1.0))
