"""What has been released keeps working: names, signatures, flags, keys and stored results."""

import dataclasses
import inspect
import json
from pathlib import Path

import healpy as hp
import numpy as np
import typer

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.config.schema import Config, Setup, tables_of
from mdmc_sphere.instrument.laws import EmissionLaw
from mdmc_sphere.io.outputs.applied import Applied
from mdmc_sphere.simulation.scenario import Simulation
from mdmc_sphere.simulation.scores import MapScore, Score, SpectrumScore
from mdmc_sphere.simulation.truth import Truth

FIXTURES = Path(__file__).parent / "fixtures"


def parameters(name, function):
    """One line for each parameter, so that adding one breaks no promise."""
    given = [
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ]
    for place, each in enumerate(given):
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        position = place if each.kind is each.POSITIONAL_OR_KEYWORD else "*"
        if not each.name.startswith("_"):
            yield f"{name}({position}: {each.name}{default})"


def members(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from members(f"{name}.{member}", getattr(value, member))
    elif dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        if not all(field.kw_only for field in fields):  # the others are results, only to be read
            yield from parameters(name, value)
        for member in {*dir(value), *(field.name for field in fields)}:
            if not member.startswith("_"):
                yield from members(f"{name}.{member}", getattr(value, member, None))
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield from parameters(name, value)


def interface():
    for name in mdmc.__all__:
        yield from members(name, getattr(mdmc, name))
    for returned in (Applied, EmissionLaw, MapScore, Score, Simulation, SpectrumScore, Truth):
        name = returned.__name__
        yield from (line for line in members(name, returned) if line.startswith(f"{name}."))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"mdmc {name} {flag}" for each in command.params for flag in each.opts)
    for kind, schema in {"config": Config, "setup": Setup}.items():
        for section, table in {"": schema, **tables_of(schema)}.items():
            yield from (f"{kind} [{section}] {key}" for key in table.model_fields)


def test_the_public_interface_is_as_promised():
    promised, offered = set((FIXTURES / "interface.txt").read_text().splitlines()), set(interface())
    assert sorted(promised - offered) == [], "these were released, and must keep working"
    assert sorted(offered - promised) == [], "add these to tests/fixtures/interface.txt"


def test_a_result_of_format_1_loads_whole():
    folder = FIXTURES / "result-v1"
    result, summary = mdmc.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert list(result.fits) == list(result.filters) == list(result.models) == list("TEB")
    for field, fit in result.fits.items():
        stored = summary["fits"][field]
        assert (fit.mismatch, fit.dof) == (stored["mismatch"], stored["dof"])
        assert fit.dimension_choice.reason == stored["dimension_choice"]["reason"]
        for name, component in stored["components"].items():
            np.testing.assert_array_equal(fit.mixing[name], component["mixing"])
            np.testing.assert_array_equal(fit.spectrum[name], component["spectrum"])
        variance = np.diagonal(fit.spectrum_covariance["cmb"])
        np.testing.assert_allclose(variance**0.5, stored["components"]["cmb"]["spectrum_error"])
        np.testing.assert_allclose(result.filters[field].transfer("cmb", [5, 10]), 1)
    path = folder / "maps" / "cmb.fits"
    np.testing.assert_array_equal(result.maps["cmb"].values, hp.read_map(path, field=None))
    alm = hp.read_alm(folder / "alms" / "cmb.fits", hdu=(1, 2, 3))
    np.testing.assert_array_equal(list(result.alms["cmb"].values()), alm)
    assert 0 < result.trusted.values.sum() < np.count_nonzero(result.weights.values)
    assert result.channels[0].bandpass.centre_ghz > 0
    assert result.channels[0].beam.lmax is not None


def test_a_result_of_format_1_can_be_refitted_applied_and_drawn(tmp_path):
    result = mdmc.load_result(FIXTURES / "result-v1")
    refit = mdmc.fit(result.fits["T"].spectra, result.models["T"])
    assert refit.mismatch < result.fits["T"].mismatch + 0.1

    sky = result.maps["cmb"]
    readings = zip(result.channels, result.fits["T"].mixing["cmb"], strict=True)
    maps = [mdmc.Map(sky.values * reading, sky.geometry, each.unit) for each, reading in readings]
    again, kept = mdmc.apply(result, maps).maps["cmb"].values[0], result.trusted.values > 0
    assert np.corrcoef(again[kept], sky.values[0, kept])[0, 1] > 0.9

    mdmc.write_report(result, tmp_path / "report.html")
    assert "could not be" not in (tmp_path / "report.html").read_text("utf-8")
