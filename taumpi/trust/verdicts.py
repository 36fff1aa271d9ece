"""From a pair's stored checks to the trust in each of its likelihoods, which a likelihood's file carries too."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.schema import Config
from taumpi.engine.plan import Plan
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.products.hdf5 import Tree, read_stamp, restamp
from taumpi.products.kinds import CHECKS, LIKELIHOOD, VALIDATION
from taumpi.products.layouts import CHECK
from taumpi.report import calibration
from taumpi.trust.consistency import Consistency, LikelihoodKey
from taumpi.trust.narrowing import Narrowing


def checks_in(target: Target) -> list[Check]:
    """Return the checks that a product holds."""
    return CHECK.unpack_list(target.read(["checks"])["checks"])


def failures_of(settings: LikelihoodSettings, checks: Sequence[Check]) -> dict[str, str]:
    """Return the messages, by name, of the failed checks that bear on a likelihood.

    The grid's edge is left out, since the scan tests that on each likelihood's own posterior.
    """
    relevant = [check for check in checks if check.bears_on(settings.kind, settings.spectra, settings.lmin)]
    return {check.name: check.message for check in relevant if check.failed and check.name != "grid_edge"}


def miscalibration(validation: Tree) -> dict[str, str]:
    """Return the failure, by its name, that a stored validation amounts to. Most amount to none."""
    verdict = calibration.verdict(validation)
    if verdict.word != "miscalibrated":
        return {}
    advice = "Its width cannot be believed. Use another likelihood, or mend the noise model."
    return {"validation": f"tau-validate found it miscalibrated on simulated skies: {verdict.reason}. {advice}"}


def failure_stamp(failures: Mapping[str, str]) -> Tree:
    """Return the attributes under which a likelihood's file carries its failures."""
    return {"failed_checks": list(failures), "failure_messages": list(failures.values())}


def stamped_failures(stamp: Tree) -> dict[str, str]:
    """Return the failures that a likelihood's file carries, as messages by name."""
    return dict(zip(stamp.get("failed_checks", ()), stamp.get("failure_messages", ()), strict=True))


@dataclass
class Verdicts:
    """Judges the likelihoods of one analysis."""

    config: Config
    plan: Plan
    staleness: Staleness
    narrowing: Narrowing
    consistency: Consistency
    earlier: Mapping[str, "Verdicts"]  # of the analyses whose likelihoods this one may take over, by name

    def _failed_pair_checks(self, key: LikelihoodKey) -> dict[str, str] | None:
        """Return the failures among the pair's stored checks, or None if those are not up to date."""
        pair, name = key
        checks = self.plan(CHECKS, pair)
        if self.staleness.problem(checks):
            return None
        return failures_of(self.config.likelihoods[name], checks_in(checks))

    def failed_validation(self, key: Sequence[str]) -> dict[str, str]:
        """Return the failure of a likelihood whose validation is up to date and has found it miscalibrated."""
        if self.config.validation and self.config.validation.noise_scale != 1:
            return {}  # those skies have other noise than the data, on purpose
        target = self.plan(VALIDATION, *key)
        if self.staleness.problem(target):
            return {}
        return miscalibration(target.read())

    def _is_faulty(self, key: LikelihoodKey) -> bool:
        return bool(self._failed_pair_checks(key) or self.failed_validation(key))

    def _consistency_checks(self, pair: str, name: str | None = None) -> list[Check]:
        return self.consistency.checks(pair, name, cache(self._is_faulty))

    def checks(self, target: Target) -> list[Check]:
        """Return a pair's stored checks, and those of consistency if its likelihoods have been compared."""
        return checks_in(target) + self._consistency_checks(*target.key)

    def on(self, likelihood: Target, stamp: Tree | None = None) -> Trust:
        """Return what the checks say of a likelihood. If its pair's are not up to date, its `stamp` stands."""
        if likelihood.owner != self.plan.name:
            return self.earlier[likelihood.owner].on(likelihood, stamp)
        pair, name = likelihood.key
        trust = self._before_validation(pair, name, stamp)
        return replace(trust, failures=trust.failures | self.failed_validation((pair, name)))

    def on_sampled(self, likelihood: Target) -> Trust:
        """Return the trust in the likelihood that a chain has sampled. Its file may have been deleted since."""
        return self.on(likelihood, read_stamp(likelihood.path) if likelihood.exists() else {})

    def _before_validation(self, pair: str, name: str, stamp: Tree | None) -> Trust:
        wider = self.narrowing.wider(pair, name)
        if wider:
            return self.on(wider, stamp)
        failures = self._failed_pair_checks((pair, name))
        if failures is None:
            return Trust(failures=stamped_failures(stamp or {}))
        for check in self._consistency_checks(pair, name):
            if check.failed:
                failures[check.name] = check.message
        return Trust(maps_checked=not self.config.is_measured(pair), failures=failures)

    def restamp(self) -> None:
        """Bring up to date the failures that the likelihoods' files carry, since a check may be made after them."""
        for key in self.config.likelihood_keys:
            with suppress(UserError):  # a pair that is not asked for may lack its files
                target = self.plan(LIKELIHOOD, *key)
                if target.owner == self.plan.name and not self.staleness.problem(target, thorough=False):
                    self._restamp(target)

    def _restamp(self, target: Target) -> None:
        stamp = read_stamp(target.path)
        failures = self.on(target, stamp).failures
        if failures != stamped_failures(stamp) and not self.staleness.problem(target):
            self.plan.stage_of(target).export_stored(target, failures)
            restamp(target.path, failure_stamp(failures))
