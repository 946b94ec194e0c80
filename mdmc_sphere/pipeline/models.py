"""The model of each field that a configuration describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import ComponentTable, Config
from mdmc_sphere.errors import InputError, collected
from mdmc_sphere.geometry.harmonics import pixel_window, shells
from mdmc_sphere.instrument.laws import EmissionLaw, emission_law
from mdmc_sphere.io.spectra.known import read_spectrum
from mdmc_sphere.model.counting import check_model
from mdmc_sphere.model.noise.splits import SPLIT_MODELS
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.pipeline.sources import Source
from mdmc_sphere.separation.design import check_request
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import channel_lmax
from mdmc_sphere.spectra.matrices import SpectralMatrices

# Stands in for the bands in checks made before they are known: enough for any shared parameters.
_AMPLE_BANDS = Bands(tuple(range(2, 35)))


class FieldModel:
    """One field's channels, components and tables, which make a `Model` once there are spectra.

    Problems found on the way are added to `problems`.
    """

    def __init__(
        self, field: str, config: Config, sources: Sequence[Source], problems: list[str]
    ) -> None:
        self.field = field
        self._config = config
        self._all_sources = sources
        self._rows = [row for row, source in enumerate(sources) if field in source.fields]
        self.sources = [sources[row] for row in self._rows]
        self.channels = [source.channel for source in self.sources]
        self._tables = [table for table in config.component if table.has_field(field)]
        self._components: dict[str, Component] = {}
        if not self.sources or not self._tables:
            lacking = "component" if self.sources else "channel"
            problems.append(f"no [[{lacking}]] has the field {field}. Add one, or change `fields`.")
            return
        n_problems = len(problems)
        for table in self._tables:
            with collected(problems, f"[[component]] {table.name!r}"):
                self._components[table.name] = self._component(table)
                self._known_spectrum(table, None)
        for row in self._rows:
            with collected(problems, f"[[channel]] {config.channel[row].name!r}"):
                self._known_noise(row, None)
        if len(problems) == n_problems:
            with collected(problems):
                self.check(None)

    def check(self, bands: Bands | None) -> None:
        """Refuse tables that are too short for `bands`, and a model that is too large."""
        for table in self._tables:
            if table.spectrum != "camb":
                self._known_spectrum(table, bands.lmax if bands else None)
        for row in self._rows:
            self._known_noise(row, self._last_multipole(row, bands) if bands else None)
        n_bands = (bands or _AMPLE_BANDS).n_bands
        spectra = {table.name: np.ones(n_bands) for table in self._tables if table.spectrum}
        model = self._model(spectra, np.ones((n_bands, len(self.sources))), {})
        names = [channel.name for channel in self.channels]
        if model.noise_model in SPLIT_MODELS:
            model = replace(model, noise=np.ones((n_bands, len(names))))
        check_model(model, len(names), n_bands, channels=names)
        if (options := self.filter_options()) is not None:
            check_request(self._components, **options)

    def model(
        self,
        spectra: SpectralMatrices,
        bands: Bands,
        *,
        references: Mapping[str, str],
        gains: Floats | None,
    ) -> Model:
        """The model to fit, with the reference channels and gains that other fields' fits found."""
        known = {}
        for table in self._tables:
            if (cl := self._known_spectrum(table, bands.lmax)) is not None:
                known[table.name] = spectra.average(partial(_at, cl))
        if self._config.channel[0].half_difference is not None:
            noise = np.diagonal(spectra.differences[0].matrices, axis1=1, axis2=2)
        else:
            noise = spectra.white * np.stack([self._noise_level(r, bands) for r in self._rows], 1)
        model = self._model(known, noise, references)
        return model if gains is None else replace(model, calibrate=None, gains=gains)

    def filter_options(self) -> dict[str, Any] | None:
        """The arguments of `make_filter`, or None if no map of this field is wanted."""
        wanted = self._config.maps.components
        names = [name for name in self._components if wanted is None or name in wanted]
        deproject = {
            table.name: [name for name in table.deproject if name in self._components]
            for table in self._tables
            if table.name in names
        }
        options = {"kind": self._config.maps.filter, "components": names, "deproject": deproject}
        return options if names else None

    def _model(
        self, spectra: Mapping[str, Floats], noise: Floats, references: Mapping[str, str]
    ) -> Model:
        components = []
        for table in self._tables:
            component = self._components[table.name]
            if table.name in spectra:
                known = spectra[table.name]
                component = replace(component, spectrum=known, fit_amplitude=table.fit_amplitude)
            if table.name in references and table.sed is None and table.reference is None:
                component = replace(component, reference=references[table.name])
            components.append(component)
        first, fit = self._config.channel[0], self._config.fit
        is_known = first.noise is not None or first.half_difference is not None
        has_splits = any(self._config.channel[row].splits for row in self._rows)
        return Model(
            components,
            noise=noise if is_known else fit.noise or ("splits" if has_splits else "free"),
            calibrate=fit.calibrate,
            noise_is_measured=first.half_difference is not None,
        )

    def _component(self, table: ComponentTable) -> Component:
        if table.fit_amplitude and table.spectrum is None:
            raise InputError("`fit_amplitude` needs a `spectrum` to scale. Give one, or remove it.")
        return Component(
            table.name,
            mixing=table.mixing and [table.mixing[row] for row in self._rows],
            law=self._law(table),
            dim=table.dim,
            allow_negative=table.allow_negative,
            reference=None if table.sed else table.reference,
            unit=table.unit,
        )

    def _law(self, table: ComponentTable) -> EmissionLaw | None:
        if table.sed is None:
            return None
        indices = (
            table.model_dump(include={"beta", "temperature_k"}, exclude_none=True) | table.indices
        )
        reference = table.reference
        if reference is None:
            # I, Q and U must be given at one channel, so it is chosen among those that have all.
            fields = {field for field in self._config.fields if table.has_field(field)}
            shared = [s.channel for s in self._all_sources if fields <= set(s.fields)]
            shared = shared or self.channels
            default = emission_law(table.sed, shared, **indices).reference
            reference = None if default is None else shared[default].name
        return emission_law(table.sed, self.channels, reference=reference, fit=table.fit, **indices)

    def _known_spectrum(self, table: ComponentTable, lmax: int | None) -> Floats | None:
        if table.spectrum is None or (table.spectrum == "camb" and lmax is None):
            return None
        if table.spectrum == "camb":
            from mdmc_sphere.cosmology import cmb_spectra

            return cmb_spectra(lmax or 0)[self.field]
        component = self._components[table.name]
        unit = component.law.unit if component.law else component.unit
        options = table.options("spectrum")
        path = Path(table.spectrum)
        return read_spectrum(path, field=self.field, to_unit=unit, lmax=lmax, **options)

    def _known_noise(self, row: int, lmax: int | None) -> Floats | None:
        table, unit = self._config.channel[row], self._all_sources[row].channel.unit
        if table.noise is None:
            return None
        options = table.options("noise")
        return read_spectrum(
            table.noise, field=self.field, to_unit=unit, lmax=lmax, prefix="noise", **options
        )

    def _last_multipole(self, row: int, bands: Bands) -> int:
        source = self._all_sources[row]
        return min(bands.lmax, channel_lmax(source.channel, source.geometry, bands, None))

    def _noise_level(self, row: int, bands: Bands) -> Floats:
        """(Q,): the white level that adds as much to each band as a channel's tabulated noise."""
        if (cl := self._known_noise(row, None)) is None:
            return np.ones(bands.n_bands)
        source, lmax = self._all_sources[row], self._last_multipole(row, bands)
        grid = shells(source.geometry, lmax)
        response, level = source.channel.beam.transfer(grid.ell, self.field), _at(cl, grid.ell)
        if self._config.pixel_window:
            window = pixel_window(source.geometry, lmax, self.field)
            response = response * window
            if (own := source.resampled_from) is not None:
                own_window = pixel_window(own, lmax, self.field)
                level = (
                    level * (window / np.interp(grid.ell, shells(own, lmax).ell, own_window)) ** 2
                )
        band = bands.index(grid.ell)
        used = (band >= 0) & (band < bands.n_bands) & (response**2 > 0)
        weight = (grid.count * bands.weight(grid.ell))[used] / response[used] ** 2
        total = np.bincount(band[used], weight, bands.n_bands)
        summed = np.bincount(band[used], weight * level[used], bands.n_bands)
        return np.divide(summed, total, out=np.ones_like(total), where=total > 0)


def _at(cl: Floats, ell: Floats) -> Floats:
    return np.interp(ell, np.arange(len(cl)), cl)
