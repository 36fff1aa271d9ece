"""Made this folder's MOCK inputs, products and numbers.json, with taumpi at 1bc0f9e. Do not run it with another."""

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
rng, window = np.random.default_rng(1), (cosine_window(4, 11) * pixel_window(4, 11))[[0, 1, 1]][:, mode_ells(11)]


def stokes(modes):
    alm = complex_alm(modes * window)
    return np.vstack([synthesise(alm[:1], 4), synthesise(alm[1:], 4)]).astype("f4")


def white(uk_arcmin):
    return stokes(np.radians(uk_arcmin / 60) * rng.standard_normal(window.shape))


def printed(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


printed("tau-theory")
with h5py.File("run/theory.h5") as file:
    fiducial = {name: values[()] for name, values in file["fiducial"].items()}
sky, dust = stokes(draw_modes(fiducial, 11, rng)), white(2e4)
for name, maps in {"a": sky + white(70), "b": sky + white(90) + 0.02 * dust, "dust": sky + dust}.items():
    np.save(f"{name}.npy", maps)
Path("sims").mkdir(exist_ok=True)
for number in range(24):
    np.save(f"sims/b_{number}.npy", white(90)[1:])
    os.utime(f"sims/b_{number}.npy", (0, 0))  # a set of simulations is known by its times
printed("tau-run", "--until", "mcmc")
numbers = {command: json.loads(printed(f"tau-{command}", "--json")) for command in ("scan", "validate", "mcmc")}
free = {name.lower(): cl * np.linspace(0.8, 9, len(cl)) for name, cl in fiducial.items()}
numbers["log_likelihood"] = {
    name: taumpi.load_likelihood(f"run/pairs/axb/{name}.h5").log_likelihood(free)
    for name in ("simlow", "momento", "quadratic", "pixel")
}
Path("numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")
shutil.rmtree("run/pairs/axb/simlow.cobaya")
for path in [path for path in Path("run").rglob("*") if path.is_file() and path.suffix != ".h5"]:
    path.unlink()
