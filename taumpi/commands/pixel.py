"""tau-pixel."""

from collections.abc import Sequence

import numpy as np

from taumpi.commands.context import Run
from taumpi.commands.likelihoods import list_products, multipoles, observed, write_likelihood
from taumpi.commands.noise_sources import weighting_covariances
from taumpi.commands.plan import Target
from taumpi.likelihoods.pixel import build_pixel

report = list_products


def targets(run: Run) -> list[Target]:
    return run.likelihood_targets("pixel")


def build(run: Run, stale: Sequence[Target]) -> None:
    for target in run.world.share(stale, "pixel"):
        noise, pixels = weighting_covariances(run, target.key[0]), observed(run, target)["pixels"]
        likelihood = build_pixel(run.geometry, noise, run.fine_theory, pixels, ell=multipoles(run, target))
        # The stored curve is on the config's grid, as the other likelihoods' are.
        curve = np.array([likelihood.log_likelihood({"ee": cl}) for cl in run.theory.spectra["EE"]])
        write_likelihood(run, target, likelihood, curve=curve)
