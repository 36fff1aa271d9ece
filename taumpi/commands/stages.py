"""Running one stage: find what is out of date, check what it needs, build it, and report.

A stage is a module with `targets(run)`, `build(run, stale)` and `report(run, targets)`.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module

from taumpi.commands import STAGES
from taumpi.commands.context import Run
from taumpi.commands.estimates import check_memory
from taumpi.commands.plan import Target, with_ancestors
from taumpi.errors import UserError
from taumpi.files.lock import locked
from taumpi.files.products import warnings_of


def targets_of(run: Run, stage: str) -> list[Target]:
    return with_ancestors(import_module(f"taumpi.commands.{stage}").targets(run), same_stage=True)


@contextmanager
def writing_output(run: Run) -> Iterator[None]:
    """Hold the output folder for all the ranks. Collective."""
    with ExitStack() as stack:

        def acquire() -> None:
            stack.enter_context(locked(run.config.output))
            for leftover in run.config.output.glob("**/.*.h5.*.tmp"):  # from a run that was killed
                if not leftover.name.startswith(".scan"):  # tau-scan takes no lock
                    leftover.unlink(missing_ok=True)

        run.world.once(acquire)
        yield
        run.world.barrier()


def bring_up_to_date(run: Run, stage: str, targets: Sequence[Target]) -> None:
    """Collective."""
    module, start = import_module(f"taumpi.commands.{stage}"), time.monotonic()
    problems = run.problems(targets)
    for problem in problems.values():
        if "damaged" in problem.rpartition(".h5")[2]:
            run.warn(f"{problem} It will be made again.")
    stale = [target for target in targets if target in problems]
    if stale:
        parents = [parent for target in stale for parent in target.parents if parent.stage != stage]
        run.require([parent for parent in parents if not parent.light])
        check_memory(run, stage, stale)
        for earlier in STAGES:
            light = with_ancestors([parent for parent in parents if parent.stage == earlier], same_stage=True)
            if run.problems([target for target in light if target.light and target in parents]):
                bring_up_to_date(run, earlier, [target for target in light if target.light])
        run.log(
            f"{stage}: making {len(stale)} of {len(targets)} products on {run.world.size} × {run.world.threads} threads"
        )
        module.build(run, stale)
        run.made(stale)
    run.log(f"{stage}: done in {time.monotonic() - start:.1f} s" if stale else f"{stage}: up to date")
    if run.world.is_root:
        for target in targets:
            for warning in warnings_of(target.path):
                run.warn(warning)


def run_stage(run: Run, stage: str, targets: Sequence[Target]) -> None:
    """Collective."""
    bring_up_to_date(run, stage, targets)
    if run.world.is_root:
        import_module(f"taumpi.commands.{stage}").report(run, targets)


def main(run: Run, stage: str) -> None:
    """Run a stage as its own command."""
    if stage == "validate":
        run.leave_out_unmade()
    targets = targets_of(run, stage)
    if not targets and stage in ("spectra", "simulate", "check") and not run.pairs:
        raise UserError("the config has no [pairs].")
    if not targets:
        run.log(f"{stage}: the config asks for nothing that this command makes")
        return
    with writing_output(run):
        run_stage(run, stage, targets)
