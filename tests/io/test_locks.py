"""One writer to a folder, on file systems with no locks or with locks that only one node sees."""

import errno
import fcntl
import os
import threading
import time

import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.io.outputs import locks
from mdmc_sphere.io.outputs.folders import staged_folder
from mdmc_sphere.io.outputs.locks import LEASE, holder, locked


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524, None])
def _no_shared_flock(request, monkeypatch):
    def flock(*_):
        if request.param:
            raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.02)
    monkeypatch.setattr(locks, "_POLL_SECONDS", 0.01)


def killed_holder(folder, seconds_ago):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / LEASE).write_text("process 7 on another-node\ntoken")
    os.utime(folder / LEASE, (time.time() - seconds_ago,) * 2)


@pytest.mark.usefixtures("_no_shared_flock")
def test_a_writer_on_another_node_is_turned_away(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "first")
    with locked(tmp_path):
        monkeypatch.setattr("socket.gethostname", lambda: "second")
        with pytest.raises(mdmc.InputError, match=r"Another run \(process \d+ on first"):
            locked(tmp_path).__enter__()
    with locked(tmp_path):
        assert holder(tmp_path).endswith("second")
    assert not holder(tmp_path)


@pytest.mark.usefixtures("_no_shared_flock")
def test_a_killed_writers_lease_lapses(tmp_path):
    killed_holder(tmp_path, seconds_ago=locks._LEASE_SECONDS - 0.1)
    with locked(tmp_path):
        assert str(os.getpid()) in holder(tmp_path)


def test_a_batch_resumes_past_the_locks_of_a_killed_node(toy, tmp_path):
    config = toy.save(toy.config(), tmp_path)
    for folder in ("out", "out/.records/sky", "out/jobs/sky"):
        killed_holder(tmp_path / folder, seconds_ago=60)
    assert list(mdmc.batch(config, tmp_path / "out", workers=0)["status"]) == ["done"]
    assert not list(tmp_path.rglob(LEASE))


def test_a_wait_names_the_lock(tmp_path):
    first = locked(tmp_path)
    first.__enter__()
    release = threading.Timer(0.3, first.__exit__, [None] * 3)
    with pytest.warns(mdmc.DataWarning, match="Waiting for another run .* holds"):  # noqa: PT031
        release.start()
        with locked(tmp_path, wait=True):
            release.join()


def test_a_stalled_writer_that_was_taken_over_writes_nothing(tmp_path):
    def write():
        with staged_folder(tmp_path, "run") as staging:
            (staging / "summary.json").write_text("late")
            killed_holder(tmp_path, seconds_ago=0)

    with pytest.raises(mdmc.InputError, match="took over"):
        write()
    assert not (tmp_path / "summary.json").exists()
    assert holder(tmp_path) == "process 7 on another-node"
