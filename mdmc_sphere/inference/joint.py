"""T and E in one fit, which gives each component's TE with its covariance to TT and EE.

The channels of T and of E are stacked into one matrix. A component has a part in each, with a law
of its own, and the two parts have one free matrix of powers in each band.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError, issue_warnings
from mdmc_sphere.fitting.derivatives import frame_at
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.warm_start import pivot_channels, resume
from mdmc_sphere.inference.errors import estimate_errors, staging
from mdmc_sphere.inference.estimate import first_stage_bands, fit_quietly
from mdmc_sphere.inference.likelihoods.objective import Objective
from mdmc_sphere.inference.likelihoods.released import ReleasedErrors, released_errors
from mdmc_sphere.model.gauge import fix_gauge, reported_jacobian
from mdmc_sphere.model.noise.base import as_matrices
from mdmc_sphere.model.spec import Component, Law, Model
from mdmc_sphere.spectra.matrices import SpectralMatrices


def fit_joint(
    spectra: SpectralMatrices,
    fits: Mapping[str, Fit],
    models: Mapping[str, Model],
    *,
    mixing_range: tuple[float, float] | None = None,
) -> JointFit:
    """Fit T and E together, with every component's TT, TE and EE free in each band.

    Parameters
    ----------
    spectra
        From `spectral_matrices` with ``field="TE"``.
    fits, models
        Those of "T" and of "E" alone. They give the start, the dimensions and the gains.
    mixing_range : (lmin, lmax), optional
        As for `fit`.
    """
    joint = fit_joint_quietly(spectra, fits, models, mixing_range=mixing_range)
    issue_warnings(joint.fit.warnings)
    return joint


def fit_joint_quietly(
    spectra: SpectralMatrices,
    fits: Mapping[str, Fit],
    models: Mapping[str, Model],
    *,
    mixing_range: tuple[float, float] | None = None,
) -> JointFit:
    """As `fit_joint`, but the warnings are only recorded in the result."""
    if not {"T", "E"} <= fits.keys() & models.keys():
        raise InputError('`fits` and `models` must each have the keys "T" and "E".')
    fits = {field: fits[field] for field in "TE"}
    channels = tuple(f"{field}:{name}" for field in "TE" for name in fits[field].spectra.channels)
    if spectra.channels != channels or {fit.spectra.n_bands for fit in fits.values()} != {
        spectra.n_bands
    }:
        raise InputError(
            'A joint fit needs spectral matrices of field = "TE", with the channels and the bands '
            "of the fits of T and of E."
        )
    pairs = _pairs(fits, models)
    model = _stacked_model(fits, models, pairs)
    fit = fit_quietly(
        spectra, model, start=_stacked_start(spectra, fits), mixing_range=mixing_range
    )
    within, coupling = _covariances(fit, model, pairs, first_stage_bands(spectra, mixing_range))
    return JointFit(fit=fit, pairs=pairs, band_covariance=within, coupling=coupling)


@dataclass(frozen=True)
class _PaddedLaw:
    """A law over the channels of one field, with zeros for those of the other."""

    law: Law
    padding: tuple[int, int]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, name)

    @property
    def reference(self) -> int | None:
        return None if self.law.reference is None else self.law.reference + self.padding[0]

    def mixing(self, values: Any = None) -> Floats:
        return _padded(self.law.mixing(values), self.padding)

    def jacobian(self, values: Any) -> Floats:
        return _padded(self.law.jacobian(values), self.padding)


def _padded(rows: Floats, padding: tuple[int, int]) -> Floats:
    return np.pad(rows, [padding, *[(0, 0)] * (rows.ndim - 1)])


def _paddings(fits: Mapping[str, Fit]) -> dict[str, tuple[int, int]]:
    return {"T": (0, len(fits["E"].gains)), "E": (len(fits["T"].gains), 0)}


def _pairs(fits: Mapping[str, Fit], models: Mapping[str, Model]) -> dict[str, tuple[str, str]]:
    """The parts in T and in E that have a TE, by the name of the second.

    Foregrounds are often one blind component in T, and others in E. Those are paired with it.
    """
    names = {f: [c.name for c in models[f].components if c.name in fits[f].mixing] for f in "TE"}
    pairs = {name: (name, name) for name in names["E"] if name in names["T"]}
    alone = {f: [name for name in names[f] if name not in pairs] for f in "TE"}
    blind = {
        f: [
            c.name
            for c in models[f].components
            if c.name in alone[f] and c.law is None and c.mixing is None
        ]
        for f in "TE"
    }
    # A blind law that is correlated with another in its own field could not be told from it.
    if len(blind["T"]) == 1 and (not blind["E"] or len(alone["E"]) == 1):
        pairs |= {name: (blind["T"][0], name) for name in alone["E"]}
    if not pairs:
        raise InputError(
            "No component is in both T and E, so there is no TE. Check their `fields`."
        )
    return {name: (f"T:{first}", f"E:{second}") for name, (first, second) in pairs.items()}


def _stacked_model(
    fits: Mapping[str, Fit], models: Mapping[str, Model], pairs: Mapping[str, tuple[str, str]]
) -> Model:
    partners, components = {e: [t] for t, e in pairs.values()}, []
    priors: dict[str, Any] = {}
    for field, padding in _paddings(fits).items():
        fit, stated = fits[field], {item.name: item for item in models[field].components}
        for name, mixing in fit.mixing.items():
            # What the model does not name is a moment, whose law is kept as it was fitted.
            item = stated.get(name, Component(name, mixing=mixing, allow_negative=True))
            if item.law is not None:
                mixing = np.ones(len(mixing)) if item.mixing is None else np.asarray(item.mixing)
            elif name in stated:  # the entries that set its scale stay, and so does its meaning
                mixing = np.where(fit.mixing_error[name] == 0, mixing, np.nan)
            others = [f"{field}:{other}" for other in item.correlated_with if other in fit.mixing]
            components.append(
                Component(
                    f"{field}:{name}",
                    mixing=_padded(mixing, padding),
                    law=item.law and _PaddedLaw(item.law, padding),
                    allow_negative=item.allow_negative,
                    unit=fit.unit[name],
                    correlated_with=others + partners.get(f"{field}:{name}", []),
                )
            )
            indices = [f"{name}.{index}" for index in (item.law.free if item.law else ())]
            given = models[field].priors or {}
            priors |= {f"{field}:{key}": given[key] for key in indices if key in given}
    return Model(
        components,
        stacked_noise(models),
        noise_is_measured=models["T"].noise_is_measured,
        gains=np.concatenate([fit.gains for fit in fits.values()]),
        priors=priors or None,
    )


def stacked_noise(models: Mapping[str, Model]) -> Any:
    """The `noise` of a model of the stacked channels of T and E."""
    noise, other = models["T"].noise, models["E"].noise
    if models["T"].noise_model != models["E"].noise_model:
        raise InputError(
            "A joint fit needs one kind of noise model for T and E. Give them the same."
        )
    if isinstance(noise, np.ndarray) and isinstance(other, np.ndarray):
        noise = _side_by_side(*(as_matrices(x) if x.ndim == 2 else x for x in (noise, other)))
    return noise


def _side_by_side(first: Floats, second: Floats) -> Floats:
    """Block-diagonal matrices."""
    size = first.shape[1]
    total = np.pad(second, [(0, 0), (size, 0), (size, 0)])
    total[:, :size, :size] = first
    return total


def _stacked_start(spectra: SpectralMatrices, fits: Mapping[str, Fit]) -> Fit:
    """The two fits as one with no TE, as far as a start is read."""
    paddings = _paddings(fits)

    def joined(key: str, *, by_channel: bool = False) -> dict[str, Any]:
        return {
            f"{field}:{name}": _padded(value, paddings[field]) if by_channel else value
            for field, fit in fits.items()
            for name, value in getattr(fit, key).items()
        }

    mixing, noise = joined("mixing", by_channel=True), np.hstack([f.noise for f in fits.values()])
    return replace(
        fits["T"],
        spectra=spectra,
        gains=np.concatenate([fit.gains for fit in fits.values()]),
        mixing=mixing,
        mixing_error=joined("mixing_error", by_channel=True),
        reference=dict.fromkeys(mixing),
        indices=joined("indices"),
        spectrum=joined("spectrum"),
        cross_spectrum={
            (f"{field}:{one}", f"{field}:{other}"): power
            for field, fit in fits.items()
            for (one, other), power in fit.cross_spectrum.items()
        },
        noise=noise,
        cross_noise=_side_by_side(*(f.noise_matrices for f in fits.values())) - as_matrices(noise),
    )


def _covariances(
    fit: Fit, model: Model, pairs: Mapping[str, tuple[str, str]], first_stage: Bools | None
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """`JointFit.band_covariance` and `JointFit.coupling`."""
    problem = pose(fit.spectra, model)
    layout, modes = problem.layout, problem.weights[:, None] * problem.active
    gauge = fix_gauge(layout, resume(problem, fit), modes, earlier=pivot_channels(fit))
    frame = frame_at(problem, evaluate(problem, gauge.point))
    jacobian, reported = reported_jacobian(layout, gauge)
    errors = estimate_errors(frame, fit.spectra, jacobian, staging(frame, reported, first_stage))
    objective = Objective(fit.spectra, problem)
    if objective.released is not None:
        errors = released_errors(objective, gauge.point, jacobian, errors)
    blocks = {block.component.name: block for block in layout.blocks}
    within, coupling = dict[str, Floats](), dict[str, Floats]()
    for name, (t, e) in pairs.items():
        parts = [(t, t), (t, e), (e, e)]
        terms = [np.asarray(layout.cross_block(blocks[a], blocks[b]))[0, 0] for a, b in parts]
        if isinstance(errors, ReleasedErrors):
            within[name], coupling[name] = errors.among(terms)
        else:
            follow = errors.follow[:, terms]
            half = follow @ errors.shared / 2 - errors.with_shared[:, terms]
            shared = half @ follow.mT
            within[name] = errors.own[:, terms][:, :, terms] + shared + shared.mT
            coupling[name] = np.stack([half, follow])
        within[name][errors.local_unknown[:, terms, None] & np.eye(3, dtype=bool)] = np.inf
    return within, coupling
