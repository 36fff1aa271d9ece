"""The whole cost of tau-mcmc, in direct CAMB calls. Needs COBAYA_PACKAGES_PATH."""

from common import ROOT, WORK, child, seconds  # isort: skip

import os
import shutil

import numpy as np

from taumpi.config.reader import read_config
from taumpi.inference.lcdm import Problem
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.stages.shared.assembly import methods


def main():
    config, output = ROOT / "configs/planck-lcdm-2018.toml", WORK / "mcmc"
    shutil.rmtree(output, ignore_errors=True)
    ours, tree = child("tau-mcmc", config, "--output", output), read_product(output / "mcmc/chain.h5")
    chain, problem = (
        layouts.CHAIN.unpack(tree),
        Problem(read_config(config, methods()).mcmc.cobaya, os.environ["COBAYA_PACKAGES_PATH"], {}),
    )
    points = iter(np.random.default_rng(0).permutation(chain.samples()[:, : chain.sampled]))
    problem.call_camb(next(points))
    call = seconds(lambda: problem.call_camb(next(points)), 4)
    print(
        f"{chain.effective_samples:.0f} effective samples in {ours.cpu:.0f} CPU s: {ours.cpu / call:.0f} CAMB "
        f"calls of {call:.1f} s. "
        f"The surrogate's rms error in χ² is {tree['chi2_rms']:.3f}"
    )


if __name__ == "__main__":
    main()
