"""SimLow and DELFI from shared draws against independent ones, on simulated skies with the demo's mask and noise.

python studies/shared_draws.py FOLDER [CONFIG]. It takes a quarter of an hour on one core.
"""

import sys
from itertools import combinations
from pathlib import Path

import numpy as np

import taumpi
from taumpi.inference.posteriors import posteriors
from taumpi.inference.validation import calibrate
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product

TAU = 0.06
SKIES = 2000
COMPARED = 200  # of those skies
RUNS = [(draws, seed) for draws in ("independent", "shared") for seed in (1, 2)]


def drawn_skies(analysis):
    """Return spectra that are drawn afresh at the true τ, and not by shared draws."""
    theory = layouts.THEORY.unpack(read_product(analysis.output / "theory.h5"))
    estimator = read_product(analysis.output / "pairs" / analysis.pairs[0] / "estimator.h5", ["simulator"])
    simulator = layouts.SIMULATOR.unpack(estimator["simulator"])
    return theory.tau, simulator.draw(simulator.factorise(theory.interpolate(TAU)), SKIES, np.random.default_rng(0))


def scanned(config, folder, draws, seed):
    """Return the skies' posteriors under each likelihood that is learnt from simulations."""
    analysis = taumpi.Analysis(config, output=folder, overrides={"simulations.draws": draws, "seed": seed})
    analysis.run("spectra")
    for stage in ("simulate", "simlow", "train"):
        analysis.run_stage(stage)
    tau, skies = drawn_skies(analysis)
    learnt = [name for name in analysis.likelihoods if name.startswith(("simlow", "delfi"))]
    return {name: posteriors(tau, analysis.likelihood(likelihood=name).scan(skies)) for name in learnt}


def main(folder, config="planck-ee"):
    results = {run: scanned(config, Path(folder), *run) for run in RUNS}
    for name in results[RUNS[0]]:
        for run, of_run in results.items():
            posterior = of_run[name]
            row = calibrate(TAU, posterior.peak, posterior.std, posterior.rank(np.full(SKIES, TAU)))
            print(f"{name}, {run}: width {row.mean_std:.5f}, covers {row.coverage_68:.1%} and {row.coverage_95:.1%}")
        for first, second in combinations(RUNS, 2):
            one, other = results[first][name], results[second][name]
            in_widths = ((one.mean - other.mean) / one.std)[:COMPARED]
            print(f"{name}, {first} against {second}: {np.sqrt(np.mean(in_widths**2)):.3f}σ rms")


if __name__ == "__main__":
    main(*sys.argv[1:])
