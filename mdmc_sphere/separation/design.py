"""From a fit to the filter that makes component maps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError, Notice, issue_warnings
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.checks import check_model, check_weights
from mdmc_sphere.separation.filter import Filter, check_channels
from mdmc_sphere.separation.inversions import Inversion
from mdmc_sphere.separation.nodes import place_nodes
from mdmc_sphere.separation.sky import Target
from mdmc_sphere.separation.smooth_model import SmoothModel, smooth_model
from mdmc_sphere.separation.teams import Teams

KINDS = ("wiener", "unbiased", "gls", "pinv", "ilc", "empirical")
_MODELLED = ("wiener", "unbiased")


def make_filter(
    fit: Fit,
    *,
    kind: str = "wiener",
    components: Sequence[str] | None = None,
    deproject: Mapping[str, Sequence[str]] | None = None,
    channels: Sequence[Channel] | None = None,
    field: str = "T",
    pool: bool = True,
    emission: Mapping[str, Sequence[str]] | None = None,
) -> Filter:
    """Make weights, smooth in l, that separate the components of a fit.

    Parameters
    ----------
    fit
        Its spectral matrices must know their band edges.
    kind
        "wiener" has the least error, and damps the scales that noise dominates. "unbiased" is the
        same with unit response. "gls" and "pinv" null every other component, with and without
        regard to the noise; with as many channels as components both are the inverse. "ilc" and
        "empirical" are "unbiased" and "wiener" with the measured matrices in place of the model's.
    components
        The outputs; by default, all. That of a subspace is its emission at its reference channel.
    deproject
        For an output, the components that must be absent from it. A name such as "dust.beta" is
        the derivative of a law, and removes the variation of that index too.
    channels, field
        The fitted channels. With them the weights follow each beam inside a band, and respect each
        `lmin` below the first band.
    pool
        Take from the model what it knows, and estimate the rest from all multipoles together, with
        regard to chance correlations and errors of gain. False gives the textbook formulae.
    emission
        For a component, channels at which to map all its emission too, in their own units. These
        outputs are named like "foregrounds_at_353".

    Returns
    -------
    Filter
        It covers l from 2 to the end of the last band. Below the first band the weights are those
        of its lower edge. If the data show an output to be grossly wrong, its `warnings` say so,
        and that warning is issued whenever the map is made.

    Examples
    --------
    >>> from mdmc_sphere.inference.estimate import fit
    >>> from mdmc_sphere.model.spec import Component, Model
    >>> from mdmc_sphere.spectra.matrices import SpectralMatrices
    >>> matrices = np.ones((3, 3)) + np.diag([1.0, 1.0, 0.5])
    >>> spectra = SpectralMatrices([matrices], [1e4], edges=[2, 100])
    >>> fitted = fit(spectra, Model([Component("cmb", mixing=[1, 1, 1])]))
    >>> make_filter(fitted, kind="unbiased").weights_at("cmb", 50).round(2)
    array([0.25, 0.25, 0.5 ])
    """
    names = fit.spectra.channels
    wanted, seen_at = check_request(
        fit.mixing,
        names,
        slopes=fit.mixing_slopes or (),
        kind=kind,
        components=components,
        deproject=deproject,
        emission=emission,
    )
    if channels is not None:
        check_channels(channels, names)
    teams, targets, units = Teams(fit), {}, {}
    for output, nulled in wanted.items():
        if output not in seen_at:
            targets[output], units[output] = Target(output, nulled), fit.unit[output]
            continue
        component, row = seen_at[output][0], names.index(seen_at[output][1])
        if not (mixture := teams.sky.laws[component][row]).any():
            raise InputError(f"`emission`: channel {names[row]!r} does not see {component!r}.")
        targets[output] = Target(component, nulled, tuple(mixture))
        units[output] = None if channels is None else channels[row].unit

    made = solve_filter(teams, targets, kind=kind, pool=pool, channels=channels, field=field)
    own = {name: target for name, target in targets.items() if name not in seen_at}
    notes = [*made.warnings, *check_model(teams, own, moved=pool and kind in _MODELLED)]
    issue_warnings(notes)
    notes += check_weights(made, teams, targets)
    return replace(made, units=units, emission=seen_at, warnings=tuple(notes))


def solve_filter(
    teams: Teams,
    targets: Mapping[str, Target],
    *,
    kind: str,
    pool: bool = True,
    channels: Sequence[Channel] | None,
    field: str,
) -> Filter:
    """The weights of `make_filter`, with no units and no checks."""
    fit = teams.fit
    model = smooth_model(fit, place_nodes(fit.spectra, channels, field), channels, field)
    weights, solved = _blend_teams(model, teams, targets, kind=kind, pool=pool)
    return Filter(
        kind=kind,
        outputs=tuple(targets),
        channels=fit.spectra.channels,
        ell=model.nodes.ell,
        weights=weights,
        mixing=model.sky.laws,
        spectra=model.sky.powers,
        noise=model.noise if pool else model.sky.noise,
        noise_correlation=model.sky.noise_correlation,
        units=dict.fromkeys(targets),
        deprojected={name: target.nulled for name, target in targets.items()},
        warnings=tuple(
            Notice(_describe_gap(model.nodes.ell, done, kind, name, target.nulled), "filter_gap")
            for (name, target), done in zip(targets.items(), solved.T, strict=True)
            if not done.all()
        ),
    )


def _emission_outputs(
    emission: Mapping[str, Sequence[str]], names: Collection[str], channels: Collection[str]
) -> dict[str, tuple[str, str]]:
    """Each output that `emission` asks for, with its component and channel."""
    if not isinstance(emission, Mapping):
        raise InputError('`emission` must map components to channels, as in {"dust": ["353"]}.')
    outputs = {
        f"{component}_at_{channel}": (component, channel)
        for component in _known("emission", tuple(emission), names)
        for channel in _known("emission", emission[component], channels, "channels")
    }
    if clash := outputs.keys() & set(names):
        raise InputError(f"`emission` makes {min(clash)!r}, which is a component. Rename that one.")
    return outputs


def check_request(
    names: Collection[str],
    channels: Collection[str],
    *,
    slopes: Collection[str] = (),
    kind: str = "wiener",
    components: Sequence[str] | None = None,
    deproject: Mapping[str, Sequence[str]] | None = None,
    emission: Mapping[str, Sequence[str]] | None = None,
) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, str]]]:
    """Check `make_filter`'s options against the components' names, which needs no fit.

    `slopes` names the derivatives of their laws. Returns each output with what to deproject, and
    `Filter.emission`.
    """
    if kind not in KINDS:
        raise InputError(f"`filter` is {kind!r}. Choose one of: {', '.join(KINDS)}.")
    outputs = _known("components", tuple(names) if components is None else components, names)
    seen_at = _emission_outputs(emission or {}, names, channels)
    if not outputs and not seen_at:
        raise InputError("`components` is empty. Name at least one, or leave it out for all.")
    deproject = deproject or {}
    if not isinstance(deproject, Mapping):
        raise InputError('`deproject` must map outputs to components, as in {"cmb": ["tsz"]}.')
    unwanted = {
        output: _known("deproject", deproject[output], [*names, *slopes])
        for output in _known("deproject", tuple(deproject), names)
    }
    for output, others in unwanted.items():
        if output in others:
            raise InputError(f"`deproject` removes {output!r} from itself. Name other components.")
    owners = {name: name for name in outputs} | {name: each[0] for name, each in seen_at.items()}
    return {output: unwanted.get(owner, ()) for output, owner in owners.items()}, seen_at


def _known(
    key: str, given: Sequence[str], names: Collection[str], what: str = "components"
) -> tuple[str, ...]:
    listed = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))
    for name in listed:
        if name not in names:
            raise InputError(f"`{key}` names {name!r}, but the {what} are: {', '.join(names)}.")
    return listed


def _blend_teams(
    model: SmoothModel, teams: Teams, targets: Mapping[str, Target], *, kind: str, pool: bool
) -> tuple[Floats, Bools]:
    """The weights, (K, outputs, D), and where each output could be made."""
    nodes = model.nodes
    weights = np.zeros((len(nodes.ell), len(targets), nodes.available.shape[1]))
    solved = np.zeros(weights.shape[:2], bool)
    # A set that cannot make an output hands its share to the next larger one: a channel that is
    # needed does not fade, and the response stays exact to its last multipole.
    pending = np.zeros(weights.shape[:2])
    for team, used, share in nodes.teams():
        pending[used] += share[:, None]
        if not team.any():
            continue
        at = np.maximum(used, nodes.first)
        inversion = Inversion(model, teams.of(team), at, kind=kind, pool=pool)
        for index, target in enumerate(targets.values()):
            if pending[used, index].any() and (values := inversion.weights(target)) is not None:
                part = pending[used, index, None] * values
                weights[used[:, None], index, np.flatnonzero(team)] += part
                pending[used, index], solved[used, index] = 0.0, True
    return weights, solved


def _describe_gap(
    ell: Floats, solved: Bools, kind: str, output: str, deprojected: Sequence[str]
) -> str:
    """Say where an output is empty; refuse if that is everywhere."""
    if kind in ("gls", "pinv"):
        goal, mend = "free of every other component", 'use the filter "unbiased" or "wiener"'
    elif deprojected:
        goal, mend = f"free of {', '.join(deprojected)}", "deproject fewer components"
    else:
        goal, mend = "whole", "lower its dim, or end the bands sooner"
    problem = f"channels are too few, or their responses too alike, to give {output!r} {goal}"
    if not solved.any():
        raise InputError(f"The {problem}. Add channels, or {mend}.")
    gaps = np.flatnonzero(np.diff(~solved, prepend=False, append=False)).reshape(-1, 2)
    where = " and ".join(f"{ell[low]:.0f}-{ell[high - 1]:.0f}" for low, high in gaps)
    return f"At l = {where} the {problem}, so its map is empty there. Add channels, or {mend}."
