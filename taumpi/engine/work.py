"""The work of a run: which targets each stage has to make, what they cost, and which of the user's files they read."""

from collections.abc import Collection, Sequence

from taumpi.engine.costs import Cost, total_cost
from taumpi.engine.plan import Plan
from taumpi.engine.stage import View
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Target, with_ancestors
from taumpi.errors import UserError


def stages_until(plan: Plan, last: str | None) -> list[str]:
    """Return the names of the stages in order, up to and including `last`. None stands for all."""
    names = list(plan.stages)
    if last is None:
        return names
    if last not in names:
        raise UserError(f"there is no stage {last!r}. The stages are {', '.join(names)}.")
    return names[: names.index(last) + 1]


def main_targets(plan: Plan, until: str | None) -> list[Target]:
    """Return all that a run makes, apart from its variants' targets."""
    targets = []
    for name in stages_until(plan, until):
        stage = plan.stages[name]
        if stage.wanted() or name == until:
            targets += stage.targets()
    return with_ancestors(targets)


def variant_targets(plan: Plan, stage_names: Collection[str]) -> list[Target]:
    """Return what whole runs of the variants need from these stages."""
    targets = []
    for variant in plan.variants:
        for stage in variant.stages.values():
            if stage.wanted():
                targets += stage.targets()
    return [target for target in with_ancestors(targets) if target.stage in stage_names]


def targets_by_stage(plan: Plan, until: str | None) -> dict[str, list[Target]]:
    """Return the stages of a whole run in the order in which they run, each with its targets."""
    names = stages_until(plan, until)
    targets = with_ancestors([*main_targets(plan, until), *variant_targets(plan, names)])
    views = [name for name in names if isinstance(plan.stages[name], View) and plan.stages[name].wanted()]
    stages_with_targets = {target.stage for target in targets}
    order = [name for name in plan.stages if name in stages_with_targets or name in views]
    for view in views:
        # A view moves behind the last stage that it awaits.
        places = [order.index(name) for name in (view, *plan.stages[view].awaits) if name in order]
        order.remove(view)
        order.insert(max(places), view)
    return {name: [target for target in targets if target.stage == name] for name in order}


def targets_by_plan(plan: Plan, targets: Sequence[Target]) -> dict[Plan, list[Target]]:
    """Group targets by the plan that makes them. Earlier plans come first, since a variant may build on theirs."""
    groups = {}
    for name, owner in plan.all_plans.items():
        owned = [target for target in targets if target.owner == name]
        if owned:
            groups[owner] = owned
    return groups


def files_read(plan: Plan, targets: Sequence[Target]) -> list[str]:
    """Return a line for each of the user's files that these targets read, which says what is taken from it."""
    lines = []
    for owner, owned in targets_by_plan(plan, targets).items():
        lines += owner.describe_files(owned)
    return list(dict.fromkeys(lines))


def cost_of(plan: Plan, targets: Sequence[Target]) -> Cost:
    """Return the cost of making these targets, which are those of one stage."""
    return total_cost([plan.stage_of(target).cost(target) for target in targets])


def estimates(plan: Plan, staleness: Staleness, work: dict[str, list[Target]]) -> dict[str, tuple[int, Cost]]:
    """Return, for each stage of `work`, how many of its targets are out of date and what making them costs."""
    by_stage = {}
    for name, targets in work.items():
        if targets:
            stale = [target for target in targets if staleness.problem(target, thorough=False)]
            by_stage[name] = len(stale), cost_of(plan, stale)
    return by_stage
