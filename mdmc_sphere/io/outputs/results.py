"""A run's folder, out and in."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Complexes
from mdmc_sphere.cosmology import Cosmology
from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit, Rung
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.geometry.base import Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.pixels import GEOMETRIES
from mdmc_sphere.geometry.preview import pack_preview, unpack_preview
from mdmc_sphere.inference.dimension import Candidate, DimensionChoice
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import EmissionLaw
from mdmc_sphere.instrument.transfer import Transfer
from mdmc_sphere.io.maps.reading import read_map
from mdmc_sphere.io.maps.writing import beam_cards, write_alm, write_map
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.folders import SUMMARY, is_finished
from mdmc_sphere.io.outputs.summary import summarise_result, write_json
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.model.noise import NOISE_MODELS
from mdmc_sphere.model.priors import Prior
from mdmc_sphere.model.shapes import SHAPES
from mdmc_sphere.model.shapes.base import Tabulated
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.result import Result, Separation
from mdmc_sphere.separation.filter import Filter
from mdmc_sphere.separation.needlets import LocalWeights, Needlet
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.nulls import NullTest

RESULT_VERSION = 2
RESULT_FILE = "result.fits"
REPORT_FILE = "report.html"
TRUSTED_FILE = "masks/trusted.fits"
_MASK_FILES = {
    "weights": "masks/weights.fits",
    "trusted": TRUSTED_FILE,
    "fill_mask": "masks/kept.fits",
}

# The names of these classes, and of their fields, are part of the format.
_STORED_CLASSES = (
    *(Bandpass, Beam, Channel, Transfer, Transform, Bands, SpectralMatrices),
    *(JointFit, NullTest),
    *(Cosmology, Prior, Tabulated, Rung),
    *(EmissionLaw, Component, Model, Fit, Candidate, DimensionChoice, Filter),
    *(LocalWeights, Needlet),
)
_IN_OWN_FILES = ("maps", "alms", *_MASK_FILES)


def write_result(folder: Path, result: Result, *, destination: Path | None = None) -> None:
    """Write all of a result but its report. `destination` is where the folder will move to."""
    files = write_separation(folder, result, result)
    if result.weights is not None:
        header = {"OBJTYPE": ("taper", "weights with which spectra were measured")}
        write_map(folder / _MASK_FILES["weights"], result.weights, header=header)
    if result.fill_mask is not None:
        header = {"OBJTYPE": ("mask", "0 where the maps were filled before filtering")}
        write_map(folder / _MASK_FILES["fill_mask"], result.fill_mask, header=header)
    tree = {
        field.name: getattr(result, field.name)
        for field in dataclasses.fields(result)
        if field.name not in _IN_OWN_FILES
    }
    tree["truth"] = result.truth and os.path.relpath(result.truth, destination or folder)
    tree["maps"] = {
        name: {"unit": sky.unit, "fields": sky.fields, **files[name]}
        for name, sky in result.maps.items()
    }
    if (geometry := result.geometry) is not None:
        tree["previews"] = {k: pack_preview(v, geometry) for k, v in result.previews.items()}
    tree["masks"] = {key: file for key, file in _MASK_FILES.items() if getattr(result, key)}
    write_tree(folder / RESULT_FILE, tree, format_version=RESULT_VERSION)
    write_json(folder / SUMMARY, summarise_result(result, files))


def write_separation(
    folder: Path, separation: Separation, origin: Result, *, history: list[str] | None = None
) -> dict[str, dict[str, str]]:
    """Write maps, alm and the trusted region, and return each component's file names.

    `origin` is the run whose filter made them; `history` replaces the list of its inputs.
    """
    files = {}
    for name, sky in separation.maps.items():
        header = _header(name, separation, origin, history)
        files[name] = {"map": f"maps/{safe_name(name)}.fits"}
        write_map(folder / files[name]["map"], sky, header=header)
        if name in separation.alms:
            files[name]["alm"] = f"alms/{safe_name(name)}.fits"
            modes = [
                Modes(alm, sky.geometry, origin.filters[field].lmax, separation.pixel_window, field)
                for field, alm in separation.alms[name].items()
            ]
            write_alm(folder / files[name]["alm"], modes, unit=sky.unit, header=header)
    if separation.trusted is not None:
        header = {"OBJTYPE": ("trusted region", "1 where the maps are clear of the mask")}
        write_map(folder / TRUSTED_FILE, separation.trusted, header=header)
    return files


def load_result(folder: str | os.PathLike[str], *, maps: bool = True) -> Result:
    """Read the folder of a finished run.

    Parameters
    ----------
    folder
        The run's folder, or its `result.fits` or `summary.json`.
    maps
        False leaves `maps` and `alms` empty, which is quick.
    """
    folder = Path(folder)
    if folder.name in (RESULT_FILE, SUMMARY) and folder.is_file():
        folder = folder.parent
    if not is_finished(folder) or not (folder / RESULT_FILE).is_file():
        cause = "holds no finished run" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {cause}. Give the folder that `mdmc run` wrote.")
    classes = (*_STORED_CLASSES, *GEOMETRIES, *NOISE_MODELS.values(), *SHAPES.values())
    tree = read_tree(folder / RESULT_FILE, classes=classes, format_version=RESULT_VERSION)
    geometry, stored, masks = tree["geometry"], tree.pop("maps"), tree.pop("masks")
    tree["previews"] = {k: unpack_preview(v, geometry) for k, v in tree["previews"].items()}
    tree |= {"maps": {}, "alms": {}, **dict.fromkeys(_MASK_FILES)}
    tree |= {key: _read(folder / file, geometry, "T", None) for key, file in masks.items()}
    for name, entry in stored.items() if maps else ():
        sky = _read(folder / entry["map"], geometry, entry["fields"], entry["unit"])
        tree["maps"][name] = sky
        if "alm" in entry:
            tree["alms"][name] = _read_alm(folder / entry["alm"])
    tree["truth"] = tree["truth"] and Path(os.path.abspath(folder / tree["truth"]))
    return Result(**tree)


def has_report(folder: Path) -> bool:
    """Whether the folder's report.html is a page of this package's, by its title."""
    try:
        with (folder / REPORT_FILE).open("rb") as file:
            return b"mdmc_sphere</title>" in file.read(4096)
    except OSError:
        return False


def _read(path: Path, geometry: Geometry, fields: str, unit: str | None) -> Map:
    return Map(read_map(path, fields=fields, allow_constant=True).values, geometry, unit)


def _read_alm(path: Path) -> dict[str, Complexes]:
    """Read what `write_alm` wrote, whose rows are in healpy's order already."""
    from astropy.io import fits

    alms = {}
    try:
        with fits.open(path) as units:
            for unit in units[1:]:
                real, imaginary = unit.data["REAL"], unit.data["IMAG"]
                alms[unit.name] = np.empty(len(real), np.result_type(real, np.complex64))
                alms[unit.name].real, alms[unit.name].imag = real, imaginary
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Copy it again, or repeat the run."
        ) from error
    return alms


def _header(
    name: str, separation: Separation, origin: Result, history: list[str] | None
) -> dict[str, Any]:
    field = next(field for field, filter in origin.filters.items() if name in filter.outputs)
    fit, filter, beam = origin.fits[field], origin.filters[field], separation.beam
    reference = fit.reference.get(name)
    if name in filter.emission:
        reference = filter.channels.index(filter.emission[name][1])
    inputs: Mapping[str, Mapping[str, str]] = origin.provenance["inputs"]
    masked = ["Masked pixels hold a fill, not sky: see masks/trusted.fits."]
    return {
        "COMPNAME": (name, "component"),
        "REFCHAN": None if reference is None else (fit.spectra.channels[reference], "as seen in"),
        "FILTER": (filter.kind, "inversion"),
        "LOCAL": (filter.local is not None, "whether the weights vary over the sky"),
        "DEPROJ": ", ".join(filter.deprojected.get(name, ())) or None,
        **beam_cards(beam.fwhm_arcmin),
        "BEAMTYPE": "GAUSSIAN" if beam.lmax is None else ("TABLE", "b_l is in result.fits"),
        "PIXWIN": (separation.pixel_window, "whether pixels are averages"),
        "LMIN": (filter.lmin, "first multipole held"),
        "LMAX": (filter.lmax, "last multipole held"),
        "CONVERGD": (origin.converged, "whether every fit reached an optimum"),
        "DATE": (origin.provenance["created"], "of the fit, UTC"),
        "COMMENT": [] if separation.trusted is None else masked,
        "HISTORY": history
        or [f"{channel}: {each['file']} ({each['digest']})" for channel, each in inputs.items()],
    }
