"""The first release's demo, on two ranks and from an empty cache, with its code and with ours."""

from common import WORK, child, empty_cache, fresh, row, skip  # isort: skip

from importlib.util import find_spec

import release

from taumpi.products.hdf5 import read_product


def main():
    if not find_spec("tensorflow"):
        skip("the first release trains on TensorFlow, from the `delfi` extra")
    folder, output = release.checked_out(), fresh(WORK / "demo")
    config, (words, env) = folder / "configs/planck-ee.toml", release.command(folder, "tau-run")
    theirs = child(*words, config, "--output", output / "theirs", ranks=2, env=env).wall
    ours = child("tau-run", config, "--output", output / "ours", ranks=2, env=empty_cache()).wall
    row("The demo, on two ranks", f"{ours:.0f} s", f"{release.COMMIT}, {theirs:.0f} s", f"{theirs / ours:.2f}×")
    new, old = (read_product(output / name / "scan.h5")["curves"]["100x143"] for name in ("ours", "theirs"))
    means = (", ".join(f"{curves[name]['mean']:.4f}" for name in new) for curves in (new, old))
    row(f"its τ from {', '.join(new)}", *means, "")


if __name__ == "__main__":
    main()
