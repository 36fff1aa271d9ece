"""What a run has to make, stage by stage, what that will cost, and which of the user's files it reads."""

from collections.abc import Collection, Sequence

from taumpi.engine.costs import Cost, total
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.services import Service
from taumpi.engine.stage import View
from taumpi.engine.staleness import Fault, Staleness
from taumpi.engine.targets import Target, with_ancestors
from taumpi.errors import UserError


class Agenda(Service):
    plan: Plan
    world: World
    staleness: Staleness

    def through(self, last: str | None) -> list[str]:
        """Return the names of the stages, as far as `last`."""
        names = list(self.plan.stages)
        if last not in (None, *names):
            raise UserError(f"there is no stage {last!r}. The stages are {', '.join(names)}.")
        return names[: names.index(last or names[-1]) + 1]

    def own_targets(self, until: str | None) -> list[Target]:
        """Return what a run makes, variants apart. The last stage is asked for by name, and so is wanted."""
        asked = [self.plan.stages[n] for n in self.through(until) if self.plan.stages[n].wanted() or n == until]
        return with_ancestors([target for stage in asked for target in stage.targets()])

    def of_variants(self, names: Collection[str]) -> list[Target]:
        """Return what whole runs of the variants need from these stages."""
        stages = [stage for plan in self.plan.variants for stage in plan.stages.values() if stage.wanted()]
        return [t for t in with_ancestors([t for stage in stages for t in stage.targets()]) if t.stage in names]

    def work(self, until: str | None) -> dict[str, list[Target]]:
        """Return the stages to run, each with its targets."""
        stages, names = self.plan.stages, self.through(until)
        targets = with_ancestors([*self.own_targets(until), *self.of_variants(names)])
        work = {name: [target for target in targets if target.stage == name] for name in stages}
        views = [name for name in names if isinstance(stages[name], View) and stages[name].wanted()]
        order = [name for name in stages if work[name] or name in views]
        for view in views:
            last_place = max(order.index(name) for name in (view, *stages[view].awaits) if name in order)
            order.remove(view)
            order.insert(last_place, view)
        return {name: work[name] for name in order}

    def by_plan(self, targets: Sequence[Target]) -> dict[Plan, list[Target]]:
        """Elders come first, since a variant's target may be made from theirs."""
        shares = {plan: [t for t in targets if t.owner == name] for name, plan in self.plan.family.items()}
        return {plan: own for plan, own in shares.items() if own}

    def files_read(self, targets: Sequence[Target]) -> list[str]:
        """Say what the making of these targets takes from each of the user's files. Collective."""
        lines = (line for plan, own in self.by_plan(targets).items() for line in plan.files_read(own))
        return self.world.once(lambda: list(dict.fromkeys(lines)))

    def corrections(self, targets: Sequence[Target]) -> list[str]:
        """Return a line for each of these targets that is stale because a release has corrected it. Collective."""

        def lines() -> list[str]:
            problems = [self.staleness.problem(target, thorough=False) for target in targets]
            return [problem.message for problem in problems if problem and problem.fault is Fault.CORRECTED]

        return self.world.once(lines)

    def cost(self, targets: Sequence[Target]) -> Cost:
        return total([self.plan.stage_of(target).cost(target) for target in targets])

    def estimates(self, work: dict[str, list[Target]]) -> dict[str, tuple[int, Cost]]:
        """Return, for each stage, the number of its targets to make and their cost. Collective."""

        def estimate(name: str) -> tuple[int, Cost]:
            stale = [target for target in work[name] if self.staleness.problem(target, thorough=False)]
            return len(stale), self.cost(stale)

        return self.world.once(lambda: {name: estimate(name) for name in work if work[name]})
