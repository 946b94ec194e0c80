"""From a filter and the sky that it is meant for to a filter whose weights vary over that sky."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import smooth_modes
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.separation.apply import apply_filter
from mdmc_sphere.separation.checks import check_local_change, check_weights, is_bad_map
from mdmc_sphere.separation.design import solve_filter
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.local.cells import FINEST, Cells
from mdmc_sphere.separation.local.learning import learn_needlets
from mdmc_sphere.separation.local.maps import NeedletMaps
from mdmc_sphere.separation.local.scales import Sample
from mdmc_sphere.separation.needlets import LocalWeights
from mdmc_sphere.separation.nodes import band_edges
from mdmc_sphere.separation.sky import Target, band_sky, doubtful_noise, likely_noise
from mdmc_sphere.separation.teams import Teams
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.measure import measure_spectra

LOCAL_KINDS = {"wiener": "unbiased", "unbiased": "unbiased", "empirical": "ilc", "ilc": "ilc"}


@dataclass(frozen=True)
class Depth:
    """Uneven noise, on the sky that is filtered.

    Attributes
    ----------
    mean : (D,)
        Each channel's mean noise power there, over that which the fit saw.
    variance : (finest cells, D)
        Its noise power over that mean. Where the sky is filled it continues that of the rim.
    observed : (finest cells,)
        The share of each cell that holds data.
    """

    mean: Floats
    variance: Floats
    observed: Floats


def on_cells(sky: Map, maker: NeedletMaps) -> Floats:
    """(finest cells,): a smooth version of a map on the geometry of `maker`."""
    cells = Cells(maker.canvas, FINEST)
    lmax = min(round(2 * np.pi / cells.spacing), sky.geometry.safe_lmax)
    modes = smooth_modes(sky, lmax, maker.nthreads).values
    return cells.means(maker.canvas.to_map(modes, lmax, cells.pixels(lmax), 1)[None])[:, 0]


def check_local(kind: str, *, pool: bool) -> None:
    """Refuse the options that local weights cannot honour."""
    if kind not in LOCAL_KINDS or not pool:
        given = f"the filter {kind!r}" if pool else "pool = false"
        raise InputError(
            f"Local weights are estimated from the data, which {given} rules out. Leave out "
            f"`local`, or use pool = true and one of: {', '.join(LOCAL_KINDS)}."
        )


def localise_filter(
    made: Filter, fit: Fit, maker: NeedletMaps, *, kept: float = 1.0, depth: Depth | None = None
) -> tuple[Filter, list[Modes] | None]:
    """Return a filter with the outputs of `made`, whose weights follow the sky that `maker` holds.

    `made` came from `fit`. `kept` is the share of the modes' domain that holds data, not a fill.
    Beside the filter come its corrections on that sky, which `apply_filter` need not make again.
    """
    check_local(made.kind, pool=True)
    if made.local is not None:
        raise InputError("The filter is local already. Give one from make_filter.")
    is_damped = made.kind != LOCAL_KINDS[made.kind]
    # Where the sky holds more than a subspace has, its map is to keep that too, and not null it.
    own = _single_laws(made)
    if not own:
        return made, None
    teams = Teams(_on_whole_sky(fit, maker, kept, depth))
    channels, geometry, field = maker.channels, maker.geometry, maker.field
    whole = solve_filter(teams, own, kind=LOCAL_KINDS[made.kind], channels=channels, field=field)
    if not np.array_equal(whole.ell, made.ell):
        raise InputError(
            "The filter uses the channels at other multipoles than these maps and beams allow. "
            "Give make_filter the same `channels` and `field`, and give the maps that were fitted."
        )
    whole = replace(whole, emission=made.emission)
    outputs = apply_filter(
        whole,
        maker.modes,
        channels,
        beam=Beam.gaussian(0),
        geometry=geometry,
        field=field,
        pixel_window=False,
    )
    variance, cells = None if depth is None else depth.variance, Cells(maker.canvas, FINEST)
    observed = np.ones(len(cells.areas)) if depth is None else depth.observed
    sample = Sample(maker, whole, teams, Teams(fit), list(own.values()), variance, observed, kept)
    learnt = learn_needlets(sample, list(outputs.values()))

    # Corrections spread in l, but a gap is to stay empty.
    gains: Floats = np.where(whole.weights.any(axis=2), 1.0, 0.0)
    if is_damped:
        gains = np.transpose([made.transfer(name, made.ell) for name in own])
    before = made.weights[:, [made.outputs.index(name) for name in own]]
    takes = _takes(made, fit, tuple(own))
    local = LocalWeights(
        geometry=geometry,
        corrected=tuple(own),
        needlets=learnt.needlets,
        shares=takes * gains[:, None, :],
        cancelled=learnt.cancelled,
        variance=None if variance is None else variance.T.reshape(-1, *cells.shape).astype("f4"),
    )
    stale = [f"The map of {name!r}" for name in own]
    notes = [
        note for note in made.warnings if not (is_bad_map(note) and note.startswith((*stale,)))
    ]
    notes += check_weights(whole, teams, own)
    for changes in zip(own, learnt.growth, learnt.kept, strict=True):
        notes += check_local_change(*changes)
    weights = made.weights + takes @ (whole.weights * gains[..., None] - before)
    made = replace(made, weights=weights, noise=whole.noise, local=local, warnings=tuple(notes))
    return made, learnt.corrections


def checked_on_whole_sky(
    made: Filter, fit: Fit, maker: NeedletMaps, *, kept: float = 1.0, depth: Depth | None = None
) -> Filter:
    """Return a global filter, with a warning for each output that it spoils outside the fit."""
    teams = Teams(_on_whole_sky(fit, maker, kept, depth))
    targets = _single_laws(made)
    mend = (
        "Its weights were fitted inside the mask of [mask], and do not suit the rest of the sky. "
        "Use it only there, or set local = true."
    )
    return replace(made, warnings=(*made.warnings, *check_weights(made, teams, targets, mend=mend)))


def _single_laws(made: Filter) -> dict[str, Target]:
    """The outputs that are not of a subspace."""
    every = {name: made.target(name) for name in made.outputs}
    return {name: each for name, each in every.items() if made.mixing[each.component].shape[1] == 1}


def _takes(made: Filter, fit: Fit, corrected: tuple[str, ...]) -> Floats:
    """(K, outputs, corrected): how much of a change to each corrected map an output takes.

    The Wiener map of a subspace is about what its channel holds besides the other components. So
    it gives up what they gain. An unbiased one takes nothing, and so keeps its exact response.
    """
    takes = np.zeros((len(made.ell), len(made.outputs), len(corrected)))
    for row, name in enumerate(made.outputs):
        if name in corrected:
            takes[:, row, corrected.index(name)] = 1.0
            continue
        target = made.target(name)
        channel = fit.reference[target.component]
        if name in made.emission:
            channel = made.channels.index(made.emission[name][1])
        if channel is None or made.kind == LOCAL_KINDS[made.kind]:
            continue
        scale = made.transfer(name, made.ell) / (1 if name in made.emission else fit.gains[channel])
        for column, other in enumerate(corrected):
            if other not in made.emission and other not in target.nulled:
                takes[:, row, column] = -made.mixing[other][channel, 0] * scale
    return takes


def _on_whole_sky(fit: Fit, maker: NeedletMaps, kept: float, depth: Depth | None) -> Fit:
    """The fit's model beside the spectra of all the sky that is filtered, noise and all."""
    fitted, field = fit.spectra, maker.field
    bands = Bands(band_edges(fitted), "flat" if fitted.weighting == "flat" else "l(l+1)")
    spectra = measure_spectra({field: maker.modes}, maker.channels, bands, nthreads=maker.nthreads)[
        field
    ]
    spectra = replace(
        spectra,
        matrices=spectra.matrices / kept,
        n_modes=spectra.n_modes * kept,
        active=fitted.active & spectra.active,
        channels=fitted.channels,
    )
    noise = likely_noise(fit, band_sky(fit)) * (1.0 if depth is None else depth.mean)
    cross = fit.cross_noise
    if cross is not None:
        rms = np.sqrt(np.divide(noise, fit.noise, out=np.zeros_like(noise), where=fit.noise > 0))
        cross = cross * rms[:, :, None] * rms[:, None, :]
    error = np.where(doubtful_noise(fit), np.inf, 0.0)  # so that it is not pooled again
    return replace(fit, spectra=spectra, noise=noise, cross_noise=cross, noise_error=error)
