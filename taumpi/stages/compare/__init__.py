"""Give each difference in τ between pairs, and between methods, the scatter that simulated skies lead one to expect."""

import numpy as np

from taumpi.dataset.sizes import FLOPS
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target, of_kind
from taumpi.inference.checks.differences import SKIES, Replicas
from taumpi.inference.scan import posteriors
from taumpi.products.hdf5 import Tree
from taumpi.products.kind import Product
from taumpi.products.kinds import COMPARISON, ESTIMATOR, FINE_THEORY, LIKELIHOOD, SPECTRA, THEORY
from taumpi.products.layouts import REPLICAS
from taumpi.report import captions
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.stages.compare.common_skies import CommonSkies
from taumpi.trust.consistency import Comparison
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import stage_of_likelihood
from taumpi.workflow.stage import Available, Stage

COMMON_SKIES = Product("common skies", "comparisons/skies/{}.h5", revision=2)
TITLE = "Differences in τ, against their scatter on simulated skies"
COLUMNS = {
    "first": "",
    "second": "",
    "difference": "+.4f",
    "expected scatter": ".2g",
    "in scatters": "+.1f",
    "PTE": ".2g",
    "verdict": "",
}
SHOWN_IN_A_RUN = 5  # of the least likely differences
POSTERIOR_POINTS = 951  # in τ, which is enough for a mean


def _table(comparisons: list[Comparison]) -> Table:
    rows = []
    for comparison in comparisons:
        difference = comparison.difference
        sides = [" ".join(side) for side in comparison.sides]
        numbers = difference.value, difference.scatter, difference.in_scatters, difference.pte
        cells = ["" if number is None else number for number in numbers]
        verdict = "not tested"
        if comparison.check is not None:
            verdict = "FAILED" if comparison.check.failed else "passed"
        rows.append([*sides, *cells, verdict])
    return Table(COLUMNS, rows)


def _json_entry(comparison: Comparison) -> Tree:
    first, second = ({"pair": pair, "likelihood": name} for pair, name in comparison.sides)
    return {
        "first": first,
        "second": second,
        "difference": comparison.difference.value,
        "expected_scatter": comparison.difference.scatter,
        "pte": comparison.difference.pte,
        "verdict": comparison.check.verdict if comparison.check else "not_applicable",
    }


class Compare(Stage):
    """Sends the same simulated skies through every pair and likelihood."""

    doing = "Comparing the values of τ"
    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sizes = context.sizes
        self.sources = context.sources
        self.simulated_skies = context.simulated_skies
        self.consistency = context.consistency
        self.verdicts = context.verdicts
        self.common_skies = CommonSkies(
            self.config, self.plan, context.sky, self.stored, self.sources, self.simulated_skies
        )

    @makes(COMMON_SKIES)
    def common(self, pair: str) -> Recipe:
        noises = self.stored.noise_targets(pair)
        parents = [self.plan(FINE_THEORY), self.plan(ESTIMATOR, pair), *noises, *self.stored.plane_targets()]
        settings = {"seed": self.config.seed, "sources": self.common_skies.streams(pair), "r": self.stored.r_range()}
        settings["temperature"] = self.common_skies.has_temperature(pair) or None
        names = self.config.maps_of(pair)
        has_equal_noises = len({noise.fingerprint for noise in noises}) < len(noises)
        if has_equal_noises:  # then the parents do not say in which order the maps' streams of noise stand
            settings["order"] = [self.sources.identity_of_map(name) for name in names]
        # Revision 2 follows that order, and takes held-out noise that has followed the seed.
        is_affected = has_equal_noises or any(self.sources.draws_held_out_noise(name) for name in names)
        return Recipe(settings, parents, unaffected_by=[] if is_affected else [2])

    @makes(COMPARISON)
    def comparison(self, pair: str, name: str) -> Recipe:
        parents = [self.plan(LIKELIHOOD, pair, name), self.plan(COMMON_SKIES, pair)]
        reads = [self.plan(THEORY), self.plan(FINE_THEORY), self.plan(SPECTRA, pair), *self.stored.plane_targets()]
        if self.common_skies.has_temperature(pair):
            reads += [*self.stored.map_targets(pair), *self.stored.noise_targets(pair)]
        return Recipe({}, parents, reads)

    def targets(self) -> list[Target]:
        return [self.plan(COMPARISON, *target.key) for target in self.selection.likelihood_targets()]

    def wanted(self) -> bool:
        has_variants_or_is_one = bool(self.plan.name or self.plan.variants)
        return len(self.selection.likelihood_targets()) > 1 or has_variants_or_is_one

    def before_running_alone(self) -> None:
        super().before_running_alone()
        for context in (self.context, *self.context.variants):
            context.selection.leave_out_unmade()

    def _seconds_to_scan(self, comparison: Target) -> float:
        likelihood = self.plan(LIKELIHOOD, *comparison.key)
        return stage_of_likelihood(self.plan, likelihood).seconds_to_scan(likelihood)

    def cost(self, target: Target) -> Cost:
        sizes = self.sizes.of(target.key[0])
        map_bytes = 4.0 * SKIES * sizes.pixels * sizes.maps
        if target.product == COMPARISON:
            return Cost(seconds=self._seconds_to_scan(target), memory=4 * map_bytes + 3e8, disk=1e4)
        noise_bytes = 16 * sizes.pixels**2 if sizes.dense_maps else 0
        return Cost(
            seconds=sizes.seconds_to_draw(SKIES) + sizes.dense_maps * sizes.pixels**3 / 6 / FLOPS,
            memory=8 * map_bytes + noise_bytes,
            shared=sizes.mapped_bytes,
            disk=map_bytes,
        )

    def _replicas(self, pair: str, name: str) -> Replicas:
        common = self.plan(COMMON_SKIES, pair).read()
        data = self.plan(SPECTRA, pair).read()
        if "temperature" in common["skies"]:
            data["temperature"] = self.stored.temperature(pair)
        # The data go first, as one more sky.
        skies = {key: np.vstack([data[key], simulated]) for key, simulated in common["skies"].items() if key in data}
        scanned = self.simulated_skies.scanner(self.plan(LIKELIHOOD, pair, name))(skies)
        posterior = posteriors(scanned.tau, scanned.log_likelihood, points=POSTERIOR_POINTS)
        means = posterior.mean
        return Replicas(
            mean=float(means[0]),
            std=float(posterior.std[0]),
            simulated=means[1:],
            streams=common["streams"],
            noise_realisations=common["noise_realisations"],
        )

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(of_kind(COMMON_SKIES, stale), "skies"):
            target.write(self.common_skies.draw(*target.key))
        comparisons = of_kind(COMPARISON, stale)
        costs = [self._seconds_to_scan(target) for target in comparisons]
        for target in self.world.share(comparisons, "compare", costs=costs):
            target.write(REPLICAS.pack(self._replicas(*target.key)))

    def finish(self) -> None:
        self.verdicts.restamp()

    def _comparisons_among(self, targets: list[Target]) -> list[Comparison]:
        keys = {target.key for target in of_kind(COMPARISON, targets)}
        return [comparison for comparison in self.consistency.comparisons() if keys >= set(comparison.sides)]

    def summary(self, targets: list[Target]) -> Summary:
        comparisons = self._comparisons_among(targets)
        with_pte = [comparison for comparison in comparisons if comparison.difference.pte is not None]
        least_likely = sorted(with_pte, key=lambda comparison: comparison.difference.pte or 0)[:SHOWN_IN_A_RUN]
        brief_title = TITLE
        if len(with_pte) > SHOWN_IN_A_RUN:
            brief_title += f": the {SHOWN_IN_A_RUN} least likely of {len(with_pte)}"
        return Summary(
            text={TITLE: _table(comparisons).text() if comparisons else "There are no two likelihoods to compare."},
            brief={brief_title: _table(least_likely).text()} if least_likely else {},
            data=[_json_entry(comparison) for comparison in comparisons],
            failed=any(comparison.check and comparison.check.failed for comparison in comparisons),
        )

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Checks")
        table = _table(self._comparisons_among(available(self.targets())))
        page.table(TITLE, table, captions.DIFFERENCES_IN_TAU, name="differences")
