"""Shared draws against independent ones, in CPU time. The argument `demo` or `mock` runs just that."""

from common import INDEPENDENT, ROOT, WORK, child, fresh, row  # isort: skip

import sys
import tomllib

POINTS_BY_STEP = {0.01: 20, 0.005: 39}  # of the coarse grids on which the mock's baseline is timed
POINTS = 191


def simulate_again(output, *words):
    for path in output.glob("pairs/*/simulations.h5"):
        path.unlink()
    return child("tau-simulate", *words)


def demo():
    """The machine's speed drifts, so the baseline's run lies between two of ours."""
    output = fresh(WORK / "shared demo")
    words = ROOT / "configs/planck-ee.toml", "--output", output
    child("tau-run", *words, "--until", "spectra")
    before = simulate_again(output, *words).cpu
    baseline = simulate_again(output, *words, INDEPENDENT).cpu
    after = simulate_again(output, *words).cpu
    ours = (before + after) / 2
    work = "Simulating the demo, 191 × 10,000"
    row(work, f"{ours:.0f} s", f"independent draws, {baseline:.0f} s", f"{baseline / ours:.1f}×")


def mock():
    """The baseline is linear in the points of the grid, and its pairs are all of one size, so it is scaled from one."""
    config = WORK / "whole mock/taumpi.toml"
    output = config.parent / "run"
    if not config.exists():
        child("tau-mock", config.parent, ranks=2)
    config.write_text(config.read_text().partition("[variants.")[0])
    pairs = [f"--pair={pair}" for pair in tomllib.loads(config.read_text())["pairs"]]

    seconds = []
    for step in POINTS_BY_STEP:
        words = config, pairs[0], f"--set=theory.tau.step={step}", INDEPENDENT
        child("tau-run", *words, "--until", "spectra", ranks=2)
        seconds.append(simulate_again(output, *words).cpu)
    few, more = POINTS_BY_STEP.values()
    baseline = len(pairs) * (seconds[0] + (seconds[1] - seconds[0]) * (POINTS - few) / (more - few))

    child("tau-run", config, *pairs, "--until", "spectra", ranks=2)
    ours = simulate_again(output, config, *pairs)
    row(
        "Simulating the mock's seven pairs with all four spectra, 191 × 10,000",
        f"{ours.cpu:.0f} s, {ours.gigabytes:.1f} GB",
        f"independent draws, {baseline:.0f} s, scaled from one pair at {few} and {more} values of τ",
        f"{baseline / ours.cpu:.1f}×",
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("demo", "mock"):
        {"demo": demo, "mock": mock}[name]()
