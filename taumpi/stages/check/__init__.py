"""Test each pair's maps, noise model, spectra and set-up against what the likelihoods assume."""

import textwrap
from collections import Counter

from taumpi.dataset.coverage import lacks_a_region
from taumpi.engine.console import Failure, Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target, with_ancestors
from taumpi.errors import UserError, error_prefix
from taumpi.inference.checks.verdicts import Check
from taumpi.products.kinds import CHECKS, DEGRADED, ESTIMATOR, FINE_THEORY, SPECTRA
from taumpi.products.layouts import DIFFERENCE_SPECTRUM
from taumpi.report import captions, diagnostics
from taumpi.report.checks import check_table, show_checks
from taumpi.report.page import Page
from taumpi.stages.check.checker import Checker
from taumpi.stages.check.scopes import scopes_of
from taumpi.tracing import untraced
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage

WRAP_WIDTH = 116  # of the text in a terminal
INDENT = "    "


def _tally(checks: list[tuple[str, Check]]) -> str:
    """Return a sentence that counts the checks of each verdict."""
    counts = Counter(check.verdict for _, check in checks)
    return (
        f"{counts['passed']} passed, {counts['failed']} failed, and {counts['not_applicable']} do not apply. "
        "tau-check lists them all."
    )


def _checks_as_text(checks: list[tuple[str, Check]]) -> dict[str, str]:
    """Return a table of (pair, check), with each check's message under it."""
    heading, *rows = check_table(checks, messages=False).text().splitlines()
    lines = [heading]
    skipped = []
    for row, (_, check) in zip(rows, checks, strict=True):
        if check.verdict == "not_applicable":
            skipped.append(check.name)
            continue
        lines.append(row)
        lines += textwrap.wrap(check.message, WRAP_WIDTH, initial_indent=INDENT, subsequent_indent=INDENT)
    if skipped:
        lines += textwrap.wrap(f"Not applicable: {', '.join(dict.fromkeys(skipped))}.", WRAP_WIDTH)
    return {"Checks": "\n".join(lines)}


class CheckPairs(Stage):
    """Runs the suite of checks on each pair, and then on each combination."""

    doing = "Checking the data"
    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sources = context.sources
        self.pair_maps = context.pair_maps
        self.verdicts = context.verdicts
        self.sizes = context.sizes

    @makes(CHECKS)
    def checks(self, pair: str) -> Recipe:
        maps = self.stored.map_targets(pair)
        scopes = scopes_of(self.context, pair)
        settings: dict[str, object] = {
            "scopes": [(scope.lmin, scope.lmax, list(scope.assumptions)) for scope in scopes],
            "seed": self.config.seed,
            "r": self.stored.r_range(),
            "maps": self.config.maps_of(pair),  # the messages name them
        }
        parents = [self.plan(FINE_THEORY), self.plan(SPECTRA, pair)]
        reads = [self.plan(ESTIMATOR, pair)]
        if any(scope.with_residuals for scope in scopes):
            settings["residuals"] = str(self.context.residuals.numbers(pair))
            settings["kinds"] = [(scope.with_model, scope.with_residuals) for scope in scopes]
        if pair in self.config.combinations:
            members = self.config.members(pair)
            parents += [self.plan(CHECKS, member) for member in members]
            reads += [self.plan(SPECTRA, member) for member in members]
            reads += [*maps, *self.stored.noise_targets(pair), *self.pair_maps.shared_noise_targets(pair)]
        else:
            settings["templates"] = self.sources.noise_settings(self.sources.shared_bands(pair) if maps else [])
            settings["prepared"] = [self.config.is_prepared(name) for name in self.config.maps_of(pair)]
            parents += self.sources.shared_simulation_targets(pair) if maps else []
            reads += [*self.stored.noise_targets(pair), *with_ancestors(maps)]
        reads += self.stored.observations.targets_of_pair(pair)
        # Revision 3 checks what filling the unobserved sky does.
        unaffected_by = [] if maps and any(self._may_be_filled(name) for name in self.config.maps_of(pair)) else [3]
        # Revision 4 draws with no jitter that the estimator would amplify.
        unaffected_by += [] if self.stored.amplifies_jitter(pair) else [4]
        return Recipe(settings, [*parents, *self.stored.plane_targets()], reads, unaffected_by=unaffected_by)

    @untraced()
    def _may_be_filled(self, name: str) -> bool:
        """Say whether a region of a map is filled before it is degraded. Until it has been degraded, one may be."""
        if self.config.maps[name].channels:  # no earlier revision had them
            return True
        try:
            tree = self.plan(DEGRADED, "maps", name).read(["P"])
            return "P" in tree and lacks_a_region(tree["P"]["unset_share"]) and self.context.sky.of(name).is_transformed
        except UserError:
            return not self.config.maps[name].prepared

    def targets(self) -> list[Target]:
        if self.sizes.taus < 3:  # the checks fit τ, which takes a grid
            return []
        return [self.plan(CHECKS, pair) for pair in self.selection.pairs]

    def cost(self, target: Target) -> Cost:
        sizes = self.sizes.of(*target.key)
        modes = sizes.weighted_modes
        pixels = sizes.pixels if self.stored.map_targets(*target.key) else 0  # a measured table has none to check
        covariances = 10 if self.config.theory.r else 4
        numbers = 2.5 * modes**2 + 2 * pixels * max(modes, 4 * sizes.field_modes) + 1.5 * sizes.dense_maps * pixels**2
        return Cost(
            seconds=0.35 * sizes.maps + covariances * sizes.covariance_seconds + 2.5e-7 * modes * pixels,
            memory=8 * numbers,
            shared=sizes.mapped_bytes,
            disk=1e5,
        )

    def build(self, stale: list[Target]) -> None:
        names = [target.key[0] for target in stale]
        for section, in_section in (("pairs", self.config.pairs), ("combinations", self.config.combinations)):
            for pair in self.world.share([name for name in names if name in in_section], "check"):
                with error_prefix(f"{section}.{pair}"):
                    self.plan(CHECKS, pair).write(Checker(self.context).check(pair))

    def finish(self) -> None:
        self.verdicts.restamp()

    def _with_pair(self, target: Target) -> list[tuple[str, Check]]:
        return [(target.key[0], check) for check in self.verdicts.checks(target)]

    def summary(self, targets: list[Target]) -> Summary:
        checks = [entry for target in targets for entry in self._with_pair(target)]
        data = [
            {"pair": pair, "check": check.name, "verdict": check.verdict, "pte": check.pte, "message": check.message}
            for pair, check in checks
        ]
        for pair, check in checks:
            if check.failed:
                self.console.log(f"check: {pair} failed {check.name}. {check.message}")
        return Summary(
            text=_checks_as_text(checks),
            brief={"Checks": _tally(checks)},
            failures=[Failure(check.name, pair, check.message) for pair, check in checks if check.failed],
            data=data,
            failed=any(check.failed for _, check in checks),
        )

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Checks")
        for target in available(self.targets()):
            (pair,) = target.key
            checks = self._with_pair(target)
            for _, check in checks:
                if check.failed:
                    page.add_failure(check.name, pair, check.message)
            show_checks(page, f"Checks of {pair}", checks, name=f"checks {pair}")
            tree = target.read()
            if "difference_spectrum" in tree:
                spectrum = DIFFERENCE_SPECTRUM.unpack(tree["difference_spectrum"])
                figure = diagnostics.difference(" − ".join(self.config.maps_of(pair)), spectrum, mock=page.mock)
                page.figure(f"Difference map of {pair}", figure, captions.DIFFERENCE, name=f"difference {pair}")
        if page.failures:  # the verdict on the posteriors, if there are any, comes later and takes its place
            page.verdict("failed", "FAILED: these data have failed a check.")
