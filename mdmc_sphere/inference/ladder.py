"""r under a ladder of foreground models.

A model can fit well and still bias r, since what it misses may look like the CMB. Only a move of r
under a freer model shows that. Two estimates from the same data share most of their errors, so a
move is judged against the scatter of their difference, which is smaller than either error.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.fitting.fit import Fit, Rung
from mdmc_sphere.fitting.printing import MARGINAL, with_error
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.inference.settling import settled, tensor_shape
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.model.priors import Prior
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.matrices import whitening

_BEYOND_CHANCE = 3.0  # standard deviations
_LEAST_SCATTER = 0.25  # of the error on r; below it the linear theory of a difference fails


def with_ladder(
    fit: Fit,
    model: Model,
    channels: Sequence[Channel],
    *,
    mixing_range: tuple[float, float] | None = None,
) -> Fit:
    """A fit of r to B modes with its `ladder`, and a warning if r moves by more than chance.

    Each rung keeps the model's CMB, noise and gains and its Gaussian priors on the laws' indices,
    and replaces the foregrounds. Bounds on r are lifted, since they would hide a move. Rungs that
    the channels cannot determine are left out, and any other fit is returned as it is.

    Parameters
    ----------
    fit
        The fit of `model`.
    channels
        Those of the fit. Without their frequencies only blind foregrounds can be tried.
    mixing_range : (lmin, lmax), optional
        That of the fit, for every rung.
    """
    cmb = next((item for item in model.components if tensor_shape(item)), None)
    if cmb is None or not fit.parameter_error[name := f"{cmb.name}.r"] > 0:
        return fit
    priors = {key: prior for key, prior in (model.priors or {}).items() if key != name}
    own = replace(settled(model, fit), priors=priors)
    solve = partial(fit_quietly, fit.spectra, mixing_range=mixing_range)
    first = solve(own, start=fit)
    if (pull := _pull(first, own, name, first, solve)) is None:
        return fit
    error, rungs = first.parameter_error[name], [_rung("as configured", first, name, 0.0)]
    for label, rival in _rivals(own, cmb, channels, fit.gains):
        with suppress(InputError):
            found = solve(rival)
            if (other := _pull(found, rival, name, first, solve)) is not None:
                spread = float(np.linalg.norm(found.parameter_error[name] * other - error * pull))
                shift = found.parameter_value[name] - first.parameter_value[name]
                rungs.append(_rung(label, found, name, shift / max(spread, _LEAST_SCATTER * error)))
    return replace(fit, ladder=tuple(rungs), warnings=(*fit.warnings, *_moves(rungs)))


def _rung(label: str, fit: Fit, name: str, shift: float) -> Rung:
    return Rung(
        label, fit.parameter_value[name], fit.parameter_error[name], fit.p_value, float(shift)
    )


def _rivals(
    model: Model, cmb: Component, channels: Sequence[Channel], gains: Floats
) -> Iterator[tuple[str, Model]]:
    cmb, given = replace(cmb, correlated_with=()), model.priors or {}
    kept = {key: prior for key, prior in given.items() if key.rpartition(".")[0] == cmb.name}
    base = replace(model, components=[cmb], calibrate=None, gains=gains, priors=kept)
    for dim in (2, 3)[: max(len(channels) - 4, 0)]:
        blind = Component(f"not {cmb.name}", dim=dim)
        yield f"{dim} blind dimensions", replace(base, components=[cmb, blind])
    if any(channel.nominal_ghz is None for channel in channels):
        return
    parts: list[Component] = []
    priors = dict(kept)
    for sed in ("dust", "synchrotron"):
        same = [c for c in model.components if c.law and getattr(c.law, "sed", None) == sed]
        indices = same[0].law.indices if same and same[0].law else {}
        law = emission_law(sed, channels, fit=["beta"], **indices)  # type: ignore[arg-type]
        parts.append(Component(f"{sed} law", law=law, correlated_with=[c.name for c in parts]))
        if same and (prior := given.get(f"{same[0].name}.beta")) and prior.sigma:
            priors[f"{sed} law.beta"] = prior
    labels = ["dust and synchrotron", "with moments of dust", "with moments of both"]
    for count, label in enumerate(labels):
        varied = [replace(item, moments=n < count) for n, item in enumerate(parts)]
        yield label, replace(base, components=[cmb, *varied], priors=priors)


def _pull(
    fit: Fit, model: Model, name: str, measure: Fit, solve: Callable[..., Fit]
) -> Floats | None:
    """The unit change in the data, whitened as in `measure`, to which a fit's r responds.

    That is how the model changes when r is moved and all else is fitted again. The product of two
    fits' pulls is the correlation of their estimates.
    """
    if not (fit.converged and np.isfinite(error := fit.parameter_error[name])):
        return None
    held = Prior(value=fit.parameter_value[name] + error / 2)
    spectra, priors = fit.spectra, {**(model.priors or {}), name: held}
    moved = solve(replace(model, priors=priors), start=fit)
    noise = model.noise_form.terms(spectra)
    parts = [
        (moved.matrices - fit.matrices, measure.matrices, spectra.leakage, spectra.effective_modes)
    ]
    if noise.modes is not None:
        change = moved.noise_matrices - fit.noise_matrices
        parts.append((change, measure.noise_matrices, noise.leakage, noise.modes))
    pulls = []
    for change, matrices, leakage, modes in parts:
        whiten = whitening(matrices if leakage is None else matrices + leakage)
        pulls.append(whiten @ (np.sqrt(modes).reshape(len(modes), -1, 1) * change) @ whiten.mT)
    return np.ravel(pulls) / np.linalg.norm(np.ravel(pulls))


def _moves(rungs: list[Rung]) -> Iterator[Notice]:
    first = rungs[0]
    moved = [rung for rung in rungs if abs(rung.shift) > _BEYOND_CHANCE]
    # A move under a stiffer model, or one that the data reject, may be that model's own bias.
    # So is an r well below zero, which no sky has.
    telling = [
        rung
        for rung in moved
        if rung.error > first.error and not rung.p_value < MARGINAL and rung.r > -2 * rung.error
    ]
    if moved:
        worst = max(telling or moved, key=lambda rung: abs(rung.shift))
        mend = (
            "The configured model probably biases r: take the freer one."
            if telling
            else "That model is stiffer, fits badly or puts r below 0, so the bias may be its own."
        )
        yield Notice(
            f"r depends on the foreground model: it is {with_error(first.r, first.error)} as "
            f"configured, and {with_error(worst.r, worst.error)} for the model {worst.model!r}, "
            f"a move of {abs(worst.shift):.1f} times the scatter that chance gives. {mend}",
            "r_moves",
            "wrong" if telling else "advice",
        )
