"""Transforms that are put off until the fit change no number and no figure."""

import re
import threading
from dataclasses import replace

import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.config.loading import load_config
from mdmc_sphere.pipeline import footprint, solving, transforms
from mdmc_sphere.pipeline.inputs import memory
from mdmc_sphere.pipeline.inputs.sources import memory_source, read_ahead
from mdmc_sphere.pipeline.progress import Stages
from mdmc_sphere.report import page
from mdmc_sphere.threads import Backlog

pytestmark = [
    pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning"),
    pytest.mark.usefixtures("threaded"),
]


def test_a_run_with_a_backlog_is_the_run_on_one_thread(toy, tmp_path, monkeypatch):
    config, drawn = toy.config(mask={"map": toy.folder / "mask.fits"}), []
    monkeypatch.setattr(page, "data_uri", lambda panel: drawn.append(panel.title) or panel.title)
    expected = mdmc.run(config, tmp_path / "one", nthreads=1)
    titles, put_off, add = drawn.copy(), [], Backlog.add
    drawn.clear()
    monkeypatch.setattr(memory, "_BACKLOG_BYTES", 3 * toy.maps[0][0].nbytes)
    monkeypatch.setattr(Backlog, "add", lambda self, job: put_off.append(job) or add(self, job))
    found = mdmc.run(config, tmp_path / "two", nthreads=2)

    assert len(put_off) == 3 + 1  # the maps that there is room for, and the outputs
    np.testing.assert_array_equal(found.trusted.values, expected.trusted.values)
    for name, sky in expected.maps.items():
        np.testing.assert_allclose(found.maps[name].values, sky.values, rtol=1e-9, atol=1e-9)
    assert drawn == titles
    assert titles[-2:] == ["cmb", "dust at d"]  # the maps come last
    one, two = ((tmp_path / each / "report.html").read_text("utf-8") for each in ("one", "two"))
    assert re.findall('src="(.*?)"', one) == re.findall('src="(.*?)"', two) != []


@pytest.mark.parametrize("failing", [(solving, "measure"), (transforms, "rotate_alm")])
def test_a_failure_on_either_side_is_raised_and_leaves_no_thread(toy, monkeypatch, failing):
    real, calls = getattr(*failing), []

    def fail(*arguments, **options):
        calls.append(None)
        if failing[0] is transforms and len(calls) <= len(toy.names):  # the tapered maps
            return real(*arguments, **options)
        raise MemoryError

    monkeypatch.setattr(*failing, fail)
    before = set(threading.enumerate())
    with pytest.raises(MemoryError):
        mdmc.run(toy.config(mask={"map": toy.folder / "mask.fits"}), nthreads=2)
    assert set(threading.enumerate()) <= before


def test_jobs_wait_for_the_start_and_are_dropped_at_the_end():
    done = []
    with Backlog(1, 2) as backlog:
        backlog.add(done.append)
    assert done == []


@pytest.mark.parametrize(("nthreads", "expected"), [(1, [1, 1, 1]), (3, [2, 2, 3])])
def test_whoever_waits_does_the_jobs_and_only_the_last_has_every_thread(nthreads, expected):
    with Backlog(1, nthreads) as backlog:
        results = [backlog.add(lambda threads: threads) for _ in expected]
        assert [result() for result in results] == expected


def test_maps_that_were_read_ahead_are_given_once_and_then_read_afresh():
    sky, calls = mdmc.Map(np.ones(12), mdmc.Sphere(1)), []
    sources = [memory_source(sky, mdmc.Channel(name), fields="T") for name in "abc"]
    sources = [
        replace(s, read=lambda s=s: calls.append(s.channel.name) or s.read()) for s in sources
    ]
    with read_ahead(sources, 2 * sky.values.nbytes) as early:
        early[1].read().values[:] = 0
        assert calls == ["a", "b"]
        assert all(each.read().values.all() for each in early)
    assert calls == ["a", "b", "b", "c"]


def test_no_read_is_under_way_when_the_spectra_are_measured(toy, monkeypatch):
    """Threads share the warning filters, so one that outlasted a recording would restore it."""
    config = toy.config(mask={"map": toy.folder / "mask.fits"}, fit={"noise": "known"})
    for table in config["channel"]:
        table["half_difference"] = toy.folder / "mask.fits"
    plan, read = solving.plan_run(load_config(config)), []
    differences = [replace(each, read=lambda: read.append(1)) for each in plan.inputs.differences]
    plan = replace(plan, inputs=replace(plan.inputs, differences=differences))
    monkeypatch.setattr(solving, "measure", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solving.solve(plan, Stages(None), nthreads=2, use_cache=False)
    assert read == []


def test_a_run_that_wants_no_maps_fills_none(toy, monkeypatch):
    config = toy.config(mask={"map": toy.folder / "mask.fits"})
    expected = mdmc.run(config).fits["T"].spectrum["cmb"]
    monkeypatch.setattr(footprint, "prepare_fill", None)
    found = mdmc.run(config | {"maps": {"components": []}})
    np.testing.assert_array_equal(found.fits["T"].spectrum["cmb"], expected)
