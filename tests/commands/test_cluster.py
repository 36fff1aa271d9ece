"""The job templates under real SLURM, and Open MPI. `make test-cluster` runs these."""

import ctypes.util
import json
import shutil
import subprocess
import time

import pytest
from support import BIN, ENV, assert_same_product, copy_of, run

pytestmark = pytest.mark.cluster


ANALYSIS = "--pair", "100x143", "--likelihood", "simlow", "--likelihood", "momento_ee"


SITE = {"TAUMPI_SBATCH": "--ntasks=2 --cpus-per-task=1"}


OPEN_MPI = {
    "MPI4PY_LIBMPI": ctypes.util.find_library("mpi") or "",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def shell(folder, *words, env=None, check=True):
    result = subprocess.run(
        list(map(str, words)), cwd=folder, env=ENV | (env or {}), text=True, capture_output=True, timeout=300
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def wait_for(condition):
    deadline = time.monotonic() + 900
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.3)


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("tau-*.log")))


def submit(folder, *words, env=None):
    run(folder, "tau-init")
    return [
        line.split()[1] for line in shell(folder, "jobs/submit.sh", *words, env=SITE | (env or {})).stdout.splitlines()
    ]


def finish(folder, jobs):
    wait_for(lambda: not shell(folder, "squeue", "--noheader").stdout)
    for job in jobs:
        assert "JobState=COMPLETED" in shell(folder, "scontrol", "show", "job", job).stdout, logs(folder)


def test_the_mock_runs_as_one_job_and_as_a_chain(mock, tmp_path):
    results = []
    for name, options in (("one", ["--one-job"]), ("chain", [])):
        folder = copy_of(mock, tmp_path / name)
        for made in ("maps", "noise", "pairs") if name == "chain" else ("pairs",):
            shutil.rmtree(folder / "run" / made)
        finish(folder, submit(folder, *options, "taumpi.toml", *ANALYSIS))
        assert "on 2 × 1 threads" in logs(folder) and (folder / "run/report/index.html").exists()
        results.append(json.loads(run(folder, "tau-scan", "--json", *ANALYSIS).stdout))
    assert results[0] == results[1] and len(results[0]) == 2


def test_a_job_near_its_time_limit_requeues_and_continues(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-init")
    job = shell(
        folder, "sbatch", "--parsable", "--ntasks=2", "jobs/simulate.sbatch", "--set", "simulations.realisations=40000"
    ).stdout.strip()
    wait_for((folder / "run/pairs/axb/.simulations.h5.partial").exists)
    time.sleep(0.5)
    shell(folder, "scancel", "--batch", "--signal=USR1", job)  # as --signal does before the limit
    wait_for(lambda: "JobState=PENDING" in shell(folder, "scontrol", "show", "job", job).stdout)
    # SLURM would wait two minutes. It cannot launch a job again within the second in which it stopped it.
    shell(folder, "scontrol", "update", f"JobId={job}", "StartTime=now+3")
    finish(folder, [job])
    assert "requeueing" in logs(folder) and "continuing" in logs(folder)


def test_srun_without_mpi_is_refused_before_anything_is_written(small):
    result = shell(small, "srun", "--ntasks=3", "--mpi=none", BIN / "tau-theory", "--output", "never", check=False)
    assert result.returncode == 2 and result.stderr.count("does not match") == 1 and not (small / "never").exists()


def test_open_mpi_gives_the_same_simulations(small, tmp_path):
    folder, product = copy_of(small, tmp_path), "run/pairs/axb/simulations.h5"
    (folder / product).unlink()
    env = OPEN_MPI | {"TAUMPI_LAUNCHER": "mpirun.openmpi --oversubscribe --bind-to none", "TAUMPI_STAGES": "simulate"}
    finish(folder, submit(folder, "taumpi.toml", env=env))
    assert "on 2 × 1 threads" in logs(folder)
    assert_same_product(small / product, folder / product)
    env = OPEN_MPI | {"MPI4PY_LIBMPI": str(BIN.parent / "lib/libmpi.so.12")}  # Open MPI's launcher, MPICH's library
    mixed = shell(
        folder,
        "mpirun.openmpi",
        "--oversubscribe",
        "-n",
        2,
        BIN / "tau-theory",
        "--output",
        "never",
        env=env,
        check=False,
    )
    assert mixed.returncode and not (folder / "never").exists()
