"""What the launchers tell a process."""

import os

import pytest
from support import BIN, run

from taumpi.engine.launch import launched, using_threads


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ({}, (0, 1)),
        ({"PMI_RANK": "2", "PMI_SIZE": "4"}, (2, 4)),
        ({"PMI_ID": "3", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}, (3, None)),
        ({"PMIX_RANK": "1", "SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2"}, (1, 2)),
        ({"SLURM_PROCID": "0"}, (0, 1)),
        *(({name: "5"}, (5, None)) for name in ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")),
    ],
)
def test_a_tasks_place(monkeypatch, variables, place):
    monkeypatch.setattr(os, "environ", variables)
    assert launched() == place


def test_hydra_over_a_port_gives_no_size(tmp_path):
    mpiexec = "mpiexec", "-pmi-port", "-n", 2
    script = "from taumpi.engine.ranks import World; print(World().size, end='')"
    assert run(tmp_path, *mpiexec, BIN / "python", "-c", script).stdout == "22"
    copied = run(tmp_path, *mpiexec, BIN / "tau-init")
    assert copied.stdout.count("jobs/site.sh") == 1 and "kept" not in copied.stderr


def test_a_later_task_that_mpi_takes_for_the_only_one_is_refused(tmp_path):
    assert "does not match" in run(tmp_path, "tau-theory", env={"ALPS_APP_PE": "1"}, status=2).stderr


def test_accelerates_threads_are_limited():
    with using_threads(3):
        assert os.environ["VECLIB_MAXIMUM_THREADS"] == "3"
