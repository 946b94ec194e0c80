"""The model of each field that a configuration describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import Config
from mdmc_sphere.errors import collected
from mdmc_sphere.geometry.harmonics import pixel_window, shells
from mdmc_sphere.io.spectra.known import read_spectrum
from mdmc_sphere.model.counting import check_model
from mdmc_sphere.model.shapes.base import Tabulated
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.fitting.components import FieldComponents
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.separation.design import check_request
from mdmc_sphere.separation.local.design import check_local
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
        n_problems = len(problems)
        channels, fields = [each.channel for each in sources], [each.fields for each in sources]
        self.sky = FieldComponents(field, config, channels, problems, fields=fields)
        self.channels = self.sky.channels
        for row in self._rows:
            with collected(problems, f"[[channel]] {config.channel[row].name!r}"):
                self._known_noise(row, None)
        if len(problems) == n_problems:
            with collected(problems):
                self.check(None)

    def check(self, bands: Bands | None) -> None:
        """Refuse tables that are too short for `bands`, and a model that is too large."""
        for row in self._rows:
            self._known_noise(row, self._last_multipole(row, bands) if bands else None)
        n_bands = (bands or _AMPLE_BANDS).n_bands
        noise = self._noise(np.ones((n_bands, len(self.sources))))
        model = self.sky.model(None, lmax=bands.lmax if bands else None, **noise)
        names = [channel.name for channel in self.channels]
        check_model(model, len(names), n_bands, channels=names)
        if (options := self.filter_options()) is not None:
            pool = options.pop("pool")
            check_request(self.sky.components, names, slopes=self._slopes(), **options)
            if self._config.maps.local:
                check_local(options["kind"], pool=pool)

    def model(
        self,
        spectra: SpectralMatrices,
        bands: Bands,
        *,
        references: Mapping[str, str],
        gains: Floats | None,
    ) -> Model:
        """The model to fit, with the reference channels and gains that other fields' fits found."""
        if self._config.channel[0].half_difference is not None:
            noise = np.diagonal(spectra.differences[0].matrices, axis1=1, axis2=2)
        else:
            noise = spectra.white * np.stack([self._noise_level(r, bands) for r in self._rows], 1)
        options = self._noise(noise)
        if gains is not None:
            options.update(calibrate=None, gains=gains)
        return self.sky.model(spectra, references=references, **options)

    def filter_options(self) -> dict[str, Any] | None:
        """The arguments of `make_filter`, or None if no map of this field is wanted."""
        wanted = self._config.maps.components
        names = [name for name in self.sky.components if wanted is None or name in wanted]
        names_and_slopes = [*self.sky.components, *self._slopes()]
        deproject = {
            table.name: [name for name in table.deproject if name in names_and_slopes]
            for table in self.sky.tables
            if table.name in self.sky.components
        }
        maps, channels = self._config.maps, [channel.name for channel in self.channels]
        emission = {
            name: [channel for channel in seen if channel in channels]
            for name, seen in (maps.emission or {}).items()
            if name in self.sky.components
        }
        if not names and not any(emission.values()):
            return None
        options = {"kind": maps.filter, "pool": maps.pool, "components": names}
        return options | {"deproject": deproject, "emission": emission}

    def _slopes(self) -> list[str]:
        laws = {name: item.law for name, item in self.sky.components.items()}
        return [f"{name}.{index}" for name, law in laws.items() if law for index in law.indices]

    def _noise(self, given: Floats) -> dict[str, Any]:
        """The arguments of `Model` that describe the noise, with `given` where it is known."""
        first, fit = self._config.channel[0], self._config.fit
        is_known = first.noise is not None or first.half_difference is not None
        has_splits = any(self._config.channel[row].splits for row in self._rows)
        return {
            "noise": given if is_known else fit.noise or ("splits" if has_splits else "free"),
            "noise_is_measured": first.half_difference is not None,
        }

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
        response, level = (
            source.channel.response(grid.ell, self.field),
            Tabulated(cl).cl(grid.ell),
        )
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
