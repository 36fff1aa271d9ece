"""tau-pixel."""

from collections.abc import Sequence

from taumpi.commands.context import Run
from taumpi.commands.likelihoods import list_products, multipoles, observed, write_likelihood
from taumpi.commands.plan import Target
from taumpi.likelihoods.pixel import build_pixel

report = list_products


def targets(run: Run) -> list[Target]:
    return run.likelihood_targets("pixel")


def build(run: Run, stale: Sequence[Target]) -> None:
    for target in run.world.share(stale, "pixel"):
        noise = [run.read(parent, ["covariance"])["covariance"] for parent in run.plan.noises(target.key[0])]
        pixels = observed(run, target)["pixels"]
        write_likelihood(run, target, build_pixel(run.geometry, noise, run.theory, pixels, ell=multipoles(run, target)))
