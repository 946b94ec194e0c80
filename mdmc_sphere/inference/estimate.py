"""Fitting a model to spectral matrices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from mdmc_sphere.arrays import Bools
from mdmc_sphere.errors import InputError, issue_warnings
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.mismatch import Problem, band_names, pose
from mdmc_sphere.fitting.solvers.calibration import anchor
from mdmc_sphere.fitting.solvers.scoring import Descent
from mdmc_sphere.fitting.solvers.search import search, sketch
from mdmc_sphere.fitting.solvers.starts import complete, guess_noise
from mdmc_sphere.fitting.solvers.warm_start import resume
from mdmc_sphere.inference.likelihoods.objective import Objective
from mdmc_sphere.inference.parameters import summarise
from mdmc_sphere.inference.settling import spare_laws, with_held_laws, with_spare_warnings
from mdmc_sphere.model.counting import check_count
from mdmc_sphere.model.layout import Point
from mdmc_sphere.model.spec import Model
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.noise_modes import with_noise

SOLVERS = ("auto", "em+bfgs", "quadratic")
Solver = Callable[[Problem, Point | None, Bools | None, np.random.Generator], Descent]


def fit(
    spectra: SpectralMatrices,
    model: Model,
    *,
    solver: Literal["auto", "em+bfgs", "quadratic"] = "auto",
    mixing_range: tuple[float, float] | None = None,
    start: Fit | None = None,
    rng: np.random.Generator | int | None = 0,
) -> Fit:
    """Find the parameters of a model that best match spectral matrices, and their errors.

    Parameters
    ----------
    spectra
        The data.
    model
        The components, noise and gains.
    solver
        "auto" takes second-order steps from starts made from the data, and restarts where the
        optimum is in doubt. "em+bfgs" is the paper's route. "quadratic" is the paper's linear
        estimate, for known mixing.
    mixing_range : (lmin, lmax), optional
        Fit the mixing, indices and gains on the bands centred in this range alone, then freeze
        them and fit the powers in every band. The errors allow for both stages.
    start
        An earlier fit of these components to these channels. The solver goes down from there,
        with no restarts, and the components keep their order and reference channels.
    rng
        The seed of the restarts. The default gives the same result every time.

    Raises
    ------
    InputError
        If the model does not suit the data or has too many parameters, or a matrix is singular.

    Warns
    -----
    ConvergenceWarning, DataWarning
        Each entry of `Fit.warnings`.

    Examples
    --------
    >>> from mdmc_sphere.model.spec import Component
    >>> law, power = np.array([1.0, 2.0, 3.0]), np.array([9.0, 4.0, 1.0])
    >>> matrices = power[:, None, None] * np.outer(law, law) + np.eye(3)
    >>> spectra = SpectralMatrices(matrices, n_modes=[100, 300, 500])
    >>> result = fit(spectra, Model([Component("dust", reference=0)], noise="white"))
    >>> result.mixing["dust"].round(3), result.spectrum["dust"].round(3)
    (array([1., 2., 3.]), array([9., 4., 1.]))
    """
    result = fit_quietly(
        spectra, model, solver=solver, mixing_range=mixing_range, start=start, rng=rng
    )
    issue_warnings(result.warnings)
    return result


def fit_quietly(
    spectra: SpectralMatrices,
    model: Model,
    *,
    solver: str = "auto",
    mixing_range: tuple[float, float] | None = None,
    start: Fit | None = None,
    rng: np.random.Generator | int | None = 0,
) -> Fit:
    """As `fit`, but the warnings are only recorded in the result."""
    if not isinstance(spectra, SpectralMatrices) or not isinstance(model, Model):
        raise InputError("fit takes a SpectralMatrices and then a Model. Wrap your arrays in them.")
    if start is not None and not isinstance(start, Fit):
        raise InputError(f"`start` must be a Fit, not {type(start).__name__}.")
    solve = _solver(solver)
    bands = first_stage_bands(spectra, mixing_range)

    def fit_model(model: Model, solve: Solver = solve) -> Fit:
        found = fit_to(spectra, model, solve, start)
        if spectra.noise_pattern is None:
            return found
        # Under uneven depth the variance depends on how much is noise, which is now known.
        settled = with_noise(spectra, found.matrices, found.noise_matrices)
        return fit_to(settled, model, solve, found)

    def fit_to(spectra: SpectralMatrices, model: Model, solve: Solver, start: Fit | None) -> Fit:
        held = spare_laws(spectra, model) if start is None else start.held_mixing
        problem, generator = pose(spectra, with_held_laws(model, held)), np.random.default_rng(rng)
        if bands is None:
            descent = _at_once(problem, solve, start, generator)
        else:
            descent = _in_stages(problem, solve, bands, start, generator)
        if not np.isfinite(descent.state.mismatch):
            raise InputError(
                "The model is singular in "
                f"{band_names(spectra, np.flatnonzero(np.isinf(descent.state.bands)))}. Check that "
                "known noise and spectra are in the units of the data, and that no noise is 0."
            )
        if spectra.covariance is not None:
            descent = Objective(spectra, problem).descend(descent.state.point)
        found = summarise(spectra, problem, descent, solver=solver, first_stage=bands, start=start)
        return with_spare_warnings(found, held)

    automatic = [item for item in model.components if item.dim == "auto"]
    if not automatic:
        return fit_model(model)
    if start is not None:
        raise InputError(
            f'Component {automatic[0].name!r} has dim = "auto", which cannot be used with '
            "`start`. Give it the dimension that it has there."
        )
    from mdmc_sphere.inference.dimension import choose_dimension

    rough = partial(fit_model, solve=sketch) if solve is search else None
    return choose_dimension(spectra, model, fit_model, rough)


def _solver(name: str) -> Solver:
    if name == "auto":
        return search
    if name == "em+bfgs":
        from mdmc_sphere.fitting.solvers.bfgs import em_then_bfgs

        return em_then_bfgs
    if name == "quadratic":
        from mdmc_sphere.fitting.solvers.quadratic import solve_quadratic

        return solve_quadratic
    raise InputError(f"solver is {name!r}. Use one of {', '.join(map(repr, SOLVERS))}.")


def first_stage_bands(
    spectra: SpectralMatrices, limits: tuple[float, float] | None
) -> Bools | None:
    """(Q,): the bands that `mixing_range` selects; None if that is all of them."""
    if limits is None:
        return None
    try:
        lmin, lmax = map(float, limits)
    except (TypeError, ValueError):
        raise InputError(f"mixing_range must be (lmin, lmax), not {limits!r}.") from None
    if spectra.covariance is not None:
        raise InputError("mixing_range cannot part bands that a covariance joins. Remove it.")
    if spectra.ell is None:
        raise InputError("mixing_range needs to know the bands. Give SpectralMatrices `edges`.")
    bands = (lmin <= spectra.ell) & (spectra.ell <= lmax)
    if not bands.any():
        raise InputError(
            f"mixing_range ({lmin:g}, {lmax:g}) holds no band's centre; the centres run from "
            f"{spectra.ell[0]:.0f} to {spectra.ell[-1]:.0f}. Widen it."
        )
    seen = spectra.active[bands].any(axis=0)
    if not seen.all():
        raise InputError(
            f"Channel {spectra.channels[int(np.argmin(seen))]!r} is in no band of mixing_range "
            f"({lmin:g}, {lmax:g}). Widen the range, or remove the channel."
        )
    return None if bands.all() else bands


def _at_once(
    problem: Problem, solve: Solver, start: Fit | None, rng: np.random.Generator
) -> Descent:
    point = resume(problem, start) if start else None
    return anchor(problem, solve(problem, point, None, rng), point)


def _in_stages(
    problem: Problem, solve: Solver, bands: Bools, start: Fit | None, rng: np.random.Generator
) -> Descent:
    """Fit everything on some bands, then the powers alone on all."""
    layout, early = problem.layout, problem.within(bands)
    try:
        check_count(early.layout, early.active)
    except InputError as error:
        raise InputError(f"Within mixing_range: {error}") from None
    first = _at_once(early, solve, start, rng)
    fresh = complete(problem, first.state.point.shared, first.state.mixing, guess_noise(problem))
    fresh.shared[: layout.n_mixing] = first.state.point.shared[: layout.n_mixing]
    second = solve(problem, fresh, np.arange(layout.n_shared) < layout.n_mixing, rng)
    return replace(second, converged=first.converged and second.converged, warnings=first.warnings)
