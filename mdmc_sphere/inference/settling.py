"""What a fit settles about its model: dimensions, reference channels and spare laws.

A free dimension that no emission needs can take the law of a component of shaped spectrum, such as
the CMB, and then any share of its power: r runs away downwards. So each free dimension must first
show itself with that spectrum left free, when copying the law gains nothing. One that does not is
held at right angles to every other law, where it can take nothing from them. Emission too faint to
show may still bias r, so in the spare dimension's place the CMB's B modes get a power-law residual.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.scoring import descend
from mdmc_sphere.fitting.solvers.search import MAX_STEPS
from mdmc_sphere.fitting.solvers.spare import leanest
from mdmc_sphere.fitting.solvers.starts import first_start, guess_noise, typical_rms
from mdmc_sphere.model.checks import mixing_pattern
from mdmc_sphere.model.shapes.cmb import CmbSpectrum
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.model.theory import shape_parameters
from mdmc_sphere.spectra.matrices import SpectralMatrices


def settled(model: Model, fit: Fit) -> Model:
    """The model with the dimensions, reference channels and held laws that a fit of it chose."""
    components = []
    for each in model.components:
        if (law := fit.mixing.get(each.name)) is not None:
            if each.dim == "auto":
                each = replace(each, dim=law.size // len(law))
            if each.law is None and each.mixing is None and each.spectrum is None:
                each = replace(each, reference=fit.reference[each.name])
        components.append(each)
    return with_held_laws(replace(model, components=components), fit.held_mixing)


def with_held_laws(model: Model, held: Mapping[str, Floats]) -> Model:
    """The model with the `mixing` of some components replaced, and if any is, with a residual."""

    def hold(item: Component) -> Component:
        if item.name in held:
            reference = item.reference if np.isnan(held[item.name]).any() else None
            return replace(item, mixing=held[item.name], reference=reference)
        if (shape := tensor_shape(item)) and "residual" not in shape.fit:
            return replace(item, spectrum=replace(shape, fit=(*shape.fit, "residual")))
        return item

    return replace(model, components=list(map(hold, model.components))) if held else model


def tensor_shape(item: Component) -> CmbSpectrum | None:
    """A component's spectrum, if it is the CMB's in B with r fitted."""
    shape = item.spectrum
    return (
        shape
        if isinstance(shape, CmbSpectrum) and shape.field == "B" and "r" in shape.fit
        else None
    )


def spare_laws(spectra: SpectralMatrices, model: Model) -> dict[str, Floats]:
    """For each component with dimensions to spare, a `mixing` in which their columns are fixed."""
    linked = {
        name for c in model.components if c.correlated_with for name in (c.name, *c.correlated_with)
    }
    shaped = [c.name for c in model.components if shape_parameters(c) and c.name not in linked]
    is_blind = any(
        c.spectrum is None
        and c.law is None
        and np.isnan(mixing_pattern(c, spectra.n_channels)).any()
        for c in model.components
    )
    if not shaped or not is_blind or model.calibrate is not None:  # gains have a rule of their own
        return {}
    loose = [
        replace(item, spectrum=None, fit_amplitude=False) if item.name in shaped else item
        for item in model.components
    ]
    gone = {
        f"{c.name}.{key}"
        for c in model.components
        if c.name in shaped
        for key in shape_parameters(c)
    }
    priors = {name: prior for name, prior in (model.priors or {}).items() if name not in gone}
    try:
        problem = pose(spectra, replace(model, components=loose, priors=priors))
    except InputError:
        return {}  # too few channels to free the spectrum, or a fault that the fit itself reports
    whole = descend(problem, evaluate(problem, first_start(problem)), max_steps=MAX_STEPS)
    if (lean := leanest(problem, whole.state.mismatch)) is None:
        return {}
    layout, held = problem.layout, {}
    rms = typical_rms(problem, guess_noise(problem))
    for block in layout.blocks:
        if not (n_spare := lean.spare.count(block.component.name)):
            continue
        laws = lean.state.mixing[:, block.columns] / rms[:, None]
        seen, spare = laws[:, :-n_spare], laws[:, -n_spare:]
        if seen.size:
            # The span is the same with nothing at the reference channel, which keeps its meaning.
            row = (
                np.argmax(np.linalg.norm(seen, axis=1))
                if block.reference is None
                else block.reference
            )
            spare = spare - seen @ np.linalg.pinv(seen[row, None]) @ spare[row, None]
            spare[row] = 0.0
        pattern = mixing_pattern(block.component, layout.n_channels)
        spare = spare * (rms * layout.scale)[:, None]
        pattern[:, -n_spare:] = spare / np.abs(spare).max(axis=0)
        held[block.component.name] = pattern
    return held


def with_spare_warnings(fit: Fit, held: Mapping[str, Floats]) -> Fit:
    """A fit that records its held laws, and warns of them in place of their being undetected."""
    has_residual = any(name.endswith(".residual") for name in fit.parameter_value)
    effect = (
        "r allows for fainter emission by a power-law `residual`, which widens its error"
        if has_residual
        else "It removes nothing, so fainter emission may remain"
    )
    notices = [
        Notice(
            f"The data show {np.isnan(pattern).any(axis=0).sum()} of the {pattern.shape[1]} free "
            f"dimensions of {name!r}. A spare one could take the law of a component with a fitted "
            f"shape, so it was held apart from the other laws. {effect}. Lower dim, or use a law "
            "with `moments`.",
            "spare_dimension",
        )
        for name, pattern in held.items()
    ]
    notices += [
        notice
        for notice in fit.warnings
        if notice.code != "undetected" or not any(repr(name) in notice for name in held)
    ]
    return replace(fit, held_mixing=dict(held), warnings=tuple(notices))
