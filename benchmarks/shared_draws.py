"""Shared draws against the independent ones of the release a6b2680, in CPU time. `demo` or `mock` runs just that."""

from common import WORK, child, fresh, row  # isort: skip

import sys
import tomllib

import release

BASELINE = "a6b2680"
COARSE = {0.01: 20, 0.005: 39}  # steps of the baseline's grids, and their points
POINTS = 191


def forget_simulations(output):
    for path in output.glob("pairs/*/simulations.h5"):
        path.unlink()


def theirs(name, *words, **options):
    command, env = release.command(WORK / BASELINE, name)
    return child(*command, *words, env=env, **options)


def demo():
    """The machine's speed drifts, so the baseline's run lies between two of ours."""
    output = fresh(WORK / "shared demo")
    words = WORK / BASELINE / "configs/planck-ee.toml", "--output", output
    theirs("tau-run", *words, "--until", "spectra")
    times = []
    for run in (child, theirs, child):
        forget_simulations(output)
        times.append(run("tau-simulate", *words).cpu)
    ours = (times[0] + times[2]) / 2
    baseline = f"{BASELINE}, {times[1]:.0f} s"
    row("Simulating the demo, 191 × 10,000", f"{ours:.0f} s", baseline, f"{times[1] / ours:.1f}×")


def mock():
    """The baseline is linear in the points of the grid, and its pairs are all of one size, so it is scaled from one."""
    config = WORK / "released mock/taumpi.toml"
    if not config.exists():
        theirs("tau-mock", config.parent, ranks=2)
    config.write_text(config.read_text().partition("[variants.")[0])
    pairs = [f"--pair={pair}" for pair in tomllib.loads(config.read_text())["pairs"]]

    seconds = []
    for step in COARSE:
        words = config, pairs[0], f"--set=theory.tau.step={step}"
        theirs("tau-run", *words, "--until", "spectra")
        forget_simulations(config.parent / "run")
        seconds.append(theirs("tau-simulate", *words).cpu)
    few, more = COARSE.values()
    baseline = len(pairs) * (seconds[0] + (seconds[1] - seconds[0]) * (POINTS - few) / (more - few))

    theirs("tau-run", config, *pairs, "--until", "spectra", ranks=2)
    forget_simulations(config.parent / "run")
    ours = child("tau-simulate", config, *pairs)
    row(
        "Simulating the mock's seven pairs with all four spectra, 191 × 10,000",
        f"{ours.cpu:.0f} s, {ours.gigabytes:.1f} GB",
        f"{BASELINE}, {baseline:.0f} s, scaled from one pair at {few} and {more} values of τ",
        f"{baseline / ours.cpu:.1f}×",
    )


if __name__ == "__main__":
    release.checked_out(BASELINE)
    for name in sys.argv[1:] or ("demo", "mock"):
        globals()[name]()
