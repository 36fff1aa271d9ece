"""Kill a run at twenty moments. `make test-cluster` runs this, because it is slow; it needs no SLURM."""

import random
import re
import shutil
import signal
import subprocess
import time

import psutil
import pytest
from support import ENV, assert_same_product, command_line, copy_of, run, settings

pytestmark = pytest.mark.cluster


WORDS = (
    "tau-run",
    "--verbose",
    "--pair",
    "100x143",
    "--until",
    "validate",
    *settings("theory.tau={min=0.03, max=0.1, step=0.01}", "validation.skies=1000"),
    *(word for name in ("simlow", "momento_joint", "pixel", "delfi_momento") for word in ("--likelihood", name)),
    *settings("simulations.realisations=4000", "likelihoods.delfi_momento.networks=[{mades=1}, {mades=1}, {mades=1}]"),
)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def kill_during(folder, stages, rng, durations):
    """Start a run, and signal its launcher or one rank some way into the first of `stages` that has work left."""
    job = subprocess.Popen(
        command_line(WORDS, rng.randint(1, 3)),
        cwd=folder,
        env=ENV,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    log = ""
    for line in job.stderr:
        log += line
        if (started := re.match(r"(\w+): making", line)) and started[1] in stages:
            processes = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
            victim = rng.choice([processes[0], rng.choice([p for p in processes if not p.children()])])
            time.sleep(rng.uniform(0, 0.6) * min(durations[started[1]], 8))  # a long stage takes several kills
            try:
                victim.send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
            except psutil.NoSuchProcess:  # the run was quicker than the one that was timed
                break
            deadline = time.monotonic() + 20
            while not all(map(is_gone, processes)):
                assert time.monotonic() < deadline, "a rank outlived the others"
                time.sleep(0.05)
            job.communicate()
            return True
    assert job.wait() == 0, log
    return False


def test_kills_lose_nothing_and_change_no_result(mock, tmp_path):
    folder = copy_of(mock, tmp_path)
    shutil.rmtree(folder / "run")
    log = run(folder, *WORDS, "--output", "reference").stderr  # one rank takes the stages in turn, and times each
    durations = {stage: float(seconds) for stage, seconds in re.findall(r"(\w+): done in (\S+) s", log)}
    stages, rng, kills = list(durations), random.Random(2021), 0
    assert len(stages) == 12
    for _ in range(40):
        if kills < 20 and kill_during(folder, stages[kills * len(stages) // 20 :], rng, durations):
            kills += 1
        elif kills < 20:  # the run got to the end, so give it the last stage again
            shutil.rmtree(folder / "run/pairs/100x143/validation")
    run(folder, *WORDS, ranks=3)
    products = [
        path.relative_to(folder / "reference")
        for path in (folder / "reference").glob("**/*.h5")
        if path.name != "scan.h5"
    ]
    assert kills == 20 and len(products) > 25 and not list(folder.glob("run/**/*.partial"))
    for product in products:
        assert_same_product(folder / "reference" / product, folder / "run" / product)
