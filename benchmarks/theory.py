"""tau-theory against one lensed CAMB call at each of the 191 points."""

from common import WORK, child  # isort: skip

import shutil
import time

import numpy as np

from taumpi.products.hdf5 import read_product
from taumpi.spectra.theory import Cosmology


def main():
    folder = WORK / "theory"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "taumpi.toml").write_text("")
    ours, grid = child("tau-theory", folder / "taumpi.toml"), read_product(folder / "runs/theory.h5")
    start = time.process_time()
    direct = np.array([Cosmology(1.870, {}).spectra(tau, lensed=True) for tau in grid["tau"]])
    baseline = time.process_time() - start
    errors = {
        name: np.abs(grid["spectra"][name] / np.maximum(direct[:, row], 1e-30) - 1)[:, 2:30].max()
        for name, row in (("TT", 0), ("EE", 2))
    }
    print(
        f"{ours.cpu:.0f} CPU s against {baseline:.0f}: {baseline / ours.cpu:.1f}×. "
        f"Largest error at ℓ ≤ 29: {errors['EE']:.3%} in EE, {errors['TT']:.3%} in TT"
    )


if __name__ == "__main__":
    main()
