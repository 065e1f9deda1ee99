"""The memory that a job may use."""

import pytest

from dlr_hpc.run import memory


def test_a_job_has_the_memory_that_it_asked_for_by_cpu(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "4(x12),6")
    assert memory.node_memory() == 60 * 2**20


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/a\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/outside/the/container", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_job_has_the_memory_of_its_cgroup(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.node_memory() == 12345
