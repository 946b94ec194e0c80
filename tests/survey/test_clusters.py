"""The manual's Dask, MPI and Slurm examples as they are written, and a scheduler that is lost."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import mdmc_sphere as mdmc

PAGE = (Path(__file__).parents[2] / "docs" / "surveys.md").read_text("utf-8")
EXAMPLES = re.findall(r"^```bash\n(.*?)^```", PAGE, re.M | re.S)
TOOLS = Path(sys.executable).parent
PATIENCE_SECONDS = 300


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The page's template and skies, and commands that keep MPI to this machine."""
    mpiexec = shutil.which("mpiexec", path=TOOLS)
    if not (mpiexec and all(map(importlib.util.find_spec, ["distributed", "mpi4py"]))):
        leave = pytest.fail if os.environ.get("CI") else pytest.skip
        leave('Dask or MPI is not installed: pip install ".[dev]"')
    folder = tmp_path_factory.mktemp("cluster")
    [template] = re.findall(r"^```toml\n(# template.toml\n.*?)^```", PAGE, re.M | re.S)
    (folder / "template.toml").write_text(template)
    for seed in range(2):
        sky = mdmc.simulate(nside=16, channels=["100", "143", "217", "353"], rng=seed)
        mdmc.write_simulation(sky, folder / f"sims/{seed}")
    commands = {
        "mdmc": f'exec "{sys.executable}" -m mdmc_sphere "$@"',
        "mpiexec": f'exec "{mpiexec}" -launcher fork -hosts 127.0.0.1 -localhost 127.0.0.1 "$@"',
        "srun": 'shift; exec mpiexec -n 2 "$@"',
    }
    (folder / "bin").mkdir()
    for name, line in commands.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / "bin" / name).chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def serial(home):
    values = {"seed": ["0", "1"], "dim": ["1"]}
    mdmc.batch(home / "template.toml", home / "serial", values=values, workers=0, nthreads=1)
    return home / "serial"


@contextmanager
def shell(script, home):
    path = os.pathsep.join([str(home / "bin"), str(TOOLS), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "SLURM_CPUS_PER_TASK": "1", "SCRATCH": str(home)}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        ["bash", "-ec", script], cwd=home, env=env, text=True, start_new_session=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("name", ["on-dask", "on-mpi", "on-slurm"])
def test_an_example_runs_with_the_pages_template(home, serial, name):
    [example] = [each for each in EXAMPLES if name in each]
    with shell(example, home) as process:
        assert process.wait(PATIENCE_SECONDS) == 0
        if name != "on-dask":  # whose scheduler may hold the pipe open a while longer
            assert process.stdout.read().count("The table is") == 1
    found, expected = (Table.read(out / "jobs.ecsv") for out in (home / name, serial))
    assert list(found["status"]) == ["done", "done"]
    assert found.colnames == expected.colnames
    for column in set(found.colnames) - {"seconds"}:
        assert found[column].tolist() == expected[column].tolist()
    for job in found["folder"]:
        one, other = (mdmc.load_result(out / job).maps for out in (home / name, serial))
        for component, sky in other.items():
            np.testing.assert_array_equal(one[component].values, sky.values)


def test_a_lost_scheduler_is_reported_in_a_few_lines(home):
    [example] = [each for each in EXAMPLES if "on-dask" in each]
    here, scheduler, _, batch, _ = re.sub("on-dask|dask.json", "lost", example).splitlines()
    with shell(f"{here}\nexec {scheduler.removesuffix('&')} 2>/dev/null", home) as dying:
        with shell(batch.replace("--out lost", "--out left"), home) as process:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not (home / "left/jobs.ecsv").exists():
                assert process.poll() is None, process.stdout.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            dying.kill()
            said = process.communicate(timeout=PATIENCE_SECONDS)[0]
        assert process.returncode == 1
    assert "scheduler at lost was lost" in said
    assert "Traceback" not in said
    assert len(said.splitlines()) < 9
