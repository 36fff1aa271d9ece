"""The commands' options and help. Each imports its work only when it runs, so that --help is immediate."""

import io
import os
import sys
import time
import traceback
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from taumpi import __version__
from taumpi.commands import STEPS
from taumpi.errors import UserError
from taumpi.parallel import World, launched

json_option = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
strict_option = click.option("--strict", is_flag=True, help="Exit with status 3 if a check has failed.")


for _stream in (sys.stdout, sys.stderr):
    if isinstance(_stream, io.TextIOWrapper):
        _stream.reconfigure(errors="replace")  # τ and ℓ must not crash a job in an ASCII locale


def _message(error: object) -> str:
    return "error: " + str(error).replace("\n", "\n       ")


def _guarded(work: Callable[[World], None], *, mpi: bool = True) -> None:
    """Do `work` on every rank. Any failure stops them all: a user's mistake with status 2, a bug with 1."""
    is_first = (launched() or (1, 0))[1] == 0
    if not mpi and not is_first:
        return
    try:
        world = World(mpi=mpi)
    except UserError as error:
        if is_first:
            print(_message(error), file=sys.stderr)
        else:
            time.sleep(1)  # a launcher may kill the first task as soon as another fails
        sys.exit(2)
    try:
        work(world)
    except UserError as error:
        world.fail(_message(error), 2)
    except MemoryError:
        world.fail(_message("out of memory. Use fewer ranks on a node; tau-run --dry-run estimates the need."), 2)
    except KeyboardInterrupt:
        world.fail("Interrupted. Run the same command to continue from the finished work.", 130)
    except BrokenPipeError:  # as in `tau-scan | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        world.fail("", 141)
    except Exception:
        world.fail(f"rank {world.rank} failed:\n{traceback.format_exc()}", 1)


def _command(function: Callable[..., None]) -> click.Command:
    command = click.command(f"tau-{function.__name__}", context_settings={"help_option_names": ["-h", "--help"]})
    return command(click.version_option(__version__)(function))


def _analysis_command(function: Callable[..., None]) -> click.Command:
    for decorate in (
        click.option(
            "--likelihood", "likelihoods", multiple=True, metavar="NAME", help="Only this likelihood. Repeatable."
        ),
        click.option("--pair", "pairs", multiple=True, metavar="NAME", help="Only this pair of maps. Repeatable."),
        click.option(
            "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a config key. Repeatable."
        ),
        click.option("--output", type=Path, metavar="DIR", help="The folder of products, in place of the config's."),
        click.argument("config", type=Path, default="taumpi.toml"),
    ):
        function = decorate(function)
    return _command(function)


def _start(module: str, shared: dict[str, Any], *arguments: Any, mpi: bool = True, as_json: bool = False) -> None:
    strict = shared.pop("strict", False)

    def work(world: World) -> None:
        from taumpi.commands.context import Options, Run

        run = Run(Options(**shared), world)
        run.json = as_json
        import_module(f"taumpi.commands.{module}").main(run, *arguments)
        if strict and any(world.gather(bool(run.distrusted))):
            sys.exit(3)

    _guarded(work, mpi=mpi)


@_command
@click.argument("folder", type=Path, metavar="DIR")
@click.option("--quick", is_flag=True, help="A small data set at Nside 8, for tests.")
@click.option("--tau", default=0.06, show_default=True, help="The optical depth of the mock sky.")
@click.option("--seed", default=2021, show_default=True)
@click.option("--simulations", type=click.IntRange(60), help="Noise simulations a map.  [default: 500; 200 if quick]")
def mock(**options: Any) -> None:
    """Write a Planck-like mock data set as FITS files, with DIR/taumpi.toml to analyse it."""
    _guarded(lambda world: import_module("taumpi.commands.mock").main(world, **options))


@_command
@click.argument("folder", type=Path, metavar="[DIR]", default=".")
def init(folder: Path) -> None:
    """Copy the ready configs and the SLURM templates to DIR/configs and DIR/jobs. No file is overwritten."""
    _guarded(lambda world: import_module("taumpi.commands.init").main(folder), mpi=False)


@_analysis_command
def prepare(**shared: Any) -> None:
    """Degrade the maps and their noise simulations to the analysis Nside, and clean the maps with templates."""
    _start("stages", shared, "prepare")


@_analysis_command
def noise(**shared: Any) -> None:
    """Fit each map's noise covariance and mean template to its simulations, or take the noise that is given."""
    _start("stages", shared, "noise")


@_analysis_command
def theory(**shared: Any) -> None:
    """Compute lensed CAMB spectra over the τ grid, at fixed A_s exp(-2τ)."""
    _start("stages", shared, "theory")


@_analysis_command
def spectra(**shared: Any) -> None:
    """Set up each pair's quadratic cross-spectrum estimator, and measure the data's spectra."""
    _start("stages", shared, "spectra")


@_analysis_command
@json_option
@strict_option
def check(as_json: bool, **shared: Any) -> None:
    """Test each pair's maps, noise model, spectra and set-up against what the likelihoods assume."""
    _start("stages", shared, "check", as_json=as_json)


@_analysis_command
def simulate(**shared: Any) -> None:
    """Simulate each pair's spectra, signal and noise, over the τ grid."""
    _start("stages", shared, "simulate")


@_analysis_command
def simlow(**shared: Any) -> None:
    """Fit SimLow to the simulations, and export it as a table for Cobaya."""
    _start("stages", shared, "simlow")


@_analysis_command
def momento(**shared: Any) -> None:
    """Build the momento likelihoods from the moments of the estimator."""
    _start("stages", shared, "momento")


@_analysis_command
def pixel(**shared: Any) -> None:
    """Build the exact Gaussian likelihood of each pair's Q and U maps."""
    _start("stages", shared, "pixel")


@_analysis_command
def train(**shared: Any) -> None:
    """Train DELFI's flows on the simulations. Needs TensorFlow."""
    _start("stages", shared, "train")


@_analysis_command
@json_option
@strict_option
@click.option("--networks", is_flag=True, help="Also show each of DELFI's networks.")
def scan(as_json: bool, networks: bool, **shared: Any) -> None:
    """Print the τ posteriors with their verdicts, and write their curves to scan.h5 and scan.png. Serial."""
    _start("scan", shared, networks, mpi=False, as_json=as_json)


@_analysis_command
@json_option
def validate(as_json: bool, **shared: Any) -> None:
    """Measure each likelihood's bias, width and coverage on simulated skies."""
    _start("stages", shared, "validate", as_json=as_json)


@_analysis_command
@json_option
def mcmc(as_json: bool, **shared: Any) -> None:
    """Sample ΛCDM with a low-ℓ likelihood and any of Cobaya's. Needs Cobaya."""
    _start("stages", shared, "mcmc", as_json=as_json)


@_analysis_command
def report(**shared: Any) -> None:
    """Write one HTML page of whatever the run holds, with figures as PDF and tables as CSV and LaTeX. Serial."""
    _start("report", shared, mpi=False)


@_analysis_command
@strict_option
@click.option("--until", type=click.Choice(STEPS), metavar="NAME", help="Stop after this stage, as in --until spectra.")
@click.option(
    "--dry-run", is_flag=True, help="Estimate each stage's work, memory, disk and useful ranks. Write nothing."
)
def run(until: str | None, dry_run: bool, **shared: Any) -> None:
    """Run every stage that the config needs and that is not up to date, then the scan and the report."""
    _start("run", shared, STEPS[: STEPS.index(until or "report") + 1], dry_run)
