import pytest

from mdmc_sphere import machine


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
