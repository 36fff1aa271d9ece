"""tau-mcmc."""

import json
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.trust import trust_of_data
from taumpi.errors import UserError
from taumpi.files.likelihoods import stamped_failures
from taumpi.files.products import read_stamp
from taumpi.files.trees import from_tree
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Trust
from taumpi.report.tables import Table

PLOTTED = ("tau", "logA", "ombh2", "omch2", "theta_MC_100", "ns", "H0", "sigma8")


def targets(run: Run) -> list[Target]:
    if not find_spec("cobaya"):
        raise UserError(
            "tau-mcmc needs Cobaya. Install taumpi with its `cobaya` extra: pip install '.[cobaya]' in its folder."
        )
    return [run.plan.chain()]


def build(run: Run, stale: Sequence[Target]) -> None:
    import_module("taumpi.commands.sampling").Sampling(run, stale[0]).finish()  # this imports Cobaya


def read_chain(run: Run, target: Target) -> Chain:
    return from_tree(Chain, run.read(target))


def trust_of_chain(run: Run) -> Trust:
    """A chain is trusted as the data of its low-ℓ likelihood are."""
    ours = run.plan.chain_likelihood()
    if not isinstance(ours, Target):
        return Trust()
    return trust_of_data(run, ours, stamped=stamped_failures(read_stamp(ours.path)) if ours.path.exists() else {})


def parameter_table(chain: Chain, trust: Trust) -> Table:
    columns = {"parameter": "", "mean": ".6g", "width": ".3g", "68% from": ".6g", "to": ".6g", "trust": ""}
    return Table(
        columns, [[name, *values.values(), str(trust) * (name == "tau")] for name, values in chain.summary().items()]
    )


def report(run: Run, targets: Sequence[Target]) -> None:
    chain, tree = read_chain(run, targets[0]), run.read(targets[0], ["chi2_error"])
    run.log(
        f"mcmc: {chain.effective_samples:.0f} effective samples from {len(chain.values)} steps of "
        f"{chain.values.shape[1]} "
        f"walkers. GetDist opens {targets[0].path.with_suffix('')}"
    )
    if "chi2_error" in tree:
        run.log(
            f"mcmc: the surrogate took {tree['camb_calls']} CAMB calls. Its rms error in χ² is {tree['chi2_rms']:.3f}, "
            f"against CAMB at {len(tree['chi2_error'])} posterior samples"
        )
    trust = trust_of_chain(run)
    if trust.failures:
        run.warn(trust.warning("this chain"))
    if run.json:
        label = {"mock": True} if run.plan.mock else {}
        rows = {
            name: values | (trust.fields if name == "tau" else {}) | label for name, values in chain.summary().items()
        }
        print(json.dumps(rows, indent=1))
    run.show("Parameters", parameter_table(chain, trust).text())
