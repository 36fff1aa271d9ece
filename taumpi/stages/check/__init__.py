"""Test each pair's maps, noise model, spectra and set-up against what the likelihoods assume."""

import textwrap
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from taumpi.arrays import generator
from taumpi.config.likelihoods import USUAL_LMAX, LikelihoodSettings
from taumpi.dataset.coverage import lacks_a_region
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target, with_ancestors
from taumpi.errors import UserError, error_prefix
from taumpi.inference.checks import filters
from taumpi.inference.checks.combination import consistency, independence, with_those_of_pairs
from taumpi.inference.checks.noise import DifferenceSpectrum, difference_spectrum
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.suite import Evidence, add_checks_of_r, run_suite, testable_assumptions
from taumpi.inference.checks.verdicts import Check
from taumpi.likelihoods.assumptions import Assumption
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import CHECKS, DEGRADED, ESTIMATOR, FINE_THEORY, SPECTRA
from taumpi.products.layouts import CHECK, DIFFERENCE_SPECTRUM
from taumpi.report import diagnostics
from taumpi.report.page import Page
from taumpi.report.summaries import check_table
from taumpi.stages.check.gathering import EvidenceGatherer
from taumpi.tracing import untraced
from taumpi.trust.verdicts import checks_in
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import assumptions_of
from taumpi.workflow.stage import Available, Stage

WRAP_WIDTH = 116  # of the text in a terminal
INDENT = "    "


class _Scope(NamedTuple):
    """The multipoles of the likelihoods that start at one lmin. Lower ℓ do not bear on them."""

    lmin: int
    lmax: int
    assumptions: dict[str, frozenset[Assumption]]  # of each kind of likelihood that assumes something testable


class _Findings(NamedTuple):
    """What is found in one scope."""

    checks: list[Check]
    difference_spectrum: DifferenceSpectrum | None
    warnings: list[str]


def _checks_as_text(checks: list[tuple[str, Check]], explained: Collection[str]) -> dict[str, str]:
    """Return a table of (pair, check), with the message under each check whose verdict is to be `explained`."""
    heading, *rows = check_table(checks, messages=False).text().splitlines()
    lines = [heading]
    skipped = []
    for row, (_, check) in zip(rows, checks, strict=True):
        if check.verdict == "not_applicable":
            skipped.append(check.name)
            continue
        lines.append(row)
        if check.verdict in explained:
            lines += textwrap.wrap(check.message, WRAP_WIDTH, initial_indent=INDENT, subsequent_indent=INDENT)
    if skipped:
        lines += textwrap.wrap(f"Not applicable: {', '.join(dict.fromkeys(skipped))}.", WRAP_WIDTH)
    return {"Checks": "\n".join(lines)}


class CheckPairs(Stage):
    """Runs the suite of checks on each pair, and then on each combination."""

    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.templates = context.templates
        self.pair_maps = context.pair_maps
        self.narrowing = context.narrowing
        self.verdicts = context.verdicts
        self.sizes = context.sizes
        self.gatherer = EvidenceGatherer(
            self.config, self.plan, context.sky, self.stored, self.templates, context.template_noise
        )

    def _scope(self, lmin: int, likelihoods: list[LikelihoodSettings]) -> _Scope:
        highest = []
        assumptions = {}
        for settings in likelihoods:
            highest.append(self.config.lmax if settings.uses_every_multipole else self.config.multipoles(settings)[-1])
            testable = assumptions_of(self.plan, settings) & testable_assumptions(lmin)
            if testable:
                assumptions[settings.kind] = testable
        return _Scope(lmin, max(highest), dict(sorted(assumptions.items())))

    def _scopes(self, pair: str) -> list[_Scope]:
        """Return a scope for each lmin of the likelihoods that use a pair, alone or in a combination."""
        by_lmin: dict[int, list[LikelihoodSettings]] = {}
        for user, name in self.config.likelihood_keys:
            if pair == user or pair in self.config.members(user):
                settings = self.narrowing.widest(user, name)
                by_lmin.setdefault(settings.lmin, []).append(settings)
        if not by_lmin:
            return [_Scope(2, min(USUAL_LMAX, self.config.lmax), {})]
        return [self._scope(lmin, by_lmin[lmin]) for lmin in sorted(by_lmin)]

    @makes(CHECKS)
    def checks(self, pair: str) -> Recipe:
        maps = self.stored.map_targets(pair)
        settings: dict[str, object] = {
            "scopes": [(scope.lmin, scope.lmax, list(scope.assumptions)) for scope in self._scopes(pair)],
            "seed": self.config.seed,
            "r": self.stored.r_range(),
            "maps": self.config.maps_of(pair),  # the messages name them
        }
        parents = [self.plan(FINE_THEORY), self.plan(SPECTRA, pair)]
        reads = [self.plan(ESTIMATOR, pair)]
        if pair in self.config.combinations:
            members = self.config.members(pair)
            parents += [self.plan(CHECKS, member) for member in members]
            reads += [self.plan(SPECTRA, member) for member in members]
            reads += [*maps, *self.stored.noise_targets(pair), *self.pair_maps.shared_noise_targets(pair)]
        else:
            shared_templates = self.templates.shared_names(pair) if maps else []
            settings["templates"] = self.templates.noise_settings(shared_templates)
            settings["prepared"] = [self.config.maps[name].prepared for name in self.config.maps_of(pair)]
            parents += self.templates.shared_simulation_targets(pair) if maps else []
            reads += [*self.stored.noise_targets(pair), *with_ancestors(maps)]
        reads += self.stored.observations.targets_of_pair(pair)
        # Revision 3 checks what filling the unobserved sky does.
        is_affected = bool(maps) and any(self._may_be_filled(name) for name in self.config.maps_of(pair))
        return Recipe(
            settings, [*parents, *self.stored.plane_targets()], reads, unaffected_by=[] if is_affected else [3]
        )

    @untraced()
    def _may_be_filled(self, name: str) -> bool:
        """Say whether a region of a map is filled before it is degraded. Until it has been degraded, one may be."""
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

    def _of_combination(self, name: str, reference: Reference, of_its_spectra: list[Check]) -> list[Check]:
        """Return the checks that only a combination has, and then the others with what its pairs have found."""
        members = self.config.members(name)
        measured = {pair: self.stored.spectra(pair) for pair in members}
        between_pairs = [
            independence(self.pair_maps.likenesses(name, reference.estimator, reference.theory.fiducial)),
            consistency(reference, self.stored.mixture(name), measured),
        ]
        of_members = {pair: checks_in(self.plan(CHECKS, pair)) for pair in members}
        checks = [replace(check, lmin=reference.lmin) for check in between_pairs]
        return checks + with_those_of_pairs(of_its_spectra, of_members)

    def _signs_of_filters(self, pair: str, evidence: Evidence) -> list[str]:
        """Return warnings of noise that looks filtered, in those of a pair's maps that declare no filter."""
        if pair in self.config.combinations or not self.config.needs_polarisation:
            return []
        names = self.config.maps_of(pair)
        smoothings = [self.gatherer.smoothing_of_noise(pair, name) for name in names]
        declared = [self.config.maps[name].transfer or self.config.maps[name].observation_matrix for name in names]
        warnings = []
        for letter, name, smoothing, has_filter in zip("AB", names, smoothings, declared, strict=True):
            if not has_filter:
                warnings += filters.in_the_model(evidence.estimator, letter, name, smoothing)
        if evidence.maps and not any(declared) and not warnings:
            warnings = filters.in_the_difference(evidence.noise_modes, smoothings)
        return warnings

    def _check_scope(self, pair: str, scope: _Scope) -> _Findings:
        estimator, simulator, data = self.gatherer.spectra(pair, scope.lmin)
        maps = self.gatherer.maps(pair, data)
        rng = generator(self.config.seed, "check", pair, scope.lmin)
        reference = Reference(estimator, simulator, self.stored.fine_theory, data, scope.lmin, scope.lmax, rng)
        plane = self.stored.plane
        if plane:
            reference = reference.at_best_r(plane)
        evidence = Evidence(reference, maps, scope.assumptions, self.stored.estimator(pair))
        checks = run_suite(evidence)
        if plane:
            checks = add_checks_of_r(checks, evidence, plane.tensors)
        if pair in self.config.combinations:
            checks = self._of_combination(pair, reference, checks)
        spectrum = difference_spectrum(evidence.noise_modes) if maps else None
        return _Findings(checks, spectrum, self._signs_of_filters(pair, evidence))

    def _check(self, pair: str) -> None:
        scopes = self._scopes(pair)
        findings = [self._check_scope(pair, scope) for scope in scopes]
        checks = []
        for scope, found in zip(scopes, findings, strict=True):
            label = f"From ℓ = {scope.lmin}: " if len(scopes) > 1 else ""
            # A combination quotes its pairs' messages, which have the label already.
            checks += [replace(check, message=label + check.message.replace(label, "")) for check in found.checks]
        _, spectrum, warnings = findings[0]
        tree: Tree = {"checks": CHECK.pack_list(checks), "warnings": warnings or None}
        if spectrum:
            tree["difference_spectrum"] = DIFFERENCE_SPECTRUM.pack(spectrum)
        self.plan(CHECKS, pair).write(tree)

    def build(self, stale: list[Target]) -> None:
        names = [target.key[0] for target in stale]
        for section, in_section in (("pairs", self.config.pairs), ("combinations", self.config.combinations)):
            for pair in self.world.share([name for name in names if name in in_section], "check"):
                with error_prefix(f"{section}.{pair}"):
                    self._check(pair)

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
        return Summary(
            text=_checks_as_text(checks, explained=("failed", "passed")),
            brief=_checks_as_text(checks, explained=("failed",)),
            data=data,
            failed=any(check.failed for _, check in checks),
        )

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Checks")
        failures = []
        for target in available(self.targets()):
            (pair,) = target.key
            checks = self._with_pair(target)
            failures += [f"{pair}, {check.name}: {check.message}" for _, check in checks if check.failed]
            page.table(f"Checks of {pair}", check_table(checks), name=f"checks {pair}")
            tree = target.read()
            if "difference_spectrum" in tree:
                spectrum = DIFFERENCE_SPECTRUM.unpack(tree["difference_spectrum"])
                figure = diagnostics.difference(" − ".join(self.config.maps_of(pair)), spectrum, mock=page.mock)
                page.figure(f"Difference map of {pair}", figure, name=f"difference {pair}")
        if failures:  # the verdict on the posteriors, if there are any, comes later and takes its place
            page.verdict("failed", "These data have failed a check.", failures)
