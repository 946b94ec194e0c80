"""From a fit to the filter that makes component maps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError, Notice, issue_warnings
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.separation.filter import Filter, check_channels
from mdmc_sphere.separation.inversions import Inversion
from mdmc_sphere.separation.nodes import place_nodes
from mdmc_sphere.separation.smooth_model import SmoothModel, smooth_model

KINDS = ("wiener", "unbiased", "gls", "pinv", "ilc", "empirical")
_POOLING_REACH = 300  # multipoles


def make_filter(
    fit: Fit,
    *,
    kind: str = "wiener",
    components: Sequence[str] | None = None,
    deproject: Mapping[str, Sequence[str]] | None = None,
    channels: Sequence[Channel] | None = None,
    field: str = "T",
    pool: bool = True,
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
        For an output, the components that must be absent from it.
    channels, field
        The fitted channels. With them the weights follow each beam inside a band, and respect each
        `lmin` below the first band.
    pool
        Pool the weights over multipoles where chance correlations would spoil them, and lean on the
        data where they clearly reject the model's weights. False gives the textbook formulae.

    Returns
    -------
    Filter
        It covers l from 2 to the end of the last band. Below the first band the weights are those
        of its lower edge.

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
    wanted = check_request(fit.mixing, kind=kind, components=components, deproject=deproject)
    if channels is not None:
        check_channels(channels, fit.spectra.channels)
    model = smooth_model(fit, place_nodes(fit.spectra, channels, field), channels, field)
    weights, solved, mended = _blend_teams(model, wanted, kind=kind, pool=pool)
    notes = [
        Notice(_describe_gap(model.nodes.ell, done, kind, output, wanted[output]), "filter_gap")
        for output, done in zip(wanted, solved.T, strict=True)
        if not done.all()
    ]
    notes += [
        Notice(_describe_mend(output), "weights_moved")
        for output, size in mended.items()
        if size > 1
    ]
    issue_warnings(notes)
    return Filter(
        kind=kind,
        outputs=tuple(wanted),
        channels=fit.spectra.channels,
        ell=model.nodes.ell,
        weights=weights,
        mixing=model.sky.laws,
        spectra=model.sky.powers,
        noise=model.sky.noise,
        units={name: fit.unit[name] for name in wanted},
        deprojected=wanted,
        warnings=tuple(notes),
    )


def check_request(
    names: Collection[str],
    *,
    kind: str = "wiener",
    components: Sequence[str] | None = None,
    deproject: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, tuple[str, ...]]:
    """Check `make_filter`'s options against the components' names, which needs no fit.

    Returns each output with the components to deproject from it.
    """
    if kind not in KINDS:
        raise InputError(f"`filter` is {kind!r}. Choose one of: {', '.join(KINDS)}.")
    outputs = _known("components", tuple(names) if components is None else components, names)
    if not outputs:
        raise InputError("`components` is empty. Name at least one, or leave it out for all.")
    deproject = deproject or {}
    if not isinstance(deproject, Mapping):
        raise InputError('`deproject` must map outputs to components, as in {"cmb": ["tsz"]}.')
    unwanted = {
        output: _known("deproject", deproject[output], names)
        for output in _known("deproject", tuple(deproject), names)
    }
    for output, others in unwanted.items():
        if output in others:
            raise InputError(f"`deproject` removes {output!r} from itself. Name other components.")
    return {output: unwanted.get(output, ()) for output in outputs}


def _known(key: str, given: Sequence[str], names: Collection[str]) -> tuple[str, ...]:
    listed = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))
    for name in listed:
        if name not in names:
            raise InputError(f"`{key}` names {name!r}, but the components are: {', '.join(names)}.")
    return listed


def _blend_teams(
    model: SmoothModel, wanted: Mapping[str, Sequence[str]], *, kind: str, pool: bool
) -> tuple[Floats, Bools, dict[str, float]]:
    """The weights, (K, outputs, D); where each output could be made; how far it was mended."""
    nodes = model.nodes
    weights = np.zeros((len(nodes.ell), len(wanted), nodes.available.shape[1]))
    solved = np.zeros(weights.shape[:2], bool)
    # A set that cannot make an output hands its share to the next larger one: a channel that is
    # needed does not fade, and the response stays exact to its last multipole.
    pending = np.zeros(weights.shape[:2])
    mended = dict.fromkeys(wanted, 0.0)
    for team, used, share in nodes.teams():
        pending[used] += share[:, None]
        if not team.any():
            continue
        source = np.maximum(used, nodes.first)
        # Pooling draws on higher multipoles, so the solution runs on past the nodes that use it.
        at = np.flatnonzero(nodes.available[:, team].all(axis=1))
        at = at[(at >= source[0]) & (nodes.ell[at] <= nodes.ell[source[-1]] + _POOLING_REACH)]
        inversion = Inversion(model, team, at, kind=kind, pool=pool)
        for index, (output, deprojected) in enumerate(wanted.items()):
            if pending[used, index].any():
                values = inversion.weights(output, deprojected)
                if values is not None:
                    part = pending[used, index, None] * values[np.searchsorted(at, source)]
                    weights[used[:, None], index, np.flatnonzero(team)] += part
                    pending[used, index], solved[used, index] = 0.0, True
                    mended[output] = max(mended[output], inversion.mended.get(output, 0.0))
    return weights, solved, mended


def _describe_mend(output: str) -> str:
    return (
        f"The model's weights leave more foreground than noise in {output!r}, and the data show "
        "how to remove it. So the weights were moved towards an ILC's, and the predicted leakage "
        'is unreliable. Add a component, raise dim or set it to "auto".'
    )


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
