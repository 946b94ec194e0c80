"""The folder that `mdmc apply` writes, out and in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mdmc_sphere._version import __version__
from mdmc_sphere.errors import InputError, Notice
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.geometry.pixels import GEOMETRIES
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.io.maps.reading import read_map
from mdmc_sphere.io.outputs.folders import SUMMARY, is_finished
from mdmc_sphere.io.outputs.results import RESULT_FILE, TRUSTED_FILE, load_result, write_separation
from mdmc_sphere.io.outputs.summary import SUMMARY_VERSION, summarise_warnings, write_json
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.result import Result, Separation
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.needlets import LocalWeights, Needlet
from mdmc_sphere.spectra.bands import Bands

APPLIED_VERSION = 2
APPLIED_FILE = "applied.fits"
_STORED_CLASSES = (Bands, Beam, Filter, LocalWeights, Needlet, Transform)
_STORED_FIELDS = ("beam", "pixel_window", "filters", "bands", "transform", "warnings", "digests")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Applied(Separation):
    """A `Separation` of maps that were not fitted, with what made it.

    Attributes
    ----------
    filters, bands, transform
        Those of the run.
    warnings
        What was assumed of the maps.
    digests
        Of each channel's values, which tell whether two splits share a map.
    """

    filters: dict[str, Filter]
    bands: Bands
    transform: Transform
    warnings: tuple[Notice, ...]
    digests: dict[str, str] = field(default_factory=dict)


def write_applied(
    folder: Path, applied: Applied, origin: Result, *, inputs: Mapping[str, str]
) -> None:
    """Write maps and alm as a run does, and the filter beside them. `inputs` are by channel."""
    history = [f"{channel}: {label}" for channel, label in inputs.items()]
    files = write_separation(folder, applied, origin, history=history)
    tree = {name: getattr(applied, name) for name in _STORED_FIELDS}
    tree["geometry"] = next(iter(applied.maps.values())).geometry
    tree["maps"] = {
        name: (files[name]["map"], sky.fields, sky.unit) for name, sky in applied.maps.items()
    }
    tree["trusted"] = applied.trusted and TRUSTED_FILE
    write_tree(folder / APPLIED_FILE, tree, format_version=APPLIED_VERSION)
    summary = {
        "format_version": SUMMARY_VERSION,
        **summarise_warnings(applied.warnings),
        "maps": {"fwhm_arcmin": applied.beam.fwhm_arcmin, "files": files},
        "provenance": {"mdmc_sphere": __version__, "inputs": inputs, "fit": origin.provenance},
    }
    write_json(folder / SUMMARY, summary)


def load_separated(folder: Path) -> Result | Applied:
    """Read the folder of `mdmc run`, or all but the alm of that of `mdmc apply`."""
    if (folder / RESULT_FILE).is_file():
        return load_result(folder)
    if not (is_finished(folder) and (folder / APPLIED_FILE).is_file()):
        cause = "holds no finished maps" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {cause}. Give one that `mdmc apply` or `mdmc run` wrote.")
    tree = read_tree(
        folder / APPLIED_FILE,
        classes=(*_STORED_CLASSES, *GEOMETRIES),
        format_version=APPLIED_VERSION,
    )
    geometry = tree.pop("geometry")

    def read(file: str, fields: str = "T", unit: str | None = None) -> Map:
        sky = read_map(folder / file, fields=fields, allow_constant=True)
        return Map(sky.values, geometry, unit)

    tree["maps"] = {name: read(*entry) for name, entry in tree["maps"].items()}
    tree["trusted"] = tree["trusted"] and read(tree["trusted"])
    return Applied(**tree, alms={})
