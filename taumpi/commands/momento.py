"""tau-momento."""

from collections.abc import Sequence

from taumpi.commands.context import Run
from taumpi.commands.estimates import estimate
from taumpi.commands.likelihoods import list_products, multipoles, observed, write_likelihood
from taumpi.commands.plan import Target
from taumpi.commands.spectra import read_estimator
from taumpi.files.config import MomentoSettings
from taumpi.likelihoods.momento import build_momento
from taumpi.likelihoods.quadratic import build_quadratic

report = list_products


def targets(run: Run) -> list[Target]:
    return run.likelihood_targets("momento")


def build(run: Run, stale: Sequence[Target]) -> None:
    costs = run.world.once(lambda: [estimate(run, "momento", [target]).seconds for target in stale])
    for target in run.world.share(stale, "momento", costs=costs):
        settings, estimator = run.config.likelihoods[target.key[1]], read_estimator(run, target.key[0])
        assert isinstance(settings, MomentoSettings)
        likelihood = (build_momento if settings.mode == "linear" else build_quadratic)(
            estimator.modes,
            estimator.unmixing,
            run.theory,
            observed(run, target),
            spectra=list(settings.spectra),
            ell=multipoles(run, target),
            quadrature=settings.quadrature,
        )
        write_likelihood(run, target, likelihood)
