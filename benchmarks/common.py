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
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, line)), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words[0]} failed; see {WORK / 'log.txt'}")
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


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
