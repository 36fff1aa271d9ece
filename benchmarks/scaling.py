"""tau-simulate on two ranks against one, and a MODEL of 256 ranks from times that are measured here."""

from common import ROOT, WORK, all_four, child, product, row, seconds  # isort: skip

import numpy as np

from taumpi.arrays import generator
from taumpi.engine.dealing import Effort
from taumpi.engine.pool import deal
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product

PAIRS, POINTS, BLOCKS, RANKS = 7, 191, 10, 256


def two_ranks():
    words, wall = (ROOT / "configs/planck-ee.toml", "--output", WORK / "scaling"), {}
    child("tau-run", *words, "--until", "spectra")
    for ranks in (1, 2):
        (WORK / "scaling/pairs/100x143/simulations.h5").unlink(missing_ok=True)
        wall[ranks] = child("tau-simulate", *words, ranks=ranks).wall
    row(
        "The demo's simulations on two ranks",
        f"{wall[2]:.0f} s",
        f"one rank, {wall[1]:.0f} s",
        f"{wall[1] / wall[2]:.2f}×",
    )


def modelled(factorise, block, fixed):
    """Return the seconds on one rank and on all, as tau-simulate deals the blocks. The slowest rank sets the time."""
    efforts = [Effort(block, factorise, task // BLOCKS) for task in range(PAIRS * POINTS * BLOCKS)]
    shares = [[task for piece in share for task in piece] for share in deal(efforts, [], RANKS)]
    slowest = max(len(share) * block + len({task // BLOCKS for task in share}) * factorise for share in shares)
    return PAIRS * POINTS * (factorise + BLOCKS * block) + fixed, slowest + fixed


def model():
    config = all_four()
    theory = layouts.THEORY.unpack(read_product(product(config, "theory.h5")))
    tree = read_product(product(config, "pairs/100x143/estimator.h5"), ["simulator"], mapped=True)
    simulator = layouts.SIMULATOR.unpack(tree["simulator"])
    factor = simulator.factorise(theory.fiducial)
    factorise = np.mean([seconds(lambda i=i: simulator.factorise(theory.at(i), factor)) for i in (1, 7, 12, 18)])
    block = seconds(lambda: simulator.draw(factor, 1000, generator(0)), 10)
    # A command with nothing to do measures the start-up and the check of the inputs.
    fixed = np.median([child("tau-spectra", config).wall for _ in range(9)])
    one, many = modelled(factorise, block, fixed)
    parts = f"{factorise:.2f} s a factorisation, {block:.2f} s a block and {fixed:.2f} s to start"
    row(
        f"A **model** of seven pairs on 256 ranks, from {parts}",
        f"{many:.1f} s",
        f"one rank, {one:.0f} s",
        f"{one / RANKS / many:.1%} efficient",
    )


if __name__ == "__main__":
    two_ranks()
    model()
