"""Sample ΛCDM or an extension, with a low-ℓ likelihood and any of Cobaya's. Needs Cobaya."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from taumpi.config.likelihoods import TableSettings
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.parameters import check_free
from taumpi.products import layouts
from taumpi.products.exports import getdist_files
from taumpi.products.kinds import CHAIN
from taumpi.report import captions
from taumpi.report.page import Page
from taumpi.report.summaries import chain_sentence, chains_table, parameter_table
from taumpi.report.triangle import freed_in, tau_against, triangle
from taumpi.report.variants import MAIN_LABEL
from taumpi.stages.mcmc.data import cobaya_quietened, data_digest
from taumpi.tracing import traced_property, untraced
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage

EVERY_CHAIN = "Parameters of every chain"


class SampleCosmology(Stage):
    """Makes the chain that [mcmc] describes."""

    doing = "Sampling the cosmological parameters"
    needs_data = False  # a published table will do

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.verdicts = context.verdicts

    @traced_property
    def _data_digest(self) -> str | None:
        return data_digest(self.config.mcmc) if self.config.mcmc else None

    @makes(CHAIN)
    def chain(self) -> Recipe:
        """max_steps is left out of the fingerprint, so that raising it continues the chain."""
        mcmc = self.config.mcmc
        if mcmc is None:
            raise UserError("the config has no [mcmc] table. docs/cosmology.md shows one.")
        theory = self.config.theory
        settings = mcmc.without("max_steps") | {"packages_path": self._data_digest, "seed": self.config.seed}
        settings |= {"theory.camb": theory.cosmology.camb, "camb_files": theory.camb_files}
        settings["free"] = mcmc.free or None  # a chain with none keeps the fingerprint that earlier releases gave it
        check_free(mcmc.priors, theory.camb)
        parents = []
        if mcmc.likelihood is None or isinstance(self.config.likelihoods[mcmc.likelihood], TableSettings):
            settings["table"] = self.config.likelihoods.get(mcmc.likelihood or "")
        else:
            parents.append(self.selection.sampled("mcmc", mcmc.likelihood, mcmc.pair))
        # Revision 2 follows the contents of the files that theory.camb names.
        return Recipe(settings, parents, unaffected_by=[] if theory.camb_files else [2])

    def targets(self) -> list[Target]:
        if not find_spec("cobaya"):
            remedy = "Install taumpi with its `cobaya` extra: pip install '.[cobaya]' in its folder."
            raise UserError(f"tau-mcmc needs Cobaya. {remedy}")
        return [self.plan(CHAIN)]

    def wanted(self) -> bool:
        return self.config.mcmc is not None and self.context.asks_for("mcmc")

    def cost(self, target: Target) -> Cost:
        is_extended = bool(self.config.mcmc and self.config.mcmc.free)
        return Cost(tasks=32, seconds=1000 if is_extended else 700, memory=6e8, disk=5e7)

    def _warnings_of_what_is_ignored(self) -> list[str]:
        """Return a warning for each parameter that a user would expect the chain to follow, and that it does not."""
        mcmc = self.config.mcmc
        if mcmc is None:
            return []
        warnings = []
        if self.config.theory.r and "r" not in mcmc.free:
            warnings.append(
                f"this chain does not sample r: it ignores theory.r, and holds r at theory.fiducial_r = "
                f"{self.config.theory.fiducial_r:g}. To sample r, set mcmc.free.r = {{ min = 0, max = 0.5 }}."
            )
        if mcmc.free and mcmc.likelihood and not self.config.likelihoods[mcmc.likelihood].takes_spectra:
            warnings.append(
                f"{mcmc.likelihood} is DELFI, which has learnt τ alone at one cosmology, and does not respond to "
                f"{', '.join(mcmc.free)}. Use momento or SimLow if the largest scales depend on those."
            )
        return warnings

    def _warn_of_what_is_ignored(self) -> None:
        for warning in self._warnings_of_what_is_ignored():
            self.console.warn(warning)

    def build(self, stale: list[Target]) -> None:
        from taumpi.stages.mcmc.problem import problem_of  # these import Cobaya
        from taumpi.stages.mcmc.sampling import CosmologySampling

        with untraced():
            self._warn_of_what_is_ignored()  # so that it is said even if the long work is stopped
        (target,) = stale
        with cobaya_quietened():
            problem = problem_of(self.config, self.world, target)
            CosmologySampling(self.config, self.world, target, problem).finish()

    def exported_files(self, target: Target) -> list[Path]:
        return getdist_files(target.path.with_suffix(""))

    def export_again(self, target: Target) -> None:
        from taumpi.stages.mcmc.sampling import export_chain  # this imports Cobaya

        export_chain(target, layouts.CHAIN.unpack(target.read()))

    def trust(self, chain: Target) -> Trust:
        """Return the trust in a chain, which is that in its low-ℓ likelihood."""
        return self.verdicts.on_sampled(chain.parents[0]) if chain.parents else Trust()

    def _all_chains(self) -> list[Target]:
        """Return this chain, and those of the variants that have their own."""
        chains = [self.plan(CHAIN)] if self.config.mcmc else []
        for variant in self.context.variants:
            if variant.stage(SampleCosmology).wanted():
                chains.append(variant.plan(CHAIN))
        return list(dict.fromkeys(chains))

    def _read_and_log(self, target: Target, trust: Trust) -> Chain:
        tree = target.read()
        chain = layouts.CHAIN.unpack(tree)
        label = target.owner_prefix
        self.console.inform(
            f"  mcmc: {label}{chain.effective_samples:.0f} effective samples from {len(chain.values)} steps of "
            f"{chain.values.shape[1]} walkers. GetDist opens {target.path.with_suffix('')}"
        )
        if "chi2_error" in tree:
            self.console.log(
                f"mcmc: {label}the surrogate took {tree['camb_calls']} CAMB calls. Its rms error in χ² is "
                f"{tree['chi2_rms']:.3f}, against CAMB at {len(tree['chi2_error'])} posterior samples"
            )
        self._warn_of_what_is_ignored()
        if trust.failures:
            self.console.distrust(label + trust.warning("this chain"), f"{label}the chain", trust.failures)
        return chain

    def summary(self, targets: list[Target]) -> Summary:
        trusts = {target: self.trust(target) for target in self._all_chains()}
        chains = {target.owner or MAIN_LABEL: self._read_and_log(target, trust) for target, trust in trusts.items()}
        chain = chains[targets[0].owner or MAIN_LABEL]
        trust = trusts[targets[0]]
        text = {"Parameters": parameter_table(chain, trust).text()}
        if len(chains) > 1:
            text[EVERY_CHAIN] = chains_table(chains, list(trusts.values())).text()
        data: dict[str, Any] = chain.summary()
        limits = chain.limits()
        for name, entry in data.items():
            entry["limit"] = limits.get(name)
        data["tau"] |= trust.fields
        return Summary(text, brief=text, result=text, data=data, failed=bool(trust.failures))

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Cosmology")
        chains = {}
        trusts = []
        for target in available(self._all_chains()):
            chain = layouts.CHAIN.unpack(target.read())
            trust = self.trust(target)
            title = f"Parameters of {target.owner}" if target.owner else "Parameters"
            page.table(title, parameter_table(chain, trust), captions.PARAMETERS)
            chains[target.owner or MAIN_LABEL] = chain
            trusts.append(trust)
        if len(chains) > 1:
            page.table(EVERY_CHAIN, chains_table(chains, trusts), captions.EVERY_CHAIN)
        if chains:
            page.figure("Triangle plot", triangle(chains, mock=page.mock), captions.TRIANGLE)
        for name in freed_in(chains.values()):
            figure = tau_against(name, chains, mock=page.mock)
            page.figure(f"τ against {name}", figure, captions.TAU_AGAINST, name=f"tau-against-{name}")
        if chains:
            page.notices += self._warnings_of_what_is_ignored()
            page.further_results.append(chain_sentence(next(iter(chains.values())), trusts[0]))
