"""The commands for one sky, as a user types them."""

import dataclasses
import re
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.errors import Notice
from mdmc_sphere.pipeline.fitting import fields


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def test_help_loads_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "mdmc_sphere", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "montecarlo" in done.stdout
    assert not re.search(r"\| +(numpy|scipy|astropy|pydantic|matplotlib)$", done.stderr, re.M)


def test_run_writes_beside_the_configuration_and_report_redraws(toy, tmp_path):
    done = command("run", toy.save(toy.config(), tmp_path), "--no-report")
    assert done.exit_code == 0
    assert "cmb" in done.stdout
    assert "transforms 4/4" in done.stderr
    assert "\x1b" not in done.output
    page = tmp_path / "sky-result" / "report.html"
    assert not page.exists()
    assert command("report", page.parent).exit_code == 0
    assert "dust" in page.read_text("utf-8")


@pytest.mark.parametrize("fault", ["missing file", "unknown key", "unknown frame", "no config"])
def test_bad_input_gives_one_message_and_status_2(toy, tmp_path, fault):
    config = toy.config()
    config["channel"][0] |= {
        "missing file": {"map": "gone.fits"},
        "unknown key": {"fwmh": 3},
        "unknown frame": {"frame": "X"},
    }.get(fault, {})
    path = tmp_path / "gone.toml" if fault == "no config" else toy.save(config, tmp_path)
    done = command("run", path, "--out", tmp_path / "out")
    assert done.exit_code == 2
    assert re.fullmatch(r"error: [^\n]*(gone|fwmh|frame)[^\n]*\n", done.stderr)
    assert not (tmp_path / "out").exists()
    assert "Traceback" in command("run", path, "--traceback").stderr


def test_a_fit_that_did_not_converge_is_written_with_status_3(toy, tmp_path, monkeypatch):
    real = fields.fit_quietly

    def unsettled(*args, **kwargs):
        notice = Notice("Stopped.", "not_converged", "wrong")
        return dataclasses.replace(real(*args, **kwargs), converged=False, warnings=(notice,))

    monkeypatch.setattr(fields, "fit_quietly", unsettled)
    done = command("run", toy.save(toy.config(), tmp_path), "--no-report")
    assert (done.exit_code, "warning: Stopped." in done.stderr) == (3, True)
    assert not mdmc.load_result(tmp_path / "sky-result").converged
    with pytest.warns(mdmc.ConvergenceWarning, match="Stopped"):
        mdmc.run(toy.config())


def test_any_other_fault_gives_status_1_and_no_traceback(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "fit_quietly", lambda *args, **kwargs: 1 / 0)
    done = command("run", toy.save(toy.config(), tmp_path))
    assert done.exit_code == 1
    assert "ZeroDivisionError" in done.stderr
    assert "Traceback" not in done.stderr


def test_init_drafts_a_configuration_that_runs_once_settled(toy, tmp_path):
    paths = [tmp_path / f'sky "{name}" v1.fits' for name in toy.names]
    for path, sky, fwhm in zip(paths, toy.maps, toy.fwhm_arcmin, strict=True):
        toy.write(path, sky, extra_header=[("FWHM", fwhm, "[arcmin]"), ("FREQ", 100, "[GHz]")])
    toy.write(paths[1], toy.maps[1], column_units=None)
    fits.delval(paths[2], "ORDERING", ext=1)
    draft = tmp_path / "new folder" / "draft.toml"
    assert command("init", *paths, "--out", draft).exit_code == 0
    assert command("init", *paths, "--out", draft).exit_code == 2
    assert command("init", *paths, "--out", paths[0], "--overwrite").exit_code == 2
    assert command("run", draft).exit_code == 2

    text = draft.read_text("utf-8")
    answers = {"unit": '"uK_CMB"', "frequency_ghz": 100, "fwhm_arcmin": 150, "ordering": '"RING"'}
    assert re.findall(r"# (\w+) = +# TO DO", text) == list(answers)
    draft.write_text(re.sub(r"# (\w+) = +# TO DO.*", lambda m: f"{m[1]} = {answers[m[1]]}", text))
    assert command("run", draft, "--no-report").exit_code == 0
    result = mdmc.load_result(draft.with_name("draft-result"))
    assert [channel.name for channel in result.channels] == [f'"{name}"' for name in toy.names]
    assert np.corrcoef(result.maps["cmb"].values, toy.smoothed(toy.cmb_alm[0], 100))[0, 1] > 0.99


def test_simulate_takes_a_users_instrument_and_template(toy, tmp_path):
    channels = [
        {"name": str(ghz), "frequency_ghz": ghz, "unit": "uK_CMB", "fwhm_arcmin": 0, "depth": 600}
        for ghz in (90, 150, 220, 280)
    ]
    channels[1]["depth"] = 1e6
    template = {"name": "cmb", "map": str(toy.folder / "d.fits")}
    setup = toy.save({"channel": channels, "template": [template]}, tmp_path)
    done = command("simulate", "planck", "--setup", setup, "--out", tmp_path / "sim")
    assert done.exit_code == 0, done.output
    rms = hp.read_map(tmp_path / "sim" / "maps" / "150.fits").std()
    assert rms == pytest.approx(1e6 / hp.nside2resol(toy.nside, arcmin=True), rel=0.03)
    cmb = hp.read_map(tmp_path / "sim" / "truth" / "maps" / "cmb.fits")
    assert np.corrcoef(cmb, toy.maps[3][0])[0, 1] > 0.9
    assert command("run", tmp_path / "sim" / "config.toml", "--no-report").exit_code == 0
