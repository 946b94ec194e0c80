"""The fits of T, E and B, which share their reference channels and their gains."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import FitTable
from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.inference.joint import fit_joint_quietly
from mdmc_sphere.inference.ladder import with_ladder
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.progress import Stages
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices


class Recipe(Protocol):
    """What makes one field's model, from maps or from a file of spectra."""

    @property
    def channels(self) -> list[Channel]: ...

    def model(
        self,
        spectra: SpectralMatrices,
        bands: Bands,
        *,
        references: Mapping[str, str],
        gains: Floats | None,
    ) -> Model: ...


def fit_fields(
    recipes: Mapping[str, Recipe],
    options: FitTable,
    bands: Bands,
    spectra: Mapping[str, SpectralMatrices],
    stages: Stages,
) -> tuple[dict[str, Fit], dict[str, Model]]:
    """Fit each field, and return the fits and their models.

    A free law is given at one channel in all, so that I, Q and U agree. Gains come from the first
    field that has the channels: in a faint one, a foreground would pass for the calibrator.
    """
    references: dict[str, str] = {}
    fits: dict[str, Fit] = {}
    models: dict[str, Model] = {}

    def fit(field: str) -> None:
        models[field] = recipes[field].model(
            spectra[field],
            bands,
            references=references,
            gains=inherited_gains(field),
        )
        fits[field] = _fit(field, recipes[field], spectra[field], models[field], options)

    def inherited_gains(field: str) -> Floats | None:
        names = spectra[field].channels
        source = next(each for each in recipes if set(names) <= set(spectra[each].channels))
        if options.calibrate is None or source == field:
            return None
        if source not in fits:
            fit(source)
        return fits[source].gains[[spectra[source].channels.index(name) for name in names]]

    # The field with the fewest channels goes first, so that the others have the one it chooses.
    order = sorted(recipes, key=lambda field: len(recipes[field].channels))
    for field in stages.each("fit", order, len(order)):
        fit(field)
        for name, row in fits[field].reference.items():
            if row is not None:
                references[name] = spectra[field].channels[row]
    return {field: fits[field] for field in recipes}, models


def fit_jointly(
    spectra: SpectralMatrices,
    fits: Mapping[str, Fit],
    models: Mapping[str, Model],
    options: FitTable,
    stages: Stages,
) -> JointFit:
    """T and E together, starting from their own fits."""
    with stages.step("joint fit"):
        try:
            return fit_joint_quietly(spectra, fits, models, mixing_range=_mixing_range(options))
        except InputError as error:
            raise InputError(f"in the joint fit of T and E: {error}") from error


def field_warnings(fits: Mapping[str, Fit]) -> tuple[Notice, ...]:
    """Every fit's warnings, each with its field if there are several."""
    return tuple(
        text if len(fits) == 1 else text.prefixed(f"Field {field}: ")
        for field, fit in fits.items()
        for text in fit.warnings
    )


def stated_options(config: str) -> dict[str, Any]:
    """The options of `fit` in the text of a run's configuration, for fitting its model again."""
    stated = tomllib.loads(config).get("fit", {})
    return {key: stated[key] for key in ("solver", "mixing_range") if key in stated}


def _mixing_range(options: FitTable) -> tuple[float, float] | None:
    return (span[0], span[1]) if (span := options.mixing_range) else None


def _fit(
    field: str, recipe: Recipe, spectra: SpectralMatrices, model: Model, options: FitTable
) -> Fit:
    """One fit, in which a free law takes the unit of its reference channel."""
    span = _mixing_range(options)
    try:
        fit = fit_quietly(spectra, model, solver=options.solver, mixing_range=span)
    except InputError as error:
        raise InputError(f"in the fit of {field}: {error}") from error
    units = {
        name: fit.unit[name] or recipe.channels[row].unit
        for name, row in fit.reference.items()
        if row is not None
    }
    return with_ladder(
        replace(fit, unit=fit.unit | units), model, recipe.channels, mixing_range=span
    )
