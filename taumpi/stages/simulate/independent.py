"""Independent draws, as in the paper: each τ has its own factorisation, and its own realisations."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Matrix, generator
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.costs import Cost
from taumpi.engine.targets import Target
from taumpi.errors import error_prefix
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.spectra.expansion import MOST_TERMS, ROWS
from taumpi.spectra.simulation import Expansions
from taumpi.stages.simulate.terms import make_terms
from taumpi.workflow.context import Context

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


class IndependentDraws:
    """Fills the simulations from the Gaussian law of each pair's weighted modes at each τ."""

    def __init__(self, context: Context) -> None:
        self.config = context.config
        self.world = context.world
        self.stored = context.stored
        self.sizes = context.sizes

    @property
    def block_starts(self) -> range:
        """The first realisation of each block of one τ."""
        return range(0, self.config.simulations.realisations, self.config.simulations.block)

    def attributes(self, pair: str) -> dict[str, int]:
        """Return what the file says of the draws that its spectra share, which is nothing."""
        return {}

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

    def cost(self, pair: str) -> Cost:
        """Estimate the cost of one pair."""
        sizes = self.sizes.of(pair)
        seconds = self._seconds(pair)
        modes = sizes.weighted_modes
        realisations = self.config.simulations.realisations
        block_size = min(self.config.simulations.block, realisations)
        terms_bytes = 2 * min(MOST_TERMS, sizes.taus) * modes * (modes + ROWS)
        return Cost(
            tasks=sizes.taus * len(self.block_starts),
            seconds=sizes.taus * (realisations * seconds.realisation + seconds.factorisation) + seconds.terms,
            memory=4 * modes * (2 * modes + sizes.sky_modes / 2 + 2 * block_size),
            shared=4 * modes * (sizes.sky_modes + modes) + terms_bytes,
            disk=sizes.simulation_bytes + terms_bytes,
        )

    def _shared_out(self, files: Mapping[str, BlockFile]) -> Iterator[_Block]:
        """Yield this rank's blocks. It must factorise at each new τ, and also if it starts in the middle of one."""
        blocks = []
        for pair, file in files.items():
            blocks += [_Block(pair, file, number, *divmod(number, len(self.block_starts))) for number in file.pending]

        seconds = {pair: self._seconds(pair) for pair in files}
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

    def fill(self, files: Mapping[Target, BlockFile]) -> None:
        """Draw and write the blocks that these files lack. Collective."""
        theory = self.world.on_root(lambda: self.stored.theory)

        # A rank's blocks are consecutive, so each of these is kept only until the pair or the τ changes.
        simulator = lru_cache(1)(self.stored.simulator)
        terms = make_terms(self.world, list(files), simulator, theory.spectra)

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

        by_pair = {target.key[0]: file for target, file in files.items()}
        with writing_behind() as write:
            for pair, file, number, point, place in self._shared_out(by_pair):
                rng = generator(self.config.seed, "simulate", pair, theory.tau[point], place)
                write(file, number, simulator(pair).draw(factor(pair, point), file.rows(number), rng))
