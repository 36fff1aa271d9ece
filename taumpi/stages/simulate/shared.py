"""Shared draws: one realisation of the sky and of each map's noise serves many values of τ, and every pair."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Vector, generator
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.costs import Cost
from taumpi.engine.targets import Target
from taumpi.products.blocks import BlockFile
from taumpi.spectra.shared_draws import ModesAlongTau, SharedSky, Theories, spectra_along_tau
from taumpi.spectra.sharing import Sharing, group_count
from taumpi.spectra.simulation import Simulator
from taumpi.spectra.terms import T_SLOT
from taumpi.stages.simulate.noise_sources import NoiseSources, Source
from taumpi.workflow.context import Context

TASKS = 256  # into which the work is cut, as far as these limits on a block allow
SMALLEST_BLOCK = 32  # realisations, below which the matrix products are slow
LARGEST_BLOCK = 200  # above which they are no quicker, and take more memory
TYPICAL_TERMS = 22  # in which the amplitudes are written


class _Task(NamedTuple):
    """A block of realisations of every pair, at one group of the grid's points."""

    group: int
    place: int  # among the blocks of one τ


class SharedDraws:
    """Fills the simulations from draws of the sky and of the noise, which are taken apart."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.config = context.config
        self.world = context.world
        self.stored = context.stored
        self.sizes = context.sizes
        self.residuals = context.residuals

    @cached_property
    def _taus(self) -> int:
        return self.sizes.taus

    @property
    def _groups(self) -> int:
        settings = self.config.simulations
        if settings.draws == "independent":
            return self._taus
        return group_count(self._taus, settings.realisations, temperature=self.config.needs_temperature)

    @cached_property
    def block_starts(self) -> list[int]:
        """The first realisation of each block of one τ. The blocks are all of one size, or nearly."""
        settings = self.config.simulations
        count = min(math.ceil(TASKS / self._groups), settings.realisations // SMALLEST_BLOCK)
        count = max(count, math.ceil(settings.realisations / min(LARGEST_BLOCK, settings.block)))
        return [settings.realisations * block // count for block in range(count)]

    def _sharing(self, pair: str) -> Sharing:
        residuals = len(self.residuals.numbers(pair)) if self.residuals.are_used else 0
        return Sharing(self._taus, self.config.simulations.realisations, self._groups, residuals)

    def attributes(self, pair: str) -> dict[str, int]:
        """Return what the file says of the draws that its spectra share."""
        sharing = self._sharing(pair)
        return {"groups": sharing.groups, "residuals": sharing.residuals}

    def _share_of_its_maps(self, pair: str) -> float:
        """Return how much of the work on a pair's maps falls to it, when other pairs have them too."""
        pairs = [other for other in self.context.selection.pairs if other in self.config.pairs]
        if pair not in pairs:
            return 1.0
        uses = Counter(name for other in pairs for name in self.config.maps_of(other))
        return float(np.mean([1 / uses[name] for name in self.config.maps_of(pair)]))

    def cost(self, pair: str) -> Cost:
        """Estimate the cost of one pair."""
        sizes = self.sizes.of(pair)
        modes = sizes.weighted_modes
        linked_modes = modes if sizes.maps > 2 else modes / 2
        realisations = self.config.simulations.realisations
        seconds_to_draw = self._share_of_its_maps(pair) * modes * (sizes.sky_modes + linked_modes / 2 + 8000) / FLOPS
        seconds_to_draw += 2000 * modes * sizes.maps / 2 / FLOPS  # the sums over m
        seconds_at_one_tau = 4e-8 * sizes.estimates
        to_factorise = max(24 * (modes / sizes.maps) ** 2, 4 * linked_modes**2)
        all_maps = max(1, len(self.context.selection.maps) / sizes.maps)
        return Cost(
            tasks=self._groups * len(self.block_starts),
            seconds=0.3 + realisations * (self._groups * seconds_to_draw + sizes.taus * seconds_at_one_tau),
            memory=1e8 + 8 * TYPICAL_TERMS * LARGEST_BLOCK * modes * all_maps + to_factorise,
            shared=4 * modes * (sizes.sky_modes + 3 * linked_modes) * all_maps,
            disk=sizes.simulation_bytes + 4 * modes * linked_modes,
            group="shared draws",
        )

    def _blocks(self, task: _Task) -> list[int]:
        """Return the blocks of a file that one task fills, in the order of τ."""
        blocks_of_one_tau = len(self.block_starts)
        return [point * blocks_of_one_tau + task.place for point in range(task.group, self._taus, self._groups)]

    def _unfinished(self, files: Mapping[str, BlockFile]) -> dict[_Task, list[str]]:
        """Return the tasks that are still to be done, each with the pairs that lack it."""
        blocks_of_one_tau = len(self.block_starts)
        groups = self._groups
        pairs_by_task: dict[_Task, list[str]] = {}
        for pair, file in files.items():
            points_and_places = (divmod(block, blocks_of_one_tau) for block in file.pending)
            for task in {_Task(point % groups, place) for point, place in points_and_places}:
                pairs_by_task.setdefault(task, []).append(pair)
        return dict(sorted(pairs_by_task.items()))

    def fill(self, files: Mapping[Target, BlockFile]) -> None:
        """Draw and write the blocks that these files lack. Collective."""
        theory = self.world.on_root(lambda: self.stored.theory)
        sources = NoiseSources(self.context, list(files))
        simulator = cache(self.stored.simulator)
        by_pair = {target.key[0]: file for target, file in files.items()}
        sharing = {pair: self._sharing(pair) for pair in by_pair}
        edges = [*self.block_starts, self.config.simulations.realisations]

        @lru_cache(1)  # a rank's tasks are consecutive
        def theories(group: int) -> Theories:
            in_group = np.s_[group :: self._groups, : self.config.sky.lmax + 1]
            return Theories({name: cl[in_group] for name, cl in theory.spectra.items()})

        unfinished = self._unfinished(by_pair)
        for task in self.world.share(list(unfinished), "simulate"):
            places = np.arange(edges[task.place], edges[task.place + 1])
            draw = _Draw(self.context, sources, theories(task.group), task, len(places))
            for pair in unfinished[task]:
                modes = draw.modes(pair, simulator(pair), sharing[pair].origins(task.group, places))
                spectra = spectra_along_tau(modes, simulator(pair).unmixing)
                by_pair[pair].write_many(self._blocks(task), spectra)


class _Draw:
    """The realisations of one task. The modes of each map are formed once, for all the pairs that have it."""

    def __init__(self, context: Context, sources: NoiseSources, theories: Theories, task: _Task, count: int) -> None:
        self.seed = context.config.seed
        self.observations = context.observations
        self.sources = sources
        self.task = task
        self.sky = SharedSky(theories, count, generator(self.seed, "simulate sky", *task))
        self._of_sources: dict[Source, list[ModesAlongTau]] = {}
        self._of_temperature: dict[tuple[Target, ...], ModesAlongTau] = {}  # by the operator, if a map has its own

    def _temperature(self, pair: str, simulator: Simulator) -> ModesAlongTau:
        operator = tuple(self.observations.targets(self.observations.temperature_map(pair), "T"))
        if operator not in self._of_temperature:
            self._of_temperature[operator] = self.sky.seen_in(simulator, T_SLOT, None)
        return self._of_temperature[operator]

    def modes(self, pair: str, simulator: Simulator, origins: Vector) -> dict[str, ModesAlongTau]:
        """Return the modes of each of a pair's slots."""
        modes = {}
        if T_SLOT in simulator.slots:
            modes[T_SLOT] = self._temperature(pair, simulator)
        for source, slots in self.sources.of_pairs[pair].items():
            if source not in self._of_sources:
                rng = generator(self.seed, "simulate noise", source.maps, *self.task)
                noise = np.hsplit(self.sources.noise(source).draw(origins, rng), len(slots))
                in_slots = zip(slots, noise, strict=True)
                self._of_sources[source] = [self.sky.seen_in(simulator, slot, of_slot) for slot, of_slot in in_slots]
            modes |= zip(slots, self._of_sources[source], strict=True)
        return modes
