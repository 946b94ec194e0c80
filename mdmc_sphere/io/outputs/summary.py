"""The numbers of a result as strict JSON."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.printing import rejects
from mdmc_sphere.geometry.preview import describe_geometry
from mdmc_sphere.io.text import write_text
from mdmc_sphere.result import Result

SUMMARY_VERSION = 1


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write nested data, arrays included. A number that is not finite becomes null."""
    write_text(path, json.dumps(_plain(content), indent=1, allow_nan=False) + "\n")


def summarise_warnings(notices: Sequence[Notice]) -> dict[str, Any]:
    """The warnings as text, and again with their codes and severities."""
    coded = [{"code": each.code, "severity": each.severity, "text": each} for each in notices]
    return {"warnings": notices, "notices": coded}


def summarise_result(result: Result, files: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    """The content of summary.json. `files` names the map and alm of each component."""
    filter = next(iter(result.filters.values()), None)
    fits = {field: _fit(fit, result.bands.weighting) for field, fit in result.fits.items()}
    if result.joint is not None:
        fits["TE"] = _fit(result.joint.fit, result.bands.weighting)
        fits["TE"]["components"] = {name: _joint(result.joint, name) for name in result.joint.pairs}
    return {
        "format_version": SUMMARY_VERSION,
        "converged": result.converged,
        **summarise_warnings(result.warnings),
        "channels": [
            {
                "name": channel.name,
                "unit": channel.unit,
                "frequency_ghz": channel.nominal_ghz,
                "fwhm_arcmin": channel.beam.fwhm_arcmin,
            }
            for channel in result.channels
        ],
        "fits": fits,
        "null_tests": result.null_tests,
        "maps": {
            "filter": filter and filter.kind,
            "local": {
                field: {
                    "ell": each.ell,
                    "cancelled": dict(
                        zip(each.local.corrected, each.local.cancelled.T, strict=True)
                    ),
                }
                for field, each in result.filters.items()
                if each.local is not None
            },
            "geometry": result.geometry and describe_geometry(result.geometry),
            "fwhm_arcmin": result.beam.fwhm_arcmin,
            "pixel_window": result.pixel_window,
            "lmin": filter and filter.lmin,
            "lmax": filter and filter.lmax,
            "files": files,
        },
        "provenance": result.provenance,
    }


def _fit(fit: Fit, weighting: str) -> dict[str, Any]:
    spectra = fit.spectra
    return {
        "converged": fit.converged,
        "mismatch": fit.mismatch,
        "dof": fit.dof,
        "expected_mismatch": fit.expected_mismatch,
        "p_value": fit.p_value,
        "rejected": rejects(fit.p_value),
        "solver": fit.solver,
        "channels": spectra.channels,
        "gains": fit.gains,
        "gain_error": fit.gain_error,
        "bands": {
            "edges": spectra.edges,
            "ell": spectra.ell,
            "weighting": weighting,
            "n_modes": spectra.n_modes,
            "mismatch": fit.band_mismatch,
            "dof": fit.band_dof,
            "p_value": fit.band_p_value,
        },
        "parameters": {
            name: {"value": value, "error": fit.parameter_error[name]}
            for name, value in fit.parameter_value.items()
        },
        "ladder": fit.ladder,
        "cross_spectra": [
            {"components": pair, "spectrum": each, "spectrum_error": fit.cross_spectrum_error[pair]}
            for pair, each in fit.cross_spectrum.items()
        ],
        "components": {name: _component(fit, name) for name in fit.mixing},
        "noise": {
            "model": fit.noise_model,
            "spectrum": np.where(spectra.active, fit.noise, np.nan),
            "spectrum_error": np.where(spectra.active, fit.noise_error, np.nan),
            "white_level": fit.white_level,
            "white_level_error": fit.white_level_error,
        },
        "dimension_choice": fit.dimension_choice,
    }


def _component(fit: Fit, name: str) -> dict[str, Any]:
    reference, mixing = fit.reference[name], fit.mixing[name]
    return {
        "unit": fit.unit[name],
        "reference": None if reference is None else fit.spectra.channels[reference],
        "dim": 1 if mixing.ndim == 1 else mixing.shape[1],
        "mixing": mixing,
        "mixing_error": fit.mixing_error[name],
        "spectrum": fit.spectrum[name],
        "spectrum_error": fit.spectrum_error[name],
        "indices": fit.indices.get(name, {}),
        "index_error": fit.index_error.get(name, {}),
        "rejected": rejects(fit.p_value),
        "amplitude": fit.amplitude.get(name),
        "amplitude_error": fit.amplitude_error.get(name),
    }


def _joint(joint: JointFit, name: str) -> dict[str, Any]:
    (tt, te, ee), within = joint.bandpowers(name), joint.band_covariance[name]
    return {
        "unit": joint.unit(name),
        "parts": joint.pairs[name],
        "spectrum": te,
        "spectrum_error": joint.spectrum_error[name],
        "tt": tt,
        "ee": ee,
        "band_covariance": within,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
