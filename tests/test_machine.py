import resource

import pytest

from mdmc_sphere import machine
from mdmc_sphere.survey.workers import Resources
from mdmc_sphere.threads import count_threads


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job/step\n", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_is_found(tmp_path, monkeypatch, groups, file):
    (tmp_path / "own").write_text(groups)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    assert machine.memory_bytes() == 123456


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/pod/job\n", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("0::/\n", {"cpu.max": "50000 100000"}, 1),
        ("0::/\n", {"cpu.max": "max 100000"}, 8),
        ("3:cpu,cpuacct:/docker/x\n", {"cpu,cpuacct/cpu.cfs_quota_us": "200000"}, 2),
        ("3:cpu,cpuacct:/\n", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 8),
    ],
)
def test_a_cpu_quota_limits_threads_and_workers(tmp_path, monkeypatch, groups, files, cores):
    for name, text in (files | {"own": groups, "cpu,cpuacct/cpu.cfs_period_us": "100000"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with Resources().pool(100) as pool:
        assert pool.workers == count_threads(None) == cores


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_binds_each_process_but_not_their_number(monkeypatch, kind):
    monkeypatch.setattr(resource, "getrlimit", lambda k: (1000 if k == kind else -1, -1))
    assert machine.memory_bytes() == 1000 < machine.shared_memory_bytes()
