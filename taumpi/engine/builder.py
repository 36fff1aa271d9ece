"""Running stages: find what is out of date, require what it needs, build it, and show its summary."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial

from taumpi.engine.agenda import Agenda
from taumpi.engine.allocation import node_memory
from taumpi.engine.console import Console
from taumpi.engine.costs import Cost, check_memory
from taumpi.engine.declarations import only_declared_reads
from taumpi.engine.lock import locked
from taumpi.engine.overlap import Overlap
from taumpi.engine.plan import Plan
from taumpi.engine.pool import Errand, Pool
from taumpi.engine.ranks import World
from taumpi.engine.services import Service
from taumpi.engine.stage import View
from taumpi.engine.staleness import Fault, Staleness
from taumpi.engine.targets import Target, with_ancestors
from taumpi.errors import blame
from taumpi.products.hdf5 import read_stamp
from taumpi.products.writing import clear_temporaries


class Builder(Service):
    """Its methods are collective."""

    agenda: Agenda
    plan: Plan
    world: World
    console: Console
    staleness: Staleness
    pool: Pool

    def __init__(self, **received: object) -> None:
        super().__init__(**received)
        self._overlap: Overlap | None = None  # in a whole run on several ranks
        self._done: set[str] = set()  # the stages whose end has been logged
        self._shown: set[str] = set()  # and whose summary has been shown

    def run(self, until: str | None = None) -> None:
        """Run the stages in order, as far as `until`."""
        work, own = self.agenda.work(until), self.agenda.own_targets(until)
        for name, (count, cost) in self.agenda.estimates(work).items():
            if count:
                self._check_memory(name, cost)
        with self._holding_output():
            self._start_overlap([target for targets in work.values() for target in targets])
            for name, targets in work.items():
                shown = [target for target in own if target.stage == name]
                self._make_beside_others(name, work, shown)
                self._run(name, targets, shown, brief=True)

    def run_alone(self, name: str) -> None:
        """Run one stage. What it needs from the others must be up to date, unless it makes that too."""
        stage = self.plan.stages[self.agenda.through(name)[-1]]
        stage.before_running_alone()
        if isinstance(stage, View):
            self.world.once(stage.present)
        elif asked := [*stage.targets(), *self.agenda.of_variants([name])]:
            targets = with_ancestors(asked, same_stage=not stage.makes_its_parents)
            with self._holding_output():
                for each in self.agenda.through(name):
                    if own := [target for target in targets if target.stage == each]:
                        self._run(each, own, stage.targets() if each == name else [], brief=False)
        else:
            self.console.log(f"{name}: the config asks for nothing that this command makes")

    def _check_memory(self, name: str, cost: Cost) -> None:
        self.world.once(lambda: check_memory(name, cost, self.world.node_size, self.plan.stages[name].to_save_memory))

    @contextmanager
    def _holding_output(self) -> Iterator[None]:
        with ExitStack() as stack, self.world.together():
            self.world.once(lambda: stack.enter_context(locked(self.plan.family[""].output)))
            yield

    def _run(self, name: str, targets: list[Target], shown: list[Target], *, brief: bool) -> None:
        if isinstance(stage := self.plan.stages[name], View):
            return self.world.once(stage.present)
        self._bring_up_to_date(name, targets)
        for plan in (self.plan, *self.plan.variants):
            self.world.once(plan.stages[name].finish)
        if self.world.is_root:
            self._show(name, shown, brief=brief)

    def _show(self, name: str, shown: list[Target], *, brief: bool) -> None:
        if shown and name not in self._shown:
            self._shown.add(name)
            self.console.show(self.plan.stages[name].summary(with_ancestors(shown, same_stage=True)), brief=brief)

    def _start_overlap(self, targets: list[Target]) -> None:
        self._done, self._shown, world = set(), set(), self.world
        if world.size > 1:
            memory = world.once(lambda: node_memory(world.node_size) / world.node_size)
            self._overlap = Overlap(self.plan, self.agenda, self.staleness.problems(targets), memory)

    def _make_beside_others(self, name: str, work: dict[str, list[Target]], shown: list[Target]) -> None:
        """If a stage's targets would leave ranks idle, make them as errands beside whatever else is ready."""
        if not (overlap := self._overlap) or not self.plan.stages[name].piecemeal:
            return
        host = self.world.once(lambda: overlap.host({other: own for other, own in work.items() if other != name}))
        errands = self.world.once(lambda: overlap.errands(host))
        own = [target for target in errands if target.stage == name]
        if not len(own) % self.world.size:
            return

        def show_when_made() -> None:  # so that a bad verdict is seen before the long work ends
            if name not in self._shown and not any(self.staleness.problem(t, thorough=False) for t in work[name]):
                self._show(name, shown, brief=True)

        if host:
            self.pool.watchers.append(show_when_made)
            self._bring_up_to_date(host[0].stage, work[host[0].stage])
            self.pool.watchers.clear()
        elif errands != own:
            with self._offering_errands([]):
                pass

    @contextmanager
    def _offering_errands(self, host: list[Target]) -> Iterator[None]:
        """Have the ranks make other stages' targets within this block's pool, or failing that after it."""
        overlap, wanted = self._overlap, not host or self.plan.stage_of(host[0]).pooled
        errands = self.world.once(lambda: overlap.errands(host)) if overlap and wanted else []
        if not (overlap and errands):
            yield
            return
        names = list(dict.fromkeys(target.stage for target in errands))
        for name in names:
            own = [target for target in errands if target.stage == name]
            count = sum(target.stage == name for target in overlap.waiting)
            self._announce(f"{name}: making {len(own)} of {count} products beside other work", own)
        seconds = self.world.once(lambda: [self.plan.stage_of(target).cost(target).seconds for target in errands])
        self.pool.errands[:] = map(Errand, (partial(self._build, [target]) for target in errands), seconds)
        yield
        list(self.pool.take([], "errands", []))
        self._made(errands)
        for name in names:
            if not any(target.stage == name for target in overlap.waiting):
                self._done.add(name)
                self.console.log(f"{name}: done")

    def _announce(self, message: str, stale: list[Target]) -> None:
        self.console.log(message)
        for line in self.agenda.corrections(stale):
            self.console.log(line)
        for line in self.agenda.files_read(stale):
            self.console.log_once(f"reading {line}")

    def _build(self, stale: list[Target]) -> None:
        for plan, own in self.agenda.by_plan(stale).items():
            with blame(f"variants.{plan.name}") if plan.name else nullcontext(), only_declared_reads(plan, own):
                plan.stage_of(own[0]).build(own)
            self.world.barrier()
            self.staleness.sound.update(own)

    def _made(self, targets: list[Target]) -> None:
        self.staleness.sound.update(targets)
        for target in targets:
            if self._overlap:
                self._overlap.waiting.pop(target, None)
            if self.world.is_root:
                target.checkpoints.drop()

    def _bring_up_to_date(self, name: str, targets: list[Target]) -> None:
        start, problems = time.monotonic(), self.staleness.problems(targets)
        for problem in problems.values():
            if problem.fault is Fault.DAMAGED:
                self.console.warn(f"{problem.message} It will be made again.")
        if stale := [target for target in targets if target in problems]:
            parents = [parent for target in stale for parent in target.parents if parent.stage != name]
            self.staleness.require([parent for parent in parents if not parent.light])
            self._check_memory(name, self.world.once(lambda: self.agenda.cost(stale)))
            for earlier in self.plan.stages:
                light = with_ancestors([parent for parent in parents if parent.stage == earlier], same_stage=True)
                if self.staleness.problems([target for target in light if target.light and target in parents]):
                    self._bring_up_to_date(earlier, [target for target in light if target.light])
            ranks = f"{self.world.size} × {self.world.threads} threads"
            self._announce(f"{name}: making {len(stale)} of {len(targets)} products on {ranks}", stale)
            with self._offering_errands(stale):
                self._build(stale)
            self._made(stale)
            self._done.add(name)
            self.console.log(f"{name}: done in {time.monotonic() - start:.1f} s")
        elif name not in self._done:
            self.console.log(f"{name}: up to date")
        self.world.once(lambda: self._tidy_up(targets))

    def _tidy_up(self, targets: list[Target]) -> None:
        """Leave all that surrounds up-to-date products as a clean run would, and repeat their warnings."""
        for target in targets:
            clear_temporaries(target.path)
            target.checkpoints.drop()  # a run that was killed just after it wrote the product has left them
            stage = self.plan.stage_of(target)
            if not all(path.is_file() for path in stage.exported_files(target)):
                stage.export_again(target)
            for warning in read_stamp(target.path).get("warnings", ()):
                self.console.warn(target.owner_prefix + warning)
