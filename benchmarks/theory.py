"""tau-theory against one lensed CAMB call at each of the 191 points."""

from common import WORK, child, empty_cache, fresh, product, row  # isort: skip

import time

import numpy as np

from taumpi.products.hdf5 import read_product
from taumpi.spectra.theory import Cosmology

EVERY = 6  # of the points, one in so many is called, timed and compared


def main():
    (config := fresh(WORK / "theory") / "taumpi.toml").write_text("")
    ours, grid = child("tau-theory", config, env=empty_cache()), read_product(product(config, "theory.h5"))
    start = time.process_time()
    direct = np.array([Cosmology(1.870, {}).spectra(tau, lensed=True)[2, 2:30] for tau in grid["tau"][::EVERY]])
    baseline = (time.process_time() - start) / len(direct) * len(grid["tau"])
    error = np.abs(grid["spectra"]["EE"][::EVERY, 2:30] / direct - 1).max()
    work = f"The theory at 191 values of τ, within {np.ceil(1e4 * error) / 1e4:.2%} in EE at ℓ ≤ 29 at one in {EVERY}"
    row(work, f"{ours.cpu:.0f} s", f"191 lensed calls, {baseline:.0f} s", f"{baseline / ours.cpu:.0f}×")


if __name__ == "__main__":
    main()
