"""The digests by which batches and studies of format 1 named their work, so that they resume.

They covered every field and key there was. One added since counts only if it is used.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

RELEASE = "1.0.0"

_FIELDS = {
    "Bandpass": "frequency_ghz transmission convention nominal_ghz",
    "Bands": "edges weighting",
    "Beam": "table table_e table_b gaussian_arcmin",
    "Candidate": "dim cost excess chance miscalibration mismatch dof p_value converged",
    "Channel": "name frequency_ghz bandpass unit beam lmin lmax",
    "Component": "name mixing law dim spectrum fit_amplitude allow_negative reference unit",
    "DimensionChoice": "component dim targets candidates reason",
    "EmissionLaw": "sed unit reference indices free _frequency_ghz _weights _starts",
    "Filter": "kind outputs channels ell weights mixing spectra noise units deprojected warnings",
    "Fit": """spectra matrices mismatch dof expected_mismatch p_value converged solver history
        warnings mixing mixing_error spectrum spectrum_error spectrum_coupling indices index_error
        amplitude amplitude_error reference unit noise_model noise noise_error noise_coupling
        white_level white_level_error gains gain_error parameters covariance band_mismatch band_dof
        band_p_value pair_mismatch pair_dof pair_p_value dimension_choice""",
    "Model": "components noise calibrate noise_is_measured gains",
    "Patch": "shape pixel_rad periodic wcs frame rotation_rad mirrored",
    "SpectralMatrices": """matrices n_modes channels edges ell active white leakage shift tilt
        correlation windows window_ell weighting""",
    "Sphere": "nside frame",
    "Transform": "backend precise nthreads",
}
_MAP_KEYS = "map hdu column ordering frame pixel_arcmin"
_KEYS = {
    "": "fields pixel_window periodic truth bands mask channel component fit maps run",
    "bands": "edges lmin lmax width weighting",
    "mask": f"{_MAP_KEYS} apodize_deg",
    "channel": f"""{_MAP_KEYS} name unit lmin lmax frequency_ghz bandpass bandpass_hdu
        bandpass_column bandpass_unit bandpass_convention fwhm_arcmin beam beam_hdu beam_column
        beam_lmin beam_kind fields polcconv noise noise_hdu noise_column noise_lmin noise_kind
        noise_unit half_difference""",
    "component": """name fields sed beta temperature_k fit mixing dim reference unit spectrum
        spectrum_hdu spectrum_column spectrum_lmin spectrum_kind spectrum_unit fit_amplitude
        allow_negative deproject""",
    "fit": "noise calibrate solver mixing_range",
    "maps": "filter fwhm_arcmin components pool",
    "run": "transform precise",
}
# The keys whose default was not None.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "": {"fields": "T", "pixel_window": True, "periodic": False}
    | {table: {} for table in ("bands", "fit", "maps", "run")},
    "bands": {"weighting": "l(l+1)"},
    "channel": {"lmin": 0, "fields": "TEB"},
    "component": {"dim": 1, "fit_amplitude": False, "allow_negative": False}
    | {"fit": [], "deproject": []},
    "fit": {"solver": "auto"},
    "maps": {"filter": "wiener", "pool": True},
    "run": {"transform": "ducc", "precise": False},
}


def format_1_data(value: Any) -> Any:
    """Plain data that has the digest which `value` had in format 1."""
    if isinstance(value, Mapping):
        return {key: format_1_data(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [format_1_data(item) for item in value]
    if not dataclasses.is_dataclass(value) or type(value).__name__ not in _FIELDS:
        return value
    names = _FIELDS[type(value).__name__].split()
    added = [each for each in dataclasses.fields(value) if each.init and each.name not in names]
    names += [each.name for each in added if _is_used(getattr(value, each.name), each)]
    return type(value).__name__, [format_1_data(getattr(value, name)) for name in names]


def format_1_keys(given: Any, table: str = "") -> Any:
    """A configuration as format 1 filled it in, from the keys that its author gave."""
    if isinstance(given, list):
        return [format_1_keys(each, table) for each in given]
    if given is None:
        return None
    keys = dict.fromkeys(_KEYS[table].split()) | _DEFAULTS.get(table, {}) | given
    if not table:
        keys |= {name: format_1_keys(keys[name], name) for name in _KEYS if name}
    return keys


def _is_used(value: Any, field: dataclasses.Field) -> bool:
    default = field.default_factory() if callable(field.default_factory) else field.default
    return type(value) is not type(default) or value != default
