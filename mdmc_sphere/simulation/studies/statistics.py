"""Bias, scatter and the honesty of the error bars, over the draws of a study."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.simulation.studies.study import Draw


@dataclass(frozen=True, eq=False)
class Statistics:
    """One quantity over the converged draws. Every array has the quantity's own shape.

    Attributes
    ----------
    truth, mean
        The means of the true and of the estimated values. The first is nan if there is no truth.
    scatter
        The standard deviation of estimate - truth; or of the estimate, if there is no truth.
    predicted
        The median of the fit's own errors; 0 for a fixed entry.
    """

    truth: Floats
    mean: Floats
    scatter: Floats
    predicted: Floats

    @property
    def bias(self) -> Floats:
        """The mean of estimate - truth."""
        return self.mean - self.truth

    @property
    def bias_over_scatter(self) -> Floats:
        """The bias in sigmas. N draws measure it to 1 / sqrt(N)."""
        return self._ratio(self.bias, self.scatter)

    @property
    def scatter_over_predicted(self) -> Floats:
        """1 for honest error bars. N draws measure it to 1 / sqrt(2 N)."""
        return self._ratio(self.scatter, self.predicted)

    def _ratio(self, above: Floats, below: Floats) -> Floats:
        is_defined = (self.predicted != 0) & (below > 0)
        return above / np.where(is_defined, below, np.nan)


@dataclass(frozen=True, eq=False)
class Summary:
    """What a study found.

    Attributes
    ----------
    n_draws : int
        All the draws, the failed ones included.
    failures : dict
        The reason, by the index of each draw that failed and is left out of the rest.
    parameters : dict of Statistics
        By (field, quantity, component or ""). The quantities are "spectrum", "mixing", "noise",
        "white_level", "gain", "amplitude", "dim", the spectral indices and shapes' parameters.
    mismatch_per_dof : dict by field
        The mean, which is about 1 for a true model.
    """

    n_draws: int
    failures: dict[int, str]
    parameters: dict[tuple[str, str, str], Statistics]
    mismatch_per_dof: dict[str, float]

    def rows(self, channels: Sequence[str]) -> list[dict[str, Any]]:
        """One row for every fitted number. `band` is -1 and `channel` "" where they do not apply.

        `entry` is the place within a subspace: "1" for a column of its mixing, "0,1" for a power.
        """
        rows = []
        for (field, quantity, component), statistics in self.parameters.items():
            columns = {name: getattr(statistics, name) for name in _COLUMNS}
            for place in np.ndindex(statistics.mean.shape):
                where = dict(zip(_AXES.get(quantity, ()), place, strict=False))
                entry = place[len(where) :]
                if statistics.predicted[place] == 0 or (len(entry) == 2 and entry[0] > entry[1]):
                    continue
                labels = {
                    "field": field,
                    "quantity": quantity,
                    "component": component,
                    "band": where.get("band", -1),
                    "channel": channels[where["channel"]] if "channel" in where else "",
                    "entry": ",".join(map(str, entry)),
                }
                rows.append(labels | {name: float(each[place]) for name, each in columns.items()})
        return rows


_AXES = {
    "spectrum": ("band",),
    "mixing": ("channel",),
    "noise": ("band", "channel"),
    "white_level": ("channel",),
    "gain": ("channel",),
}
_COLUMNS = (
    "truth",
    "mean",
    "bias",
    "scatter",
    "predicted",
    "bias_over_scatter",
    "scatter_over_predicted",
)


def summarise(draws: Iterable[Draw]) -> Summary:
    """Gather draws, in any order, into the statistics of every parameter."""
    ordered = sorted(draws, key=lambda draw: draw.index)
    good = [draw for draw in ordered if not draw.failure]
    keys = dict.fromkeys(key for draw in good for key in draw.values)
    parameters = {
        key: statistics_of(np.array([draw.values[key] for draw in good if key in draw.values]))
        for key in keys
    }
    mismatch_per_dof = {}
    for field in good[0].dof if good else ():
        mismatch = sum(draw.mismatch[field] for draw in good)
        dof = sum(draw.dof[field] for draw in good)
        mismatch_per_dof[field] = mismatch / dof if dof else float("nan")
    failures = {draw.index: draw.failure for draw in ordered if draw.failure}
    return Summary(len(ordered), failures, parameters, mismatch_per_dof)


def calibrate(draws: Iterable[Draw], observed: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """By field, the tails of the draws' p-values, and the rank among them of the `observed` one."""
    good, found = [draw for draw in draws if not draw.failure], {}
    for field in good[0].p_value if good else ():
        p_values = np.array([draw.p_value[field] for draw in good])
        if np.isfinite(p_values).all():
            found[field] = {
                "below_0.05": float(np.mean(p_values < 0.05)),
                "above_0.95": float(np.mean(p_values > 0.95)),
            }
            if field in observed:  # the data count as one more draw, so that none gives 0
                found[field]["calibrated"] = float(np.mean([1, *(p_values <= observed[field])]))
    return found


def statistics_of(values: Floats) -> Statistics:
    """The statistics of (draws, 3, *shape) estimates, predicted errors and truths."""
    estimate, error, truth = values.swapaxes(0, 1)
    deviation = estimate - np.where(np.isnan(truth).any(axis=0), 0.0, truth)
    scatter = deviation.std(axis=0, ddof=1) if len(values) > 1 else np.nan * deviation[0]
    parts = truth.mean(axis=0), estimate.mean(axis=0), scatter, np.median(error, axis=0)
    return Statistics(*map(np.asarray, parts))
