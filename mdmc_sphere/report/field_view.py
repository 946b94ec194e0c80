"""What a figure is about: one field's fit, with what else is known of it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.response import conversion_factor
from mdmc_sphere.instrument.units import parse_unit
from mdmc_sphere.report.style import component_colour, plain
from mdmc_sphere.result import Result
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.simulation.matching import channel_rows
from mdmc_sphere.simulation.truth import Truth

_MOST_NAMED_TICKS = 13


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit and its context.

    Attributes
    ----------
    channels
        Those of the fit. Of a bare `Fit`, only their names are known.
    all_components, all_channels
        The names in every field, which fix the colours.
    tag
        What titles add to tell this field from the others.
    """

    fit: Fit
    field: str
    channels: tuple[Channel, ...]
    all_components: tuple[str, ...]
    all_channels: tuple[str, ...]
    filter: Filter | None = None
    truth: Truth | None = None
    tag: str = ""

    def title(self, text: str) -> str:
        """A panel's title."""
        return f"{text} · {self.tag}" if self.tag else text

    def name(self, component: str) -> str:
        """A component's `full_name`."""
        return full_name(self.fit, component, self.filter)

    def colour(self, component: str) -> str:
        """A component's colour."""
        return component_colour(component, self.all_components)

    def cmb_scale(self, component: str) -> float | None:
        """What 1 uK_CMB is in a component's unit; None unless it is known to be the CMB."""
        fit, unit = self.fit, self.fit.unit[component]
        has_no_index = fit.indices.get(component) == {}  # dust at `reference_ghz` is in uK_CMB too
        if unit == "uK_CMB" and fit.reference[component] is None and has_no_index:
            return 1.0
        if component.lower() == "cmb" and unit and fit.mixing[component].ndim == 1:
            with suppress(InputError):
                if (row := fit.reference[component]) is not None:
                    return conversion_factor(self.channels[row], "uK_CMB", unit)
            with suppress(InputError):
                if (parsed := parse_unit(unit)).kind == "K_CMB":
                    return 1e-6 / parsed.scale
        return None

    def in_one_unit(self, preferred: str | None = None) -> tuple[Floats, str | None]:
        """Factors (D,) that bring the channels to one unit, and that unit; or ones and None."""
        units = {channel.unit for channel in self.channels}
        only = next(iter(units)) if len(units) == 1 else None
        own = "uK_CMB" if only and only.endswith("K_CMB") else only
        for unit in filter(None, (preferred, own, "uK_RJ")):
            with suppress(InputError):
                factors = [conversion_factor(c, c.unit or "", unit) for c in self.channels]
                return np.array(factors), unit
        return np.ones(len(self.channels)), only

    @cached_property
    def true_rows(self) -> list[int]:
        """Where the channels are in the truth."""
        return [] if self.truth is None else channel_rows(self.fit, self.truth.channels)

    @property
    def ell(self) -> Floats:
        """(Q,): the bands' multipoles, or their numbers if they have none."""
        spectra = self.fit.spectra
        return np.arange(spectra.n_bands, dtype=float) if spectra.ell is None else spectra.ell

    def band_axis(self, axes: Axes) -> None:
        """Make x the multipole, on the scale that spreads the bands more evenly."""
        ell, edges = self.ell, self.fit.spectra.edges
        if self.fit.spectra.ell is None:
            axes.set(xlabel="band", xlim=(-0.7, len(ell) - 0.3))
            ticks = range(0, len(ell), len(ell) // 8 + 1)
            axes.set_xticks(ticks, map(str, ticks))
            return
        first, last = ell[0], (1.03 * ell[-1] + 1 if edges is None else edges[-1])
        axes.set_xlabel("multipole \N{SCRIPT SMALL L}")
        if first > 0 and np.median(ell) < 0.18 * last:
            axes.set(xscale="log", xlim=(0.8 * first, last))
        else:
            start = first - 1 if edges is None else edges[0]
            axes.set_xlim(start if start > 0.3 * last else 0, last)

    def channel_axis(self, axes: Axes, *, by_frequency: bool) -> Floats:
        """Make x the channels' frequencies if they all have one, or else their names."""
        frequencies = [channel.nominal_ghz for channel in self.channels]
        if by_frequency and all(frequencies) and len(set(frequencies)) > 1:
            axes.set(xscale="log", xlabel="frequency  [GHz]")
            return np.array(frequencies, dtype=float)
        self.name_channels(axes, letters=44)
        axes.set(xlabel="channel", xlim=(-0.6, len(self.channels) - 0.4))
        return np.arange(len(self.channels), dtype=float)

    def name_channels(self, axes: Axes, *, letters: int) -> None:
        """Name the channels along x, at a slant if it has no room for so many letters."""
        places, names = self.channel_ticks()
        if len(names) * (max(map(len, names)) + 1) <= letters:
            axes.set_xticks(places, names)
        else:
            axes.set_xticks(places, names, rotation=45, ha="right", rotation_mode="anchor")

    def channel_ticks(self) -> tuple[range, list[str]]:
        """As many channels as an axis can name, and their names."""
        places = range(0, len(self.channels), (len(self.channels) - 1) // _MOST_NAMED_TICKS + 1)
        return places, [plain(self.channels[d].name, longest=11) for d in places]


def full_name(fit: Fit, component: str, filter: Filter | None = None) -> str:
    """A component's name, and the channel at which it is given."""
    if filter is not None and component in filter.emission:
        return " at ".join(filter.emission[component])
    row = fit.reference[component]
    return component if row is None else f"{component} at {fit.spectra.channels[row]}"


def subjects(source: Result | Fit, field: str | None, truth: Truth | None) -> list[Subject]:
    """One subject for each field of a result, or for `field` alone; or that of a fit."""
    if isinstance(source, Fit):
        if field not in (None, "T", "E", "B"):
            raise InputError(f'`field` is {field!r}. Give "T", "E" or "B".')
        names = source.spectra.channels
        bare = tuple(map(Channel, names))
        return [Subject(source, field or "T", bare, tuple(source.mixing), names, truth=truth)]
    if field is not None and field not in source.fits:
        raise InputError(f"The result has no field {field!r}. It has {', '.join(source.fits)}.")
    channels = {channel.name: channel for channel in source.channels}
    components = dict.fromkeys(name for fit in source.fits.values() for name in fit.mixing)
    return [
        Subject(
            fit,
            key,
            tuple(channels[name] for name in fit.spectra.channels),
            tuple(components),
            tuple(channels),
            source.filters.get(key),
            truth,
            tag="" if list(source.fits) == ["T"] else key,
        )
        for key, fit in source.fits.items()
        if field in (None, key)
    ]
