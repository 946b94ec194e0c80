"""The commands as users run them, and every executor against a serial run."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from threadpoolctl import threadpool_info
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.io.outputs.locks import locked
from mdmc_sphere.survey import batch as batching
from mdmc_sphere.survey.executors import LocalProcesses
from mdmc_sphere.survey.workers import Resources
from mdmc_sphere.threads import count_threads

PROGRAM = [sys.executable, "-m", "mdmc_sphere"]
PATIENCE_SECONDS = 300


def invoke(*arguments, status=0):
    outcome = CliRunner().invoke(app, [str(each) for each in arguments])
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def require(is_present, what):
    if not is_present:
        leave = pytest.fail if os.environ.get("CI") else pytest.skip
        leave(f'{what} is not installed: pip install ".[dev]"')


class Survey:
    """A batch, sets of maps and a study, each done once in this process."""

    def __init__(self, toy, folder):
        self.folder = folder
        template = toy.save(toy.config(bands={"lmax": "{lmax}", "width": 12}), folder)
        for number in range(2):
            for name, sky, noise in zip(toy.names, toy.maps, toy.noise, strict=True):
                toy.write(folder / f"{name}_{number}.fits", sky[0] + noise[number])
        self.run = folder / "batch/jobs/lmax-60"
        self.commands = {
            "batch": ["batch", template, "--vary", "lmax=40,50,60"],
            "apply": ["apply", self.run, folder / "{channel}_{set}.fits"],
            "montecarlo": ["montecarlo", self.run, "--draws", "6"],
        }
        for name, command in self.commands.items():
            invoke(*command, "--out", folder / name, "--workers", "0", *self.one_thread(name))

    @staticmethod
    def one_thread(name):
        return [] if name == "montecarlo" else ["--threads", "1"]

    def assert_matches(self, name, out):
        serial = self.folder / name
        [path] = serial.glob("*.ecsv")
        expected, found = Table.read(path), Table.read(out / path.name)
        assert found.colnames == expected.colnames
        assert len(found) == len(expected) > 1
        for column in set(found.colnames) - {"seconds"}:
            assert found[column].tolist() == expected[column].tolist()
        for sky in serial.glob("jobs/*/maps/*.fits"):
            np.testing.assert_array_equal(
                hp.read_map(out / sky.relative_to(serial)), hp.read_map(sky)
            )


@pytest.fixture(scope="module")
def survey(toy, tmp_path_factory):
    return Survey(toy, tmp_path_factory.mktemp("survey"))


def test_local_processes_match_a_serial_study(survey, tmp_path):
    invoke(*survey.commands["montecarlo"], "--out", tmp_path, "--workers", "2")
    survey.assert_matches("montecarlo", tmp_path)


def test_a_dask_cluster_matches_a_serial_run(survey, tmp_path):
    require(importlib.util.find_spec("distributed"), "Dask")
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        for name, command in survey.commands.items():
            invoke(*command, "--out", tmp_path / name, "--scheduler", cluster.scheduler_address)
            survey.assert_matches(name, tmp_path / name)
        assert cluster.scheduler.n_tasks >= 3 + 2 + 6


def test_mpi_ranks_match_a_serial_study(survey, tmp_path):
    """Batches under MPI are compared in survey/test_clusters.py."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    require(mpiexec and importlib.util.find_spec("mpi4py"), "mpi4py, or the mpich wheel,")
    launch = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
    command = [*launch, "-n", "3", *PROGRAM, *survey.commands["montecarlo"], "--mpi"]
    ended = subprocess.run(
        [*command, "--out", tmp_path],
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
        stdin=subprocess.DEVNULL,
    )
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.count("The table is") == 1
    survey.assert_matches("montecarlo", tmp_path)


@contextmanager
def stalled_batch(survey, out):
    """A batch that has done its first job, and cannot do its second while this block lasts."""
    command = [
        *PROGRAM,
        *survey.commands["batch"],
        "--out",
        out,
        "--workers",
        "1",
        "--threads",
        "1",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    heed_interrupts = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with (
        locked(out / ".records/lmax-50"),
        subprocess.Popen(command, preexec_fn=heed_interrupts, **pipes) as process,
    ):
        try:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not (out / ".records/lmax-40/record.json").exists():
                assert process.poll() is None, process.stdout.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 1)])
def test_a_batch_killed_midway_resumes_to_the_same_results(survey, tmp_path, stop, status):
    with stalled_batch(survey, tmp_path) as process:
        assert "Another run" in invoke(*survey.commands["batch"], "--out", tmp_path, status=2)
        process.send_signal(stop)
        # The pipe closes only once the worker, which shares it, has gone too.
        output = process.communicate(timeout=PATIENCE_SECONDS)[0]
    assert process.returncode == status
    assert "Traceback" not in output
    assert list(Table.read(tmp_path / "jobs.ecsv")["status"][1:]) == ["pending", "pending"]
    first = (tmp_path / "jobs/lmax-40/result.fits").stat()

    # What a worker killed while writing leaves.
    (tmp_path / "jobs/lmax-50/.staging/maps").mkdir(parents=True)
    (tmp_path / "jobs/lmax-50/.staging/maps/cmb.fits").write_bytes(b"SIMPLE  =")
    output = invoke(
        *survey.commands["batch"], "--out", tmp_path, "--workers", "0", "--threads", "1"
    )
    assert "3 done (1 from earlier runs)" in output
    assert (tmp_path / "jobs/lmax-40/result.fits").stat().st_mtime_ns == first.st_mtime_ns
    survey.assert_matches("batch", tmp_path)


def test_a_killed_worker_fails_only_its_own_job(survey, tmp_path):
    class Mortal(LocalProcesses):
        doomed = iter([True, False, False])

        def submit(self, fn, /, *args):
            if next(self.doomed):
                return super().submit(signal.raise_signal, signal.SIGKILL)
            return super().submit(fn, *args)

    with Mortal(1, 1) as executor:
        values = {"lmax": [40, 50, 60]}
        table = mdmc.batch(survey.commands["batch"][1], tmp_path, values=values, executor=executor)
    assert list(table["status"]) == ["failed", "done", "done"]
    assert "killed" in table["message"][0]


def test_workers_share_out_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(12), raising=False)
    monkeypatch.setattr("mdmc_sphere.survey.workers.shared_memory_bytes", lambda: 16e9)

    def budget(resources, n_tasks, task_bytes=0):
        with resources.pool(n_tasks, task_bytes=task_bytes) as pool:
            return pool.workers, pool.nthreads

    assert budget(Resources(), 100) == (12, 1)
    assert budget(Resources(), 3) == (3, 4)
    assert budget(Resources(), 100, task_bytes=7e9) == (2, 6)
    assert budget(Resources(nthreads=4), 100) == (3, 4)
    with Resources(workers=0, nthreads=3).pool(1) as pool:
        [(_, libraries)] = pool.run([("", threadpool_info)])
        [(_, default)] = pool.run([("", partial(count_threads, None))])
    assert max(each["num_threads"] for each in libraries) == default == 3


def test_jobs_with_a_wrong_number_are_counted(toy, tmp_path):
    config = toy.config()
    config["channel"][0]["map"] = toy.write(tmp_path / "a.fits", toy.maps[0] * toy.mask)
    said = invoke("batch", toy.save(config, tmp_path), "--out", tmp_path, "--workers", "0")
    assert "`untrusted` gives this code to 1 of the jobs. [zero_pixels" in said
    assert "zero_pixels" in Table.read(tmp_path / "jobs.ecsv")["untrusted"][0]


def test_the_exit_status_is_that_of_the_worst_job(toy, tmp_path, monkeypatch):
    command = ["batch", toy.save(toy.config(), tmp_path), "--out", tmp_path, "--workers", "0"]
    monkeypatch.setattr(mdmc.Result, "converged", False)
    assert "1 not converged" in invoke(*command, status=3)
    assert "absent.toml" in invoke(*command, tmp_path / "absent.toml", status=2)
    monkeypatch.setattr(batching, "run_quietly", None)
    assert "TypeError" in invoke(*command, tmp_path / "absent.toml", "--overwrite", status=1)


@pytest.mark.parametrize(
    ("module", "option", "extra"),
    [("distributed", "--scheduler=tcp://127.0.0.1:1", "dask"), ("mpi4py.futures", "--mpi", "mpi")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, option, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f".[{extra}]" in invoke("batch", "x.toml", "--out", tmp_path, option, status=2)


def test_two_splits_are_applied_and_crossed(survey, toy, tmp_path):
    for number in range(2):
        maps = [survey.folder / f"{name}_{number}.fits" for name in toy.names]
        invoke("apply", survey.run, *maps, "--out", tmp_path / str(number))
    command = ["cross-spectra", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "cross.fits"]
    assert "NOT of the filter" in invoke(*command)
    assert "already exists" in invoke(*command, status=2)
    table = Table.read(tmp_path / "cross.fits")
    fit = mdmc.load_result(survey.run).fits["T"]
    cmb = table["spectrum"][table["component"] == "cmb"]
    np.testing.assert_allclose(cmb, fit.spectrum["cmb"], rtol=0.03)
