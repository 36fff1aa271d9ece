"""Histories: CLASS against CAMB, and an early tail in quiet MOCK maps. Needs CLASS."""

from benchmarks.common import WORK, child  # isort: skip

import sys
import warnings

import camb
import numpy as np

import taumpi
from studies import quiet_mock
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import goodness_of_fit
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.spectra.class_theory import ClassTheory
from taumpi.spectra.reionization import History
from taumpi.spectra.theory import AMPLITUDE, Cosmology

THEORY, TAIL = ClassTheory(Cosmology(AMPLITUDE, {})), 0.02
MORE = """
[theory]
tau.step = 0.005
[spectra]
estimate = ["EE", "BB"]
[simulations]
realisations = 4000
[likelihoods.momento_ee]
method = "momento"
[likelihoods.simlow]
method = "simlow"
[history]
likelihood = "momento_ee"
"""


def against_camb():
    z = np.linspace(0, 50, 2001)
    for model in ("TanhReionization", "ExpReionization"):
        for tau in (0.045, 0.06, 0.09):
            parameters = Cosmology(AMPLITUDE, {"reionization_model": model}).parameters(tau, lensed=True)
            results = camb.get_results(parameters)
            found = taumpi.theory_spectra(z=z, xe=results.get_background_redshift_evolution(z, ["x_e"])["x_e"])
            ratio = found["ee"][2:30] / results.get_total_cls(29, CMB_unit="muK", raw_cl=True)[2:, 1]
            print(f"{model}, τ = {tau}: EE within {np.abs(ratio - 1).max():.2%} at ℓ ≤ 29")


def with_a_tail(start):
    """A step at z = 7, and a plateau from `start` to z = 26. The corners are not the knots."""
    z, plateau = np.array([0, 3, 4, 6.5, 7.5, start, start + 0.5, 26, 28]), np.array([0, 0, 0, 0, 0, 0, 1, 1, 0])
    height = TAIL / THEORY.background.optical_depth(History(z, plateau), 15, 30)
    return History(z, np.array([1.164, 1.164, 1.082, 1.082, 0, 0, 0, 0, 0]) + height * plateau)


def power_of_the_fit(analysis, cl, skies=300):
    """Return the share of new skies that fail fit_ee, and the significance that a test told the truth would have."""
    theory = layouts.THEORY.unpack(read_product(analysis.output / "theory.h5"))
    tree, rng = read_product(analysis.output / "pairs/axb/estimator.h5"), np.random.default_rng(0)
    simulator, truth = layouts.SIMULATOR.unpack(tree["simulator"]), {name.upper(): own for name, own in cl.items()}
    data = {name: truth[name][2:32] for name in ("EE", "BB")}
    reference = Reference(layouts.ESTIMATOR.unpack(tree), simulator, theory, data, 2, 29, rng)
    excess, slope = (truth["EE"] - reference.cl["EE"])[2:30], reference.slope["EE"][2:30]
    (both, mixed), (_, own) = [excess, slope] @ np.linalg.solve(
        reference.covariance(["EE"], reference.ell), np.transpose([excess, slope])
    )
    failed = []
    for data["EE"] in simulator.draw(simulator.factorise(truth), skies, rng)["EE"]:
        failed.append(goodness_of_fit(reference, "EE").failed)
    return np.mean(failed), np.sqrt(both - mixed**2 / own)


def tail(start):
    truth = with_a_tail(start)
    cl = taumpi.theory_spectra(z=truth.z, xe=truth.xe)
    config = quiet_mock.write(WORK / f"history-{start}", cl, 16, MORE)
    child("tau-run", config, "--likelihood", "momento_ee")
    analysis = taumpi.Analysis(config, likelihoods="momento_ee")
    print(f"MOCK, with a tail from z = {start}: τ = {THEORY.background.optical_depth(truth):.4f}, τ(15, 30) = {TAIL}")
    with warnings.catch_warnings(action="ignore"):
        print(analysis.posterior(), analysis.checks(), analysis.history(), sep="\n")
    print(
        "fit_ee fails {:.0%} of such skies. The best possible test has {:.1f}σ".format(*power_of_the_fit(analysis, cl))
    )
    chain = read_product(analysis.output / "history/chain.h5")
    print(f"{chain['class_calls']} CLASS calls, and an rms error in χ² of {chain['chi2_rms']:.3f}")
    try:
        taumpi.Analysis(config, likelihoods="simlow", overrides={"history.likelihood": "simlow"}).run(
            "history", verbose=True
        )
    except taumpi.UserError as error:
        print(error)


if __name__ == "__main__":
    against_camb()
    for start in map(int, sys.argv[1:] or (8, 15)):
        tail(start)
