"""Running stages, one after another: find what is out of date, make it on all the ranks, and show its summary."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from taumpi.engine import work
from taumpi.engine.costs import Cost, check_memory
from taumpi.engine.declarations import only_declared_reads
from taumpi.engine.lock import locked
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.stage import View
from taumpi.engine.staleness import Fault, Problem, Staleness
from taumpi.engine.targets import Target, with_ancestors
from taumpi.errors import error_prefix
from taumpi.products.hdf5 import read_stamp
from taumpi.products.writing import clear_temporaries


class Builder:
    """Runs the stages of a plan. Its methods are collective: every rank must call them."""

    def __init__(self, plan: Plan, world: World, staleness: Staleness) -> None:
        self.plan = plan
        self.world = world
        self.console = world.console
        self.staleness = staleness
        self._built_stages: set[str] = set()

    def run(self, until: str | None = None) -> None:
        """Run the stages in order, as far as `until`."""
        targets_by_stage = work.targets_by_stage(self.plan, until)
        main_targets = work.main_targets(self.plan, until)
        estimates = self.world.on_root(lambda: work.estimates(self.plan, self.staleness, targets_by_stage))
        for name, (stale_count, cost) in estimates.items():
            if stale_count:
                self._check_memory(name, cost)
        with self._output_locked():
            for name, targets in targets_by_stage.items():
                shown = [target for target in main_targets if target.stage == name]
                self._run_stage(name, targets, shown, brief=True, last=name == until)

    def run_alone(self, name: str) -> None:
        """Run one stage. What it needs from the others must be up to date, unless it makes that too."""
        names = work.stages_until(self.plan, name)
        stage = self.plan.stages[name]
        stage.before_running_alone()
        if isinstance(stage, View):
            self.world.on_root(stage.present)
            return
        asked = [*stage.targets(), *work.variant_targets(self.plan, [name])]
        if not asked:
            self.console.inform(f"{name}: the config asks for nothing that this command makes")
            return
        needed = with_ancestors(asked, same_stage=not stage.makes_its_parents)
        with self._output_locked():
            for stage_name in names:
                targets = [target for target in needed if target.stage == stage_name]
                shown = stage.targets() if stage_name == name else []
                if targets:
                    self._run_stage(stage_name, targets, shown, brief=False, last=stage_name == name)

    def _check_memory(self, name: str, cost: Cost) -> None:
        advice = self.plan.stages[name].to_save_memory
        self.world.on_root(lambda: check_memory(name, cost, self.world.node_size, advice))

    @contextmanager
    def _output_locked(self) -> Iterator[None]:
        with ExitStack() as stack, self.world.together():
            self.world.on_root(lambda: stack.enter_context(locked(self.plan.main.output)))
            yield

    def _run_stage(self, name: str, targets: list[Target], shown: list[Target], *, brief: bool, last: bool) -> None:
        stage = self.plan.stages[name]
        if isinstance(stage, View):
            self.world.on_root(stage.present)
            return
        self._bring_up_to_date(name, targets)
        if name not in self._built_stages:
            say = self.console.inform if last else self.console.log
            say(f"{name}: up to date")
        for plan in (self.plan, *self.plan.variants):
            self.world.on_root(plan.stages[name].finish)
        if shown and self.world.is_root:
            summary = stage.summary(with_ancestors(shown, same_stage=True))
            self.console.show(summary, brief=brief, last=last)

    def _bring_up_to_date(self, name: str, targets: list[Target]) -> None:
        start = time.monotonic()
        problems = self.staleness.problems(targets)
        for problem in problems.values():
            if problem.fault is Fault.DAMAGED:
                self.console.warn(f"{problem.message} It will be made again.")
        stale = [target for target in targets if target in problems]
        if stale:
            parents = [parent for target in stale for parent in target.parents if parent.stage != name]
            self.staleness.require([parent for parent in parents if not parent.light])
            self._check_memory(name, self.world.on_root(lambda: work.cost_of(self.plan, stale)))
            self._make_light_parents(parents)
            self._announce(name, problems, len(targets))
            self._build(stale)
            self._built_stages.add(name)
            self.console.log(f"{name}: done in {time.monotonic() - start:.1f} s")
        self.world.on_root(lambda: self._tidy_up(targets))

    def _make_light_parents(self, parents: list[Target]) -> None:
        """Make the parents that only convert the user's files, so that nobody has to run their stages."""
        for name in self.plan.stages:
            of_this_stage = [parent for parent in parents if parent.stage == name]
            light = [target for target in with_ancestors(of_this_stage, same_stage=True) if target.light]
            if self.staleness.problems([target for target in light if target in parents]):
                self._bring_up_to_date(name, light)

    def _announce(self, name: str, problems: dict[Target, Problem], target_count: int) -> None:
        if not all(target.light for target in problems):
            self.console.inform(f"{self.plan.stages[name].doing or name.capitalize()} ...")
        ranks = f"{self.world.size} × {self.world.threads} threads"
        self.console.log(f"{name}: making {len(problems)} of {target_count} products on {ranks}")
        corrected = [problem for problem in problems.values() if problem.fault is Fault.CORRECTED]
        if corrected:
            self.console.inform("  What an earlier release made here has since been corrected, and is made again.")
        for problem in corrected:
            self.console.log(problem.message)
        for line in self.world.on_root(lambda: work.files_read(self.plan, list(problems))):
            self.console.log_once(f"reading {line}")

    def _build(self, stale: list[Target]) -> None:
        for plan, targets in work.targets_by_plan(self.plan, stale).items():
            naming_the_variant = error_prefix(f"variants.{plan.name}") if plan.name else nullcontext()
            with naming_the_variant, only_declared_reads(plan, targets):
                plan.stage_of(targets[0]).build(targets)
            self.world.barrier()
            self.staleness.sound.update(targets)

    def _tidy_up(self, targets: list[Target]) -> None:
        """Leave all that surrounds up-to-date products as a clean run would, and repeat their warnings."""
        for target in targets:
            clear_temporaries(target.path)
            target.checkpoints.drop()
            stage = self.plan.stage_of(target)
            if not all(path.is_file() for path in stage.exported_files(target)):
                stage.export_again(target)
            for warning in read_stamp(target.path).get("warnings", ()):
                self.console.warn(target.owner_prefix + warning)
