"""Sample the history of reionization, x_e(z), for τ and the part of it above z = 15. Needs CLASS."""

from pathlib import Path
from typing import Any

from taumpi.config.history import History
from taumpi.config.likelihoods import TableSettings
from taumpi.errors import UserError, blame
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
from taumpi.report import histories
from taumpi.spectra.class_theory import CAMB_ALONE, CARRIED, require_class
from taumpi.stages.history.class_calls import ClassCalls
from taumpi.stages.history.judging import Judging, likelihood_of
from taumpi.stages.history.sampling import CHECKS, Sampling
from taumpi.stages.shared import Family, Selection, Sizes
from taumpi.stages.shared.base import Cost, Held, Page, Product, Recipe, Stage, Summary, Target, makes
from taumpi.stages.shared.kinds import ESTIMATOR, FINE_THEORY, HISTORY, SPECTRA, THEORY
from taumpi.stages.shared.sampler import Sampler
from taumpi.stages.shared.trust import checks_in
from taumpi.tracing import untraced

CLASS_CALLS = Product("class calls", "history/class.h5", of_data=False, revision=2)
BATCH = 11  # half of the walkers that move at once
CLASS_SECONDS, EVALUATIONS = 2.0, 1.3e5  # of one call; of the likelihood, for 2,000 effective samples


class SampleHistory(Stage):
    needs_data = False  # a published table will do
    selection: Selection
    calls: ClassCalls
    judging: Judging
    family: Family
    sizes: Sizes

    @property
    def settings(self) -> History:
        return self.config.history or History()

    def _name(self) -> str:
        able = [name for name, settings in self.selection.likelihoods.items() if settings.takes_spectra]
        if not self.settings.likelihood and len(able) != 1:
            named = f"It may be {' or '.join(able)}" if able else "There is none, and DELFI knows τ alone"
            raise UserError(f"history.likelihood must name a likelihood that takes spectra. {named}.")
        return self.settings.likelihood or able[0]

    @makes(CLASS_CALLS)
    def class_calls(self) -> Recipe:
        """They depend on no data, so another likelihood or prior finds them made."""
        theory = self.config.theory
        settings = {"knots": self.settings.knots, "seed": self.config.seed, "max": theory.tau.max}
        settings |= {"amplitude": theory.amplitude, "camb": theory.cosmology.camb, "camb_files": theory.camb_files}
        # Revision 2 follows the files that theory.camb names, and hands each setting to CLASS or refuses it.
        is_affected = theory.camb_files or set(theory.camb) - CARRIED - CAMB_ALONE
        return Recipe(settings, unaffected_by=[] if is_affected else [2])

    @makes(HISTORY)
    def history(self) -> Recipe:
        """max_steps is left out of the fingerprint, so that raising it continues the chain."""
        name, calls, plan = self._name(), self.plan(CLASS_CALLS), self.plan
        settings = self.settings.without("max_steps", "likelihood", "pair")
        if isinstance(table := self.config.likelihoods[name], TableSettings):
            return Recipe(settings | {"table": table}, [calls])
        source = self.selection.sampled("history", name, self.settings.pair)
        reads = [plan(THEORY), plan(FINE_THEORY), plan(SPECTRA, source.key[0]), plan(ESTIMATOR, source.key[0])]
        return Recipe(settings, [calls, source], reads)

    def targets(self) -> list[Target]:
        if not (target := self.plan(HISTORY)).path.exists():  # a chain that has been made can be read without CLASS
            require_class()
        return [target]

    def wanted(self) -> bool:
        return self.config.history is not None and self.family.asks_for("history")

    def cost(self, target: Target) -> Cost:
        if target.product == CLASS_CALLS:
            return Cost(
                count := design_size(len(self.settings.knots)), CLASS_SECONDS * count + 25, 4e8, disk=5e3 * count
            )
        seconds, memory = CLASS_SECONDS * sum(CHECKS) + 20, 4e8
        if source := likelihood_of(target):
            stage = self.plan.stages[source.stage]
            seconds += EVALUATIONS * self.settings.effective_samples / 2000 * stage.seconds_to_evaluate(source)
            memory += max(stage.cost(source).memory, 2 * self.sizes.of(source.key[0]).operators)
        return Cost(sum(CHECKS), seconds, memory, disk=3e7)

    def _likelihood(self, target: Target) -> Likelihood:
        if source := likelihood_of(target):
            return self.judging.likelihood(source)
        table: Any = self.config.likelihoods[self._name()]
        with blame(f"likelihoods.{self._name()}.file"):
            return read_published_table(table.file, table.multipoles)

    def _sample(self, target: Target, likelihood: Likelihood) -> None:
        settings, most, knots = self.settings, self.config.theory.tau.max, self.calls.knots
        is_costly = isinstance(likelihood, QuadraticMomento) or likelihood.method == "pixel"
        with untraced():  # it can only cut the chain short, and then nothing is stored
            max_steps = settings.max_steps
        sampler = Sampler("history", self.world, target, self.config.seed, max_steps, 1 if is_costly else BATCH)
        sampling = Sampling(settings, sampler, self.calls, likelihood, most)
        (chain, other), surrogate, tree = sampling.run(target.parents[0].read())
        checks = [prior_edge(chain.samples()[:, 0], most)]
        if source := likelihood_of(target):
            tree |= self.judging.departure(sampler, source, likelihood, surrogate, chain)
            checks += self.judging.fit(source, likelihood, surrogate, chain) if self.world.is_root else []
        if self.world.is_root:
            found = Histories.of(Prior(knots, most, settings.prior), chain, other, sampler.rng("shapes"))
            self._export(target, chain)
            target.write(layouts.HISTORIES.pack(found) | tree | {"checks": layouts.CHECK.pack_list(checks)})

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
        chains = {target: self._likelihood(target) for target in stale if target.product == HISTORY}
        for target in (target for target in stale if target.product == CLASS_CALLS):
            self.calls.make(target)
        self.world.barrier()
        for target, likelihood in chains.items():
            self._sample(target, likelihood)

    def _of_family(self) -> list[tuple["SampleHistory", Target]]:
        stages = [self.family.members[plan.name][SampleHistory] for plan in self.plan.variants]
        return [(stage, stage.plan(HISTORY)) for stage in stages if stage.wanted() and stage.plan(HISTORY).owner]

    def _describe(self, target: Target) -> tuple[Histories, Trust]:
        found, trust, label = (
            layouts.HISTORIES.unpack(tree := target.read()),
            self.judging.trust(target),
            target.owner_prefix,
        )
        self.console.log(
            f"history: {label}{found.chain.effective_samples:.0f} effective samples, from {tree['class_calls']} CLASS "
            f"calls. The surrogate's rms error in χ² is {tree['chi2_rms']:.3f}, against CLASS at "
            f"{len(tree['chi2_error'])} posterior samples. GetDist opens {target.path.with_suffix('')}"
        )
        if self.config.theory.r:
            self.console.warn(f"{label}tau-history holds r at theory.fiducial_r.")
        if trust.failures:
            self.console.warn(label + trust.warning("this history"))
        return found, trust

    def summary(self, targets: list[Target]) -> Summary:
        found, trust = self._describe(self.plan(HISTORY))
        text = {histories.title(found): histories.table(found, trust).text()}
        text[histories.PRIORS] = histories.prior_table(found).text()
        for stage, target in self._of_family():
            own = stage._describe(target)
            text[target.owner_prefix + histories.title(own[0])] = histories.table(*own).text()
        data: dict[str, Any] = found.summary()
        return Summary(text, text, data | {"tau": data["tau"] | trust.fields}, failed=bool(trust.failures))

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Reionization history")
        try:
            own = [(self, self.plan(HISTORY))] if (self.config.output / HISTORY.path).exists() else []
        except UserError:  # it was made with a key that the config now lacks
            own = []
        for stage, target in own + self._of_family():
            if held([target]):
                found, trust = layouts.HISTORIES.unpack(target.read()), stage.judging.trust(target)
                histories.illustrate(page, found, trust, checks_in(target), target.owner)
