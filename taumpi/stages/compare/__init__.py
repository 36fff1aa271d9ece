"""Give each difference in τ between pairs, and between methods, the scatter that simulated skies lead one to expect."""

import numpy as np

from taumpi.inference.checks.differences import SKIES, Replicas
from taumpi.inference.scan import posteriors
from taumpi.products.layouts import REPLICAS
from taumpi.report.tables import Table
from taumpi.stages.compare.common_skies import CommonSkies
from taumpi.stages.shared import FLOPS, Consistency, Family, Made, Selection, Sizes, Skies, Verdicts
from taumpi.stages.shared.base import Cost, Held, Page, Product, Recipe, Stage, Summary, Target, makes
from taumpi.stages.shared.consistency import Compared
from taumpi.stages.shared.kinds import COMPARISON, ESTIMATOR, FINE_THEORY, LIKELIHOOD, SPECTRA, THEORY

COMMON_SKIES = Product("common skies", "comparisons/skies/{}.h5", revision=2)
TITLE = "Differences in τ, against their scatter on simulated skies"
COLUMNS = {"first": "", "second": "", "difference": "+.4f", "expected scatter": ".2g", "in scatters": "+.1f"}
LARGEST = 5  # differences that a whole run shows


def _table(differences: list[Compared]) -> Table:
    rows = []
    for own in differences:
        numbers = own.found.value, own.found.scatter, own.found.in_scatters, own.found.pte
        verdict = "not tested" if own.check is None else "FAILED" if own.check.failed else "passed"
        rows.append([*map(" ".join, own.sides), *("" if x is None else x for x in numbers), verdict])
    return Table(COLUMNS | {"PTE": ".2g", "verdict": ""}, rows)


class Compare(Stage):
    needs_pairs = piecemeal = True
    selection: Selection
    made: Made
    sizes: Sizes
    skies: Skies
    common_skies: CommonSkies
    consistency: Consistency
    verdicts: Verdicts
    family: Family

    @makes(COMMON_SKIES)
    def common(self, pair: str) -> Recipe:
        noises = self.made.noises(pair)
        parents = [self.plan(FINE_THEORY), self.plan(ESTIMATOR, pair), *noises]
        settings = {"seed": self.config.seed, "sources": self.common_skies.sources(pair), "r": self.made.r_range()}
        settings["temperature"] = self.common_skies.has_temperature(pair) or None
        names = self.config.maps_of(pair)
        templates = self.common_skies.templates
        has_equal_noises = len({noise.fingerprint for noise in noises}) < len(noises)
        if has_equal_noises:  # then the parents do not say in which order the maps' streams of noise stand
            settings["order"] = [templates.identity("maps", name) for name in names]
        # Revision 2 follows that order, and takes held-out noise that has followed the seed.
        is_affected = has_equal_noises or any(map(templates.draws_held_out_noise, names))
        return Recipe(settings, [*parents, *self.made.tensors()], unaffected_by=[] if is_affected else [2])

    @makes(COMPARISON)
    def comparison(self, pair: str, name: str) -> Recipe:
        parents = [self.plan(LIKELIHOOD, pair, name), self.plan(COMMON_SKIES, pair)]
        reads = [self.plan(THEORY), self.plan(FINE_THEORY), self.plan(SPECTRA, pair), *self.made.tensors()]
        if self.common_skies.has_temperature(pair):
            reads += [*self.made.maps(pair), *self.made.noises(pair)]
        return Recipe({}, parents, reads)

    def targets(self) -> list[Target]:
        return [self.plan(COMPARISON, *target.key) for target in self.selection.likelihood_targets()]

    def wanted(self) -> bool:
        return len(self.selection.likelihood_targets()) > 1 or bool(self.plan.name or self.plan.variants)

    def before_running_alone(self) -> None:
        super().before_running_alone()
        for plan in (self.plan, *self.plan.variants):
            self.family.members[plan.name][Selection].leave_out_unmade()

    def cost(self, target: Target) -> Cost:
        n = self.sizes.of(target.key[0])
        maps = 4.0 * SKIES * n.pixels * n.maps
        if target.product == COMPARISON:
            return Cost(1, self.skies.seconds_to_scan(target.parents[0]), 4 * maps + 3e8, disk=1e4)
        seconds = n.seconds_to_draw(SKIES) + n.dense * n.pixels**3 / 6 / FLOPS
        return Cost(1, seconds, 8 * maps + 16 * bool(n.dense) * n.pixels**2, n.mapped, maps)

    def _replicas(self, target: Target) -> Replicas:
        tree, data = target.parents[1].read(), self.plan(SPECTRA, target.key[0]).read()
        data |= {"temperature": self.made.temperature(target.key[0])} if "temperature" in tree["skies"] else {}
        skies = {name: np.vstack([data[name], drawn]) for name, drawn in tree["skies"].items() if name in data}
        found = posteriors(*self.skies.scanner(target.parents[0])(skies)[:2], points=951)
        means, origin = found.mean, (tree["streams"], tree["noise_realisations"])
        return Replicas(float(means[0]), float(found.std[0]), means[1:], *origin)

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share([target for target in stale if target.product == COMMON_SKIES], "skies"):
            target.write(self.common_skies.draw(*target.key))
        compared = [target for target in stale if target.product == COMPARISON]
        costs = [self.skies.seconds_to_scan(target.parents[0]) for target in compared]
        for target in self.world.share(compared, "compare", costs=costs):
            target.write(REPLICAS.pack(self._replicas(target)))

    def finish(self) -> None:
        self.verdicts.restamp()

    def _among(self, targets: list[Target]) -> list[Compared]:
        keys = {target.key for target in targets if target.product == COMPARISON}
        return [own for own in self.consistency.differences() if keys >= set(own.sides)]

    def summary(self, targets: list[Target]) -> Summary:
        found, data = self._among(targets), []
        for own in found:
            sides = [{"pair": pair, "likelihood": name} for pair, name in own.sides]
            data.append(
                {"first": sides[0], "second": sides[1], "difference": own.found.value}
                | {"expected_scatter": own.found.scatter, "pte": own.found.pte}
                | {"verdict": own.check.verdict if own.check else "not_applicable"}
            )
        worst = sorted((own for own in found if own.found.pte is not None), key=lambda own: own.found.pte or 0)
        title = TITLE + f": the {LARGEST} least likely of {len(worst)}" * (len(worst) > LARGEST)
        text = {TITLE: _table(found).text() if found else "There are no two likelihoods to compare."}
        brief = {title: _table(worst[:LARGEST]).text()} if worst else {}
        return Summary(text, brief, data, failed=any(own.check and own.check.failed for own in found))

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Checks")
        page.table(TITLE, _table(self._among(held(self.targets()))), name="differences")
