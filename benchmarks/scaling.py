"""tau-simulate on two ranks against one, and a MODEL of 256 ranks from times that are measured here."""

from common import ROOT, WORK, child, row  # isort: skip

import math
import shutil
import time

import numpy as np

import taumpi
from taumpi.engine.ranks import World

RANKS = 256
TIMED_TASKS = 6


def two_ranks():
    """The machine's speed drifts, so the run on one rank lies between two on two."""
    words, walls = (ROOT / "configs/planck-ee.toml", "--output", WORK / "scaling"), []
    child("tau-run", *words, "--until", "spectra")
    for ranks in (2, 1, 2):
        (WORK / "scaling/pairs/100x143/simulations.h5").unlink(missing_ok=True)
        walls.append(child("tau-simulate", *words, ranks=ranks).wall)
    one, two = walls[1], np.mean(walls[::2])
    row("The demo's simulations on two ranks", f"{two:.0f} s", f"one rank, {one:.0f} s", f"{one / two:.2f}×")


class EnoughError(Exception):
    """Stops the stage once enough tasks have been timed."""


def timed_steps(analysis):
    """Start tau-simulate, and return the seconds of each of the first steps of each kind, and the number of tasks."""
    steps = {"checking": [], "laying out": [], "noise": [], "simulate": []}
    share = World.share
    counts = {}

    def timed_share(world, tasks, label, **options):
        counts[label] = len(tasks)
        for task in share(world, tasks, label, **options):
            start = time.perf_counter()
            yield task
            steps[label].append(time.perf_counter() - start)
            if len(steps["simulate"]) == TIMED_TASKS:
                raise EnoughError

    World.share = timed_share
    try:
        analysis.run_stage("simulate")
    except EnoughError:
        return steps, counts["simulate"]
    finally:
        World.share = share


def model():
    """The mock's seven pairs. Each step waits for the slowest rank, and a rank's first task also maps its inputs."""
    config = WORK / "whole mock/taumpi.toml"
    if not config.exists():
        child("tau-mock", config.parent, ranks=2)
        config.write_text(config.read_text().partition("[variants.")[0])
    pairs = [pair for pair in taumpi.Analysis(config).pairs if pair != "detector_sets"]
    analysis = taumpi.Analysis(config, pairs=pairs).run("spectra")
    for path in analysis.output.glob("pairs/*/*simulations.h5*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()

    start = child("tau-theory", config).wall  # it has nothing to do
    steps, tasks = timed_steps(analysis)
    first, *later = steps.pop("simulate")
    task = np.mean(later)
    set_up = sum(max(times) for times in steps.values())
    one = start + sum(map(sum, steps.values())) + first + (tasks - 1) * task
    many = start + set_up + first + (math.ceil(tasks / RANKS) - 1) * task
    parts = f"{tasks} tasks of {task:.1f} s, {set_up:.1f} s of set-up and {start:.1f} s to start"
    work = f"A **model** of seven pairs on 256 ranks, from {parts}"
    row(work, f"{many:.1f} s", f"one rank, {one:.0f} s", f"{one / many:.0f}×, or {one / many / RANKS:.0%} efficient")


if __name__ == "__main__":
    two_ranks()
    model()
