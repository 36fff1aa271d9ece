"""From a pair's stored checks to the trust in each of its likelihoods."""

from collections.abc import Mapping

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.files.products import Tree
from taumpi.files.trees import from_tree
from taumpi.inference.checks.verdicts import Check, Trust


def checks_in(tree: Tree) -> list[Check]:
    return [from_tree(Check, tree["checks"][str(place)]) for place in range(len(tree["checks"]))]


def trust_of_data(run: Run, likelihood: Target, *, stamped: Mapping[str, str] | None = None) -> Trust:
    """Return what the pair's checks say of a likelihood. If they are not up to date, its `stamped` failures stand."""
    pair, name = likelihood.key
    target, settings = run.plan.checks(pair), run.config.likelihoods[name]
    if run.problem(target):
        return Trust(failures=dict(stamped or {}))
    # Each likelihood meets the grid's edge with its own posterior, in tau-scan.
    checks = [check for check in checks_in(run.read(target, ["checks"])) if check.name != "grid_edge"]
    failed = [
        check for check in checks if check.failed and check.bears_on(settings.kind, settings.spectra, settings.lmin)
    ]
    return Trust(bool(run.plan.maps(pair)), {check.name: check.message for check in failed})
