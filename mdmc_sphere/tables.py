"""The numbers of a fit as astropy tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.joint_fit import JointFit
from mdmc_sphere.fitting.printing import first_entry, rejects
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.names import cell_text

if TYPE_CHECKING:
    from astropy.table import Table

_Columns = dict[str, Any]


class _Run(Protocol):
    @property
    def fits(self) -> Mapping[str, Fit]: ...
    @property
    def channels(self) -> Sequence[Channel]: ...


def to_tables(source: _Run | Fit) -> dict[str, Table]:
    """A `Result` or a `Fit` as astropy tables, with one number and its error in each row.

    Returns
    -------
    dict
        "bandpowers" (C_l, free of beams; a subspace's is its whole emission at its reference
        channel), "mixing", "noise", "gains" and "bands" (the goodness of fit). Those of a `Result`
        begin with a column "field", which is "TE" for a joint fit's bandpowers.
        A fixed number's error is 0, an undetermined one's infinite.
        Bandpowers from a model that the data reject are marked in the column "rejected".

    Examples
    --------
    >>> from mdmc_sphere.inference.estimate import fit
    >>> from mdmc_sphere.model.spec import Component, Model
    >>> from mdmc_sphere.spectra.matrices import SpectralMatrices
    >>> spectra = SpectralMatrices([[[5.0, 4.0], [4.0, 6.0]]], [1000], edges=[10, 33])
    >>> tables = to_tables(fit(spectra, Model([Component("cmb", mixing=[1, 1])])))
    >>> tables["noise"]["noise"].round(3).tolist()
    [1.0, 2.0]
    """
    from astropy.table import Table, vstack

    if not isinstance(source, Fit) and not hasattr(source, "fits"):
        raise InputError(f"`to_tables` takes a Result or a Fit, not a {type(source).__name__}.")
    fits = {"": source} if isinstance(source, Fit) else source.fits
    channels = () if isinstance(source, Fit) else source.channels
    units = {channel.name: channel.unit for channel in channels}
    parts: dict[str, list[Table]] = {}
    by_field = {field: _parts(fit, units) for field, fit in fits.items()}
    if (joint := getattr(source, "joint", None)) is not None:
        by_field["TE"] = _te_parts(joint, units)
    for field, found in by_field.items():
        for key, columns in found:
            columns = ({"field": field} if field else {}) | columns
            arrays = np.broadcast_arrays(*columns.values())
            parts.setdefault(key, []).append(Table(arrays, names=list(columns)))
    return {key: vstack(tables) for key, tables in parts.items()}


def _parts(fit: Fit, units: Mapping[str, str | None]) -> Iterator[tuple[str, _Columns]]:
    spectra = fit.spectra
    channels = np.array([cell_text(name) for name in spectra.channels])
    bands: _Columns = {"band": np.arange(spectra.n_bands)}
    if spectra.edges is not None:
        bands |= {"lmin": spectra.edges[:-1], "lmax": spectra.edges[1:] - 1}
    if spectra.ell is not None:
        bands["ell"] = spectra.ell
    for name in fit.mixing:
        powers = {
            "spectrum": first_entry(fit.spectrum[name]),
            "spectrum_error": first_entry(fit.spectrum_error[name]),
            "unit": _power_unit(fit.unit[name]),
            "rejected": rejects(fit.p_value),
        }
        yield "bandpowers", {"component": cell_text(name), **bands, **powers}
    for name in fit.mixing:
        laws = (law.reshape(len(law), -1).T for law in (fit.mixing[name], fit.mixing_error[name]))
        for k, (law, error) in enumerate(zip(*laws, strict=True)):
            place = {"component": cell_text(name), "coordinate": k, "channel": channels}
            yield "mixing", place | {"mixing": law, "mixing_error": error}
    for d, name in enumerate(spectra.channels):
        noise = bands | {"noise": fit.noise[:, d], "noise_error": fit.noise_error[:, d]}
        noise = {key: values[spectra.active[:, d]] for key, values in noise.items()}
        yield "noise", {"channel": channels[d], **noise, "unit": _power_unit(units.get(name))}
    yield "gains", {"channel": channels, "gain": fit.gains, "gain_error": fit.gain_error}
    goodness = {"mismatch": fit.band_mismatch, "dof": fit.band_dof, "p_value": fit.band_p_value}
    yield "bands", bands | {"n_modes": spectra.n_modes} | goodness


def _te_parts(joint: JointFit, units: Mapping[str, str | None]) -> Iterator[tuple[str, _Columns]]:
    """The joint fit's rows of "bandpowers", with TE in place of the power of each part in E."""
    rows = {
        each["component"]: each for key, each in _parts(joint.fit, units) if key == "bandpowers"
    }
    for name, (_, part) in joint.pairs.items():
        powers = {"spectrum": joint.spectrum[name], "spectrum_error": joint.spectrum_error[name]}
        labels = {"component": cell_text(name), "unit": _power_unit(joint.unit(name))}
        yield "bandpowers", rows[cell_text(part)] | powers | labels


def _power_unit(unit: str | None) -> str:
    if not unit:
        return ""
    return cell_text(f"{unit}^2 sr" if unit.isidentifier() else f"({unit})^2 sr")
