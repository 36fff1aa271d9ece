"""The mock's detector sets on common skies: each pair, the paper's average, their plain product, and the combination.

    python -m studies.combination_coverage DIR

DIR is a mock for which tau-run has made momento_ee of every pair, and compared them. The script also counts the false
alarms of the consistency checks, by taking each of tau-compare's skies in turn as the data.
"""

import benchmarks.common  # noqa: F401  # isort: skip

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import taumpi
from taumpi.arrays import generator
from taumpi.config.validation import Validation
from taumpi.inference.checks.differences import SKIES, difference, discordant
from taumpi.inference.criteria import judge
from taumpi.inference.scan import ONE_SIGMA, posteriors
from taumpi.inference.validation import draw_maps
from taumpi.stages.validate.skies import BLOCK_SIZE, ValidationSkies

NAME, COUNT, TAU = "detector_sets", 3000, 0.06


def scans(analysis, context, truth, *, held_out):
    """Return ln L (sky, τ) by pair, all on the same skies and noise."""
    config = context.config
    stored = context.stored
    draws = ValidationSkies(context, Validation(held_out=held_out), NAME)
    pairs = {p: (stored.estimator(p), analysis.likelihood(p, "momento_ee")) for p in [*config.members(NAME), NAME]}
    found = {}
    for numbers in np.split(np.arange(COUNT), COUNT // BLOCK_SIZE):
        rng = generator(config.seed, "coverage", truth[0], numbers[0])
        sky = draw_maps(stored.fine_theory.interpolate(truth[numbers]), draws.estimator.geometry, rng)
        noise = dict(zip(config.maps_of(NAME), draws._noise(numbers, rng), strict=True))
        for pair, (estimator, likelihood) in pairs.items():
            of_its_maps = [noise[name] for name in config.maps_of(pair)]
            measured = context.simulated_skies.measure(pair, estimator, *sky, of_its_maps)
            found.setdefault(pair, []).append(likelihood.scan(measured))
    curves = {pair: np.vstack(blocks) for pair, blocks in found.items()}
    return curves | {"plain product": sum(curves[pair] for pair in config.members(NAME))}


def coverage(analysis, context, *, held_out):
    tau, fixed = context.stored.theory.tau, np.full(COUNT, TAU)
    prior = generator(0, "prior").uniform(tau[0], tau[-1], COUNT)
    at_tau, over_prior = (scans(analysis, context, truth, held_out=held_out) for truth in (fixed, prior))
    noises = context.config.maps["100ds1"].noise.hold_out * held_out
    print(f"\nMOCK: {COUNT} skies at τ = {TAU}, with {f'{noises} held-out simulations' if noises else 'drawn noise'}")
    found = {name: posteriors(tau, curves) for name, curves in at_tau.items()}
    for name, own in found.items():
        ranks = own.rank(fixed)
        verdict = judge(np.array([TAU]), [ranks], posteriors(tau, over_prior[name]).rank(prior), noises)
        print(
            f"{name:14} mean {own.mean.mean():.4f}  scatter {own.mean.std():.5f}  width {own.std.mean():.5f}  "
            f"covers {np.mean(abs(ranks - 0.5) <= ONE_SIGMA / 2):.1%}  {verdict.word}"
        )
    members = [found[pair] for pair in context.config.members(NAME)]
    mean, width = np.mean([own.mean for own in members], axis=0), np.mean([own.std for own in members], axis=0)
    print(
        f"{'their average':14} mean {mean.mean():.4f}  scatter {mean.std():.5f}  width {width.mean():.5f}  "
        f"covers {np.mean(abs(mean - TAU) <= width):.1%}"
    )


def false_alarms(consistency):
    def as_data(replicas, sky):
        return replace(replicas, mean=replicas.simulated[sky], simulated=np.delete(replicas.simulated, sky))

    tested = [own for own in consistency.comparisons() if own.check]
    replicas = {key: consistency.replicas(key) for own in tested for key in own.sides}
    for name in sorted({own.check.name for own in tested}):
        couples, alarms, ptes = [own.sides for own in tested if own.check.name == name], 0, []
        for sky in range(SKIES):
            found = [difference(as_data(replicas[a], sky), as_data(replicas[b], sky)) for a, b in couples]
            alarms += any(discordant(found)[1])
            ptes += [own.pte for own in found]
        print(
            f"{name}: {alarms} false alarms in {SKIES} skies, of {len(couples)} differences each. "
            f"{np.mean(np.array(ptes) < 0.01):.2%} of the PTEs are under 1%"
        )


if __name__ == "__main__":
    analysis = taumpi.Analysis(Path(sys.argv[1]) / "taumpi.toml")
    context = analysis._context()
    for held_out in (True, False):
        coverage(analysis, context, held_out=held_out)
    false_alarms(context.consistency)
