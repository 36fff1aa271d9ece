"""The memory and the GPUs of a job, from the variables and files in which SLURM and Linux state them."""

import os

import pytest

from taumpi.engine.allocation import cgroup_limits, gpus_given, node_memory

JOB, MIB = "slurm/uid_0/job_7", 2**20


@pytest.fixture
def job(monkeypatch):
    def given(**variables):
        for name in [
            name for name in os.environ if name.startswith(("SLURM_", "CUDA_", "TAUMPI_MEMORY", "TAUMPI_DEVICE"))
        ]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return given


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "300"}, 300),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "6"}, 300),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_JOB_CPUS_PER_NODE": "6(x2),3"}, 300),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_PER_TASK": "2"}, 400),
        ({"SLURM_MEM_PER_GPU": "100", "SLURM_GPUS_ON_NODE": "2"}, 200),
    ],
)
def test_each_way_of_asking_slurm_for_memory(job, variables, mebibytes):
    job(**variables)
    assert node_memory(node_size=4) == mebibytes * MIB


@pytest.mark.parametrize(
    ("line", "mount", "name", "unlimited"),
    [
        ("0:", "cgroup2 cgroup2 rw", "memory.max", "max"),
        ("4:memory", "cgroup cgroup rw,memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
)
@pytest.mark.parametrize("root", ["/", "/slurm"])
def test_the_jobs_limit_is_found_above_the_tasks_own_cgroup(tmp_path, line, mount, name, unlimited, root):
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/elsewhere\n{line}:/{JOB}/step_0/task_0\n")
    (tmp_path / "mountinfo").write_text(f"30 23 0:26 {root} {tmp_path}/fs rw,nosuid shared:4 - {mount}\n")
    group = tmp_path / "fs" / os.path.relpath(f"/{JOB}", root)
    for folder, limit in ((group / "step_0/task_0", unlimited), (group, 300 * MIB), (group.with_name("job_8"), MIB)):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{limit}\n")
    assert min(cgroup_limits(tmp_path)) == 300 * MIB


@pytest.mark.parametrize(
    ("variables", "holds"),
    [
        ({"SLURM_GPUS_ON_NODE": "4"}, True),
        ({"SLURM_GPUS_PER_TASK": "a100:1"}, True),
        ({"SLURM_JOB_GPUS": "0"}, True),
        ({"SLURM_JOB_ID": "7", "CUDA_VISIBLE_DEVICES": "0"}, True),
        ({"SLURM_JOB_ID": "7", "CUDA_VISIBLE_DEVICES": "NoDevFiles", "SLURM_GPUS": "a100:0"}, False),
        ({"SLURM_GPUS_ON_NODE": "4", "CUDA_VISIBLE_DEVICES": "-1"}, False),
        ({"CUDA_VISIBLE_DEVICES": "0"}, False),
        ({"SLURM_JOB_ID": "7", "CUDA_VISIBLE_DEVICES": "0", "TAUMPI_DEVICE": "cpu"}, False),
    ],
)
def test_which_jobs_hold_gpus(job, variables, holds):
    job(**variables)
    assert bool(gpus_given()) == holds
