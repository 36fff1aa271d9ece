"""From a pair's stored checks to the trust in each of its likelihoods, which a likelihood's file carries too."""

from collections.abc import Mapping, Sequence

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.products.layouts import CHECK
from taumpi.stages.shared.base import Service, Staleness, Target, Tree
from taumpi.stages.shared.kinds import CHECKS


def checks_in(target: Target) -> list[Check]:
    return CHECK.unpack_list(target.read(["checks"])["checks"])


def failures_of(settings: LikelihoodSettings, checks: Sequence[Check]) -> dict[str, str]:
    """Return the messages, by name, of the failed checks that bear on a likelihood.

    The grid's edge is left out, since the scan tests that on each likelihood's own posterior.
    """
    bearing = [check for check in checks if check.bears_on(settings.kind, settings.spectra, settings.lmin)]
    return {check.name: check.message for check in bearing if check.failed and check.name != "grid_edge"}


def failure_stamp(failures: Mapping[str, str]) -> Tree:
    return {"failed_checks": list(failures), "failure_messages": list(failures.values())}


def stamped_failures(stamp: Tree) -> dict[str, str]:
    return dict(zip(stamp.get("failed_checks", ()), stamp.get("failure_messages", ()), strict=True))


class Verdicts(Service):
    staleness: Staleness

    def on(self, likelihood: Target, stamp: Tree | None = None) -> Trust:
        """Return what the pair's checks say of a likelihood. If they are not up to date, its `stamp` stands."""
        pair, name = likelihood.key
        if self.staleness.problem(target := self.plan(CHECKS, pair)):
            return Trust(failures=stamped_failures(stamp or {}))
        failures = failures_of(self.config.likelihoods[name], checks_in(target))
        return Trust(not self.config.pairs[pair].measured, failures)
