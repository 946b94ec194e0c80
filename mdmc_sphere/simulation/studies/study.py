"""Monte Carlo studies: seeded draws, each fitted and set beside its truth."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.inference.estimate import SOLVERS
from mdmc_sphere.inference.joint import fit_joint_quietly
from mdmc_sphere.inference.settling import settled
from mdmc_sphere.model.counting import check_model
from mdmc_sphere.model.spec import Model
from mdmc_sphere.simulation.studies.estimates import compare, fit_in_gauge
from mdmc_sphere.simulation.studies.experiments import FittedExperiment, Trial


class Experiment(Protocol):
    """A source of data whose truth is known."""

    def run(self, rng: np.random.Generator, nthreads: int | None) -> dict[str, Trial]:
        """One set of data for each field."""


@dataclass(frozen=True, eq=False)
class Draw:
    """The outcome of one draw, as plain data.

    Attributes
    ----------
    index : int
    values : dict of (3, *shape)
        Estimate, predicted error and truth, by (field, quantity, component or "").
    mismatch, dof, p_value : dict by field
    failure : str
        Why the draw is left out of the summary; empty if every fit converged.
    """

    index: int
    values: dict[tuple[str, str, str], Floats] = field(default_factory=dict)
    mismatch: dict[str, float] = field(default_factory=dict)
    dof: dict[str, int] = field(default_factory=dict)
    p_value: dict[str, float] = field(default_factory=dict)
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Study:
    """Draws of one experiment, fitted with one model for each field. It can be pickled.

    Made by `preset_study`, `fit_study` or `map_study`.
    """

    experiment: Experiment
    models: dict[str, Model]
    channels: tuple[str, ...]
    seed: int = 0
    solver: str = "auto"
    mixing_range: tuple[float, float] | None = None
    field_channels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # where they differ

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"`seed` is {self.seed}. Give a whole number of 0 or more.")
        if self.solver not in SOLVERS:
            raise InputError(f"`solver` is {self.solver!r}. Use one of {', '.join(SOLVERS)}.")

    def rng(self, index: int) -> np.random.Generator:
        """The random numbers of one draw, which depend on the seed and the index alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))

    def draw(self, index: int, *, nthreads: int | None = 1) -> Draw:
        """Simulate and fit one draw. A fit that fails is recorded, not raised."""
        return self.assess(index, self.experiment.run(self.rng(index), nthreads))[0]

    def assess(self, index: int, trials: Mapping[str, Trial]) -> tuple[Draw, dict[str, Fit]]:
        """Fit data that are already drawn, so that several studies can share them."""
        fits, values, models = {}, {}, dict(self.models)
        options = {"solver": self.solver, "mixing_range": self.mixing_range}
        for name, model in self.models.items():
            trial = trials[name]
            if trial.measured_noise is not None:
                model = models[name] = replace(model, noise=trial.measured_noise)
            try:
                fits[name] = fit_in_gauge(trial.spectra, model, trial.truth, **options)
                found = compare(fits[name], model, trial.truth)
            except (InputError, np.linalg.LinAlgError) as error:
                return Draw(index, failure=f"{name}: {error}"), fits
            values.update({(name, *key): each for key, each in found.items()})
        if "TE" in trials and {"T", "E"} <= fits.keys():
            try:
                joint = fit_joint_quietly(
                    trials["TE"].spectra, fits, models, mixing_range=self.mixing_range
                )
            except (InputError, np.linalg.LinAlgError) as error:
                return Draw(index, failure=f"TE: {error}"), fits
            fits["TE"] = joint.fit
            for name, estimate in joint.spectrum.items():
                true = trials["TE"].cross_spectra.get(name, np.nan * estimate)
                values["TE", "spectrum", name] = np.array(
                    [estimate, joint.spectrum_error[name], true]
                )
        stalled = [name for name, fit in fits.items() if not fit.converged]
        draw = Draw(
            index,
            values,
            mismatch={name: fit.mismatch for name, fit in fits.items()},
            dof={name: fit.dof for name, fit in fits.items()},
            p_value={name: fit.p_value for name, fit in fits.items()},
            failure=f"{', '.join(stalled)}: the fit did not converge" if stalled else "",
        )
        return draw, fits


def fit_study(
    fit: Fit | Mapping[str, Fit],
    model: Model | Mapping[str, Model],
    *,
    joint: JointFit | None = None,
    seed: int = 0,
    solver: str = "auto",
    mixing_range: tuple[float, float] | None = None,
) -> Study:
    """A study of a fitted model: Gaussian data drawn from `fit`, and fitted again with `model`.

    A subspace with ``dim="auto"`` keeps the dimension that the fit chose. Bands are drawn
    independently, so the correlation that a mask brings between them is left out.
    """
    fits = {"T": fit} if isinstance(fit, Fit) else dict(fit)
    if any(each.spectra.covariance is not None for each in fits.values()):
        raise InputError(
            "These spectra came with a covariance, and draws of Gaussian modes would not have it. "
            "Use `mdmc sample` for their errors."
        )
    models = {name: settled(each, fits[name]) for name, each in by_field(model, fits).items()}
    channels = next(iter(fits.values())).spectra.channels
    for name, each in models.items():
        spectra = fits[name].spectra
        check_model(each, spectra.n_channels, spectra.n_bands, channels=spectra.channels)
    redraw_noise = tuple(name for name, each in models.items() if each.noise_is_measured)
    own = {name: each.spectra.channels for name, each in fits.items()}
    experiment = FittedExperiment(fits, redraw_noise, joint)
    return Study(experiment, models, channels, seed, solver, mixing_range, own)


def by_field(model: Model | Mapping[str, Model], fields: Iterable[str]) -> dict[str, Model]:
    """A model for each of some fields, from one for all or from those given."""
    names = list(fields)
    if isinstance(model, Model):
        return dict.fromkeys(names, model)
    if not model or not set(model) <= set(names):
        raise InputError(f"Give models for the fields {', '.join(names)}, not for {list(model)}.")
    return dict(model)
