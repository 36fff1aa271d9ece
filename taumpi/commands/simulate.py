"""tau-simulate."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from taumpi.arrays import Matrix, generator
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.errors import blame
from taumpi.files.blocks import BlockFile
from taumpi.files.trees import from_tree
from taumpi.spectra.simulation import Simulator


def targets(run: Run) -> list[Target]:
    return [run.plan.simulations(pair) for pair in run.pairs]


def build(run: Run, stale: Sequence[Target]) -> None:
    config, settings = run.config, run.config.simulations
    theory = run.world.once(lambda: run.theory)
    starts = range(0, settings.realisations, settings.block)
    edges = [point * settings.realisations + start for point in range(len(theory.tau)) for start in starts]
    shape = len(theory.tau), settings.realisations, config.lmax - 1

    def lay_out(target: Target) -> BlockFile:
        tree = run.stamp(target) | {"tau": theory.tau, "ell": np.arange(2, config.lmax + 1)}
        return BlockFile.start(
            target.path, tree, dict.fromkeys(config.spectra.estimate, shape), [*edges, shape[0] * shape[1]]
        )

    @lru_cache(1)
    def simulator(pair: str) -> Simulator:
        return from_tree(Simulator, run.read(run.plan.estimator(pair), ["simulator"])["simulator"])

    @lru_cache(1)
    def factor(pair: str, point: int) -> Matrix:
        with blame(f"pairs.{pair} at τ = {theory.tau[point]:g}"):
            return simulator(pair).factorise(theory.at(point))

    files = run.world.map(lay_out, stale, "laying out")
    tasks = [(target.key[0], file, block) for target, file in zip(stale, files, strict=True) for block in file.pending]
    if len(tasks) < len(stale) * len(edges):
        run.log(f"simulate: continuing, with {len(tasks)} of {len(stale) * len(edges)} blocks to go")
    # Each rank takes consecutive blocks, so that it factorises once for all of its blocks at one τ.
    for pair, file, block in run.world.share(tasks, "simulate"):
        point, place = divmod(block, len(starts))
        rng = generator(config.seed, "simulate", pair, theory.tau[point], place)
        file.write(block, simulator(pair).draw(factor(pair, point), file.edges[block + 1] - file.edges[block], rng))
    run.world.map(BlockFile.finish, files, "finishing")


def report(run: Run, targets: Sequence[Target]) -> None:
    if not run.brief:
        size = f"{len(run.config.theory.tau.values)} × {run.config.simulations.realisations}"
        run.show(f"Simulated {size} spectra for each of:", "\n".join(str(target.path) for target in targets))
