"""What the benchmarks share. Importing this first limits the process, and its children, to one thread."""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = Path(os.environ.get("TAUMPI_BENCHMARK_DIR", ROOT / "runs/benchmarks"))
BIN = Path(sys.executable).parent

# Nside 16, ℓ ≤ 31, a sky fraction of 0.54, and Planck's noise. The noise covariances are dense, whatever they hold.
CONFIG = f"""
theory.tau = {{ min = 0.01, max = 0.2, step = 0.01 }}
maps.100.noise.spectrum = {{ path = "{ROOT}/configs/planck-100x143-ee.txt", column = "noise_100" }}
maps.143.noise.spectrum = {{ path = "{ROOT}/configs/planck-100x143-ee.txt", column = "noise_143" }}
pairs.100x143 = {{ maps = ["100", "143"], measured = "{ROOT}/configs/planck-100x143-ee.txt" }}
"""

# A child's peak memory starts at its parent's, so a small process stands between the two.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)
"""


@dataclass(frozen=True)
class Usage:
    wall: float
    cpu: float
    gigabytes: float  # peak resident memory, mapped files included


def child(*words: object, ranks: int | None = None) -> Usage:
    """Run a command of this environment from start to exit, and measure it."""
    line = [*([BIN / "mpiexec", "-n", ranks] if ranks else []), BIN / str(words[0]), *words[1:]]
    WORK.mkdir(parents=True, exist_ok=True)
    with open(WORK / "log.txt", "a") as log:
        result = subprocess.run([sys.executable, "-c", METER, *map(str, line)], stdout=subprocess.PIPE, stderr=log)
    if result.returncode:
        sys.exit(f"{words[0]} failed; see {WORK / 'log.txt'}")
    return Usage(*map(float, result.stdout.split()))


def seconds(function, repeats: int = 1) -> float:
    """Return the mean CPU time of a call."""
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def analysis(name: str, extra: str) -> Path:
    """Return a config that has been run as far as the spectra."""
    config = WORK / name / "taumpi.toml"
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(CONFIG + extra)
    child("tau-run", config, "--until", "spectra")
    return config


def all_four() -> Path:
    return analysis("four", "")


def ee_alone() -> Path:
    return analysis("ee", 'spectra.estimate = ["EE"]')


def product(config: Path, name: str) -> Path:
    return config.parent / "runs" / name
