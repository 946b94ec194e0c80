"""The components and priors of one field that a configuration describes. No map is needed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

from mdmc_sphere.config.schema import ComponentTable, Config
from mdmc_sphere.errors import InputError, collected
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import EmissionLaw, emission_law
from mdmc_sphere.instrument.seds import SEDS
from mdmc_sphere.io.spectra.known import read_spectrum
from mdmc_sphere.model.shapes import SHAPES
from mdmc_sphere.model.shapes.base import Shape, Tabulated
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.matrices import SpectralMatrices


class FieldComponents:
    """One field's components, which make a `Model` once there are spectra and noise.

    Parameters
    ----------
    channels
        All the run's channels.
    problems
        Those found on the way are added to it.
    fields
        The fields that each channel has; by default, all of the run's.
    """

    def __init__(
        self,
        field: str,
        config: Config,
        channels: Sequence[Channel],
        problems: list[str],
        *,
        fields: Sequence[str] | None = None,
    ) -> None:
        self.field, self._config = field, config
        self._all = list(zip(channels, fields or [config.fields] * len(channels), strict=True))
        self._rows = [row for row, (_, own) in enumerate(self._all) if field in own]
        self.channels = [channels[row] for row in self._rows]
        self.tables = [table for table in config.component if table.has_field(field)]
        self.components: dict[str, Component] = {}
        self._priors = self._own_priors()
        if not self.channels or not self.tables:
            lacking = "component" if self.channels else "channel"
            problems.append(f"no [[{lacking}]] has the field {field}. Add one, or change `fields`.")
            return
        for table in self.tables:
            with collected(problems, f"[[component]] {table.name!r}"):
                self.components[table.name] = self._component(table)

    def model(
        self,
        spectra: SpectralMatrices | None,
        noise: Any,
        *,
        lmax: int | None = None,
        references: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Model:
        """The model to fit to `spectra`, or with None one that is only to be checked.

        Tables must reach `lmax`, by default the last band's end. `references` are the channels
        that other fields' fits chose for free laws. `options` go to `Model`.
        """
        if lmax is None and spectra is not None and spectra.edges is not None:
            lmax = int(spectra.edges[-1]) - 1
        components = []
        for table in self.tables:
            item = self.components[table.name]
            shape = item.spectrum
            if isinstance(shape, Tabulated):
                shape = self._tabulated(table, item.law.unit if item.law else item.unit, lmax)
            is_plain = spectra is not None and spectra.pair_windows is None
            if spectra and is_plain and isinstance(shape, Shape) and not shape.parameters:
                shape = spectra.average(shape.cl)
            reference = item.reference
            if table.sed is None and reference is None:
                reference = (references or {}).get(table.name)
                if reference not in (None, *(channel.name for channel in self.channels)):
                    raise InputError(
                        f"another field's fit gave {table.name!r} at channel {reference!r}, which "
                        f"has no {self.field}. Set its `reference` to a channel with every field."
                    )
            components.append(replace(item, spectrum=shape, reference=reference))
        options = {"calibrate": self._config.fit.calibrate} | options
        priors = self._priors
        if options.get("gains") is not None:
            priors = {name: prior for name, prior in priors.items() if not name.endswith(".gain")}
        return Model(components, noise, priors=priors or None, **options)

    def _own_priors(self) -> dict[str, Any]:
        """All but those on the components and channels that this field lacks."""
        absent = [table.name for table in self._config.component if table not in self.tables]
        absent += [f"{name}_moment" for name in absent]
        unseen = {channel.name for channel, own in self._all if self.field not in own}
        unseen -= {table.name for table in self.tables}  # a tracer may have its component's name
        return {
            name: prior
            for name, prior in (self._config.prior or {}).items()
            if name.rpartition(".")[0] not in unseen
            and not any(f".{owner}." in f".{name}" for owner in absent)
        }

    def _component(self, table: ComponentTable) -> Component:
        if table.fit_amplitude and table.spectrum is None:
            raise InputError("`fit_amplitude` needs a `spectrum` to scale. Give one, or remove it.")
        law, present = self._law(table), [each.name for each in self.tables]
        shape = self._shape(table, table.unit if law is None else law.unit)
        known = [*(law.indices if law else ()), *(shape.parameters if shape else ())]
        if unknown := [key for key in table.fit if key not in known]:
            offered = [*known, *getattr(shape, "optional", ())]
            raise InputError(
                f"`fit` names {unknown[0]!r}, but its `sed` and `spectrum` have "
                f"{' and '.join(dict.fromkeys(offered)) or 'no parameter'}."
                + (
                    ' For r and a_lens, set `spectrum = "camb"`.'
                    if table.sed == "cmb" and not shape
                    else ""
                )
            )
        return Component(
            table.name,
            mixing=table.mixing and [table.mixing[row] for row in self._rows],
            law=law,
            dim=table.dim,
            spectrum=shape,
            fit_amplitude=table.fit_amplitude,
            allow_negative=table.allow_negative,
            reference=None if table.sed else table.reference,
            unit=table.unit,
            correlated_with=[name for name in table.correlated_with or () if name in present],
            moments=table.moments,
        )

    def _fitted(self, table: ComponentTable, offered: Sequence[str]) -> list[str]:
        """Those of some parameters that `fit` names, or that have a prior."""
        with_priors = [key for key in offered if f"{table.name}.{key}" in self._priors]
        return list(dict.fromkeys([*(key for key in table.fit if key in offered), *with_priors]))

    def _law(self, table: ComponentTable) -> EmissionLaw | None:
        if table.sed is None:
            return None
        offered = list(SEDS[table.sed].indices)
        indices = table.model_dump(include={"beta", "temperature_k"}, exclude_none=True)
        indices.update(table.indices or {})
        if reserved := sorted(indices.keys() & signature(emission_law).parameters.keys()):
            raise InputError(f'sed = "{table.sed}" has no index `{reserved[0]}`.')
        reference = table.reference
        if reference is None and table.reference_ghz is None:
            # I, Q and U must be given at one channel, so it is chosen among those that have all.
            fields = {field for field in self._config.fields if table.has_field(field)}
            shared = [channel for channel, own in self._all if fields <= set(own)] or self.channels
            default = emission_law(table.sed, shared, **indices).reference
            reference = None if default is None else shared[default].name
        fit = self._fitted(table, offered)
        if table.moments and offered:
            if offered[0] not in fit:
                value = indices.get(offered[0], SEDS[table.sed].indices[offered[0]][0])
                self._priors[f"{table.name}.{offered[0]}"] = {"value": value}
            fit = [offered[0], *fit]
        return emission_law(
            table.sed,
            self.channels,
            reference=reference,
            reference_ghz=table.reference_ghz,
            fit=fit,
            **indices,
        )

    def _shape(self, table: ComponentTable, unit: str | None) -> Shape | None:
        if table.spectrum is None:
            return None
        if (kind := SHAPES.get(table.spectrum)) is None:
            return self._tabulated(table, unit, None)
        given = {
            "field": self.field,
            "fit": self._fitted(table, getattr(kind, "optional", ())),
            "pivot_ell": table.pivot_ell,
        }
        taken = signature(kind).parameters
        return kind(**{key: given[key] for key in taken if given.get(key) is not None})

    def _tabulated(self, table: ComponentTable, unit: str | None, lmax: int | None) -> Tabulated:
        path, options = Path(str(table.spectrum)), table.options("spectrum")
        return Tabulated(read_spectrum(path, field=self.field, to_unit=unit, lmax=lmax, **options))
