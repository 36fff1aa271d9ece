"""The job templates under real SLURM, and Open MPI. `make test-cluster` runs these."""

import ctypes.util
import json
import os
import pty
import shutil
import subprocess

import pytest
from support import BIN, ENV, assert_same_product, copy_of, run, settings, wait_for, wait_for_a_block

pytestmark = pytest.mark.cluster


ANALYSIS = "--pair", "100x143", "--likelihood", "simlow", "--likelihood", "momento_ee"


# Simulations that last several seconds after their first block, on any machine, and that take little disk.
LONG = settings("simulations={realisations=20000, block=50, draws='independent'}")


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


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("tau-*.log")))


def ran_on_two_ranks(folder):
    return "on 2 × 1 threads" in (folder / "run/taumpi.log").read_text()


def submit(folder, *words, env=None):
    run(folder, "tau-init")
    return [
        line.split()[1] for line in shell(folder, "jobs/submit.sh", *words, env=SITE | (env or {})).stdout.splitlines()
    ]


def finish(folder, jobs, state="COMPLETED"):
    wait_for(lambda: not shell(folder, "squeue", "--noheader").stdout)
    for job in jobs:
        assert f"JobState={state}" in shell(folder, "scontrol", "show", "job", job).stdout, logs(folder)


def test_the_mock_runs_as_one_job_and_as_a_chain(mock, tmp_path):
    results = []
    for name, options in (("one", ["--one-job"]), ("chain", [])):
        folder = copy_of(mock, tmp_path / name)
        for made in ("maps", "noise", "pairs") if name == "chain" else ("pairs",):
            shutil.rmtree(folder / "run" / made)
        finish(folder, submit(folder, *options, "taumpi.toml", *ANALYSIS))
        assert ran_on_two_ranks(folder) and (folder / "run/report/index.html").exists()
        results.append(json.loads(run(folder, "tau-scan", "--json", *ANALYSIS).stdout))
    assert results[0] == results[1] and len(results[0]) == 2


def test_a_job_near_its_time_limit_requeues_and_continues(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-init")
    job = shell(folder, "sbatch", "--parsable", "--ntasks=2", "jobs/simulate.sbatch", *LONG).stdout.strip()
    wait_for_a_block(folder / "run/pairs/axb/simulations.h5")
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
    assert ran_on_two_ranks(folder)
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


def test_the_memory_guard_sees_memory_asked_for_by_the_cpu(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-init")
    words = "sbatch", "--parsable", "--ntasks=2", "--cpus-per-task=1", "--mem-per-cpu=40M", "jobs/simulate.sbatch"
    finish(folder, shell(folder, *words, *settings("simulations.realisations=800")).stdout.split(), "FAILED")
    assert "has 0.1 GB on this node" in logs(folder)


def test_an_interactive_shell_of_four_tasks_runs_serial_commands_and_submits(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-init")
    typed = (
        "tau-momento > serial 2>&1; echo $? >> serial\n"
        "srun --overlap --ntasks=2 tau-simulate --verbose --set simulations.block=300 > parallel 2>&1 < /dev/null\n"
        "jobs/submit.sh taumpi.toml --set simulations.block=300 > submitted 2> errors < /dev/null; exit\n"
    )
    keyboard, terminal = pty.openpty()
    streams, env = dict.fromkeys(("stdin", "stdout", "stderr"), terminal), ENV | SITE | {"TAUMPI_STAGES": "simlow"}
    words = "srun", "--ntasks=4", "--mem-per-cpu=1G", "--pty", "bash", "--norc"
    with subprocess.Popen(words, cwd=folder, env=env, **streams) as job, open(keyboard, "r+b", buffering=0) as keys:
        assert keys.read(1)  # the prompt
        keys.write(typed.encode())
        try:
            job.wait(300)
        finally:
            job.terminate()  # or a command that hangs would hang the test
    os.close(terminal)
    assert (folder / "serial").read_text().split()[-1] == "0", (folder / "serial").read_text()
    assert "on 2 × 1 threads" in (folder / "parallel").read_text()
    submitted = (folder / "submitted").read_text().split()
    assert submitted[:1] == ["simlow"], (folder / "errors").read_text()
    finish(folder, submitted[1:])
    assert "Fitting the SimLow" in logs(folder)
    assert "simlow: making 1 of 1 products on 2 × 1 threads" in (folder / "run/taumpi.log").read_text()


@pytest.mark.parametrize("stage", ["simulate", "report"])
def test_a_job_that_is_warned_and_not_requeued_finishes_and_succeeds(small, tmp_path, stage):
    folder, mark = copy_of(small, tmp_path), {"simulate": "Simulating", "report": "simlow"}[stage]
    run(folder, "tau-init")
    more = (
        settings("simulations={realisations=4000, draws='independent'}")
        if stage == "simulate"
        else ["--likelihood", "simlow"]
    )
    words = "sbatch", "--parsable", "--ntasks=1", "--cpus-per-task=1", f"jobs/{stage}.sbatch", *more
    job = shell(folder, *words, env={"TAUMPI_MAX_REQUEUES": "0"}).stdout.strip()
    wait_for(lambda: mark in logs(folder))
    shell(folder, "scancel", "--batch", "--signal=USR1", job)
    finish(folder, [job])
    assert ("cannot be requeued" in logs(folder)) == (stage == "simulate")


def test_a_job_that_holds_gpus_does_not_train_on_the_cpu(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-init")
    delfi = settings('likelihoods.d={method="delfi", samples=2000, networks=[{mades=1}]}')
    job = shell(folder, "sbatch", "--parsable", "--ntasks=1", "jobs/train-gpu.sbatch", *delfi).stdout.strip()
    finish(folder, [job], "FAILED")
    assert "TensorFlow sees none" in logs(folder) and "TAUMPI_DEVICE=cpu" in logs(folder), logs(folder)
    words = "sbatch", "--parsable", "--ntasks=1", "jobs/train-gpu.sbatch", *delfi
    finish(folder, shell(folder, *words, env={"TAUMPI_DEVICE": "cpu"}).stdout.split())
    assert (folder / "run/pairs/axb/d.h5").exists()


def test_a_site_that_asks_for_memory_by_the_node_and_exports_nothing(small, tmp_path):
    folder, product = copy_of(small, tmp_path / "a folder"), "run/pairs/axb/simlow.h5"
    (folder / product).unlink()
    run(folder, "tau-init")
    with open(folder / "jobs/site.sh", "a") as site:
        site.write(f"export PATH={BIN}:$PATH SLURM_CONF={os.environ['SLURM_CONF']} SET_IN_SITE=yes\n")
        site.write("[[ $SLURM_JOB_ID ]] && TAUMPI_LAUNCHER+=' ./needs-site'\ntrue\n")
    (folder / "needs-site").write_text('#!/bin/bash\n[[ $SET_IN_SITE ]] && exec "$@"\n')
    (folder / "needs-site").chmod(0o755)
    env = {"TAUMPI_SBATCH": "--ntasks=2 --mem=3G --export=NONE", "TAUMPI_STAGES": "simlow"}
    jobs = submit(folder, "taumpi.toml", env=env)
    finish(folder, jobs)
    assert "MinMemoryNode=3G" in shell(folder, "scontrol", "show", "job", *jobs).stdout
    assert (folder / product).exists()
