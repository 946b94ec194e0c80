"""Warnings keep their text, and carry a code and a severity wherever they go."""

import json
import pickle

import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.errors import Notice, issue_warnings, recorded_warnings


def test_a_warning_keeps_its_code_between_processes_and_when_held_back():
    notice = pickle.loads(pickle.dumps(Notice("Stopped.", "not_converged", "wrong")))
    with recorded_warnings() as held:
        issue_warnings([notice.prefixed("Field T: ")] * 2)
    assert [(each, each.code, each.severity) for each in held] == [
        ("Field T: Stopped.", "not_converged", "wrong")
    ]
    with pytest.warns(mdmc.ConvergenceWarning, match="^Field T: Stopped.$"):
        issue_warnings(held)


def test_a_poor_fit_is_marked_as_wrong_in_python_in_the_summary_and_when_stored(toy, tmp_path):
    config = toy.config(component=[{"name": "cmb", "sed": "cmb"}])
    with pytest.warns(mdmc.DataWarning) as caught:
        mdmc.run(config, tmp_path / "out", report=False)
    assert ("poor_fit", "wrong") in [(w.message.code, w.message.severity) for w in caught]
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    stored = mdmc.load_result(tmp_path / "out")
    assert summary["warnings"] == list(stored.warnings)
    assert summary["notices"] == [
        {"code": each.code, "severity": each.severity, "text": each} for each in stored.warnings
    ]
    assert "poor_fit" in [each.code for each in stored.fits["T"].warnings]
