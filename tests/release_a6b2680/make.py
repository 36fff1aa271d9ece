"""Made this folder's MOCK inputs, products and numbers.json, with taumpi at a6b2680. Do not run it with another."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np

import taumpi
from taumpi.sky.harmonics import complex_alm, mode_ells, synthesise
from taumpi.sky.mock import draw_modes
from taumpi.sky.windows import cosine_window, pixel_window

os.chdir(Path(__file__).parent)
rng = np.random.default_rng(1)
window = (cosine_window(4, 11) * pixel_window(4, 11))[1, mode_ells(11)]


def q_and_u(e_and_b, nside=4):
    return synthesise(complex_alm(e_and_b * window), nside).astype("f4")


def white(uk_arcmin, nside=4):
    return q_and_u(np.radians(uk_arcmin / 60) * rng.standard_normal((2, len(window))), nside)


def printed(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


Path("in").mkdir(exist_ok=True)
rows = [(ombh2, extra, 0.25 + 0.01 * extra) for ombh2 in (0.01, 0.02, 0.03, 0.04) for extra in (-1, 0, 1, 2)]
np.savetxt("in/helium.txt", rows, "%g", header="A MOCK table of helium\nombh2 DeltaN Yp^BBN")
printed("tau-theory", "--set", "variants={}")
with h5py.File("run/theory.h5") as file:
    fiducial = {name: values[()] for name, values in file["fiducial"].items()}

sky = q_and_u(draw_modes(fiducial, 11, rng)[1:])
dust = white(2e4)
np.save("in/dust.npy", sky + dust + white(300))
np.save("in/faint_sky.npy", white(1, nside=8))
for name, level in {"a": 70, "b": 90, "c": 90, "d": 90, "e": 90, "f": 80}.items():
    np.save(f"in/{name}.npy", sky + white(level) + (0.02 * dust if name in "ab" else 0))
for number in range(24):
    np.save(f"in/noise_{number}.npy", white(90))
    os.utime(f"in/noise_{number}.npy", (0, 0))  # a set of simulations is known by its times

printed("tau-run")
printed("tau-forecast")
numbers = {"scan": json.loads(printed("tau-scan", "--json", "--variants"))}
free = {name.lower(): cl * np.linspace(0.8, 9, len(cl)) for name, cl in fiducial.items()}
numbers["log_likelihood"] = {
    str(path): taumpi.load_likelihood(path).log_likelihood(free)
    for path in sorted(Path("run").glob("**/pairs/*/*.h5"))
    if path.stem not in ("estimator", "spectra", "simulations")
}
Path("numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")

# One pair's comparison stands for all, since each takes 1 MB.
for folder in ["run/report", "run/pairs/axb/simlow.cobaya", *Path("run/variants").glob("*/comparisons")]:
    shutil.rmtree(folder)
for pair in ("axb", "dxe", "both"):
    shutil.rmtree(f"run/comparisons/tau/{pair}")
    os.remove(f"run/comparisons/skies/{pair}.h5")
for path in [path for path in Path("run").rglob("*") if path.is_file() and path.suffix != ".h5"]:
    path.unlink()
