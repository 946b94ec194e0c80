"""The study's tables and checks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.simulation.studies.statistics import Statistics, Summary, summarise
from mdmc_sphere.simulation.studies.study import Draw
from paper_study import published
from paper_study.bound import Bound, cramer_rao, dust_left_in_cmb
from paper_study.draws import (
    CALIBRATIONS,
    COMPONENTS,
    FILTERED,
    FREE_LAWS,
    SPLIT,
    Outcome,
    PaperStudy,
)

DETECTION_SIGMAS = 3
LARGEST_BIAS = 0.2
LARGEST_OVER_BOUND = 1.15
LARGEST_MAP_EXCESS = 1.02
DUST_LAW_ERROR = published.DUST_LAW_ERROR | {SPLIT: published.DUST_LAW_ERROR["blind"]}


@dataclass(frozen=True)
class Check:
    """A measured figure that should not pass its limit, and the least that it could be."""

    what: str
    measured: float
    limit: float
    least: float = 0.0

    @property
    def is_met(self) -> bool:
        return bool(self.measured <= self.limit)

    def __str__(self) -> str:
        verdict = "met   " if self.is_met else "MISSED"
        note = f"; the bound is {self.least:.3f}" if self.least else ""
        return f"{verdict} {self.measured:6.3f} (limit {self.limit:.2f})  {self.what}{note}"


class Findings:
    """Statistics over the draws, for each application."""

    def __init__(self, study: PaperStudy, outcomes: Sequence[Outcome]) -> None:
        self.study, self.outcomes = study, outcomes
        self.summaries: dict[str, Summary] = {
            name: summarise(self._draws(name)) for name in study.studies
        }
        self.bounds: dict[str, Bound] = {name: cramer_rao(study, name) for name in FREE_LAWS}
        filtered = [outcome for outcome in outcomes if outcome.map_errors is not None]
        self.map_errors = np.sqrt(np.mean([each.map_errors for each in filtered], axis=0))
        self.contamination = np.median([each.contamination for each in filtered], axis=0)

    def of(self, application: str, quantity: str, component: str = "") -> Statistics:
        return self.summaries[application].parameters["T", quantity, component]

    def stacked(self, application: str, quantity: str, component: str = "") -> Floats:
        """(draws, 3, ...): the estimates, predicted errors and truths of the converged draws."""
        draws = [draw for draw in self._draws(application) if not draw.failure]
        return np.array([draw.values["T", quantity, component] for draw in draws])

    def is_detected(self, application: str, component: str) -> np.ndarray:
        """(Q,): the bands in which one draw measures the component's power to a third or better."""
        bound = self.bounds[application if application in FREE_LAWS else "known"]
        return bound.spectra[:, COMPONENTS.index(component)] <= 1 / DETECTION_SIGMAS

    def dust_law_errors(self, application: str) -> tuple[Floats, Floats]:
        """The relative scatter and its bound, at 100 to 545 GHz."""
        law = self.of(application, "mixing", "dust")
        return (law.scatter / law.truth)[:-1], self.bounds[application].mixing[:-1, 2]

    def noise_rms(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A pixel's noise in the blind fit: the truth, the mean, the scatter and its bound."""
        area = self.study.truth.geometry.pixel_area
        levels = self.stacked("blind", "white_level")
        rms, true = np.sqrt(levels[:, 0] / area), np.sqrt(levels[0, 2] / area)
        bound = self.bounds["blind"].white_level / (2 * true * area)
        return true, rms.mean(axis=0), rms.std(axis=0, ddof=1), bound

    def least_cmb_error(self, application: str) -> float:
        """The true filter's error, and the dust that the bound on the dust's law lets in."""
        dust = dust_left_in_cmb(self.study, self.bounds[application])
        return float(np.hypot(self.map_errors[0, 0], dust))

    def worst_biases(self, application: str) -> dict[str, float]:
        """The largest |bias| / scatter of each kind of parameter; spectra where detected."""
        worst: dict[str, float] = {}
        for (_, quantity, component), found in self.summaries[application].parameters.items():
            bias = np.abs(found.bias_over_scatter)
            if quantity == "spectrum":
                bias = bias[self.is_detected(application, component)]
            bias = bias[np.isfinite(bias)]
            worst[quantity] = max(worst.get(quantity, 0.0), float(bias.max(initial=0)))
        return worst

    def checks(self) -> Iterator[Check]:
        for name in self.summaries:
            for quantity, bias in self.worst_biases(name).items():
                yield Check(f"{name}: largest bias of {quantity}, in sigmas", bias, LARGEST_BIAS)
        errors = {
            f"{name}: error of the dust law": (*self.dust_law_errors(name), theirs)
            for name, theirs in DUST_LAW_ERROR.items()
        }
        errors["blind: error of the noise rms"] = (*self.noise_rms()[2:], published.NOISE_RMS_ERROR)
        for what, (ours, bound, theirs) in errors.items():
            yield Check(f"{what} over the paper's", np.max(ours / theirs), 1)
            yield Check(f"{what} over the bound", np.max(ours / bound), LARGEST_OVER_BOUND)
        true, blind, _ = self.map_errors
        what = "blind: error of the {} map over the true filter's"
        least = self.least_cmb_error("blind")
        yield Check(what.format("dust"), blind[2] / true[2], LARGEST_MAP_EXCESS)
        yield Check(what.format("CMB"), blind[0] / true[0], LARGEST_MAP_EXCESS, least / true[0])

    def tables(self) -> Iterator[str]:
        """In Markdown."""
        ghz = [f"{frequency} GHz" for frequency in published.FREQUENCIES_GHZ]
        yield _table("Fraction of the power", ghz, self._fraction_rows())
        yield _table("Fits", list(self.summaries), self._fit_rows())
        yield _table("Relative error of the dust law", ghz[:-1], self._dust_rows())
        true, mean, scatter, bound = self.noise_rms()
        rows = [("true", true, ".4g"), ("mean estimate", mean, ".4g")]
        rows += [("error, paper", published.NOISE_RMS_ERROR, ".2f")]
        rows += [("error, here", scatter, ".3f"), ("bound", bound, ".3f")]
        yield _table("Noise rms in uK_RJ, blind", ghz, rows)
        yield _table("Gains, %", ghz, self._gain_rows())
        heads = ["CMB, uK_CMB", "SZ, 1e-6 y", "dust, uK_RJ at 857 GHz"]
        yield _table("Rms error of the Wiener maps", heads, self._map_rows())

    def _draws(self, application: str) -> list[Draw]:
        return [each.draws[application] for each in self.outcomes if application in each.draws]

    def _fraction_rows(self) -> Iterator[Row]:
        study = self.study
        spectra, area = study.true_spectra(study.shells.ell), study.truth.geometry.pixel_area
        variance = study.shells.count[1:] @ spectra[1:] / (area * study.shells.count.sum())
        power = dict(zip(COMPONENTS, (study.mixing**2 * variance).T, strict=True))
        power["noise"] = study.trial.truth.white_level / area
        for name, theirs in published.POWER_FRACTIONS.items():
            yield f"{name}, paper", theirs, ".3g"
            yield f"{name}, here", power[name] / sum(power.values()), ".3g"

    def _fit_rows(self) -> Iterator[Row]:
        summaries = self.summaries.values()
        yield "draws", [each.n_draws for each in summaries], "d"
        yield "failed", [len(each.failures) for each in summaries], "d"
        yield "mismatch / dof", [each.mismatch_per_dof["T"] for each in summaries], ".3f"
        for quantity in ("spectrum", "mixing", "white_level", "gain"):
            worst = [self.worst_biases(name).get(quantity, np.nan) for name in self.summaries]
            yield f"largest bias of {quantity}, sigmas", worst, ".2f"
        for component in COMPONENTS:
            counts = [self.is_detected(name, component).sum() for name in FREE_LAWS]
            yield f"bands with {component} detected", [*counts, *[np.nan] * len(CALIBRATIONS)], "g"

    def _dust_rows(self) -> Iterator[Row]:
        for name, theirs in DUST_LAW_ERROR.items():
            ours, bound = self.dust_law_errors(name)
            law = self.of(name, "mixing", "dust")
            if name != SPLIT:
                yield f"{name}, paper", theirs, ".4g"
            yield f"{name}, here", ours, ".3g"
            yield f"{name}, bound", bound, ".3g"
            yield f"{name}, the fit's own", (law.predicted / law.truth)[:-1], ".3g"

    def _map_rows(self) -> Iterator[Row]:
        true, *fitted = self.map_errors * [1, 1e6, 1]
        yield "true filter", true, ".3f"
        for name, errors in zip(FILTERED, fitted, strict=True):
            yield f"{name} filter", errors, ".3f"
            yield f"{name}, bound", [self.least_cmb_error(name), np.nan, np.nan], ".3f"

    def _gain_rows(self) -> Iterator[Row]:
        for name in CALIBRATIONS:
            gains = self.of(name, "gain")
            is_fitted = np.where(gains.predicted > 0, 100, np.nan)
            yield f"{name}, bias", is_fitted * gains.bias, ".3f"
            yield f"{name}, scatter", is_fitted * gains.scatter, ".3f"
            yield f"{name}, the fit's own error", is_fitted * gains.predicted, ".3f"


Row = tuple[str, Iterable[float], str]


def _table(title: str, heads: Sequence[str], rows: Iterable[Row]) -> str:
    lines = [[title, *heads], ["---", *["--:"] * len(heads)]]
    for label, values, style in rows:
        lines.append([label, *("" if np.isnan(value) else f"{value:{style}}" for value in values)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
