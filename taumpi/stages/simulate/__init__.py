"""Simulate each pair's spectra, signal and noise, over the τ grid."""

from functools import lru_cache

import numpy as np

from taumpi.arrays import Matrix, generator
from taumpi.errors import blame
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.spectra.expansion import MOST_TERMS, ROWS
from taumpi.spectra.simulation import Expansions
from taumpi.stages.shared import FLOPS, Made, Selection, Sizes
from taumpi.stages.shared.base import Cost, Effort, Recipe, Stage, Summary, Target, makes
from taumpi.stages.shared.kinds import ESTIMATOR, SIMULATIONS, THEORY
from taumpi.stages.simulate.terms import make_terms


class Simulate(Stage):
    needs_pairs = pooled = True
    selection: Selection
    made: Made
    sizes: Sizes

    @makes(SIMULATIONS)
    def simulations(self, pair: str) -> Recipe:
        settings = dict(self.config.simulations) | {"seed": self.config.seed, "pair": pair}
        return Recipe(settings, [self.plan(THEORY), self.plan(ESTIMATOR, pair)])

    def targets(self) -> list[Target]:
        return [self.plan(SIMULATIONS, pair) for pair in self.selection.pairs]

    def wanted(self) -> bool:
        return False

    def _seconds(self, pair: str) -> tuple[float, float, float]:
        """Return the time of one realisation, of one factorisation, and of the covariance's terms if they pay."""
        n = self.sizes.of(pair)
        routes = (n.signal / 2, 0), (260, 5500 + n.signal)  # in sky modes that are added, at each τ and once
        each, once = min(routes, key=lambda route: n.taus * route[0] + route[1])
        mode = n.stacked**2 / (1.7 * FLOPS)
        return n.stacked * (n.stacked + 400) / (2 * FLOPS), (each + n.stacked / 3) * mode, once * mode

    def cost(self, target: Target) -> Cost:
        n, settings = self.sizes.of(*target.key), self.config.simulations
        count, block, (each, set_up, once) = settings.realisations, settings.block, self._seconds(*target.key)
        private = 4 * n.stacked * (2 * n.stacked + n.signal / 2 + 2 * min(block, count))
        terms = 2 * min(MOST_TERMS, n.taus) * n.stacked * (n.stacked + ROWS)
        shared, work = 4 * n.stacked * (n.signal + n.stacked) + terms, n.taus * (count * each + set_up) + once
        return Cost(n.taus * -(-count // block), work, private, shared, n.simulations + terms)

    def build(self, stale: list[Target]) -> None:
        config, settings, theory = self.config, self.config.simulations, self.world.once(lambda: self.made.theory)
        starts = range(0, settings.realisations, settings.block)
        edges = [point * settings.realisations + start for point in range(len(theory.tau)) for start in starts]
        shape = len(theory.tau), settings.realisations, config.lmax - 1

        def lay_out(target: Target) -> BlockFile:
            tree = target.stamp | {"tau": theory.tau, "ell": np.arange(2, config.lmax + 1)}
            shapes: dict[str, tuple[int, ...]] = dict.fromkeys(config.spectra.estimate, shape)
            return BlockFile.start(target.path, tree, shapes, [*edges, shape[0] * shape[1]], target.identity)

        simulator = lru_cache(1)(self.made.simulator)

        @lru_cache(1)
        def room(size: int) -> Matrix:  # the system takes longer to clear new pages than we do to fill them
            return np.empty((size, size), np.float32, order="F")

        @lru_cache(1)
        def expansions(pair: str) -> Expansions:
            return terms[pair].expansions(simulator(pair)) if pair in terms else {}

        @lru_cache(1)
        def factor(pair: str, point: int) -> Matrix:
            with blame(f"pairs.{pair} at τ = {theory.tau[point]:g}"):
                return simulator(pair).factorise(theory.at(point), room(len(simulator(pair).scale)), expansions(pair))

        files = self.world.map(lay_out, stale, "laying out")
        tasks = [(t.key[0], file, block) for t, file in zip(stale, files, strict=True) for block in file.pending]
        if len(tasks) < len(stale) * len(edges):
            self.console.log(f"simulate: continuing, with {len(tasks)} of {len(stale) * len(edges)} blocks to go")
        unfinished = [target for target, file in zip(stale, files, strict=True) if file.pending]
        terms = make_terms(self.world, unfinished, simulator, theory.spectra)
        seconds = {target.key[0]: self._seconds(*target.key) for target in stale}
        efforts = [
            Effort(seconds[pair][0] * file.rows(block), seconds[pair][1], (pair, block // len(starts)))
            for pair, file, block in tasks
        ]
        with writing_behind() as write:
            for pair, file, block in self.pool.take(tasks, "simulate", efforts):
                point, place = divmod(block, len(starts))
                rng = generator(config.seed, "simulate", pair, theory.tau[point], place)
                write(file, block, simulator(pair).draw(factor(pair, point), file.rows(block), rng))
        self.world.barrier()
        self.world.map(BlockFile.finish, files, "finishing")

    def summary(self, targets: list[Target]) -> Summary:
        title = f"Simulated {self.sizes.taus} × {self.config.simulations.realisations} spectra for each of:"
        return Summary({title: "\n".join(str(target.path) for target in targets)})
