"""Monte Carlo studies of a preset's maps."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import ComponentTable, Config, FitTable
from mdmc_sphere.errors import DataWarning, InputError, raise_together
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.counting import check_model
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.fitting.components import FieldComponents
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.pipeline.simulated.observatory import Observatory, Observed
from mdmc_sphere.pipeline.spectra import check_bands, choose_bands
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.presets.b_modes import BModeSurvey
from mdmc_sphere.simulation.scenario import Scenario
from mdmc_sphere.simulation.simulate import prepare
from mdmc_sphere.simulation.sky.fields import tabulated
from mdmc_sphere.simulation.studies.experiments import Trial, truth_in_bands
from mdmc_sphere.simulation.studies.study import Study, by_field
from mdmc_sphere.simulation.truth import Truth
from mdmc_sphere.spectra.bands import Bands


class SkyExperiment:
    """Simulated maps, masked, transformed and averaged in bands as a run would.

    The bands are by default those of the ready configuration.
    """

    def __init__(
        self, scenario: Scenario, bands: Bands | None = None, *, b_alone: bool = False
    ) -> None:
        canvas, instrument, table = scenario.canvas, scenario.instrument, scenario.settings["bands"]
        self.scenario = scenario.for_many_draws()
        self.observatory = Observatory(
            geometries=[scenario.geometry],
            hits={channel.name: scenario.hits for channel in instrument.channels},
            mask=scenario.mask,
            pixel_window=instrument.pixel_window,
            joint=scenario.settings["fit"].get("joint", False),
            b_alone=b_alone,
        )
        simulation, coverage = self.scenario.draw(0), self.observatory.coverage
        sources = [
            Source(
                c.name,
                c,
                scenario.geometry,
                canvas.fields,
                4,
                partial(simulation.maps.__getitem__, c.name),
            )
            for c in instrument.channels
        ]
        self.bands = bands or (
            Bands(**table) if "edges" in table else choose_bands(sources, coverage, table)
        )
        if self.bands.lmax > canvas.lmax:
            raise InputError(
                f"The bands go to l = {self.bands.lmax}, and the simulated sky ends at "
                f"l = {canvas.lmax}. End them sooner, or raise `nside`."
            )
        check_bands(sources, coverage, self.bands)
        self._template_spectra = self._measure_templates(simulation.truth)

    def default_model(self, field: str) -> Model:
        """The model of the ready configuration."""
        scenario, problems = self.scenario, list[str]()
        tables = [ComponentTable(**table) for table in scenario.settings["component"]]
        fit = FitTable(**scenario.settings["fit"])
        config = Config.model_construct(fields=scenario.canvas.fields, component=tables, fit=fit)  # type: ignore[arg-type]
        components = FieldComponents(field, config, scenario.instrument.channels, problems)
        raise_together(problems, source=f"The preset {scenario.preset!r}")
        return components.model(None, fit.noise or "splits")

    def run(self, rng: np.random.Generator, nthreads: int | None = None) -> dict[str, Trial]:
        return self.measure(*self.observe(rng, nthreads))

    def observe(
        self, rng: np.random.Generator, nthreads: int | None = None
    ) -> tuple[Truth, Observed]:
        """One sky, and the modes of its channels."""
        canvas = replace(self.scenario.canvas, transform=Transform(nthreads=nthreads))
        simulation = replace(self.scenario, canvas=canvas).draw(rng)
        splits = map(simulation.splits, simulation.maps)
        return simulation.truth, self.observatory.observe(
            simulation.channels, splits, self.bands, nthreads
        )

    def measure(self, truth: Truth, observed: Observed) -> dict[str, Trial]:
        """The spectral matrices of what `observe` gave, and the truth in the same bands."""
        trials: dict[str, Trial] = {}
        for field, spectra in self.observatory.measure(observed, self.bands).items():
            if field == "TE":
                known = {name: own["TE"] for name, own in truth.spectra.items() if "TE" in own}
                cross = {name: spectra.average(tabulated(cl)) for name, cl in known.items()}
                trials[field] = Trial(spectra, trials["E"].truth, cross_spectra=cross)
            else:
                fixed = self._template_spectra.get(field)
                trials[field] = Trial(
                    spectra, truth_in_bands(self.scenario, truth, spectra, field, fixed)
                )
        return trials

    def _measure_templates(self, truth: Truth) -> dict[str, Floats]:
        """By field, the bandpowers (Q, K, K) of the fixed templates that it holds, masked too."""
        maps: list[list[Map]] = [
            [truth.map(name, fields="".join(source.modes))]
            for name, source in self.scenario.templates.items()
        ]
        channels = [Channel(f"template {k}") for k in range(len(maps))]
        observatory = replace(self.observatory, joint=False)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            observed = observatory.observe(channels, maps, self.bands, None)
            return {
                f: each.matrices for f, each in observatory.measure(observed, self.bands).items()
            }


def preset_study(
    preset: str,
    model: Model | Mapping[str, Model] | None = None,
    *,
    bands: Bands | None = None,
    seed: int = 0,
    solver: str = "auto",
    mixing_range: tuple[float, float] | None = None,
    **options: Any,
) -> Study:
    """A study of simulated maps. CAMB and the foreground templates are computed here, once.

    Parameters
    ----------
    preset : str
    model : Model, or dict of them by field, optional
    bands : Bands, optional
        The defaults are those of the preset's ready configuration.
    seed : int
    solver, mixing_range
        As in `fit`.
    **options
        Those of `simulate`, less `rng`. `fields` may also be "B", which observes Q and U and
        measures B alone, in half the time. That is the default for "ground" and "litebird".

    Examples
    --------
    >>> study = preset_study("paper", seed=1)
    >>> estimate, error, truth = study.draw(0).values["T", "mixing", "dust"]
    >>> bool(abs(estimate[4] - truth[4]) < 4 * error[4])
    True
    """
    has_e = isinstance(model, Mapping) and "E" in model
    is_for_r = isinstance(PRESETS.get(preset), BModeSurvey) and not has_e
    b_alone = options.get("fields", "B" if is_for_r else "") == "B"
    if b_alone:
        options["fields"] = "EB"
    scenario = prepare(preset, **options)
    experiment = SkyExperiment(scenario, bands, b_alone=b_alone)
    fields = "B" if b_alone else scenario.canvas.fields
    if model is None:
        model = {name: experiment.default_model(name) for name in fields}
    models = by_field(model, fields)
    channels = tuple(channel.name for channel in experiment.scenario.instrument.channels)
    for each in models.values():
        check_model(each, len(channels), experiment.bands.n_bands, channels=channels)
    return Study(experiment, models, channels, seed, solver, mixing_range)
