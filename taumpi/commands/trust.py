"""From a pair's stored checks to the trust in each of its likelihoods."""

from collections.abc import Mapping, Sequence

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.files.products import Tree
from taumpi.files.trees import from_tree
from taumpi.inference.checks.verdicts import Check, Trust


def checks_in(tree: Tree) -> list[Check]:
    return [from_tree(Check, tree["checks"][str(place)]) for place in range(len(tree["checks"]))]


def failures_of(run: Run, name: str, checks: Sequence[Check]) -> dict[str, str]:
    """Return the messages, by name, of the failed checks that bear on a likelihood.

    The grid's edge is left out, since tau-scan tests that on each likelihood's own posterior.
    """
    settings = run.config.likelihoods[name]
    return {
        check.name: check.message
        for check in checks
        if check.failed and check.name != "grid_edge" and check.bears_on(settings.kind, settings.spectra, settings.lmin)
    }


def trust_of_data(run: Run, likelihood: Target, *, stamped: Mapping[str, str] | None = None) -> Trust:
    """Return what the pair's checks say of a likelihood. If they are not up to date, its `stamped` failures stand."""
    pair, name = likelihood.key
    if run.problem(target := run.plan.checks(pair)):
        return Trust(failures=dict(stamped or {}))
    return Trust(bool(run.plan.maps(pair)), failures_of(run, name, checks_in(run.read(target, ["checks"]))))
