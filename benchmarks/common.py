"""What the benchmarks share. Importing this first limits the process, and its children, to one thread."""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = Path(os.environ.get("TAUMPI_BENCHMARK_DIR", ROOT / "runs/benchmarks"))
BIN = Path(sys.executable).parent
os.environ["TAUMPI_CACHE"] = str(WORK / "cache")

# Nside 16, ℓ ≤ 31, a sky fraction of 0.54, and Planck's noise.
MAPS = f"""
maps.100.noise.spectrum = {{ path = "{ROOT}/configs/planck-100x143-ee.txt", column = "noise_100" }}
maps.143.noise.spectrum = {{ path = "{ROOT}/configs/planck-100x143-ee.txt", column = "noise_143" }}
pairs.100x143 = {{ maps = ["100", "143"], measured = "{ROOT}/configs/planck-100x143-ee.txt" }}
"""

INDEPENDENT = "--set=simulations.draws=independent"  # the paper's way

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


def child(*words: object, ranks: int | None = None, env: dict[str, str] | None = None) -> Usage:
    """Run a command of this environment from start to exit, and measure it."""
    line = [*([BIN / "mpiexec", "-n", ranks] if ranks else []), BIN / str(words[0]), *words[1:]]
    WORK.mkdir(parents=True, exist_ok=True)
    with open(WORK / "log.txt", "a") as log:
        metered = [sys.executable, "-c", METER, *map(str, line)]
        result = subprocess.run(metered, stdout=subprocess.PIPE, stderr=log, env=os.environ | (env or {}))
    if result.returncode:
        sys.exit(f"{words[0]} failed; see {WORK / 'log.txt'}")
    return Usage(*map(float, result.stdout.split()))


def seconds(function, repeats: int = 1) -> float:
    """Return the mean CPU time of a call."""
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def camb_call() -> float:
    """Return the seconds of one unlensed call, which is the unit of several ratios."""
    from taumpi.spectra.theory import AMPLITUDE, Cosmology

    (cosmology := Cosmology(AMPLITUDE, {})).spectra(0.05, lensed=False)
    return seconds(lambda: cosmology.spectra(0.053, lensed=False), 5)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def skip(reason: str) -> None:
    row(f"{Path(sys.argv[0]).name} was not run: {reason}")
    sys.exit()


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def empty_cache() -> dict[str, str]:
    return {"TAUMPI_CACHE": str(fresh(WORK / "empty cache"))}


def two_maps(name: str, nside: int, lmax: int) -> Path:
    """Return the config of a new analysis of EE and BB, on MOCK maps at twice its Nside with τ = 0.06."""
    import healpy as hp
    import numpy as np

    import taumpi

    folder, cl, rng = fresh(WORK / name), taumpi.theory_spectra(tau=0.06), np.random.default_rng(0)
    np.random.seed(0)  # healpy draws from it  # noqa: NPY002
    sky = hp.synfast([cl[key] for key in ("tt", "ee", "bb", "te")], 2 * nside, lmax=3 * nside, new=True)[1:]
    text = f'mock = true\nsky.nside = {nside}\nspectra = {{ estimate = ["EE", "BB"], lmax = {lmax} }}\n'
    for own, level in (("a", 20), ("b", 25)):
        np.save(folder / f"{own}.npy", sky + rng.normal(0, level / hp.nside2resol(2 * nside, arcmin=True), sky.shape))
        text += f'maps.{own} = {{ file = {{ path = "{own}.npy", pixel_window = false }}, '
        text += f"noise.white_uk_arcmin = {level} }}\n"
    text += f'pairs.axb.maps = ["a", "b"]\nlikelihoods.ee = {{ method = "momento", lmax = {lmax} }}\n'
    text += f'likelihoods.eb = {{ method = "momento", spectra = ["EE", "BB"], lmax = {lmax} }}\n' * (nside > 16)
    (folder / "taumpi.toml").write_text(text)
    return folder / "taumpi.toml"


def config_text(step: float = 0.01) -> str:
    return f"theory.tau = {{ min = 0.01, max = 0.2, step = {step} }}{MAPS}"


def analysis(name: str, extra: str, step: float = 0.01) -> Path:
    """Return a config that has been run as far as the spectra."""
    config = WORK / name / "taumpi.toml"
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(config_text(step) + extra)
    child("tau-run", config, "--until", "spectra")
    return config


def all_four() -> Path:
    return analysis("four", "")


def ee_alone() -> Path:
    return analysis("ee", 'spectra.estimate = ["EE"]')


def theory_and_simulator(config: Path):
    from taumpi.products import layouts
    from taumpi.products.hdf5 import read_product

    tree = read_product(product(config, "pairs/100x143/estimator.h5"), ["simulator"], mapped=True)
    theory = layouts.THEORY.unpack(read_product(product(config, "theory.h5")))
    return theory, layouts.SIMULATOR.unpack(tree["simulator"])


def with_terms(config: Path):
    """Return a run's theory and simulator, the covariance's expansions, and the times of the steps that make those."""
    from taumpi.engine.checkpoints import Checkpoints
    from taumpi.products.stamps import Identity
    from taumpi.stages.simulate.terms import TermsFile

    theory, simulator = theory_and_simulator(config)
    scratch = Checkpoints(fresh(WORK / "terms"), {}, Identity("benchmark"))
    room, clock = simulator.covariance(theory.fiducial), [time.perf_counter()]
    terms = TermsFile.start(scratch, simulator, theory.spectra)
    for block in terms.file.pending:
        clock.append(time.perf_counter())
        terms.file.write(block, terms.form(simulator, block))
    clock.append(time.perf_counter())
    terms.file.finish()
    expansions = terms.expansions(simulator)
    clock.append(time.perf_counter())
    first, later = (seconds(lambda: simulator.covariance(theory.at(0), room, expansions)) for _ in range(2))
    starting, *blocks, finishing = (after - before for before, after in pairwise(clock))
    return theory, simulator, expansions, {"once": starting + finishing + first - later, "blocks": blocks}


def product(config: Path, name: str) -> Path:
    return config.parent / "runs" / name
