"""Simulate each pair's spectra, signal and noise, over the τ grid."""

from dataclasses import replace
from itertools import product

import numpy as np

from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.inference.checks.residuals import FEWEST_RESIDUALS, MORE_RESIDUALS
from taumpi.products.blocks import BlockFile
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import ESTIMATOR, SIMULATIONS, THEORY
from taumpi.stages.simulate.independent import IndependentDraws
from taumpi.stages.simulate.shared import SharedDraws
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Stage


class Simulate(Stage):
    """Draws spectra directly from the weighted modes, with no map, a block at a time."""

    doing = "Simulating spectra for each τ"
    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sizes = context.sizes
        self.residuals = context.residuals

    @property
    def _draws(self) -> IndependentDraws | SharedDraws:
        """The way of drawing. Residuals are always added to a sky that is drawn apart."""
        if self.config.simulations.draws == "independent" and not self.residuals.are_used:
            return IndependentDraws(self.context)
        return SharedDraws(self.context)

    @makes(SIMULATIONS)
    def simulations(self, pair: str) -> Recipe:
        settings = self.config.simulations.without("draws", "noise") | {"seed": self.config.seed, "pair": pair}
        reads = self.context.observations.targets_of_pair(pair)
        if self.residuals.are_used:
            settings["residuals"] = str(self.residuals.numbers(pair))
            reads += self.stored.noise_targets(pair)
        streams = {}
        if isinstance(self._draws, SharedDraws):
            streams = {"draws": self.config.simulations.draws, "maps": self.config.maps_of(pair)}
        parents = [self.plan(THEORY), self.plan(ESTIMATOR, pair)]
        # Revision 2 adds no jitter that the estimator would amplify.
        unaffected_by = [] if self.stored.amplifies_jitter(pair) else [2]
        return Recipe(settings, parents, reads, unaffected_by=unaffected_by, later_settings=streams)

    def targets(self) -> list[Target]:
        return [self.plan(SIMULATIONS, pair) for pair in self.selection.pairs]

    def wanted(self) -> bool:
        return False

    def cost(self, target: Target) -> Cost:
        return self._draws.cost(*target.key)

    def _warnings(self, pair: str) -> list[str] | None:
        if not self.residuals.are_used or len(self.residuals.numbers(pair)) >= FEWEST_RESIDUALS:
            return None
        count = len(self.residuals.numbers(pair))
        return [f"{pair} has {count} residuals, which are too few to stand for its noise. {MORE_RESIDUALS}"]

    def _lay_out(self, target: Target) -> BlockFile:
        """Start a pair's file. Its rows run over τ, and then over the realisations."""
        (pair,) = target.key
        tau = self.stored.theory.tau
        realisations = self.config.simulations.realisations
        ell = np.arange(2, self.config.lmax + 1)
        draws = self._draws
        edges = [point * realisations + start for point, start in product(range(len(tau)), draws.block_starts)]
        edges.append(len(tau) * realisations)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
            self.config.spectra.estimate, (len(tau), realisations, len(ell))
        )
        tree: Tree = {"tau": tau, "ell": ell, "warnings": self._warnings(pair), **draws.attributes(pair)}
        identity = target.identity
        if isinstance(draws, SharedDraws):  # they cannot continue a file of an earlier release's blocks
            identity = replace(identity, unsampled_fingerprint=None)
        return BlockFile.start(target.path, target.stamp | tree, shapes, edges, identity)

    def build(self, stale: list[Target]) -> None:
        files = self.world.map(self._lay_out, stale, "laying out")
        to_go = sum(len(file.pending) for file in files)
        block_count = sum(len(file.edges) - 1 for file in files)
        if to_go < block_count:
            self.console.inform(f"  simulate: continuing, with {to_go} of {block_count} blocks to go")
        self._draws.fill({target: file for target, file in zip(stale, files, strict=True) if file.pending})
        self.world.barrier()
        self.world.map(BlockFile.finish, files, "finishing")

    def summary(self, targets: list[Target]) -> Summary:
        title = f"Simulated {self.sizes.taus} × {self.config.simulations.realisations} spectra for each of:"
        return Summary({title: "\n".join(str(target.path) for target in targets)})
