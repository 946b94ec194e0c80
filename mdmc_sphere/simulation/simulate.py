"""Simulated observations with a known truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.geometry.masks import kept_on
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.instrument.channel import Channel, channel_index
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import plain_arguments
from mdmc_sphere.simulation.observing import Instrument
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.presets.base import Outline
from mdmc_sphere.simulation.scenario import Scenario, Simulation
from mdmc_sphere.simulation.sky.fields import Canvas
from mdmc_sphere.simulation.sky.templates import Template, make_source, reference_channel
from mdmc_sphere.threads import budgeted

Templates = Mapping[str, Template | Map | None]

_DRAWN = ("cmb", "tsz")
_LARGEST_GAIN_RMS = 0.2
_LARGEST_R = 10.0


class _Default:
    """Marks an argument that was left out, so that a preset may have another value of its own."""


class _DefaultText(_Default, str): ...


class _DefaultNumber(_Default, float): ...


_FIELDS, _KNEE, _KNEE_SLOPE = _DefaultText("T"), _DefaultNumber(0), _DefaultNumber(1)


@budgeted
@plain_arguments("templates")
def simulate(
    preset: str = "planck",
    *,
    nside: int | None = None,
    geometry: Geometry | None = None,
    fields: str = _FIELDS,
    channels: Sequence[Channel | str] | None = None,
    depth: ArrayLike | None = None,
    polarisation_depth: ArrayLike | None = None,
    knee: ArrayLike = _KNEE,
    knee_slope: ArrayLike = _KNEE_SLOPE,
    splits: int | None = None,
    noise_correlation: float = 0.0,
    r: float = 0.0,
    gains: ArrayLike = 1.0,
    gain_rms: float = 0.0,
    templates: Templates | None = None,
    galaxy_seed: int = 0,
    rng: np.random.Generator | int | None = None,
) -> Simulation:
    """Observe a made-up sky.

    Parameters
    ----------
    preset : "planck", "ground", "litebird" or "paper"
        The first three observe the CMB, thermal SZ, dust, synchrotron and free-free on the sphere.
        The paper's six channels see the CMB, thermal SZ and dust on a flat patch.
    nside : int, optional
        On the sphere. The default is that of the templates, or else 128 (64 for "litebird").
    geometry : Car or Sphere, optional
        Other pixels, in any frame, on which to observe the sky of that `nside`, whose default
        then suits them. The same `nside` and `rng` give the same sky on all.
    fields : "T", "EB" or "TEB"
        For maps of I, of Q and U, or of all three. Left out, "ground" and "litebird" give "EB".
    channels : sequence of Channel, or of the names of the preset's, optional
        A new channel needs a unit, a frequency or bandpass, and a `depth`.
    depth, polarisation_depth : number or (D,), optional
        White noise in I, and in each of Q and U, in the channel's unit times arcminutes. With
        `depth` alone, polarisation is sqrt(2) times as noisy.
    knee, knee_slope : number or (D,)
        1/f noise: the white spectrum is multiplied by 1 + (knee / l)^knee_slope. Left out,
        "ground" and "litebird" have their own.
    splits : int, optional
        Maps of each channel with independent noise, whose mean has the full depth. The default is
        4 for "ground", 2 for "litebird" and otherwise 1.
    noise_correlation : float
        Between the noise of neighbouring channels; those k apart have its k-th power.
    r : float
        The tensor-to-scalar ratio, at 0.05/Mpc.
    gains : number or (D,)
        data = gain x sky + noise.
    gain_rms : float
        Random gain errors, in every channel but the one that sees the CMB best.
    templates : dict by component, optional
        A `Template` adds a component, or replaces the preset's of that name; None removes it.
        A bare Map will do for "cmb" and "tsz".
    galaxy_seed : int
        Chooses the preset's foregrounds, which `rng` leaves as they are.
    rng : Generator or int, optional
        Draws the CMB, the clusters, the noise and the gain errors.

    Examples
    --------
    >>> simulation = simulate("planck", nside=16, fields="TEB", rng=1)
    >>> simulation.maps["143"].values.shape, simulation.maps["857"].unit
    ((3, 3072), 'MJy/sr')
    >>> list(simulation.truth.mixing)
    ['cmb', 'tsz', 'dust', 'synchrotron', 'freefree']
    """
    scenario = prepare(
        preset,
        nside=nside,
        geometry=geometry,
        fields=fields,
        channels=channels,
        depth=depth,
        polarisation_depth=polarisation_depth,
        knee=knee,
        knee_slope=knee_slope,
        splits=splits,
        noise_correlation=noise_correlation,
        r=r,
        gains=gains,
        gain_rms=gain_rms,
        templates=templates,
        galaxy_seed=galaxy_seed,
    )
    return scenario.draw(rng)


@plain_arguments("templates")
def prepare(
    preset: str = "planck",
    *,
    nside: int | None = None,
    geometry: Geometry | None = None,
    fields: str = _FIELDS,
    r: float = 0.0,
    gains: ArrayLike = 1.0,
    gain_rms: float = 0.0,
    templates: Templates | None = None,
    galaxy_seed: int = 0,
    **instrument_options: Any,
) -> Scenario:
    """The part of `simulate` that many draws can share. It takes the same options, less `rng`."""
    if preset not in PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose {' or '.join(PRESETS)}.")
    if not 0 <= r <= _LARGEST_R:
        raise InputError(f"`r` is {r}. Give a tensor-to-scalar ratio from 0 to {_LARGEST_R:g}.")
    if fields not in ("T", "EB", "TEB"):
        raise InputError(f'`fields` is {fields!r}. Give "T" (I), "EB" (Q, U) or "TEB" (I, Q, U).')
    if galaxy_seed < 0:
        raise InputError(f"`galaxy_seed` is {galaxy_seed}. Give a whole number of 0 or more.")
    base, given = PRESETS[preset], _as_templates(templates or {})
    fields = base.fields if isinstance(fields, _Default) else fields
    standard = base.instrument
    instrument = _instrument(standard, **instrument_options)
    channels = instrument.channels
    mean_gains, gain_scatter, calibrator = _gains(instrument, gains, gain_rms)
    if "cmb" in given and given["cmb"] is None:
        calibrator = None
    own_pixels = next((each.map.geometry for each in given.values() if each), None)
    if geometry is not None and not (nside or own_pixels) and pixels_of(geometry).spherical:
        nside = (geometry.lmax + 1) // 3
    canvas = base.canvas(nside, own_pixels, fields)
    geometry = _checked(geometry, canvas)

    # The user's templates come first, so that a mistake in one is met before the slow work.
    choose = partial(reference_channel, depth=instrument.depth, calibrator=calibrator)
    observe = partial(make_source, channels=channels, canvas=canvas, choose_reference=choose)
    sources = {name: observe(name, each) for name, each in given.items() if each}
    own = {k: each for k, each in base.galaxy(canvas, galaxy_seed).items() if k not in given}
    sources = {name: observe(name, each) for name, each in own.items()} | sources
    fixed = {name: source for name, source in sources.items() if source is not None}
    drawn = [name for name in _drawn_on(canvas) if name not in given]
    mixing = {name: emission_law(name, channels).mixing() for name in drawn}
    mixing |= {name: source.mixing for name, source in fixed.items()}
    if not mixing:
        raise InputError(f"No component is left in {fields}. Keep one, or add to `templates`.")

    is_standard = (
        not given and channels == standard.channels and all(instrument.depth == standard.depth)
    )
    outline = Outline(
        canvas=canvas,
        instrument=instrument,
        mixing=mixing,
        calibrator=calibrator,
        is_standard=is_standard,
    )
    galactic = [each.map for name, each in (own | given).items() if each and name not in _DRAWN]
    return Scenario(
        preset=preset,
        canvas=canvas,
        geometry=geometry,
        instrument=instrument,
        cmb=base.cmb(canvas.lmax, r) if "cmb" in drawn else None,
        r=float(r),
        clusters=base.clusters() if "tsz" in drawn else None,
        templates=fixed,
        gains=mean_gains,
        gain_rms=gain_scatter,
        hits=_hits_on(geometry, base.hits(canvas)),
        mask=_mask_on(geometry, base.mask(canvas, galactic)),
        settings=base.settings(outline),
    )


def _checked(geometry: Geometry | None, canvas: Canvas) -> Geometry:
    if geometry is None:
        return canvas.geometry
    if not (pixels_of(geometry).spherical and pixels_of(canvas.geometry).spherical):
        raise InputError("`geometry` is for a Car or a Sphere, and the presets on the sphere.")
    if canvas.lmax > geometry.lmax:
        raise InputError(
            f"The sky is drawn to l = {canvas.lmax}, but {geometry} holds multipoles up to "
            f"{geometry.lmax}. Give finer pixels, or a lower `nside`."
        )
    return geometry if geometry.frame else replace(geometry, frame=canvas.geometry.frame)  # type: ignore[type-var]


def _hits_on(geometry: Geometry, hits: Map | None) -> Map | None:
    if hits is None or hits.geometry == geometry:
        return hits
    pixels = pixels_of(geometry)
    values = pixels.resample(hits.values, hits.geometry) * kept_on(hits, geometry) * pixels.areas
    if not values.any():
        raise InputError(f"The survey observes no part of {geometry}. Choose another region.")
    return Map((values / values.max()).astype(np.float32), geometry)


def _mask_on(geometry: Geometry, mask: Map | None) -> Map | None:
    if mask is None or mask.geometry == geometry:
        return mask
    return Map(kept_on(mask, geometry).astype(np.float32), geometry)


def _drawn_on(canvas: Canvas) -> tuple[str, ...]:
    return _DRAWN if "T" in canvas.fields else ("cmb",)


def _as_templates(templates: Templates) -> dict[str, Template | None]:
    for name, each in templates.items():
        if not isinstance(each, Template | Map | None):
            raise InputError(
                f"The template {name!r} is a {type(each).__name__}. Give Template(Map(...), ...)."
            )
    return {k: Template(each) if isinstance(each, Map) else each for k, each in templates.items()}


def _instrument(
    base: Instrument,
    *,
    channels: Sequence[Channel | str] | None = None,
    depth: ArrayLike | None = None,
    polarisation_depth: ArrayLike | None = None,
    knee: ArrayLike = _KNEE,
    knee_slope: ArrayLike = _KNEE_SLOPE,
    splits: int | None = None,
    noise_correlation: float = 0.0,
) -> Instrument:
    chosen = base.channels if channels is None else tuple(_named(base, each) for each in channels)
    check_limit("channels", len(chosen), source="`channels`")
    if not chosen or len({channel.name for channel in chosen}) < len(chosen):
        raise InputError("`channels` must hold one channel or more, each with a name of its own.")
    if not -1 < noise_correlation < 1:
        raise InputError(
            f"`noise_correlation` is {noise_correlation}. Give a number between -1 and 1."
        )
    splits = base.splits if splits is None else splits
    if not isinstance(splits, Integral) or splits < 1:
        raise InputError(f"`splits` is {splits}. Give a whole number of 1 or more.")

    rows = [base.channels.index(channel) for channel in chosen if channel in base.channels]
    are_known = len(rows) == len(chosen)
    if depth is not None:
        intensity = _per_channel("depth", depth, chosen)
        polarisation = np.sqrt(2) * intensity
    elif are_known:
        intensity, polarisation = base.depth[rows], base.polarisation_depth[rows]
    else:
        raise InputError("With new `channels`, give `depth`: the noise in unit x arcminutes.")
    if polarisation_depth is not None:
        polarisation = _per_channel("polarisation_depth", polarisation_depth, chosen)
    if are_known:
        knee = base.knee[rows] if isinstance(knee, _Default) else knee
        knee_slope = base.knee_slope[rows] if isinstance(knee_slope, _Default) else knee_slope
    slopes = _per_channel("knee_slope", knee_slope, chosen)
    if slopes.max() > 6:
        raise InputError(f"`knee_slope` is {knee_slope}. Give a slope above 0, and at most 6.")
    return replace(
        base,
        channels=chosen,
        depth=intensity,
        polarisation_depth=polarisation,
        knee=_per_channel("knee", knee, chosen, may_be_zero=True),
        knee_slope=slopes,
        correlation=float(noise_correlation),
        splits=int(splits),
    )


def _named(base: Instrument, channel: Channel | str) -> Channel:
    if isinstance(channel, Channel):
        return channel
    return base.channels[channel_index(base.channels, str(channel), key="channels")]


def _gains(
    instrument: Instrument, gains: ArrayLike, gain_rms: float
) -> tuple[Floats, Floats, int | None]:
    """The gains' means and scatters, and the channel to calibrate on if they are not all 1."""
    if not 0 <= gain_rms <= _LARGEST_GAIN_RMS:
        raise InputError(
            f"`gain_rms` is {gain_rms}. Give a fraction from 0 to {_LARGEST_GAIN_RMS}: 0.01 is 1%."
        )
    channels = instrument.channels
    means, scatter = _per_channel("gains", gains, channels), np.full(len(channels), float(gain_rms))
    if gain_rms == 0 and np.all(means == 1):
        return means, scatter, None
    clearest = np.argsort(-emission_law("cmb", channels).mixing() / instrument.depth)
    reference = next((index for index in clearest if means[index] == 1), clearest[0])
    scatter[reference] = 0
    return means, scatter, int(reference)


def _per_channel(
    key: str, values: ArrayLike, channels: Sequence[Channel], *, may_be_zero: bool = False
) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    allowed = np.isfinite(array) & ((array >= 0) if may_be_zero else (array > 0))
    if array.shape not in ((), (len(channels),)) or not allowed.all():
        kind = "number of 0 or more" if may_be_zero else "positive number"
        raise InputError(
            f"`{key}` is {array.tolist()}. Give one {kind}, or one for each of the "
            f"{len(channels)} channels."
        )
    return np.broadcast_to(array, len(channels)).copy()
