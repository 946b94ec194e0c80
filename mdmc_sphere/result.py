"""What a run gives back."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.fit import Fit, as_html, as_text, describe_data
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.printing import counted, p_value_text, printable
from mdmc_sphere.geometry.base import Geometry, Map, Transform
from mdmc_sphere.geometry.preview import describe_geometry
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.spec import Model
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.nulls import NullTest


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Separation:
    """Components as maps and as alm.

    Attributes
    ----------
    maps : dict of Map
        By component. A subspace's is its whole emission at its reference channel. Masked pixels
        hold a smooth fill, not sky.
    alms : dict of dict of complex arrays
        By component, then by field, in healpy's layout. Empty for a flat patch.
    beam, pixel_window
        What both carry.
    trusted : Map or None
        1 where the maps are clear of the mask's influence; None if no pixel was masked.
    """

    maps: dict[str, Map]
    alms: dict[str, dict[str, Complexes]]
    beam: Beam
    pixel_window: bool
    trusted: Map | None

    def __repr__(self) -> str:
        return f"Separation(maps={list(self.maps)}, fwhm_arcmin={self.beam.fwhm_arcmin:.4g})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Separation):
    """A whole run: a `Separation`, the fits and filters behind it, and how it was made.

    Attributes
    ----------
    fits, filters, models : dict
        By field: "T", "E", "B".
    channels, bands, geometry, transform
        As they were used. `geometry` is that of the maps, and None for a run from spectra.
    weights : Map or None
        The tapered mask with which the spectra were measured.
    warnings
        Everything that limits the result, each with a mend, a `code` and a `severity`.
    previews : dict of arrays
        Small images of the first twelve channels, for figures.
    read_options, headers : dict of dict
        By channel, the keys with which its file was read, and what its header said of them.
    config
        The text of the configuration.
    truth : Path or None
        The folder of a simulation's truth.
    provenance
        "created", "versions", "inputs" (file names and digests of their values), "seconds"
        (by stage) and "folder" (from which the paths in `config` start).
    purify
        Whether leaked E was kept out of the B of a cut sky.
    fills_apart, fill_mask
        Whether the maps were filled with a mask of their own, and that mask: 1 where they hold
        sky, or None if they all do.
    joint : JointFit or None
        TT, TE and EE from one fit, if `joint` was set.
    null_tests : tuple of NullTest
        Those of each channel's splits, and the CMB's TB and EB.
    """

    fits: dict[str, Fit]
    filters: dict[str, Filter]
    models: dict[str, Model]
    channels: tuple[Channel, ...]
    bands: Bands
    geometry: Geometry | None
    transform: Transform
    weights: Map | None
    warnings: tuple[Notice, ...]
    previews: dict[str, Floats]
    read_options: dict[str, dict[str, Any]]
    headers: dict[str, dict[str, Any]]
    config: str
    truth: Path | None
    provenance: dict[str, Any]
    purify: bool = False
    fills_apart: bool = False
    fill_mask: Map | None = None
    joint: JointFit | None = None
    null_tests: tuple[NullTest, ...] = ()

    @property
    def kept(self) -> Map | None:
        """A map that is 0 in the pixels that were filled before filtering; None if none were."""
        return self.fill_mask if self.fills_apart else self.weights

    @property
    def all_fits(self) -> dict[str, Fit]:
        """`fits`, and under "TE" the stacked fit of `joint`."""
        return self.fits | ({} if self.joint is None else {"TE": self.joint.fit})

    @property
    def converged(self) -> bool:
        """Whether every field's fit reached an optimum."""
        return all(fit.converged for fit in self.all_fits.values())

    def describe_source(self) -> str:
        """The maps' pixels, or the file of spectra, in a few words."""
        if self.geometry is not None:
            return describe_geometry(self.geometry)
        return f"spectra of {next(iter(self.provenance['inputs'].values()))['file']}"

    def __repr__(self) -> str:
        return f"Result(maps={list(self.maps)}, fits={self.fits})"

    def __str__(self) -> str:
        lines = []
        if self.joint is not None:
            p_value = p_value_text(self.joint.fit.p_value)
            lines.append(
                f"TE of {', '.join(self.joint.pairs)}, from a joint fit of p-value {p_value}"
            )
        if tests := [each for each in self.null_tests if each.dof]:
            worst = min(tests, key=lambda each: each.p_value)
            lines.append(
                f"{counted(len(tests), 'null test')}; the least p-value is "
                f"{p_value_text(worst.p_value)}, in {worst.field} of {worst.name}"
            )
        return "\n\n".join([as_text(self._heading(), self.fits), *map(printable, lines)])

    def _repr_html_(self) -> str:
        return as_html(self._heading(), self.fits, self.warnings)

    def _heading(self) -> str:
        return f"{describe_data(self.fits)}; {self.describe_source()}"
