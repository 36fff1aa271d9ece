"""tau-simulate on two ranks against one, and a MODEL of 256 ranks from times that are measured here."""

from common import ROOT, WORK, all_four, child, row, seconds, with_terms  # isort: skip

from functools import partial

import numpy as np

from taumpi.arrays import generator
from taumpi.engine.load_balance import split_in_order, split_longest_first

PAIRS, POINTS, BLOCKS, RANKS = 7, 191, 10, 256
ROUNDS = 5


def two_ranks():
    """The machine's speed drifts, so the run on one rank lies between two on two."""
    words, walls = (ROOT / "configs/planck-ee.toml", "--output", WORK / "scaling"), []
    child("tau-run", *words, "--until", "spectra")
    for ranks in (2, 1, 2):
        (WORK / "scaling/pairs/100x143/simulations.h5").unlink(missing_ok=True)
        walls.append(child("tau-simulate", *words, ranks=ranks).wall)
    one, two = walls[1], np.mean(walls[::2])
    row("The demo's simulations on two ranks", f"{two:.0f} s", f"one rank, {one:.0f} s", f"{one / two:.2f}×")


def modelled(factorise, block, fixed, terms):
    """Return the seconds on one rank and on all, as tau-simulate deals the work. The slowest rank sets the time."""
    is_new_tau = np.arange(PAIRS * POINTS * BLOCKS) % BLOCKS == 0
    shares = split_in_order(np.where(is_new_tau, block + factorise, block), np.where(is_new_tau, 0, factorise), RANKS)
    slowest = max(len(share) * block + len({task // BLOCKS for task in share}) * factorise for share in shares)
    strips = PAIRS * terms["blocks"]
    forming = terms["once"] + max(sum(strips[strip] for strip in share) for share in split_longest_first(strips, RANKS))
    alone = PAIRS * (POINTS * (factorise + BLOCKS * block) + terms["once"]) + sum(strips)
    return alone + fixed, slowest + forming + fixed, forming


def one_model(config):
    theory, simulator, expansions, terms = with_terms(config)
    factor, times = simulator.factorise(theory.fiducial), []
    for cl in map(theory.at, (1, 7, 12, 18)):
        steps = (
            partial(simulator.factorise, cl, factor, expansions),
            partial(simulator.draw, factor, 1000, generator(0)),
        )
        # A command with nothing to do measures the start-up and the check of the inputs.
        times.append([seconds(steps[0]), seconds(steps[1], 3), child("tau-spectra", config).wall])
    factorise, block, fixed = np.mean(times, axis=0)
    one, many, forming = modelled(factorise, block, fixed, terms)
    parts = (
        f"{factorise:.2f} s a factorisation, {block:.2f} s a block, {forming:.2f} s of terms and {fixed:.2f} s to start"
    )
    return one / RANKS / many, one, many, parts


def model():
    """The steps are timed in turn, so that drift affects all alike, and the median of several rounds is shown."""
    rounds = sorted(one_model(all_four()) for _ in range(ROUNDS))
    efficiency, one, many, parts = rounds[ROUNDS // 2]
    found = f"{efficiency:.1%} efficient ({rounds[0][0]:.1%} to {rounds[-1][0]:.1%} in {ROUNDS} rounds)"
    row(f"A **model** of seven pairs on 256 ranks, from {parts}", f"{many:.1f} s", f"one rank, {one:.0f} s", found)


if __name__ == "__main__":
    two_ranks()
    model()
