"""Whether a chain of histories can be believed, as far as its pair's products can tell."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from taumpi.arrays import Matrix, Spectra, Vector, generator
from taumpi.config.schema import Config
from taumpi.dataset.residuals import Residuals
from taumpi.dataset.stored import StoredProducts
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target, of_kind
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.differences import METHOD_CONSISTENCY
from taumpi.inference.checks.histories import MOST_DEPARTURE, Departure, of_the_fit, through
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.inference.history_surrogate import HistorySurrogate
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.momento import Momento
from taumpi.likelihoods.pixel import PixelLikelihood
from taumpi.likelihoods.quadratic import QuadraticMomento
from taumpi.likelihoods.simlow import SimLow
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import LIKELIHOOD, SPECTRA
from taumpi.spectra.residuals import simulator_with_residuals
from taumpi.trust.verdicts import Verdicts, checks_in, failures_of
from taumpi.workflow.sampler import Sampler

# The samples at which a likelihood is compared with a better one.
COMPARED_SAMPLES = 2000
COMPARED_SAMPLES_IF_COSTLY = 200
TANH_POINTS = 381  # among which the tanh that is nearest to a history is sought


class _TanhTie(NamedTuple):
    """How a method depends on the tanh family, in words for a message."""

    cause: str
    better_likelihood: str
    remedy: str


TANH_TIES = {
    "simlow": _TanhTie("SimLow was fitted along the tanh family", "momento", "Use momento."),
    "pixel": _TanhTie(
        "the pixel likelihood takes EE above its lmax from the tanh family",
        "its exact form",
        "Raise its lmax, or add BB to its spectra, with which it takes every multipole.",
    ),
    "momento": _TanhTie(
        "this momento's path starts at the fiducial tanh", "anchored momento", "Use the linear mode, anchored."
    ),
}


def sampled_likelihood(chain: Target) -> Target | None:
    """Return the product that a chain samples. A published table is none."""
    likelihoods = of_kind(LIKELIHOOD, chain.parents)
    return likelihoods[0] if likelihoods else None


def _mean_fractions(surrogate: HistorySurrogate, chain: Chain) -> Vector:
    """Return the posterior's mean history. The chain's first two parameters are τ and τ(15, 30)."""
    return chain.samples()[:, 2:].mean(axis=0) / surrogate.terms.knots.full


@dataclass
class HistoryAssessment:
    """Checks a chain of histories. A `source` is the product of the likelihood that it samples."""

    config: Config
    plan: Plan
    stored: StoredProducts
    verdicts: Verdicts
    residuals: Residuals

    def _anchored(self, pair: str, likelihood: Likelihood) -> Likelihood:
        """Return anchored momento for the same spectra and multipoles as a likelihood."""
        estimator = self.stored.estimator(pair)
        data = self.stored.spectra(pair)
        return build_anchored(
            estimator.modes,
            estimator.unmixing,
            self.stored.theory,
            data,
            spectra=likelihood.spectra,
            ell=likelihood.ell,
        )

    def likelihood(self, source: Target) -> Likelihood:
        """Return the likelihood to sample. Histories stray from the fiducial, so momento is anchored by default."""
        pair, name = source.key
        likelihood = self.stored.likelihood(source)
        settings = dict(self.config.likelihoods[name])
        if isinstance(likelihood, Momento) and settings["anchored"] is None:
            return self._anchored(pair, likelihood)
        return likelihood

    def fit(self, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain) -> list[Check]:
        """Return the checks of the spectra, made again at the posterior's mean history."""
        pair, name = source.key
        estimator = self.stored.estimator(pair)
        if self.residuals.are_noise_of(self.config.likelihoods[name]):
            simulator = simulator_with_residuals(estimator, self.stored.theory.fiducial, self.residuals.of(pair))
        else:
            simulator = self.stored.simulator(pair)
        reference = Reference(
            estimator,
            simulator,
            through(surrogate, _mean_fractions(surrogate, chain), self.stored.theory),
            self.stored.spectra(pair),
            likelihood.lmin,
            likelihood.lmax,
            generator(self.config.seed, "history", "fit"),
        )
        return of_the_fit(reference, from_fiducial=Assumption.FIDUCIAL_ABOVE_LMAX in likelihood.assumes)

    def _better(self, pair: str, likelihood: Likelihood) -> Likelihood | None:
        """Return a likelihood of the same data that is free of the tanh family, if this one is not."""
        if isinstance(likelihood, SimLow | Momento | QuadraticMomento):
            return self._anchored(pair, likelihood)
        return likelihood.whole if isinstance(likelihood, PixelLikelihood) else None

    def departure(
        self, sampler: Sampler, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain
    ) -> Tree:
        """Measure what a likelihood's tie to the tanh family does to a chain, and refuse too much. Collective."""
        pair, _ = source.key
        better = self._better(pair, likelihood)
        if better is None:
            return {}
        anchored = better.near(surrogate(_mean_fractions(surrogate, chain)))
        count = COMPARED_SAMPLES if sampler.batch > 1 else COMPARED_SAMPLES_IF_COSTLY
        samples = sampler.rng("departure").permutation(chain.samples())[:count]
        ell = likelihood.ell
        theory = self.stored.fine_theory
        tanh = theory.interpolate(np.linspace(theory.tau[0], theory.tau[-1], TANH_POINTS))
        errors = self.plan(SPECTRA, pair).read().get("EE_sigma", np.ones(ell[-1]))[ell - 2]

        def disagreement(cl: Spectra) -> Vector:
            return anchored.log_likelihoods(cl) - likelihood.log_likelihoods(cl)

        def excess(rows: Matrix) -> Vector:
            """Return how much more the two disagree on some histories than on the nearest tanh to each."""
            histories = surrogate(rows[:, 2:] / surrogate.terms.knots.full)
            distances = scipy.spatial.distance.cdist(histories["EE"][:, ell] / errors, tanh["EE"][:, ell] / errors)
            nearest = distances.argmin(axis=1)
            return disagreement(histories) - disagreement({name: cl[nearest] for name, cl in tanh.items()})

        departure = Departure.of(samples[:, :2], sampler.evaluate_on_all_ranks(excess, samples))
        tie = TANH_TIES[likelihood.method]
        message = (
            f"{tie.cause}. Over this chain it departs from {tie.better_likelihood} by {departure.chi2:.2g} in χ² "
            f"(rms), which would move τ by {departure.shifts[0]:+.2f}σ and τ(15, 30) by {departure.shifts[1]:+.2f}σ."
        )
        if not np.abs(departure.shifts).max() <= MOST_DEPARTURE:  # NaN is refused too
            raise UserError(f"history.likelihood: {message} That is too much. {tie.remedy}")
        return {"departure_chi2": departure.chi2, "departure_shifts": departure.shifts, "warnings": [message]}

    def trust(self, target: Target) -> Trust:
        """Return the trust in a chain: the likelihood's, but checks of the tanh family give way to the chain's."""
        checks = checks_in(target)
        failures = {check.name: check.message for check in checks if check.failed and check.name == "grid_edge"}
        trust = Trust()
        source = sampled_likelihood(target)
        if source:
            trust = self.verdicts.on_sampled(source)
            failures |= failures_of(self.config.likelihoods[source.key[1]], checks)
        superseded = {check.name for check in checks if check.verdict != "not_applicable"} | {"fiducial", "drift"}
        if "fit_ee" in trust.failures:  # methods weigh a misfit differently
            superseded.add(METHOD_CONSISTENCY)
        standing = {name: message for name, message in trust.failures.items() if name not in superseded}
        return replace(trust, failures=standing | failures)
