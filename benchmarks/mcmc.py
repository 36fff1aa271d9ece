"""The whole cost of tau-mcmc, in direct CAMB calls. Needs COBAYA_PACKAGES_PATH."""

from common import ROOT, WORK, child, fresh, row, seconds, skip  # isort: skip

import os

import numpy as np

from taumpi.assembly import methods
from taumpi.config.reader import read_config
from taumpi.inference.lcdm import Problem
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product


def main():
    if "COBAYA_PACKAGES_PATH" not in os.environ:
        skip("COBAYA_PACKAGES_PATH is not set")
    config, output = ROOT / "configs/planck-lcdm-2018.toml", fresh(WORK / "mcmc")
    ours, tree = child("tau-mcmc", config, "--output", output, ranks=2), read_product(output / "mcmc/chain.h5")
    chain, problem = (
        layouts.CHAIN.unpack(tree),
        Problem(read_config(config, methods()).mcmc.cobaya, os.environ["COBAYA_PACKAGES_PATH"], {}),
    )
    points = iter(np.random.default_rng(0).permutation(chain.samples()[:, : chain.sampled]))
    problem.call_camb(next(points))
    call = seconds(lambda: problem.call_camb(next(points)), 4)
    work = f"A ΛCDM chain of {chain.effective_samples:,.0f} effective samples, with its surrogate"
    row(work, f"{ours.cpu:.0f} s", f"a direct CAMB call, {call:.1f} s", f"{ours.cpu / call:.0f} of them")


if __name__ == "__main__":
    main()
