"""The commands' options and help. Each imports its work only when it runs, so that --help is immediate.

bin/tau-NAME calls NAME from here. The command of a stage is made from its entry in the list of stages.
"""

import gc
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from taumpi.commands.guard import guarded
from taumpi.commands.output import Output
from taumpi.engine.console import Console, Summary
from taumpi.engine.ranks import World
from taumpi.errors import UserError
from taumpi.stages import STAGES, StageEntry
from taumpi.version import __version__

if TYPE_CHECKING:
    from taumpi.analysis import Analysis
    from taumpi.commands.in_command import AnalysisInCommand

MOST_VARIATION = 20  # of the mock's indices, over their own

_repeatable = partial(click.option, multiple=True)
SHARED = [
    click.argument("config", default="taumpi.toml"),
    click.option("--output", metavar="DIR", help="The folder for the results, in place of the config's."),
    _repeatable("--set", "overrides", metavar="KEY=VALUE", help="Override a key of the config. Repeatable."),
    _repeatable("--pair", "pairs", metavar="NAME", help="Only this pair of maps. Repeatable."),
    _repeatable("--likelihood", "likelihoods", metavar="NAME", help="Only this likelihood. Repeatable."),
    click.option("--variant", metavar="NAME", help="This variant alone, in place of the main analysis."),
    click.option("-v", "--verbose", is_flag=True, help="Print all that goes into the log file."),
]
FLAGS = {
    "json": click.option("--json", "as_json", is_flag=True, help="Print the results as JSON."),
    "strict": click.option("--strict", is_flag=True, help="Exit with status 3 if a check has failed."),
    "networks": click.option("--networks", is_flag=True, help="Also show each of DELFI's networks."),
    "variants": click.option("--variants", is_flag=True, help="Also show the variants, with their shifts."),
}


def _command(name: str, *options: Any, help: str | None = None) -> Callable[[Callable[..., None]], click.Command]:
    def make(function: Callable[..., None]) -> click.Command:
        for option in reversed([*options, click.version_option(__version__), click.help_option("-h", "--help")]):
            function = option(function)
        return click.command(f"tau-{name}", help=help)(function)

    return make


@cache
def _analysis_class() -> type["AnalysisInCommand"]:
    """Import the work with the garbage collector off. Imports leave no garbage, and a search takes time."""
    gc.disable()
    from taumpi.commands.in_command import AnalysisInCommand

    gc.freeze()
    gc.enable()
    return AnalysisInCommand


def _analyse(
    action: Callable[["AnalysisInCommand", World], object],
    options: dict[str, Any],
    *,
    mpi: bool = True,
    whole_run: bool = False,
    keeps_a_log: bool = True,
) -> None:
    """Open the analysis that the options describe, and do `action` on it on every rank."""
    arguments = [options["config"]]
    if options["output"]:
        arguments += ["--output", options["output"]]
    for override in options["overrides"]:
        arguments += ["--set", override]
    if options["variant"]:
        arguments += ["--variant", options["variant"]]
    output = Output(
        arguments, as_json=options.pop("as_json", False), verbose=options.pop("verbose"), whole_run=whole_run
    )
    strict = options.pop("strict", False)

    def work(world: World) -> None:
        analysis = _analysis_class().open(world, **options)
        output.names = analysis.names
        if keeps_a_log:
            output.log_file.keep_in(analysis.main_output)
        action(analysis, world)
        if strict and any(world.gather(output.failed)):
            sys.exit(3)

    guarded(work, output, mpi=mpi)


def _command_of_stage(entry: StageEntry) -> click.Command:
    @_command(entry.name, *SHARED, *(FLAGS[flag] for flag in entry.flags), help=entry.help)
    def run_stage(**options: Any) -> None:
        _analyse(lambda analysis, world: analysis.run_stage(entry.name), options, mpi=not entry.serial)

    return run_stage


def __getattr__(name: str) -> click.Command:
    for entry in STAGES:
        if entry.name == name:
            return _command_of_stage(entry)
    raise AttributeError(f"there is no command tau-{name}")


@_command("run", *SHARED, FLAGS["strict"])
@click.option("--until", metavar="NAME", help=f"Stop after this stage: {', '.join(stage.name for stage in STAGES)}.")
@click.option(
    "--dry-run", is_flag=True, help="Show how each input is read, and estimate each stage's cost. Write nothing."
)
def run(until: str | None, dry_run: bool, **options: Any) -> None:
    """Run every stage that the config needs and that is not up to date, then the scan and the report."""

    def show_estimates(analysis: "Analysis", console: Console) -> None:
        inputs = analysis.inputs(until)
        if inputs:
            console.show(Summary({"Inputs": "\n".join(inputs)}))
        title = "Estimates for what is not up to date. Work is scaled to this machine's speed."
        console.show(Summary({title: analysis.estimate(until).text()}))

    def action(analysis: "Analysis", world: World) -> None:
        if dry_run:
            world.on_root(lambda: show_estimates(analysis, world.console))
        else:
            analysis.run(until)

    _analyse(action, options, whole_run=not dry_run, keeps_a_log=not dry_run)


def _globs_by_name(assignments: Sequence[str]) -> dict[str, str]:
    """Return the glob of each NAME=GLOB."""
    globs = {}
    for assignment in assignments:
        name, _, pattern = assignment.partition("=")
        if not name or not pattern:
            raise UserError(f"--map {assignment}: expected NAME=GLOB, in quotes, as in --map 'A=sims/A_*.fits'.")
        if name in globs:
            raise UserError(f"--map gives {name} twice. One glob must match all its skies.")
        globs[name] = pattern
    return globs


@_command("apply", *SHARED, FLAGS["json"], FLAGS["strict"])
@_repeatable("--map", "maps", metavar="NAME=GLOB", required=True, help="The skies of one input. Repeatable.")
@click.option("--check", is_flag=True, help="Give each sky its verdict, which takes far longer.")
@click.option("--true-tau", type=float, help="The skies' τ, for the bias and the coverage.")
@click.option("--true-r", type=float, help="The same for r.")
def apply(maps: Sequence[str], check: bool, true_tau: float | None, true_r: float | None, **options: Any) -> None:
    """Send many skies through the likelihoods that have been made, as the data went. Write nothing."""

    def action(analysis: "AnalysisInCommand", world: World) -> None:
        analysis.show_skies(_globs_by_name(maps), check=check, true_tau=true_tau, true_r=true_r)

    _analyse(action, options, keeps_a_log=False)


@_command("export", *SHARED, FLAGS["strict"])
@click.option("--to", "folder", type=Path, metavar="DIR", required=True, help="The folder to write.")
def export(folder: Path, **options: Any) -> None:
    """Write one likelihood as a folder that needs only NumPy, for Cobaya, CosmoSIS, MontePython, candl and JAX."""
    _analyse(lambda analysis, world: analysis.show_export(folder), options, mpi=False, keeps_a_log=False)


@_command("mock")
@click.argument("folder", type=Path, metavar="DIR")
@click.option("--quick", is_flag=True, help="A small data set at Nside 8, for tests.")
@click.option("--tau", default=0.06, show_default=True, help="The optical depth of the mock sky.")
@click.option("--seed", default=2021, show_default=True, help="The seed of the mock's random numbers.")
@click.option("--simulations", type=click.IntRange(60), help="Noise simulations a map.  [default: 500; 200 if quick]")
@click.option("--ground", is_flag=True, help="A filtered survey of part of the sky, with a Planck-like map to cross.")
@click.option("--bands", is_flag=True, help="A survey in eight bands, with foregrounds whose indices vary.")
@_repeatable("--dust", metavar="[GHZ=]FILE", help="With --bands: a map of dust. A second gives its index.")
@_repeatable("--synchrotron", metavar="[GHZ=]FILE", help="The same for synchrotron.")
@click.option("--variation", type=float, help="With --bands: multiplies the indices' variation.  [default: 1]")
def mock(
    ground: bool,
    bands: bool,
    simulations: int | None,
    dust: Sequence[str],
    synchrotron: Sequence[str],
    variation: float | None,
    **options: Any,
) -> None:
    """Write a mock data set as FITS files, with DIR/taumpi.toml to analyse it. By default it is Planck-like."""

    def refuse_conflicts() -> None:
        if ground and bands:
            raise UserError("--ground and --bands are two different mocks. Choose one.")
        if (ground or bands) and simulations is not None:
            flag = "--ground" if ground else "--bands"
            raise UserError(f"the mock of {flag} has white noise and no simulations. Leave out --simulations.")
        if not bands and (dust or synchrotron or variation is not None):
            raise UserError("--dust, --synchrotron and --variation describe the mock of --bands. Add that.")
        if variation is not None and not 0 <= variation <= MOST_VARIATION:
            raise UserError(f"--variation is a factor from 0 to {MOST_VARIATION}, and not {variation:g}.")

    def work(world: World) -> None:
        from taumpi.mock import write_bands_mock, write_ground_mock, write_mock

        refuse_conflicts()
        if bands:
            files = {"dust": dust, "synchrotron": synchrotron}
            write_bands_mock(world, files=files, variation=1 if variation is None else variation, **options)
        elif ground:
            write_ground_mock(world, **options)
        else:
            write_mock(world, simulations=simulations, **options)

    guarded(work, Output())


@_command("init")
@click.argument("folder", type=Path, metavar="[DIR]", default=".")
def init(folder: Path) -> None:
    """Copy the ready configs and the SLURM templates to DIR/configs and DIR/jobs. No file is overwritten."""

    def work(world: World) -> None:
        from taumpi.config.ready import copy_out

        for copy, is_new in copy_out(folder):
            if is_new:
                world.console.tell(str(copy))
            else:
                world.console.inform(f"kept {copy}, which exists")

    guarded(work, Output(), mpi=False)
