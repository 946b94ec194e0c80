import json
import sys
from itertools import combinations_with_replacement

import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.report.field_view import subjects

BANDS, SPINS = ("band1", "band2", "band3"), ("LAT_93_s2", "LAT_145_s2", "LAT_280_s2")


def check_truth(result, survey):
    fit = result.fits["B"]
    found = [fit.parameter_value[f"dust.{key}"] for key in ("beta", "amplitude", "slope")]
    assert found == pytest.approx([survey.beta, survey.amplitude, survey.slope], rel=2e-3)
    flat = fit.spectra.average(lambda ell: 2 * np.pi * survey.cmb / (ell * (ell + 1)))
    assert fit.spectrum["cmb"] == pytest.approx(flat, rel=2e-3)
    assert fit.converged
    return fit.parameter_error["dust.beta"]


@pytest.fixture(scope="module")
def error_on_beta(survey, tmp_path_factory):
    """That of the plain mismatch."""
    file = survey.dataset(tmp_path_factory.mktemp("release"))
    (file.parent / "covmat.dat").unlink()
    return check_truth(mdmc.run(survey.config(file, n_modes=survey.n_modes)), survey)


@pytest.mark.parametrize(
    ("tracers", "acts_on", "gives", "keys"),
    [
        (BANDS, "cl", "cl", {}),
        (("a", "b", "c"), "cl", "dl", {}),
        (SPINS, "dl", "dl", {}),
        (("a", "b", "c"), "dl", "dl", {"convention": "mflike"}),
    ],
)
def test_every_convention_gives_the_sky(
    survey, error_on_beta, tmp_path, tracers, acts_on, gives, keys
):
    file = survey.sacc(tmp_path / "cells.fits", tracers, acts_on=acts_on, gives=gives)
    error = check_truth(mdmc.run(survey.config(file, **keys)), survey)
    assert error == pytest.approx(error_on_beta, rel=0.1)


def test_noise_fiducial_and_covariance_may_have_files_of_their_own(survey, error_on_beta, tmp_path):
    style = {"tracers": BANDS, "acts_on": "cl", "gives": "dl"}
    file = survey.sacc(tmp_path / "cells.fits", covariance=False, **style)
    noise = survey.sacc(tmp_path / "noise.fits", part=1, covariance=False, **style)
    with pytest.raises(mdmc.InputError, match=r"cells\.fits: the file has no covariance, and the"):
        mdmc.run(survey.config(file))
    covariance = survey.sacc(tmp_path / "covariance.fits", **style)
    for keys in ({"fiducial": file}, {}):
        result = mdmc.run(survey.config(file, noise=noise, covariance=covariance, **keys))
        assert result.fits["B"].spectra.n_modes == pytest.approx(survey.n_modes)
        assert check_truth(result, survey) == pytest.approx(error_on_beta, rel=0.01)


def test_a_release_gives_a_result_a_summary_and_a_report(survey, error_on_beta, tmp_path):
    out = tmp_path / "result"
    mdmc.run(survey.config(survey.dataset(tmp_path)), out)
    result = mdmc.load_result(out)
    assert check_truth(result, survey) == pytest.approx(error_on_beta, rel=0.01)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["fits"]["B"]["parameters"]["dust.beta"]["value"] == pytest.approx(1.62, rel=1e-3)
    page = (out / "report.html").read_text()
    assert "spectra of a.dataset" in page
    assert "could not be made" not in page
    assert "Input maps" not in page
    [shown] = subjects(result, None, None)
    assert (shown.cmb_scale("cmb"), shown.cmb_scale("dust")) == (1.0, None)
    with pytest.raises(mdmc.InputError, match="no filter"):
        mdmc.apply(result, [np.zeros(12)] * 3)


def test_channels_and_bands_are_chosen(survey, tmp_path):
    file = survey.dataset(tmp_path)
    found = mdmc.read_bandpowers(file, field="B", channels=["280", "93"], bands=[1, 3])
    signal, noise, covariance = survey.binned(survey.windows)
    to_dl = found.spectra.ell * (found.spectra.ell + 1) / (2 * np.pi)
    expected = (signal + noise)[1:3][:, [2, 0]][:, :, [2, 0]]
    assert to_dl[:, None, None] * found.spectra.matrices == pytest.approx(expected)
    assert to_dl[1] ** 2 * found.spectra.covariance[3, 4] == pytest.approx(covariance[2, 5, 2, 2])
    assert [channel.name for channel in found.channels] == ["280", "93"]


def drop_last_line(path):
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("window3.txt", lambda path: path.unlink(), r"window3\.txt, which is not there"),
        ("145.txt", lambda path: path.unlink(), r"`bandpass\[145_B\]` names .*145\.txt"),
        ("covmat.dat", lambda path: path.unlink(), r"covmat\.dat, is not there. Give `n_modes`"),
        ("covmat.dat", drop_last_line, r"covmat\.dat has 23 rows of 24"),
        ("covmat.dat", lambda path: np.savetxt(path, np.ones((24, 24))), "not positive definite"),
        ("window2.txt", drop_last_line, r"window2\.txt should have a row for each l"),
        ("cl_hat.dat", drop_last_line, r"cl_hat\.dat should have a row for each of the 4"),
        (
            "cl_noise.dat",
            lambda path: path.write_text("1 2 3\n"),
            "3 columns, where `cl_noise_order`",
        ),
        ("cl_hat.dat", lambda path: path.write_text("1 2 x\n"), "not a table of numbers"),
        ("a.dataset", drop_last_line, "`bin_window_in_order` is missing"),
    ],
)
def test_a_damaged_release_is_named(survey, tmp_path, name, spoil, message):
    file = survey.dataset(tmp_path)
    spoil(tmp_path / name)
    with pytest.raises(mdmc.InputError, match=message):
        mdmc.run(survey.config(file))


@pytest.mark.parametrize(
    ("keys", "top", "message"),
    [
        ({"channels": ["94"]}, {}, "names '94' but the file has 93, 145, 280"),
        ({"bands": [0, 5]}, {}, r"this file's are \[0, 4\]"),
        ({"n_modes": [1, 2, 3, 4]}, {}, "has a covariance, which `n_modes` would ignore"),
        ({"convention": "mflike"}, {}, "is for SACC files"),
        ({}, {"fields": "T"}, "no spectra of the field 'T'; it has B"),
        ({}, {"bands": {"width": 10}}, "`bands` is for a run from maps"),
        ({}, {"spectra": None}, "needs .spectra.. Maps give"),
        ({}, {"fit": {"mixing_range": [0, 80]}}, "covariance joins"),
        ({}, {"fit": {"calibrate": "94"}}, "94"),
    ],
)
def test_keys_that_do_not_suit_the_file_are_refused(survey, tmp_path, keys, top, message):
    with pytest.raises(mdmc.InputError, match=message):
        mdmc.run(survey.config(survey.dataset(tmp_path), **keys) | top)


def test_a_sacc_file_that_cannot_be_used_says_why(survey, tmp_path, monkeypatch):
    file = survey.sacc(tmp_path / "a.fits", ("a", "b", "c"), acts_on="dl", gives="dl")
    with pytest.raises(mdmc.InputError, match="does not say whether it holds C_l or D_l"):
        mdmc.read_bandpowers(file, field="B")
    partial = survey.sacc(
        tmp_path / "b.fits", BANDS, acts_on="cl", gives="cl", pairs=[0, 1, 3, 4, 5]
    )
    with pytest.raises(mdmc.InputError, match="no cross-spectrum of 'band1' and 'band3'"):
        mdmc.read_bandpowers(partial, field="B")
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(mdmc.InputError, match=r"a\.fits is damaged"):
        mdmc.read_bandpowers(file, field="B")
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(mdmc.InputError, match=r"\.\[sacc\]"):
        mdmc.read_bandpowers(partial, field="B")


LAW = {"a": 1.0, "b": 2.0, "c": 5.0}


def uneven_fields(path, t_channels, e_channels):
    """A run on a file in which T has three bands, and E two. The sky's C_l is 1 / l."""
    import sacc

    file, ell = sacc.Sacc(), np.arange(10, 40)
    for name in LAW:
        file.add_tracer("Misc", name)
    for kind, names, count in (("cl_00", t_channels, 3), ("cl_ee", e_channels, 2)):
        weight = (ell[:, None] // 10 - 1 == np.arange(count)) / 10
        window, centres = sacc.BandpowerWindow(ell, weight), ell @ weight
        for a, b in combinations_with_replacement(names, 2):
            file.add_ell_cl(kind, a, b, centres, LAW[a] * LAW[b] / centres, window=window)
    file.add_covariance(1e-6 * np.eye(len(file)))
    file.save_fits(str(path))
    sky = {"name": "sky", "mixing": list(LAW.values())}
    return {"fields": "TE", "spectra": {"file": path, "convention": "bbpower"}, "component": [sky]}


def test_a_law_follows_the_channels_whichever_fields_each_has(tmp_path):
    config = uneven_fields(tmp_path / "a.fits", "bc", "abc")
    for fit in mdmc.run(config).fits.values():
        assert list(fit.mixing["sky"]) == pytest.approx([LAW[n] for n in fit.spectra.channels])
        assert fit.spectrum["sky"] == pytest.approx(1 / fit.spectra.ell, rel=1e-4)


def test_a_batch_averages_each_field_over_its_own_bands(tmp_path):
    config = uneven_fields(tmp_path / "a.fits", "ab", "bc")
    with pytest.raises(mdmc.InputError, match="List them in `channels`"):
        mdmc.run(config)
    config["spectra"]["channels"] = list(LAW)
    [row] = mdmc.batch(config, tmp_path, workers=0)
    ell = np.arange(10, 30)
    power = np.average(1 / (ell // 10 * 10 + 4.5), weights=(2 * ell + 1) * ell * (ell + 1))
    assert row["E_sky_power"] == pytest.approx(power, rel=1e-4)
