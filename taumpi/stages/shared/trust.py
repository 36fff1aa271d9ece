"""From a pair's stored checks to the trust in each of its likelihoods, which a likelihood's file carries too."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.products.hdf5 import read_stamp, restamp
from taumpi.products.layouts import CHECK
from taumpi.report import calibration
from taumpi.stages.shared.base import Service, Staleness, Target, Tree, UserError
from taumpi.stages.shared.consistency import Consistency, Key
from taumpi.stages.shared.family import Family, Ranges
from taumpi.stages.shared.kinds import CHECKS, LIKELIHOOD, VALIDATION


def checks_in(target: Target) -> list[Check]:
    return CHECK.unpack_list(target.read(["checks"])["checks"])


def failures_of(settings: LikelihoodSettings, checks: Sequence[Check]) -> dict[str, str]:
    """Return the messages, by name, of the failed checks that bear on a likelihood.

    The grid's edge is left out, since the scan tests that on each likelihood's own posterior.
    """
    bearing = [check for check in checks if check.bears_on(settings.kind, settings.spectra, settings.lmin)]
    return {check.name: check.message for check in bearing if check.failed and check.name != "grid_edge"}


def miscalibration(validation: Tree) -> dict[str, str]:
    """Return the failure, by its name, that a stored validation amounts to. Most amount to none."""
    verdict = calibration.verdict(validation)
    if verdict.word != "miscalibrated":
        return {}
    advice = "Its width cannot be believed. Use another likelihood, or mend the noise model."
    return {"validation": f"tau-validate found it miscalibrated on simulated skies: {verdict.reason}. {advice}"}


def failure_stamp(failures: Mapping[str, str]) -> Tree:
    return {"failed_checks": list(failures), "failure_messages": list(failures.values())}


def stamped_failures(stamp: Tree) -> dict[str, str]:
    return dict(zip(stamp.get("failed_checks", ()), stamp.get("failure_messages", ()), strict=True))


class Verdicts(Service):
    staleness: Staleness
    family: Family
    ranges: Ranges
    consistency: Consistency

    def _own_failures(self, key: Key) -> dict[str, str] | None:
        """Return None if the pair's checks are not up to date."""
        if self.staleness.problem(target := self.plan(CHECKS, key[0])):
            return None
        return failures_of(self.config.likelihoods[key[1]], checks_in(target))

    def failed_validation(self, key: Sequence[str]) -> dict[str, str]:
        """Return the failure of a likelihood whose validation is up to date and has found it miscalibrated."""
        if self.config.validation and self.config.validation.noise_scale != 1:
            return {}  # those skies have other noise than the data, on purpose
        target = self.plan(VALIDATION, *key)
        if self.staleness.problem(target):
            return {}
        return miscalibration(target.read())

    def _is_faulty(self, key: Key) -> bool:
        return bool(self._own_failures(key) or self.failed_validation(key))

    def _agreement(self, pair: str, name: str | None = None) -> list[Check]:
        return self.consistency.checks(pair, name, cache(self._is_faulty))

    def checks(self, target: Target) -> list[Check]:
        """Return a pair's stored checks, and those of consistency if its likelihoods have been compared."""
        return checks_in(target) + self._agreement(target.key[0])

    def on(self, likelihood: Target, stamp: Tree | None = None) -> Trust:
        """Return what the checks say of a likelihood. If its pair's are not up to date, its `stamp` stands."""
        pair, name = likelihood.key
        if likelihood.owner != self.plan.name:
            return self.family.members[likelihood.owner][Verdicts].on(likelihood, stamp)
        trust = self._before_validation(pair, name, stamp)
        return replace(trust, failures=trust.failures | self.failed_validation((pair, name)))

    def _before_validation(self, pair: str, name: str, stamp: Tree | None) -> Trust:
        wider = self.ranges.wider(pair, name)
        if wider:
            return self.on(wider, stamp)
        failures = self._own_failures((pair, name))
        if failures is None:
            return Trust(failures=stamped_failures(stamp or {}))
        failures |= {check.name: check.message for check in self._agreement(pair, name) if check.failed}
        return Trust(not self.config.is_measured(pair), failures)

    def restamp(self) -> None:
        """A likelihood's file carries its failures, so one that was made before its checks may need them changed."""
        for key in ((pair, name) for pair in self.config.all_pairs for name in self.config.likelihoods_of(pair)):
            with suppress(UserError):  # a pair that is not asked for may lack its files
                target = self.plan(LIKELIHOOD, *key)
                if target.owner == self.plan.name and not self.staleness.problem(target, thorough=False):
                    self._restamp(target, read_stamp(target.path))

    def _restamp(self, target: Target, stamp: Tree) -> None:
        failures = self.on(target, stamp).failures
        if failures != stamped_failures(stamp) and not self.staleness.problem(target):
            stage = self.plan.stages[target.stage]
            stage.export(target, stage.layouts[stamp["kind"]].unpack(target.read()), failures)
            restamp(target.path, failure_stamp(failures))
