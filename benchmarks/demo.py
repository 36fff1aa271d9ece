"""The first release's demo, on two ranks and from an empty cache, with its code and with our independent draws."""

from common import INDEPENDENT, WORK, child, empty_cache, fresh, row, skip  # isort: skip

from importlib.util import find_spec

import release

from taumpi.products.hdf5 import read_product

REPEATS = 3  # the machine's speed drifts, so the run with the median ratio is shown


def main():
    if not find_spec("tensorflow"):
        skip("the first release trains on TensorFlow, from the `delfi` extra")
    folder, runs = release.checked_out(), []
    config, (words, env) = folder / "configs/planck-ee.toml", release.command(folder, "tau-run")
    for _ in range(REPEATS):
        output = fresh(WORK / "demo")
        theirs = child(*words, config, "--output", output / "theirs", ranks=2, env=env).wall
        ours = child("tau-run", config, "--output", output / "ours", INDEPENDENT, ranks=2, env=empty_cache()).wall
        runs.append((theirs / ours, ours, theirs))
    ratio, ours, theirs = sorted(runs)[REPEATS // 2]
    spread = f"{min(runs)[0]:.2f} to {max(runs)[0]:.2f} in {REPEATS} runs"
    row(
        "The demo with independent draws, on two ranks",
        f"{ours:.0f} s",
        f"{release.COMMIT}, {theirs:.0f} s",
        f"{ratio:.2f}× ({spread})",
    )
    new, old = (read_product(output / name / "scan.h5")["curves"]["100x143"] for name in ("ours", "theirs"))
    means = (", ".join(f"{curves[name]['mean']:.4f}" for name in new) for curves in (new, old))
    row(f"its τ from {', '.join(new)}", *means, "")


if __name__ == "__main__":
    main()
