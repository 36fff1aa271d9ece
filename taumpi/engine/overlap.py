"""Which work of a whole run can go on side by side, so that no rank waits for a stage with one task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from taumpi.engine.agenda import Agenda
from taumpi.engine.costs import INTERPRETER
from taumpi.engine.plan import Plan
from taumpi.engine.staleness import Fault, Problem
from taumpi.engine.targets import Target


@dataclass
class Overlap:
    plan: Plan
    agenda: Agenda
    waiting: dict[Target, Problem]  # all that the run has yet to make
    memory: float  # that each rank may have if all are at work

    def _fits(self, target: Target) -> bool:
        return INTERPRETER + self.plan.stage_of(target).cost(target).memory <= self.memory

    def _is_errand(self, target: Target, host: str | None, longest: float) -> bool:
        """A target whose tasks the ranks could share goes to one rank only if it is about as long as the host's."""
        stage = self.plan.stage_of(target)
        if not (stage.piecemeal and stage.pooled):
            return stage.piecemeal
        return host not in (None, target.stage) and stage.cost(target).seconds <= longest

    def errands(self, host: Sequence[Target] = ()) -> list[Target]:
        """Return the targets that single ranks can make while the others make those of `host`."""
        if not all(map(self._fits, host)):
            return []
        name, cost = host[0].stage if host else None, self.agenda.cost(host)
        longest = 1.5 * cost.seconds / cost.tasks
        return [
            target
            for target, problem in self.waiting.items()
            if problem.fault is not Fault.DAMAGED and not any(parent in self.waiting for parent in target.parents)
            if self._is_errand(target, name, longest) and self._fits(target)
        ]

    def host(self, work: Mapping[str, Sequence[Target]]) -> list[Target]:
        """Return the waiting targets of the first stage with a pool whose parents are all made."""
        for name, targets in work.items():
            stale = [target for target in targets if target in self.waiting]
            parents = (parent for target in stale for parent in target.parents if parent.stage != name)
            if stale and self.plan.stages[name].pooled and not any(parent in self.waiting for parent in parents):
                return stale
        return []
