"""Simulate each pair's spectra, signal and noise, over the τ grid."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Matrix, Vector, generator
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import error_prefix
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.products.kinds import ESTIMATOR, SIMULATIONS, THEORY
from taumpi.spectra.expansion import MOST_TERMS, ROWS
from taumpi.spectra.simulation import Expansions
from taumpi.stages.simulate.terms import make_terms
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Stage

# What the covariance's terms cost, as numbers of sky modes that are added to a covariance.
MODES_PER_EXPANSION = 260  # at each τ
MODES_TO_FORM_TERMS = 5500  # once, besides the sky's own modes


class _Seconds(NamedTuple):
    """Estimated times of one pair's simulation."""

    realisation: float
    factorisation: float  # at one τ
    terms: float  # once, if they pay


class _Block(NamedTuple):
    """One task: a block of realisations of one pair, at one point of the τ grid."""

    pair: str
    file: BlockFile
    number: int  # in the file
    point: int
    place: int  # among the blocks of that point


class Simulate(Stage):
    """Draws spectra directly from the Gaussian law of the weighted modes, a block at a time."""

    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sizes = context.sizes

    @makes(SIMULATIONS)
    def simulations(self, pair: str) -> Recipe:
        settings = dict(self.config.simulations) | {"seed": self.config.seed, "pair": pair}
        return Recipe(settings, [self.plan(THEORY), self.plan(ESTIMATOR, pair)])

    def targets(self) -> list[Target]:
        return [self.plan(SIMULATIONS, pair) for pair in self.selection.pairs]

    def wanted(self) -> bool:
        return False

    def _seconds(self, pair: str) -> _Seconds:
        sizes = self.sizes.of(pair)
        modes = sizes.weighted_modes
        added_at_each_tau = sizes.sky_modes / 2
        added_once = 0.0
        if sizes.taus * MODES_PER_EXPANSION + MODES_TO_FORM_TERMS + sizes.sky_modes < sizes.taus * added_at_each_tau:
            added_at_each_tau = MODES_PER_EXPANSION
            added_once = MODES_TO_FORM_TERMS + sizes.sky_modes
        seconds_per_sky_mode = modes**2 / (1.7 * FLOPS)
        return _Seconds(
            realisation=modes * (modes + 400) / (2 * FLOPS),
            factorisation=(added_at_each_tau + modes / 3) * seconds_per_sky_mode,
            terms=added_once * seconds_per_sky_mode,
        )

    def cost(self, target: Target) -> Cost:
        sizes = self.sizes.of(*target.key)
        seconds = self._seconds(*target.key)
        modes = sizes.weighted_modes
        realisations = self.config.simulations.realisations
        block_size = min(self.config.simulations.block, realisations)
        terms_bytes = 2 * min(MOST_TERMS, sizes.taus) * modes * (modes + ROWS)
        return Cost(
            tasks=sizes.taus * math.ceil(realisations / block_size),
            seconds=sizes.taus * (realisations * seconds.realisation + seconds.factorisation) + seconds.terms,
            memory=4 * modes * (2 * modes + sizes.sky_modes / 2 + 2 * block_size),
            shared=4 * modes * (sizes.sky_modes + modes) + terms_bytes,
            disk=sizes.simulation_bytes + terms_bytes,
        )

    @property
    def _block_starts(self) -> range:
        """The first realisation of each block of one τ."""
        return range(0, self.config.simulations.realisations, self.config.simulations.block)

    def _lay_out(self, target: Target, tau: Vector) -> BlockFile:
        """Start a pair's file. Its rows run over τ, and then over the realisations."""
        realisations = self.config.simulations.realisations
        ell = np.arange(2, self.config.lmax + 1)
        edges = [point * realisations + start for point, start in product(range(len(tau)), self._block_starts)]
        edges.append(len(tau) * realisations)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
            self.config.spectra.estimate, (len(tau), realisations, len(ell))
        )
        return BlockFile.start(target.path, target.stamp | {"tau": tau, "ell": ell}, shapes, edges, target.identity)

    def _pending_blocks(self, files: Mapping[str, BlockFile]) -> list[_Block]:
        """Return the blocks that are still to be drawn."""
        blocks = []
        for pair, file in files.items():
            blocks += [_Block(pair, file, number, *divmod(number, len(self._block_starts))) for number in file.pending]
        return blocks

    def _shared_out(self, blocks: list[_Block]) -> Iterator[_Block]:
        """Yield this rank's blocks. It must factorise at each new τ, and also if it starts in the middle of one."""
        seconds = {pair: self._seconds(pair) for pair in {block.pair for block in blocks}}
        costs = []
        set_up_costs = []
        previous = None
        for pair, file, number, point, _ in blocks:
            drawing = seconds[pair].realisation * file.rows(number)
            factorising = seconds[pair].factorisation
            is_new_tau = (pair, point) != previous
            costs.append(drawing + factorising if is_new_tau else drawing)
            set_up_costs.append(0 if is_new_tau else factorising)
            previous = pair, point
        return self.world.share(blocks, "simulate", costs=costs, set_up_costs=set_up_costs)

    def build(self, stale: list[Target]) -> None:
        theory = self.world.on_root(lambda: self.stored.theory)
        laid_out = self.world.map(lambda target: self._lay_out(target, theory.tau), stale, "laying out")
        files = {target.key[0]: file for target, file in zip(stale, laid_out, strict=True)}
        blocks = self._pending_blocks(files)
        block_count = len(stale) * len(theory.tau) * len(self._block_starts)
        if len(blocks) < block_count:
            self.console.log(f"simulate: continuing, with {len(blocks)} of {block_count} blocks to go")

        # A rank's blocks are consecutive, so each of these is kept only until the pair or the τ changes.
        simulator = lru_cache(1)(self.stored.simulator)
        unfinished = [target for target in stale if files[target.key[0]].pending]
        terms = make_terms(self.world, unfinished, simulator, theory.spectra)

        @lru_cache(1)
        def workspace(size: int) -> Matrix:  # the system takes longer to clear new pages than we do to fill them
            return np.empty((size, size), np.float32, order="F")

        @lru_cache(1)
        def expansions(pair: str) -> Expansions:
            return terms[pair].expansions(simulator(pair)) if pair in terms else {}

        @lru_cache(1)
        def factor(pair: str, point: int) -> Matrix:
            size = len(simulator(pair).scale)
            with error_prefix(f"pairs.{pair} at τ = {theory.tau[point]:g}"):
                return simulator(pair).factorise(theory.at(point), workspace(size), expansions(pair))

        with writing_behind() as write:
            for pair, file, number, point, place in self._shared_out(blocks):
                rng = generator(self.config.seed, "simulate", pair, theory.tau[point], place)
                write(file, number, simulator(pair).draw(factor(pair, point), file.rows(number), rng))
        self.world.barrier()
        self.world.map(BlockFile.finish, laid_out, "finishing")

    def summary(self, targets: list[Target]) -> Summary:
        title = f"Simulated {self.sizes.taus} × {self.config.simulations.realisations} spectra for each of:"
        return Summary({title: "\n".join(str(target.path) for target in targets)})
