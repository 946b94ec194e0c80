import warnings

import numpy as np
import pytest
import sacc
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app

JOINT = {"noise": "white", "joint": True}
pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


@pytest.fixture(scope="module")
def folder(toy, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    config = toy.config(
        fields="TEB", mask={"map": f"{toy.folder}/mask.fits"}, maps={"components": []}, fit=JOINT
    )
    with warnings.catch_warnings(action="ignore"):
        mdmc.run(config, out, report=False)
    return out


def refit(config, file, **keys):
    kept = {key: config[key] for key in ("fields", "component", "fit") if key in config}
    return mdmc.run(kept | {"spectra": {"file": file, **keys}})


def assert_same_spectra(first, second, *, sigma=0.01, errors=0.01):
    for field, fit in first.fits.items():
        other = second.fits[field]
        for name, error in fit.spectrum_error.items():
            assert np.abs((other.spectrum[name] - fit.spectrum[name]) / error).max() < sigma
            assert other.spectrum_error[name] == pytest.approx(error, rel=errors)
        assert other.unit == fit.unit


@pytest.mark.parametrize("convention", ["bbpower", "mflike"])
def test_a_run_exported_and_fitted_again_is_the_same(toy, folder, tmp_path, convention):
    with pytest.warns(mdmc.DataWarning, match="include the noise"):
        mdmc.export(folder, tmp_path / "a.fits", convention=convention)
    again = refit(toy.config(fields="TEB", fit=JOINT), tmp_path / "a.fits")
    result = mdmc.load_result(folder)
    assert_same_spectra(result, again, sigma=0.1, errors=0.1)
    error = result.joint.spectrum_error["cmb"]
    assert np.abs((again.joint.spectrum["cmb"] - result.joint.spectrum["cmb"]) / error).max() < 0.01
    assert again.joint.spectrum_error["cmb"] == pytest.approx(error, rel=0.01)


def test_the_covariance_alone_gives_much_the_same_spectra(toy, folder, tmp_path):
    """An edited covariance is used as it stands, and the tags that it came from are not."""
    mdmc.export(folder, tmp_path / "a.fits")
    file = sacc.Sacc.load_fits(str(tmp_path / "a.fits"))
    file.add_covariance(file.covariance.dense * 1.0001, overwrite=True)
    file.save_fits(str(tmp_path / "b.fits"))
    config = toy.config(fields="TE", fit={"noise": "free", "joint": True})
    plain, again = (refit(config, tmp_path / name) for name in ("a.fits", "b.fits"))
    assert again.fits["T"].spectra.covariance is not None
    assert_same_spectra(plain, again, sigma=0.5, errors=0.2)
    errors = [each.joint.spectrum_error["cmb"] for each in (plain, again)]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)


def test_the_file_is_what_other_codes_expect(toy, folder, tmp_path):
    fit = mdmc.load_result(folder).fits["E"]
    for convention, (a, d), is_dl in [("bbpower", "ad", False), ("mflike", ("a_s2", "d_s2"), True)]:
        mdmc.export(folder, tmp_path / "a.fits", convention=convention, overwrite=True)
        file = sacc.Sacc.load_fits(str(tmp_path / "a.fits"))
        ell, values, covariance, at = file.get_ell_cl(
            "cl_ee", a, d, return_cov=True, return_ind=True
        )
        to_dl = ell * (ell + 1) / (2 * np.pi) if is_dl else 1.0
        assert values == pytest.approx(to_dl * fit.spectra.matrices[:, 0, 3])
        window = file.get_bandpower_windows(at)
        theory = np.interp(window.values, range(65), toy.cl)
        theory *= window.values * (window.values + 1) / (2 * np.pi) if is_dl else 1.0
        expected = fit.spectra.average(lambda ell: np.interp(ell, range(65), toy.cl))
        assert theory @ window.weight == pytest.approx(to_dl * expected)
        model = fit.matrices
        knox = (model[:, 0, 0] * model[:, 3, 3] + model[:, 0, 3] ** 2) / fit.spectra.n_modes
        assert (np.diag(covariance) / to_dl**2)[1:] == pytest.approx(knox[1:], rel=0.4)
        tracer = file.tracers[d]
        assert np.average(tracer.nu, weights=tracer.bandpass) == pytest.approx(217)
        assert (tracer.spin, tracer.map_unit) == (2, "uK_CMB")


def test_splits_units_names_and_bandpasses_come_back(toy, tmp_path):
    config = toy.config(fields="T", maps={"components": []}, fit={})
    config["component"][1]["reference"] = None
    np.savetxt(tmp_path / "band.txt", [[190, 1], [240, 1]])
    rng = np.random.default_rng(0)
    for n, (table, values) in enumerate(zip(config["channel"], toy.maps, strict=True)):
        half = rng.normal(0, toy.noise_rms, values[0].shape)
        table["splits"] = [
            toy.write(
                tmp_path / f"{n}{s}.fits", 1e-3 * (values[0] + s * half), column_units="mK_CMB"
            )
            for s in (1, -1)
        ]
        table |= {"map": None, "name": f"{n} é/" + "long " * 9 * n}
    config["channel"][3] |= {
        "bandpass": tmp_path / "band.txt",
        "bandpass_convention": "rayleigh_jeans",
    }
    config["channel"][0]["lmax"] = 41
    result = mdmc.run(config)
    mdmc.export(result, tmp_path / "a.fits")
    again = refit(config, tmp_path / "a.fits")
    assert [(c.name, c.unit) for c in again.channels] == [(c.name, c.unit) for c in result.channels]
    laws = [mdmc.emission_law("dust", each.channels).mixing() for each in (result, again)]
    assert laws[1] == pytest.approx(laws[0], rel=1e-4)
    assert_same_spectra(result, again, sigma=0.02, errors=0.03)
    file, spectra = sacc.Sacc.load_fits(str(tmp_path / "a.fits")), result.fits["T"].spectra
    first = min(file.tracers)
    less_noise = (spectra.matrices - spectra.differences[0].matrices)[spectra.active[:, 0], 0, 0]
    assert file.get_ell_cl("cl_00", first, first)[1] == pytest.approx(1e6 * less_noise)


def test_a_released_covariance_is_passed_on(survey, tmp_path):
    config = survey.config(survey.dataset(tmp_path))
    result = mdmc.run(config)
    mdmc.export(result, tmp_path / "a.fits")
    assert_same_spectra(result, refit(config, tmp_path / "a.fits"))
    mdmc.export(result, tmp_path / "dust.fits", component="dust")
    file = sacc.Sacc.load_fits(str(tmp_path / "dust.fits"))
    assert file.mean == pytest.approx(result.fits["B"].spectrum["dust"], rel=1e-3)
    assert (
        np.linalg.eigvalsh(file.covariance.dense) > 1e-3 * np.diag(file.covariance.dense).min()
    ).all()


def test_the_command_writes_a_component_and_loses_no_file(folder, tmp_path):
    def mdmc_export(out, *more):
        return CliRunner().invoke(app, ["export", str(folder), "--out", str(out), *more])

    out, fit = tmp_path / "cmb.sacc", mdmc.load_result(folder).fits["B"]
    assert mdmc_export(out, "--component", "cmb").exit_code == 0
    file = sacc.Sacc.load_fits(str(out))
    _, values, covariance = file.get_ell_cl("cl_bb", "cmb", "cmb", return_cov=True)
    assert values == pytest.approx(fit.spectrum["cmb"])
    assert covariance == pytest.approx(fit.spectrum_covariance["cmb"])
    assert type(file.tracers["cmb"]).__name__ == "MapTracer"
    refusals = {
        "already exists": mdmc_export(out),
        "is also an input": mdmc_export(folder / "result.fits", "--overwrite"),
        "It has cmb, dust": mdmc_export(tmp_path / "new.fits", "--component", "sz"),
    }
    for message, refusal in refusals.items():
        assert (refusal.exit_code, message in refusal.stderr) == (2, True)


def test_a_component_that_is_fitted_again_keeps_the_mixing_range(toy, tmp_path):
    config = toy.config(maps={"components": []}, fit={"noise": "white", "mixing_range": [30, 64]})
    config["component"][0]["allow_negative"] = True
    free = mdmc.run(config).fits["T"]
    config["component"][0] = {"name": "cmb", "sed": "cmb", "spectrum": "power_law"}
    mdmc.export(mdmc.run(config), tmp_path / "a.fits", component="cmb")
    found = sacc.Sacc.load_fits(str(tmp_path / "a.fits")).mean
    assert np.abs((found - free.spectrum["cmb"]) / free.spectrum_error["cmb"]).max() < 1e-3
