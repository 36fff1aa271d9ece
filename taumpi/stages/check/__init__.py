"""Test each pair's maps, noise model, spectra and set-up against what the likelihoods assume."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace

from taumpi.arrays import generator
from taumpi.config.likelihoods import USUAL_LMAX
from taumpi.engine.targets import with_ancestors
from taumpi.errors import blame
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.suite import run_checks
from taumpi.inference.checks.verdicts import Check
from taumpi.products.hdf5 import read_stamp, restamp
from taumpi.products.layouts import CHECK, DIFFERENCE_SPECTRUM
from taumpi.report.diagnostics import difference
from taumpi.report.summaries import check_table
from taumpi.stages.check.evidence import Evidence
from taumpi.stages.shared import FLOPS, Made, Selection, Sizes, Templates
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Staleness, Summary, Target, makes
from taumpi.stages.shared.kinds import CHECKS, ESTIMATOR, FINE_THEORY, LIKELIHOOD, SIMULATED, SPECTRA
from taumpi.stages.shared.likelihood_files import likelihood_from
from taumpi.stages.shared.trust import checks_in, failure_stamp, failures_of, stamped_failures

FOUND = ("verdict", "pte", "message")
WITH_OWN_CHECKS = {"momento", "pixel"}  # kinds of likelihood


class CheckPairs(Stage):
    needs_pairs = True
    selection: Selection
    made: Made
    templates: Templates
    evidence: Evidence
    staleness: Staleness
    sizes: Sizes

    def _scopes(self, pair: str) -> list[tuple[int, int, list[str]]]:
        """Return (lmin, lmax, kinds) for each lmin of a pair's likelihoods, which lower multipoles do not bear on."""
        config, likelihoods, scopes = self.config, self.config.likelihoods_of(pair).values(), []
        for lmin in sorted({settings.lmin for settings in likelihoods}):
            own = [settings for settings in likelihoods if settings.lmin == lmin]
            lmax = max(config.lmax if s.uses_every_multipole else config.multipoles(s)[-1] for s in own)
            scopes.append((lmin, lmax, sorted({settings.kind for settings in own} & WITH_OWN_CHECKS)))
        return scopes or [(2, min(USUAL_LMAX, config.lmax), [])]

    @makes(CHECKS)
    def checks(self, pair: str) -> Recipe:
        plan, maps = self.plan, self.made.maps(pair)
        shared = [name for both in self.templates.shared(pair) for name in both] if maps else []
        settings = {"scopes": self._scopes(pair), "seed": self.config.seed, "templates": self.templates.given(shared)}
        settings["prepared"] = [self.config.maps[name].prepared for name in self.config.pairs[pair].maps]
        simulated = filter(None, (plan.find(SIMULATED, "templates", name) for name in shared))
        reads = [plan(ESTIMATOR, pair), *self.made.noises(pair), *with_ancestors(maps)]
        return Recipe(settings, [plan(FINE_THEORY), plan(SPECTRA, pair), *simulated], reads)

    def targets(self) -> list[Target]:
        """The checks fit τ, which takes a grid."""
        return [self.plan(CHECKS, pair) for pair in self.selection.pairs if self.sizes.taus > 2]

    def cost(self, target: Target) -> Cost:
        n, modes = self.sizes, self.sizes.modes * (4 if self.config.needs_polarisation else 1)
        work = (3 * n.pixels**2 * modes + 4 * max(n.stacked, modes) ** 2 * n.signal) / FLOPS + 3
        return Cost(1, work, n.operators + 8 * (3 * n.pixels**2 + 2 * max(n.stacked, modes) ** 2), n.operators, 1e5)

    def _stamp_likelihoods(self, pair: str, checks: Sequence[Check]) -> None:
        """A likelihood's file carries its failures, so one that was made before the checks may need them added."""
        for name, settings in self.config.likelihoods_of(pair).items():
            target, failures = self.plan(LIKELIHOOD, pair, name), failures_of(settings, checks)
            exists = not self.staleness.problem(target, thorough=False)
            if exists and failures != stamped_failures(read_stamp(target.path)) and not self.staleness.problem(target):
                restamp(target.path, failure_stamp(failures))
                self.plan.stages[target.stage].export(target, likelihood_from(target.read()), failures)

    def _check(self, pair: str) -> None:
        estimator, simulator, data = self.evidence.spectra(pair)
        maps, scopes, checks, spectra = self.evidence.maps(pair, data), self._scopes(pair), [], []
        for lmin, lmax, kinds in scopes:
            rng, label = generator(self.config.seed, "check", pair, lmin), f"From ℓ = {lmin}: " * (len(scopes) > 1)
            reference = Reference(estimator, simulator, self.made.fine_theory, data, lmin, lmax, rng)
            found, spectrum = run_checks(reference, maps, kinds)
            checks += [replace(check, message=label + check.message) for check in found]
            spectra.append(spectrum and DIFFERENCE_SPECTRUM.pack(spectrum))
        self._stamp_likelihoods(pair, checks)  # first, so that a kill cannot leave them unstamped for good
        self.plan(CHECKS, pair).write({"checks": CHECK.pack_list(checks), "difference_spectrum": spectra[0]})

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(stale, "check"):
            with blame(f"pairs.{target.key[0]}"):
                self._check(*target.key)

    def summary(self, targets: list[Target]) -> Summary:
        checks = [(target.key[0], check) for target in targets for check in checks_in(target)]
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
        checks = {target: [(target.key[0], c) for c in checks_in(target)] for target in held(self.targets())}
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
