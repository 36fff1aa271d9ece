"""Test each pair's maps, noise model, spectra and set-up against what the likelihoods assume."""

import textwrap
from dataclasses import replace

from taumpi.arrays import generator
from taumpi.config.likelihoods import USUAL_LMAX
from taumpi.engine.targets import with_ancestors
from taumpi.errors import blame
from taumpi.inference.checks.combination import consistency, independence, with_those_of_pairs
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.suite import run_checks, with_those_of_r
from taumpi.inference.checks.verdicts import Check
from taumpi.products.layouts import CHECK, DIFFERENCE_SPECTRUM
from taumpi.report.diagnostics import difference
from taumpi.report.summaries import check_table
from taumpi.stages.check.evidence import Evidence
from taumpi.stages.shared import Made, Ranges, Selection, Sharing, Sizes, Templates, Verdicts
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, makes
from taumpi.stages.shared.kinds import CHECKS, ESTIMATOR, FINE_THEORY, SIMULATED, SPECTRA
from taumpi.stages.shared.trust import checks_in

FOUND = ("verdict", "pte", "message")
WITH_OWN_CHECKS = {"momento", "quadratic momento", "pixel", "simlow"}  # kinds of likelihood


class CheckPairs(Stage):
    needs_pairs = piecemeal = True
    selection: Selection
    made: Made
    templates: Templates
    evidence: Evidence
    sharing: Sharing
    ranges: Ranges
    verdicts: Verdicts
    sizes: Sizes

    def _scopes(self, pair: str) -> list[tuple[int, int, list[str]]]:
        """Return (lmin, lmax, kinds) for each lmin of the likelihoods that use a pair: lower ℓ do not bear on them."""
        config, scopes = self.config, []
        users = [user for user in config.all_pairs if pair in (user, *config.members(user))]
        likelihoods = [self.ranges.widest(user, name) for user in users for name in config.likelihoods_of(user)]
        for lmin in sorted({settings.lmin for settings in likelihoods}):
            own = [settings for settings in likelihoods if settings.lmin == lmin]
            lmax = max(config.lmax if s.uses_every_multipole else config.multipoles(s)[-1] for s in own)
            kinds = {settings.kind for settings in own}
            if lmin == 2:  # above that, what leaks in from below lmin concerns every kind
                kinds &= WITH_OWN_CHECKS
            scopes.append((lmin, lmax, sorted(kinds)))
        return scopes or [(2, min(USUAL_LMAX, config.lmax), [])]

    @makes(CHECKS)
    def checks(self, pair: str) -> Recipe:
        plan, maps, tensors = self.plan, self.made.maps(pair), self.made.tensors()
        settings: dict[str, object] = {"scopes": self._scopes(pair), "seed": self.config.seed, "r": self.made.r_range()}
        settings["maps"] = self.config.maps_of(pair)  # the messages name them
        if pair in self.config.combinations:
            members = self.config.members(pair)
            parents = [plan(FINE_THEORY), plan(SPECTRA, pair), *(plan(CHECKS, member) for member in members)]
            reads = [plan(ESTIMATOR, pair), *(plan(SPECTRA, member) for member in members), *maps]
            reads += [*self.made.noises(pair), *self.sharing.targets(pair)]
            return Recipe(settings, [*parents, *tensors], reads)
        shared = [name for both in self.templates.shared(pair) for name in both] if maps else []
        settings["templates"] = self.templates.given(shared)
        settings["prepared"] = [self.config.maps[name].prepared for name in self.config.pairs[pair].maps]
        simulated = filter(None, (plan.find(SIMULATED, "templates", name) for name in shared))
        reads = [plan(ESTIMATOR, pair), *self.made.noises(pair), *with_ancestors(maps)]
        return Recipe(settings, [plan(FINE_THEORY), plan(SPECTRA, pair), *simulated, *tensors], reads)

    def targets(self) -> list[Target]:
        """The checks fit τ, which takes a grid."""
        return [self.plan(CHECKS, pair) for pair in self.selection.pairs if self.sizes.taus > 2]

    def cost(self, target: Target) -> Cost:
        n = self.sizes.of(*target.key)
        pixels = n.pixels * bool(self.made.maps(*target.key))  # a measured table has none to check
        seconds = 0.35 * n.maps + (4 + 6 * (n.r_nodes > 1)) * n.covariance_seconds + 2.5e-7 * n.stacked * pixels
        memory = 8 * (2.5 * n.stacked**2 + 2 * pixels * max(n.stacked, 4 * n.modes) + 1.5 * n.dense * pixels**2)
        return Cost(1, seconds, memory, n.mapped, 1e5)

    def _of_combination(self, name: str, reference: Reference, own: list[Check]) -> list[Check]:
        members = self.config.members(name)
        measured = {pair: self.plan(SPECTRA, pair).read() for pair in members}
        added = [
            independence(self.sharing.likenesses(name, reference.estimator)),
            consistency(reference, self.made.mixture(name), measured),
        ]
        merged = with_those_of_pairs(own, {pair: checks_in(self.plan(CHECKS, pair)) for pair in members})
        return [*(replace(check, lmin=reference.lmin) for check in added), *merged]

    def _check(self, pair: str) -> None:
        scopes = self._scopes(pair)
        own_estimator = self.made.estimator(pair)
        plane = self.made.plane
        checks = []
        spectra = []
        for lmin, lmax, kinds in scopes:
            estimator, simulator, data = self.evidence.spectra(pair, lmin)
            maps = self.evidence.maps(pair, data)
            rng, label = generator(self.config.seed, "check", pair, lmin), f"From ℓ = {lmin}: " * (len(scopes) > 1)
            reference = Reference(estimator, simulator, self.made.fine_theory, data, lmin, lmax, rng)
            reference = reference.at_best_r(plane) if plane else reference
            found, spectrum = run_checks(reference, maps, kinds, own_estimator)
            found = with_those_of_r(found, reference, plane.tensors, maps, kinds, own_estimator) if plane else found
            found = self._of_combination(pair, reference, found) if pair in self.config.combinations else found
            checks += [replace(check, message=label + check.message.replace(label, "")) for check in found]
            spectra.append(spectrum and DIFFERENCE_SPECTRUM.pack(spectrum))
        self.plan(CHECKS, pair).write({"checks": CHECK.pack_list(checks), "difference_spectrum": spectra[0]})

    def build(self, stale: list[Target]) -> None:
        for section, names in (("pairs", self.config.pairs), ("combinations", self.config.combinations)):
            for pair in self.world.share([target.key[0] for target in stale if target.key[0] in names], "check"):
                with blame(f"{section}.{pair}"):
                    self._check(pair)

    def finish(self) -> None:
        self.verdicts.restamp()

    def summary(self, targets: list[Target]) -> Summary:
        checks = [(target.key[0], check) for target in targets for check in self.verdicts.checks(target)]
        heading, *lines = check_table(checks, messages=False).text().splitlines()
        skipped = ", ".join(dict.fromkeys(check.name for _, check in checks if check.verdict == "not_applicable"))

        def text(*explained: str) -> dict[str, str]:
            shown = [heading]
            for line, (_, check) in zip(lines, checks, strict=True):
                shown += [line] * (check.verdict != "not_applicable")
                shown += ["    " + part for part in textwrap.wrap(check.message, 112) if check.verdict in explained]
            return {"Checks": "\n".join(shown + textwrap.wrap(f"Not applicable: {skipped}." * bool(skipped), 116))}

        data = [{"pair": p, "check": c.name} | {key: getattr(c, key) for key in FOUND} for p, c in checks]
        return Summary(text("failed", "passed"), text("failed"), data, failed=any(c.failed for _, c in checks))

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Checks")
        checks = {target: [(target.key[0], c) for c in self.verdicts.checks(target)] for target in held(self.targets())}
        failed = [f"{pair}, {c.name}: {c.message}" for own in checks.values() for pair, c in own if c.failed]
        if failed:  # the verdict on the posteriors, if there are any, comes later and takes its place
            page.verdict("failed", "These data have failed a check.", failed)
        for target, own in checks.items():
            (pair,), tree = target.key, target.read()
            page.table(f"Checks of {pair}", check_table(own), name=f"checks {pair}")
            if "difference_spectrum" in tree:
                spectrum = DIFFERENCE_SPECTRUM.unpack(tree["difference_spectrum"])
                figure = difference(" − ".join(self.config.pairs[pair].maps), spectrum, mock=page.mock)
                page.figure(f"Difference map of {pair}", figure, name=f"difference {pair}")
