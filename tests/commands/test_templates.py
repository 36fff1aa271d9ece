"""The job templates' resources, against what the commands say that they need."""

import re
import subprocess
import tomllib

import numpy as np
import pytest
from support import ROOT

import taumpi


def gigabytes_a_task(command):
    asked = dict(re.findall(r"#SBATCH --([\w-]+)=(\d+)", (ROOT / f"jobs/{command}.sbatch").read_text()))
    return int(asked["cpus-per-task"]) * int(asked["mem-per-cpu"]) * 2**30 / 1e9


@pytest.mark.parametrize(("launcher", "cpus"), [("srun --mpi=pmix", "4"), ("mpirun", ""), ("/opt/mpiexec.hydra", "")])
def test_only_srun_is_told_the_cpus_of_a_task(launcher, cpus):
    env = {"TAUMPI_JOBS": str(ROOT / "jobs"), "TAUMPI_LAUNCHER": launcher}
    env |= {"SLURM_CPUS_PER_TASK": "4", "SRUN_CPUS_PER_TASK": "2"}
    script = 'source "$TAUMPI_JOBS/launch.sh"; echo -n "$OMP_NUM_THREADS,$SRUN_CPUS_PER_TASK"'
    assert subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True).stdout == f"4,{cpus}"


def test_the_demo_installs_nothing_but_taumpi_and_mpi(tmp_path):
    plan = subprocess.run(["make", "-n", "demo", f"VENV={tmp_path}"], cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"pip install .*'(.*)'", plan) == [".[mpich]"]


def test_the_templates_have_the_memory_for_the_papers_analysis(tmp_path):
    """Its pairs, combination and likelihoods at Nside 16. An estimate looks at no pixel, so any maps will do."""
    paper, rng = tomllib.loads((ROOT / "configs/sroll2.toml").read_text()), np.random.default_rng(0)
    config = {section: paper[section] for section in ("pairs", "combinations", "likelihoods")} | {"validation": {}}
    config["maps"] = {
        name: {"file": rng.normal(size=(3, 3072)), "prepared": True, "noise": {"white_uk_arcmin": 70}}
        for name in paper["maps"]
    }
    table = taumpi.Analysis(config, output=tmp_path).estimate()
    column = list(table.columns).index("memory a rank (GB)")
    needs = {row[0]: row[column] for row in table.rows}
    assert {"check", "simulate", "momento", "pixel", "train", "validate"} <= set(needs)
    needs["run"] = max(needs.values())
    assert not {command: need for command, need in needs.items() if need > gigabytes_a_task(command)}
