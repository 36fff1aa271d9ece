"""Sample the history of reionization, x_e(z), for τ and the part of it above z = 15. Needs CLASS."""

from pathlib import Path
from typing import Any

from taumpi.config.history import History
from taumpi.config.likelihoods import TableSettings
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import MAIN, makes
from taumpi.engine.targets import Recipe, Target, of_kind
from taumpi.errors import UserError, error_prefix
from taumpi.files.published import read_published_table
from taumpi.inference.chain import Chain
from taumpi.inference.checks.histories import prior_edge
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.histories import Histories
from taumpi.inference.history_surrogate import design_size
from taumpi.inference.knots import Prior
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.quadratic import QuadraticMomento
from taumpi.products import layouts
from taumpi.products.exports import getdist_files, write_getdist
from taumpi.products.kind import Product
from taumpi.products.kinds import ESTIMATOR, FINE_THEORY, HISTORY, SPECTRA, THEORY
from taumpi.report import histories
from taumpi.report.page import Page
from taumpi.spectra.class_theory import CAMB_ALONE, CARRIED, require_class
from taumpi.stages.history.assessment import HistoryAssessment, sampled_likelihood
from taumpi.stages.history.class_calls import ClassCalls
from taumpi.stages.history.sampling import CHECKED_SAMPLES, HistorySampling
from taumpi.tracing import untraced
from taumpi.trust.verdicts import checks_in
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import stage_of_likelihood
from taumpi.workflow.sampler import Sampler
from taumpi.workflow.stage import Available, Stage

CLASS_CALLS = Product("class calls", "history/class.h5", of_data=False, revision=2)
BATCH_SIZE = 11  # half of the walkers that move at once
SECONDS_PER_CLASS_CALL = 2.0
EVALUATIONS_PER_SAMPLE = 65  # of the likelihood, for each effective sample


class SampleHistory(Stage):
    """Makes the calls to CLASS, and then the chain of histories."""

    doing = "Sampling the history of reionization"
    needs_data = False  # a published table will do

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.sizes = context.sizes
        self.calls = ClassCalls(self.config, self.world)
        self.assessment = HistoryAssessment(self.config, self.plan, context.stored, context.verdicts, context.residuals)

    @property
    def settings(self) -> History:
        """The config's [history], or the defaults."""
        return self.config.history or History()

    def _likelihood_name(self) -> str:
        if self.settings.likelihood:
            return self.settings.likelihood
        candidates = [name for name, settings in self.selection.likelihoods.items() if settings.takes_spectra]
        if len(candidates) != 1:
            hint = f"It may be {' or '.join(candidates)}" if candidates else "There is none, and DELFI knows τ alone"
            raise UserError(f"history.likelihood must name a likelihood that takes spectra. {hint}.")
        return candidates[0]

    @makes(CLASS_CALLS)
    def class_calls(self) -> Recipe:
        """The calls depend on no data, so another likelihood or prior finds them made."""
        theory = self.config.theory
        settings = {"knots": self.settings.knots, "seed": self.config.seed, "max": theory.tau.max}
        settings |= {"amplitude": theory.amplitude, "camb": theory.cosmology.camb, "camb_files": theory.camb_files}
        # Revision 2 follows the files that theory.camb names, and hands each setting to CLASS or refuses it.
        is_affected = theory.camb_files or set(theory.camb) - CARRIED - CAMB_ALONE
        return Recipe(settings, unaffected_by=[] if is_affected else [2])

    @makes(HISTORY)
    def history(self) -> Recipe:
        """max_steps is left out of the fingerprint, so that raising it continues the chain."""
        name = self._likelihood_name()
        calls = self.plan(CLASS_CALLS)
        settings = self.settings.without("max_steps", "likelihood", "pair")
        if isinstance(self.config.likelihoods[name], TableSettings):
            return Recipe(settings | {"table": self.config.likelihoods[name]}, [calls])
        source = self.selection.sampled("history", name, self.settings.pair)
        pair, _ = source.key
        reads = [self.plan(THEORY), self.plan(FINE_THEORY), self.plan(SPECTRA, pair), self.plan(ESTIMATOR, pair)]
        if self.context.residuals.are_noise_of(self.config.likelihoods[name]):
            reads += self.context.stored.noise_targets(pair)
        return Recipe(settings, [calls, source], reads)

    def targets(self) -> list[Target]:
        target = self.plan(HISTORY)
        if not target.exists():  # a chain that has been made can be read without CLASS
            require_class()
        return [target]

    def wanted(self) -> bool:
        return self.config.history is not None and self.context.asks_for("history")

    def cost(self, target: Target) -> Cost:
        memory = 4e8
        if target.product == CLASS_CALLS:
            calls = design_size(len(self.settings.knots))
            return Cost(tasks=calls, seconds=SECONDS_PER_CLASS_CALL * calls + 25, memory=memory, disk=5e3 * calls)
        calls = sum(CHECKED_SAMPLES)
        seconds = SECONDS_PER_CLASS_CALL * calls + 20
        source = sampled_likelihood(target)
        if source:
            stage = stage_of_likelihood(self.plan, source)
            seconds += EVALUATIONS_PER_SAMPLE * self.settings.effective_samples * stage.seconds_to_evaluate(source)
            memory += max(stage.cost(source).memory, 2 * self.sizes.of(source.key[0]).estimator_bytes)
        return Cost(tasks=calls, seconds=seconds, memory=memory, disk=3e7)

    def _likelihood(self, target: Target) -> Likelihood:
        source = sampled_likelihood(target)
        if source:
            return self.assessment.likelihood(source)
        name = self._likelihood_name()
        table = self.config.likelihoods[name]
        assert isinstance(table, TableSettings)
        with error_prefix(f"likelihoods.{name}.file"):
            return read_published_table(table.file, table.multipoles)

    def _sample(self, target: Target, likelihood: Likelihood) -> None:
        highest_tau = self.config.theory.tau.max
        is_costly = isinstance(likelihood, QuadraticMomento) or likelihood.method == "pixel"
        with untraced():  # it can only cut the chain short, and then nothing is stored
            max_steps = self.settings.max_steps
        sampler = Sampler("history", self.world, target, self.config.seed, max_steps, 1 if is_costly else BATCH_SIZE)
        sampling = HistorySampling(self.settings, sampler, self.calls, likelihood, highest_tau)
        (chain, under_other_prior), surrogate, tree = sampling.run(self.plan(CLASS_CALLS).read())
        source = sampled_likelihood(target)
        if source:
            tree |= self.assessment.departure(sampler, source, likelihood, surrogate, chain)
        if not self.world.is_root:
            return
        checks = [prior_edge(chain.samples()[:, 0], highest_tau)]
        if source:
            checks += self.assessment.fit(source, likelihood, surrogate, chain)
        prior = Prior(self.calls.knots, highest_tau, self.settings.prior)
        result = Histories.of(prior, chain, under_other_prior, sampler.rng("shapes"))
        self._export(target, chain)
        target.write(layouts.HISTORIES.pack(result) | tree | {"checks": layouts.CHECK.pack_list(checks)})

    def _export(self, target: Target, chain: Chain) -> None:
        knots = self.calls.knots
        ranges: dict[str, Any] = dict.fromkeys(knots.names, (0, knots.full))
        ranges |= {"tau": (knots.least_tau, self.config.theory.tau.max), "tau_15_30": (0, None)}
        write_getdist(target.path.with_suffix(""), chain, ranges, mock=target.mock)

    def exported_files(self, target: Target) -> list[Path]:
        return getdist_files(target.path.with_suffix("")) if target.product == HISTORY else []

    def export_again(self, target: Target) -> None:
        self._export(target, layouts.HISTORIES.unpack(target.read()).chain)

    def build(self, stale: list[Target]) -> None:
        require_class()
        # The likelihood is read first, so that a mistake in a table costs no time.
        likelihoods = {target: self._likelihood(target) for target in of_kind(HISTORY, stale)}
        for target in of_kind(CLASS_CALLS, stale):
            self.calls.make(target)
        self.world.barrier()
        for target, likelihood in likelihoods.items():
            self._sample(target, likelihood)

    def _stages_of_variants(self) -> list["SampleHistory"]:
        """Return the stages of the variants that have a history of their own."""
        stages = [variant.stage(SampleHistory) for variant in self.context.variants]
        return [stage for stage in stages if stage.wanted() and stage.plan(HISTORY).owner != MAIN]

    def _read_and_log(self) -> tuple[Histories, Trust]:
        target = self.plan(HISTORY)
        tree = target.read()
        result = layouts.HISTORIES.unpack(tree)
        trust = self.assessment.trust(target)
        label = target.owner_prefix
        self.console.inform(
            f"  history: {label}{result.chain.effective_samples:.0f} effective samples, from {tree['class_calls']} "
            f"CLASS calls. The surrogate's rms error in χ² is {tree['chi2_rms']:.3f}, against CLASS at "
            f"{len(tree['chi2_error'])} posterior samples. GetDist opens {target.path.with_suffix('')}"
        )
        if self.config.theory.r:
            self.console.warn(f"{label}tau-history holds r at theory.fiducial_r.")
        if trust.failures:
            self.console.distrust(label + trust.warning("this history"), f"{label}the history", trust.failures)
        return result, trust

    def summary(self, targets: list[Target]) -> Summary:
        result, trust = self._read_and_log()
        text = {histories.title(result): histories.table(result, trust).text()}
        text[histories.PRIORS] = histories.prior_table(result).text()
        for stage in self._stages_of_variants():
            of_variant, its_trust = stage._read_and_log()
            title = stage.plan(HISTORY).owner_prefix + histories.title(of_variant)
            text[title] = histories.table(of_variant, its_trust).text()
        data: dict[str, Any] = result.summary()
        data["tau"] |= trust.fields
        return Summary(text, brief=text, result=text, data=data, failed=bool(trust.failures))

    def _has_history(self) -> bool:
        """Say whether there is a stored history that the config can still describe."""
        try:
            return (self.config.output / HISTORY.path).exists() and self.plan.find(HISTORY) is not None
        except UserError:  # it was made with a key that the config now lacks
            return False

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Reionization history")
        stages: list[SampleHistory] = [self] if self._has_history() else []
        for stage in stages + self._stages_of_variants():
            target = stage.plan(HISTORY)
            if available([target]):
                result = layouts.HISTORIES.unpack(target.read())
                histories.illustrate(page, result, stage.assessment.trust(target), checks_in(target), target.owner)
