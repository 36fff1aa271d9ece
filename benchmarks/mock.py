"""The first release's MOCK 100×143, from its raw files to simulations on two ranks, with its code and with ours."""

from common import INDEPENDENT, WORK, child, empty_cache, fresh, row  # isort: skip

import shutil

import numpy as np
import release

from taumpi.products.hdf5 import read_product


def main():
    folder, mock = release.checked_out(), fresh(WORK / "first mock")
    words, env = release.command(folder, "tau-mock")
    child(*words, mock, ranks=2, env=env)
    options = mock / "taumpi.toml", "--pair", "100x143", "--until", "simulate", "--output"
    theirs = child(*release.command(folder, "tau-run")[0], *options, mock / "theirs", ranks=2, env=env).wall
    ours = child("tau-run", *options, mock / "ours", INDEPENDENT, ranks=2, env=empty_cache()).wall
    work = "The mock's 100×143, from raw files to independent draws, on two ranks"
    row(work, f"{ours:.0f} s", f"{release.COMMIT}, {theirs:.0f} s", f"{theirs / ours:.2f}×")
    new, old = (read_product(mock / name / "pairs/100x143/simulations.h5", mapped=True) for name in ("ours", "theirs"))
    # The noise models differ, and so do the spectra's errors. Their means may not.
    errors = [
        (a.mean(axis=0, dtype=float) - b.mean(axis=0, dtype=float)) / np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a))
        for name in new["blocked"]
        for a, b in zip(new[name], old[name], strict=True)
    ]
    row(
        "its simulations' means less the baseline's, in sampling errors",
        f"{np.sqrt(np.mean(np.square(errors))):.2f} rms",
        "",
        "",
    )
    shutil.rmtree(mock)


if __name__ == "__main__":
    main()
