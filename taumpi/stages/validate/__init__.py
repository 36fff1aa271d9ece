"""Measure each likelihood's bias, width and coverage on simulated skies."""

from collections import Counter
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.validation import Validation
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import UserError
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.validation import summarise
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import ESTIMATOR, FINE_THEORY, LIKELIHOOD, THEORY, VALIDATION
from taumpi.report import calibration, captions, simulated
from taumpi.report.page import Page
from taumpi.stages.validate.skies import BLOCK_SIZE, Truth, ValidationSkies, held_out_by_map, paired
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import stage_of_likelihood
from taumpi.workflow.stage import Available, Stage

KEPT_CURVES = 100  # skies at each τ whose curves are stored
USUAL_R = (0.0, 0.05)


class Validate(Stage):
    """Scans each likelihood on blocks of skies: first at each fixed truth, and last from the prior."""

    doing = "Testing the likelihoods on simulated skies"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sizes = context.sizes
        self.simulated_skies = context.simulated_skies
        self.pair_maps = context.pair_maps
        self.sources = context.sources
        self.verdicts = context.verdicts
        self.residuals = context.residuals
        self.settings = self.config.validation or Validation()
        self.truths = self._fixed_truths()
        starts = range(0, self.settings.skies, BLOCK_SIZE)
        self.blocks: list[tuple[Truth, int]] = list(product([*self.truths, None], starts))

    def _fixed_truths(self) -> list[tuple[float, ...]]:
        r_grid = self.config.theory.r
        if r_grid is None:
            return [(tau,) for tau in self.settings.tau]
        r_values = self.settings.r or np.unique(np.clip(USUAL_R, r_grid.min, r_grid.max)).tolist()
        return list(product(self.settings.tau, r_values))

    @makes(VALIDATION)
    def validation(self, pair: str, name: str) -> Recipe:
        parents = [self.plan(LIKELIHOOD, pair, name)]
        if self.config.theory.tau.is_coarse:
            parents.append(self.plan(FINE_THEORY))
        parents += self.stored.plane_targets()
        reads = [self.plan(THEORY), self.plan(ESTIMATOR, pair)]
        reads += [*self.stored.noise_targets(pair), *self.pair_maps.shared_noise_targets(pair)]
        settings = {"validation": self.settings, "seed": self.config.seed, "r": self.stored.r_range()}
        # Revision 2 takes held-out noise that has followed the seed.
        follows_the_seed = any(self.sources.draws_held_out_noise(map_name) for map_name in self.config.maps_of(pair))
        unaffected_by = [] if self.settings.held_out and follows_the_seed else [2]
        # Revision 3 pairs the maps' held-out simulations by their numbers, and not by their places.
        held_out = held_out_by_map(self.context, self.settings, pair)
        if paired(held_out) == held_out:
            unaffected_by.append(3)
        return Recipe(settings, parents, reads, unaffected_by=unaffected_by)

    def _validations(self) -> list[Target]:
        return [self.plan(VALIDATION, *target.key) for target in self.selection.likelihood_targets()]

    @cached_property
    def _likelihoods_per_pair(self) -> Counter[str]:
        """The number of likelihoods that share each pair's skies."""
        return Counter(target.key[0] for target in self._validations())

    def targets(self) -> list[Target]:
        grid = self.config.theory.tau
        for tau in self.settings.tau:
            if not grid.min <= tau <= grid.max:
                raise UserError(f"validation.tau = {tau} is outside theory.tau.")
        return self._validations()

    def wanted(self) -> bool:
        return self.config.validation is not None and self.context.asks_for("validation")

    def before_running_alone(self) -> None:
        super().before_running_alone()
        self.selection.leave_out_unmade()

    def _has_held_out_noise(self, name: str) -> bool:
        return self.settings.held_out and bool(self.config.simulations_of(name))

    def cost(self, target: Target) -> Cost:
        pair, name = target.key
        sizes = self.sizes.of(pair)
        likelihood = self.plan(LIKELIHOOD, pair, name)
        stage = stage_of_likelihood(self.plan, likelihood)
        drawn_maps = sum(1 for map_name in self.config.maps_of(pair) if not self._has_held_out_noise(map_name))
        to_draw = len(self.blocks) * sizes.seconds_to_draw(BLOCK_SIZE) + drawn_maps * 3 * sizes.pixels**3 / FLOPS
        scans: float = len(self.blocks)
        memory = 8 * sizes.pixels * ((2 * sizes.maps + 1) * sizes.pixels + 2000 * sizes.maps)
        if self.config.theory.r:  # most of a scan is then set-up, which a rank keeps for its later blocks
            scans = 1 + 0.1 * (scans - 1)
            memory += self.plan.stage_of(likelihood).cost(likelihood).memory
        return Cost(
            tasks=len(self.blocks),
            seconds=scans * stage.seconds_to_scan(likelihood) + to_draw / self._likelihoods_per_pair[pair],
            memory=memory,
            shared=sizes.mapped_bytes,
            disk=1e5,
            group=pair,
        )

    def _join_blocks(self, target: Target) -> Tree:
        """Return a validation's product. In its arrays over (truth, sky), the last truth is the prior."""
        parts = target.checkpoints.read(range(len(self.blocks)))
        skies = self.settings.skies
        peak, width, rank = np.hstack([part["summary"] for part in parts]).reshape(3, -1, skies)
        tree: Tree = dict(zip(("tau_in", "r_in"), np.transpose(self.truths), strict=False))
        tree |= {"peak": peak[:-1], "width": width[:-1], "rank": rank[:-1], "prior_rank": rank[-1]}
        if "of_r" in parts[0]:
            peak, width, rank, ratio_rank = np.hstack([part["of_r"] for part in parts]).reshape(4, -1, skies)
            tree["r"] = {"peak": peak[:-1], "width": width[:-1], "rank": rank[:-1], "ratio_rank": ratio_rank[:-1]}
            tree["r"] |= {"prior_rank": rank[-1], **(self.stored.r_range() or {})}
        with_curves = [part for part in parts if "curves" in part]
        if len(with_curves) == len(self.truths):
            tree["tau"] = with_curves[0]["tau"]
            tree["log_likelihood"] = np.array([part["curves"] for part in with_curves])
        held_out = paired(held_out_by_map(self.context, self.settings, target.key[0]))
        tree["held_out"] = min(map(len, held_out.values()), default=0)
        if tree["held_out"] and self.residuals.are_noise_of(self.config.likelihoods[target.key[1]]):
            tree["learnt_from_them"] = True
        return tree

    def build(self, stale: list[Target]) -> None:
        scanner_of = cache(self.simulated_skies.scanner)

        # A rank's tasks are consecutive, and all of a pair's likelihoods take each block in turn.
        @lru_cache(1)
        def skies_of(pair: str) -> ValidationSkies:
            return ValidationSkies(self.context, self.settings, pair)

        @lru_cache(1)
        def draw(pair: str, block: int) -> tuple[list[Vector], dict[str, Array]]:
            return skies_of(pair).draw(*self.blocks[block])

        def scan_block(pair: str, name: str, block: int) -> Tree:
            truth, start = self.blocks[block]
            parameters, skies = draw(pair, block)
            tau, curves, surfaces = scanner_of(self.plan(LIKELIHOOD, pair, name))(skies)
            tree = {"summary": summarise(tau, curves, parameters[0])}
            if surfaces:
                tree["of_r"] = surfaces.against(parameters[1])
            if truth is not None and start == 0:
                tree |= {"tau": tau, "curves": curves[:KEPT_CURVES].astype(np.float32)}
            return tree

        pairs = dict.fromkeys(target.key[0] for target in stale)
        for pair, block in self.world.share(list(product(pairs, range(len(self.blocks)))), "validate"):
            for target in stale:
                if target.key[0] == pair:
                    target.checkpoints.keep(block, scan_block, *target.key, block)
        for target in self.world.share(stale, "joining"):
            target.write(self._join_blocks(target))

    def finish(self) -> None:
        self.verdicts.restamp()

    def summary(self, targets: list[Target]) -> Summary:
        trees = {target.key: target.read() for target in targets}
        text = {title: table.text() for title, table in calibration.tables(trees).values() if table.rows}
        for target in targets:
            failures = self.verdicts.failed_validation(target.key)
            if failures:
                self.console.distrust(Trust(failures=failures).warning(" ".join(target.key)), target.key[0], failures)
        table_of_verdicts = list(text.values())[-1]
        result = {"Validation on simulated skies": calibration.tally(trees)}
        return Summary(text, brief=text, result=result, data=calibration.entries(trees), aside=table_of_verdicts)

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Validation")
        trees = {target.key: target.read() for target in available(self._validations())}
        for name, (title, table) in calibration.tables(trees).items():
            page.table(title, table, captions.VALIDATION[name], name=name)
        for pair in dict.fromkeys(pair for pair, _ in trees):
            of_pair = {name: tree for (its_pair, name), tree in trees.items() if its_pair == pair}
            figure = simulated.ranks(of_pair, mock=page.mock)
            page.figure(f"Validation of {pair}", figure, captions.RANKS, name=f"validation {pair}")
            with_curves = {name: tree for name, tree in of_pair.items() if "log_likelihood" in tree}
            if with_curves:
                figure = simulated.curves(with_curves, mock=page.mock)
                page.figure(f"Posteriors on simulated skies: {pair}", figure, captions.SIMULATED_POSTERIORS)
            if len(of_pair) > 1:
                figure = simulated.peaks(of_pair, mock=page.mock)
                page.figure(f"Peaks, method against method: {pair}", figure, captions.PEAKS)
