"""tau-run: every stage in turn."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from taumpi.commands import STAGES, scan
from taumpi.commands.context import Run
from taumpi.commands.estimates import check_memory, estimate
from taumpi.commands.plan import Target, with_ancestors
from taumpi.commands.stages import run_stage, targets_of, writing_output
from taumpi.report.tables import Table


def wanted(run: Run, steps: Sequence[str]) -> dict[str, list[Target]]:
    """Return each stage's targets. Simulations, validation and chains are made only if something asks for them."""
    if "train" in steps and run.likelihood_targets("delfi") and not find_spec("tensorflow"):
        run.warn("DELFI is left out, because TensorFlow is not installed. Install taumpi with its `delfi` extra.")
        run.likelihoods = [name for name in run.likelihoods if run.config.likelihoods[name].method != "delfi"]
    asked = {
        "simulate": False,
        "validate": run.config.validation is not None,
        "mcmc": run.config.mcmc is not None,
        "theory": bool(run.pairs or run.likelihoods),
    }
    stages = [stage for stage in STAGES if stage in steps and (stage == steps[-1] or asked.get(stage, True))]
    targets = with_ancestors([target for stage in stages for target in targets_of(run, stage)])
    return {stage: own for stage in STAGES if (own := [target for target in targets if target.stage == stage])}


def _dry_run(run: Run, stale: dict[str, list[Target]]) -> None:
    rows: list[list[object]] = []
    for stage, targets in stale.items():
        cost = estimate(run, stage, targets)
        rows.append(
            [stage, len(targets), cost.seconds / 60, cost.memory / 1e9, cost.shared / 1e9, cost.disk / 1e9, cost.tasks]
            if targets
            else [stage, "up to date", *[""] * 5]
        )
    columns = {
        "stage": "",
        "products": "",
        "work (core-min)": ".1f",
        "memory a rank (GB)": ".1f",
        "shared a node (GB)": ".1f",
        "disk (GB)": ".2f",
        "most ranks": "",
    }
    run.show(
        "Estimates for what is not up to date. Work assumes 50 GFLOP/s a core in float64.", Table(columns, rows).text()
    )


def main(run: Run, steps: Sequence[str], dry_run: bool) -> None:
    run.brief = True
    plan = wanted(run, steps)
    stale = run.world.once(
        lambda: {
            stage: [target for target in targets if run.problem(target, thorough=False)]
            for stage, targets in plan.items()
        }
    )
    if dry_run:
        if run.world.is_root:
            _dry_run(run, stale)
        return
    for stage, targets in stale.items():
        check_memory(run, stage, targets)
    with writing_output(run):
        for step in steps:
            if step in plan:
                run_stage(run, step, plan[step])
            elif step == "scan" and run.likelihoods:
                run.world.once(lambda: scan.main(run.alone(), False))
            elif step == "report":
                run.world.once(lambda: import_module("taumpi.commands.report").main(run.alone()))
