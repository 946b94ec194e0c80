"""A given map of one emission, and how each channel sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.harmonics import common_geometry
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.instrument.response import conversion_factor
from mdmc_sphere.quantities import plain_arguments, unseen_as_nan
from mdmc_sphere.simulation.sky.fields import Canvas
from mdmc_sphere.threads import slices

_DEGREE = 8
_PIXELS_AT_ONCE = 2**16


@plain_arguments("map")
@dataclass(frozen=True, eq=False)
class Template:
    """A map of one component, to be put into a simulation.

    Parameters
    ----------
    map : Map
        T, QU or IQU, with no missing pixels. It is taken as the bare sky: the channels' beams and
        the pixel window come on top of any smoothing that it has. Thermal SZ is in Compton y.
    sed : str, optional
        "cmb", "tsz", "dust", "synchrotron" or "freefree". The default is the component's name.
    frequency_ghz : float, optional
        The frequency that the map shows, in `map.unit`; the CMB in K_CMB and SZ need none.
    indices : dict
        `beta` and `temperature_k` of the law, each a number or an array with one value a pixel.
    mixing : (D,), optional
        In place of a law, what each channel reads for one unit of the map.

    Examples
    --------
    >>> from mdmc_sphere.geometry.healpix.sphere import Sphere
    >>> haslam = Map(np.full(768, 20.0), Sphere(8), "K_RJ")
    >>> Template(haslam, sed="synchrotron", frequency_ghz=0.408, indices={"beta": -3.0}).sed
    'synchrotron'
    """

    map: Map
    _: KW_ONLY
    sed: str | None = None
    frequency_ghz: float | None = None
    indices: Mapping[str, float | Floats] = field(default_factory=dict)
    mixing: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.map, Map):
            raise InputError("A template is a Map. Give Map(values, Sphere(nside), unit).")
        object.__setattr__(self, "map", replace(self.map, values=unseen_as_nan(self.map.values)))


@dataclass(frozen=True, eq=False)
class Variation:
    """A template whose spectral indices change from pixel to pixel.

    Attributes
    ----------
    planes : (1, 2 or 3, pixels)
    readings : (D,)
        What each channel reads for one unit of `planes`, at the mean indices.
    index_maps : tuple of (pixels,)
    log_ratios : tuple by index, of tuple by channel
        ln(mixing at this value of the index / mixing at its mean). The indices' effects are
        multiplied: exactly right at one frequency, and right to first order across a bandpass.
    """

    planes: Floats
    readings: Floats
    index_maps: tuple[Floats, ...]
    log_ratios: tuple[tuple[Chebyshev, ...], ...]

    def add_to(self, total: Floats, channel: int) -> None:
        """Add the template as one channel sees it."""
        for part in slices(self.planes.shape[1], _PIXELS_AT_ONCE):
            pairs = zip(self.log_ratios, self.index_maps, strict=True)
            log_ratio = sum(curves[channel](values[part]) for curves, values in pairs)
            total[:, part] += self.planes[:, part] * (self.readings[channel] * np.exp(log_ratio))


@dataclass(frozen=True, eq=False)
class Source:
    """One component of a drawn sky. The attributes are that component's entries in `Truth`."""

    unit: str
    mixing: Floats
    modes: dict[str, Modes]
    spectra: dict[str, Floats]
    indices: dict[str, float] = field(default_factory=dict)
    reference: int | None = None
    variation: Variation | None = None


def make_source(
    name: str,
    template: Template,
    *,
    channels: Sequence[Channel],
    canvas: Canvas,
    choose_reference: Callable[[Floats], int],
) -> Source | None:
    """Transform a template and work out its law; None if it has none of the canvas's fields.

    A foreground's truth is its emission in the channel that `choose_reference` picks for its law.
    """
    try:
        planes = _planes_for(template.map, canvas)
        if planes is None:
            return None
        if template.mixing is not None:
            source = Source(template.map.unit or "", _given_mixing(template, channels), {}, {})
        elif (sed := template.sed or name) in ("cmb", "tsz"):
            law = emission_law(sed, channels, reference=None, fit=(), **_means(template))
            source = Source(law.unit, law.mixing(), {}, {})
            planes = planes * np.float32(_to_own_unit(sed, template))
        else:
            source, planes = _foreground(sed, template, planes, channels, choose_reference)
        modes = {
            key: canvas.sum((each, canvas.fade)) for key, each in canvas.modes_of(planes).items()
        }
    except InputError as error:
        raise InputError(f"The template {name!r}: {error}") from None
    spectra = {key: canvas.power(each) for key, each in modes.items()}
    return replace(source, modes=modes, spectra=spectra)


def reference_channel(mixing: Floats, depth: Floats, calibrator: int | None) -> int:
    """The channel that sees a law furthest above its noise, or the one whose gain is known."""
    return int(np.argmax(np.abs(mixing) / depth)) if calibrator is None else calibrator


def _foreground(
    sed: str,
    template: Template,
    planes: Floats,
    channels: Sequence[Channel],
    choose_reference: Callable[[Floats], int],
) -> tuple[Source, Floats]:
    """A source with no modes yet, and its map at the reference channel."""
    index_maps = _index_maps(template)
    means = emission_law(sed, channels, reference=None, fit=(), **_means(template)).indices
    if template.frequency_ghz is None:
        raise InputError("give Template(map, frequency_ghz=...), the frequency that it shows.")
    everything = (*channels, _own_channel(template))

    def readings(**changed: float) -> Floats:
        law = emission_law(sed, everything, reference=-1, fit=(), **(means | changed))
        return law.mixing()[:-1]

    def log_ratios(key: str, values: Floats) -> tuple[Chebyshev, ...]:
        low, high = float(values.min()), float(values.max())
        nodes = np.interp(np.polynomial.chebyshev.chebpts2(_DEGREE + 1), [-1, 1], [low, high])
        curves = np.log([readings(**{key: node}) / mean_readings for node in nodes]).T
        return tuple(Chebyshev.fit(nodes, curve, _DEGREE) for curve in curves)

    mean_readings = readings()
    reference = choose_reference(mean_readings)
    flat = planes.reshape(len(planes), -1)
    curves = tuple(log_ratios(key, values) for key, values in index_maps.items())
    variation = Variation(flat, mean_readings, tuple(index_maps.values()), curves)
    at_reference = np.zeros_like(flat)
    variation.add_to(at_reference, reference)
    unit, mixing = str(channels[reference].unit), mean_readings / mean_readings[reference]
    source = Source(unit, mixing, {}, {}, means, reference, variation if index_maps else None)
    return source, at_reference.reshape(planes.shape)


def _means(template: Template) -> dict[str, float]:
    return {key: float(np.mean(value)) for key, value in template.indices.items()}


def _own_channel(template: Template) -> Channel:
    """A channel that would see exactly the template."""
    if template.map.unit is None:
        raise InputError('its map has no unit. Give one, as in Map(values, geometry, "uK_RJ").')
    return Channel("template", frequency_ghz=template.frequency_ghz, unit=template.map.unit)


def _to_own_unit(sed: str, template: Template) -> float:
    """The factor that takes a map of the CMB to uK_CMB, or one of thermal SZ to y."""
    if sed == "cmb":
        channel = _own_channel(template)
        return conversion_factor(channel, str(channel.unit), "uK_CMB")
    if template.map.unit not in (None, "y"):
        raise InputError(f"give thermal SZ in Compton y, not in {template.map.unit}.")
    return 1.0


def _planes_for(sky: Map, canvas: Canvas) -> Floats | None:
    if sky.geometry.shape != canvas.geometry.shape:
        raise InputError(
            f"it is on {sky.geometry}, and the simulation on {canvas.geometry}. "
            "Bring every template to the simulation's pixels."
        )
    common_geometry([sky.geometry, canvas.geometry], ["it", "the simulation"])
    first = 0 if "T" in canvas.fields or sky.fields == "QU" else 1
    last = len(sky.planes) if "E" in canvas.fields else int(sky.fields != "QU")
    return sky.planes[first:last].astype(np.float32, copy=False) if first < last else None


def _index_maps(template: Template) -> dict[str, Floats]:
    """The indices that vary, each flattened."""
    varying, shape = {}, template.map.geometry.shape
    for key, given in template.indices.items():
        values = np.asarray(given)
        if values.shape not in ((), shape) or not np.isfinite(values).all():
            raise InputError(f"`{key}` must be a finite number, or one for each pixel: {shape}.")
        if np.ptp(values) > 0:
            varying[key] = values.ravel()
    return varying


def _given_mixing(template: Template, channels: Sequence[Channel]) -> Floats:
    mixing = np.asarray(template.mixing, dtype=np.float64)
    if template.sed is not None or template.indices:
        raise InputError("give `mixing` or a law (`sed`, `indices`), not both.")
    if mixing.shape != (len(channels),) or not np.isfinite(mixing).all():
        raise InputError(f"`mixing` must be {len(channels)} finite numbers, one for each channel.")
    return mixing
