"""Sample ΛCDM with a low-ℓ likelihood and any of Cobaya's. Needs Cobaya."""

from importlib.util import find_spec
from pathlib import Path

from taumpi.config.likelihoods import TableSettings
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Trust
from taumpi.products import layouts
from taumpi.products.exports import getdist_files
from taumpi.products.hdf5 import read_stamp
from taumpi.report.summaries import chains_table, parameter_table
from taumpi.report.triangle import triangle
from taumpi.report.variants import MAIN
from taumpi.stages.mcmc.data import cobaya_quietened, data_digest
from taumpi.stages.shared import Family, Selection, Verdicts
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, makes
from taumpi.stages.shared.kinds import CHAIN
from taumpi.tracing import traced_property, untraced

EVERY_CHAIN = "Parameters of every chain"


class Sample(Stage):
    needs_data = False  # a published table will do
    selection: Selection
    verdicts: Verdicts
    family: Family

    @traced_property
    def _data(self) -> str | None:
        return data_digest(self.config.mcmc) if self.config.mcmc else None

    @makes(CHAIN)
    def chain(self) -> Recipe:
        """max_steps is left out of the fingerprint, so that raising it continues the chain."""
        if (mcmc := self.config.mcmc) is None:
            raise UserError("the config has no [mcmc] table. docs/cosmology.md shows one.")
        theory = self.config.theory
        settings = mcmc.without("max_steps") | {"packages_path": self._data, "seed": self.config.seed}
        settings |= {"theory.camb": theory.cosmology.camb, "camb_files": theory.camb_files}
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
        return self.config.mcmc is not None and self.family.asks_for("mcmc")

    def cost(self, target: Target) -> Cost:
        return Cost(32, 700, 6e8, disk=5e7)

    def _warn_that_r_is_held(self) -> None:
        if self.config.theory.r:
            self.console.warn(
                f"tau-mcmc does not sample r: it ignores theory.r, and holds r at theory.fiducial_r = "
                f"{self.config.theory.fiducial_r:g}. To sample r, see configs/cobaya-tau-r.yaml."
            )

    def build(self, stale: list[Target]) -> None:
        from taumpi.stages.mcmc.problem import problem_of  # these import Cobaya
        from taumpi.stages.mcmc.sampling import Sampling

        with untraced():
            self._warn_that_r_is_held()  # before the long work, as well as beside its result
        with cobaya_quietened():
            Sampling(self.config, self.world, stale[0], problem_of(self.config, self.world, stale[0])).finish()

    def exported_files(self, target: Target) -> list[Path]:
        return getdist_files(target.path.with_suffix(""))

    def export_again(self, target: Target) -> None:
        from taumpi.stages.mcmc.sampling import export_chain  # this imports Cobaya

        export_chain(target, layouts.CHAIN.unpack(target.read()))

    def trust(self, chain: Target) -> Trust:
        """A chain is trusted as the data of its low-ℓ likelihood are."""
        for ours in chain.parents:
            return self.verdicts.on(ours, read_stamp(ours.path) if ours.path.exists() else {})
        return Trust()

    def _of_family(self) -> list[Target]:
        """Return this chain, and those of the variants that have their own."""
        stages = [self.family.members[plan.name][Sample] for plan in (self.plan, *self.plan.variants)]
        wanted = [stage for stage in stages if stage.wanted() or (stage is self and self.config.mcmc)]
        return list(dict.fromkeys(stage.plan(CHAIN) for stage in wanted))

    def _describe(self, target: Target, trust: Trust) -> Chain:
        chain, label = layouts.CHAIN.unpack(tree := target.read()), target.owner_prefix
        self.console.log(
            f"mcmc: {label}{chain.effective_samples:.0f} effective samples from {len(chain.values)} steps of "
            f"{chain.values.shape[1]} walkers. GetDist opens {target.path.with_suffix('')}"
        )
        if "chi2_error" in tree:
            self.console.log(
                f"mcmc: {label}the surrogate took {tree['camb_calls']} CAMB calls. Its rms error in χ² is "
                f"{tree['chi2_rms']:.3f}, against CAMB at {len(tree['chi2_error'])} posterior samples"
            )
        self._warn_that_r_is_held()
        if trust.failures:
            self.console.warn(label + trust.warning("this chain"))
        return chain

    def summary(self, targets: list[Target]) -> Summary:
        trusts = {target: self.trust(target) for target in self._of_family()}
        chains = {target.owner or MAIN: self._describe(target, trust) for target, trust in trusts.items()}
        chain, trust = chains[targets[0].owner or MAIN], trusts[targets[0]]
        text, data = {"Parameters": parameter_table(chain, trust).text()}, chain.summary()
        if len(chains) > 1:
            text[EVERY_CHAIN] = chains_table(chains, list(trusts.values())).text()
        return Summary(text, text, data | {"tau": data["tau"] | trust.fields}, failed=bool(trust.failures))

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Cosmology")
        every = held(self._of_family())
        chains = {target.owner or MAIN: layouts.CHAIN.unpack(target.read()) for target in every}
        trusts = [self.trust(target) for target in every]
        for target, chain, trust in zip(every, chains.values(), trusts, strict=True):
            page.table("Parameters" + f" of {target.owner}" * bool(target.owner), parameter_table(chain, trust))
        if len(chains) > 1:
            page.table(EVERY_CHAIN, chains_table(chains, trusts))
        if chains:
            page.figure("Triangle plot", triangle(chains, mock=page.mock))
