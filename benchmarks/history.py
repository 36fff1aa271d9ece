"""The surrogate of a history's spectra against CLASS, on the demo's spectrum."""

from common import analysis, child, product, row, seconds, skip  # isort: skip

from importlib.util import find_spec

import numpy as np

from taumpi.inference.history_surrogate import HistorySurrogate
from taumpi.inference.knots import Knots
from taumpi.products.hdf5 import read_product
from taumpi.spectra.class_theory import ClassTheory
from taumpi.spectra.theory import AMPLITUDE, Cosmology


def main():
    if not find_spec("classy"):
        skip("histories need the `class` extra")
    config = analysis(
        "history", 'spectra.estimate = ["EE"]\nlikelihoods.ee.method = "momento"\nhistory.likelihood = "ee"'
    )
    child("tau-run", config, "--until", "history", ranks=2)
    chain, calls = (read_product(product(config, f"history/{name}.h5")) for name in ("chain", "class"))
    theory, fractions = ClassTheory(Cosmology(AMPLITUDE, {})), calls["fractions"]
    knots = Knots(calls["knots"], theory.background)
    surrogate = HistorySurrogate.fit(knots, fractions, calls["spectra"], np.ones(len(fractions)))
    slow = seconds(lambda: theory.unlensed(knots.history(fractions[0])), 5)
    quick = seconds(lambda: surrogate(fractions[0]), 5000)
    work = f"A history's spectra, from a surrogate of {chain['class_calls']} CLASS calls"
    work += f" whose rms error in χ² is {chain['chi2_rms']:.3f}"
    row(work, f"{1e6 * quick:.0f} µs", f"a CLASS call, {slow:.1f} s", f"{slow / quick:,.0f}×")


if __name__ == "__main__":
    main()
