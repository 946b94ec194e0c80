"""Shapes, priors and the ladder of foreground models, from a configuration to the files."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.model.shapes import SHAPES

GHZ = (27.0, 39.0, 93.0, 145.0, 225.0, 280.0)


@pytest.fixture(scope="module")
def maps(toy, tmp_path_factory):
    """B modes of r = 0.1, with dust of 5 uK^2 at 353 GHz and l = 40, and some synchrotron."""
    folder, ell = tmp_path_factory.mktemp("b"), np.maximum(np.arange(toy.lmax + 1.0), 1)
    flat = (ell > 1) * 2 * np.pi / (ell * (ell + 1))
    cmb = cmb_spectra(toy.lmax, mdmc.Cosmology(tensor_ratio=0.1))
    toy = type(toy)(folder)
    modes = [toy.alm(cl) for cl in (cmb["B"], 5 * flat * (ell / 40) ** -0.4, 2 * flat, cmb["E"])]
    channels = [mdmc.Channel(f"{ghz:g}", frequency_ghz=ghz, unit="uK_CMB") for ghz in GHZ]
    dust = mdmc.emission_law("dust", channels, reference_ghz=353, beta=1.6).mixing()
    sync = mdmc.emission_law("synchrotron", channels, reference_ghz=23).mixing()
    tables = []
    for ghz, d, s in zip(GHZ, dust, sync, strict=True):
        b = modes[0] + d * modes[1] + s * modes[2]
        sky = toy.smoothed(np.array([b, b - modes[0] + modes[3], b]), 100) + toy.rng.normal(
            0, 0.01, (3, 12 * 32**2)
        )
        path = toy.write(folder / f"{ghz:g}.fits", sky)
        tables.append({"name": f"{ghz:g}", "map": path, "fwhm_arcmin": 100.0, "frequency_ghz": ghz})
    return tables


@pytest.fixture
def config(toy, maps):
    shaped = {"spectrum": "power_law", "pivot_ell": 40, "fit": ["beta"]}
    components = [
        {"name": "cmb", "sed": "cmb", "spectrum": "camb", "fit": ["r"]},
        {"name": "dust", "sed": "dust", "reference_ghz": 353, "moments": True, **shaped},
        {"name": "sync", "sed": "synchrotron", "correlated_with": ["dust"], **shaped},
    ]
    prior = {"dust.slope": {"value": -0.4}, "cmb": {"a_lens": {"mean": 1, "sigma": 0.05}}}
    return toy.config(fields="EB", channel=maps, component=components, prior=prior)


def test_a_run_gives_r_in_every_output(config, tmp_path):
    result = mdmc.run(config, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())["fits"]["B"]
    truth = {"cmb.r": 0.1, "dust.amplitude": 5, "dust.beta": 1.6, "sync.dust.correlation": 0}
    for name, value in truth.items():
        found = summary["parameters"][name]
        assert abs(found["value"] - value) < 3.5 * found["error"] < 0.4 * (value or 1)
    assert summary["parameters"]["dust.slope"] == {"value": -0.4, "error": 0}
    assert summary["parameters"]["cmb.a_lens"]["error"] < 0.05
    assert len(summary["ladder"]) >= 4
    assert "2 blind dimensions" in (tmp_path / "report.html").read_text()
    stored = mdmc.load_result(tmp_path)
    assert str(stored) == str(result)
    assert "correlation with dust" in str(stored)
    again = mdmc.fit(stored.fits["B"].spectra, stored.models["B"])
    assert again.parameter_value == pytest.approx(result.fits["B"].parameter_value)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"cmb.rr": {"min": 0}}, "Did you mean 'cmb.r'"),
        ({"dsut.beta": {"min": 1}}, "Did you mean 'dust.beta'"),
        ({"cmb.r": {"min": 0.01}}, "excludes its start at 0"),
        ({"cmb.r": {"mean": 0, "sigam": 1}}, "Its keys are mean, sigma"),
        ({"cmb.r": 0.1}, "Its keys are"),
    ],
)
def test_a_bad_prior_is_refused_before_any_map_is_read(config, prior, message):
    with pytest.raises(mdmc.InputError, match=message):
        mdmc.run(config | {"prior": prior}, progress=lambda *_: pytest.fail("work began"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": ["r"]}, "`fit` names 'r'"),
        ({"correlated_with": ["snyc"]}, "Did you mean `sync`"),
        ({"reference": "93"}, "Both `reference` and `reference_ghz`"),
        ({"spectrum": None}, "`pivot_ell` belongs to"),
    ],
)
def test_a_bad_component_is_refused(config, changes, message):
    table = config["component"][1] | changes
    config["component"][1] = {key: value for key, value in table.items() if value is not None}
    with pytest.raises(mdmc.InputError, match=message):
        mdmc.run(config)


@dataclass(frozen=True)
class Shot:
    """A shape that the package does not know, written as docs/contributing.md shows."""

    @property
    def parameters(self):
        return {"amplitude": mdmc.Parameter(1.0), "cutoff": mdmc.Parameter(3000.0, min=10.0)}

    def cl(self, ell, amplitude, cutoff):
        return amplitude * np.exp(-ell / cutoff)


def test_a_registered_shape_is_fitted_from_a_configuration_and_stored(toy, tmp_path, monkeypatch):
    monkeypatch.setitem(SHAPES, "shot", Shot)
    toy, config = type(toy)(tmp_path), toy.config(prior={"dust.cutoff": {"start": 50}})
    dust = toy.alm(Shot().cl(np.arange(toy.lmax + 1.0), 20, 30))
    for table, law, noise in zip(config["channel"], toy.dust, toy.noise, strict=True):
        sky = toy.smoothed(toy.cmb_alm[0] + law * dust, table["fwhm_arcmin"]) + noise[0]
        table["map"] = toy.write(tmp_path / f"{table['name']}.fits", sky)
    config["component"][1]["spectrum"] = "shot"
    mdmc.run(config, out=tmp_path / "out", report=False)
    fit = mdmc.load_result(tmp_path / "out").fits["T"]
    for name, value in {"dust.amplitude": 20, "dust.cutoff": 30}.items():
        assert abs(fit.parameter_value[name] - value) < 3 * fit.parameter_error[name] < 0.3 * value


@pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
def test_a_prior_holds_in_the_fields_that_lack_a_channel_of_its_name(toy):
    config = toy.config(fields="TEB", maps={"components": []}, prior={"dust.beta": {"value": 1.2}})
    config["channel"][0] |= {"name": "dust", "fields": "T"}
    config["component"][1] = {"name": "dust", "sed": "dust"}
    assert [fit.indices["dust"]["beta"] for fit in mdmc.run(config).fits.values()] == [1.2] * 3


def test_a_reference_that_another_field_lacks_is_explained(toy):
    config = toy.config(fields="TEB", component=[{"name": "cmb", "sed": "cmb"}, {"name": "dust"}])
    config["channel"][0]["fields"], config["channel"][3]["fields"] = "EB", "T"
    with pytest.raises(mdmc.InputError, match=r"gave 'dust' at channel 'd'.*Set its `reference`"):
        mdmc.run(config)
