"""Whether a chain of histories can be believed, as far as its pair's products can tell."""

from dataclasses import replace

import numpy as np
import scipy

from taumpi.arrays import Matrix, Vector, generator
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.histories import MOST_DEPARTURE, Departure, of_the_fit, through
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.inference.history_surrogate import HistorySurrogate
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.momento import Momento
from taumpi.likelihoods.pixel import PixelLikelihood
from taumpi.likelihoods.quadratic import QuadraticMomento
from taumpi.likelihoods.simlow import SimLow
from taumpi.products.hdf5 import read_stamp
from taumpi.stages.shared import Made, Verdicts
from taumpi.stages.shared.base import Service, Target, Tree
from taumpi.stages.shared.kinds import LIKELIHOOD, SPECTRA
from taumpi.stages.shared.likelihood_files import likelihood_from
from taumpi.stages.shared.sampler import Sampler
from taumpi.stages.shared.trust import checks_in, failures_of

SAMPLES, COSTLY_SAMPLES = 2000, 200  # at which a likelihood is compared with a better one
TIED_TO_TANH = {
    "simlow": ("SimLow was fitted along the tanh family", "momento", "Use momento."),
    "pixel": (
        "the pixel likelihood takes EE above its lmax from the tanh family",
        "its exact form",
        "Raise its lmax, or add BB to its spectra, with which it takes every multipole.",
    ),
    "momento": (
        "this momento's path starts at the fiducial tanh",
        "anchored momento",
        "Use the linear mode, anchored.",
    ),
}


def likelihood_of(chain: Target) -> Target | None:
    """Return the product that a chain samples. A published table is none."""
    return next((parent for parent in chain.parents if parent.product == LIKELIHOOD), None)


def _mean(surrogate: HistorySurrogate, chain: Chain) -> Vector:
    return chain.samples()[:, 2:].mean(axis=0) / surrogate.terms.knots.full


class Judging(Service):
    made: Made
    verdicts: Verdicts

    def _data(self, pair: str) -> Tree:
        tree = self.plan(SPECTRA, pair).read()
        return {name: tree[name] for name in tree["spectra"]}

    def _anchored(self, pair: str, likelihood: Likelihood) -> Likelihood:
        estimator = self.made.estimator(pair)
        sources = estimator.modes, estimator.unmixing, self.made.theory, self._data(pair)
        return build_anchored(*sources, spectra=likelihood.spectra, ell=likelihood.ell)

    def likelihood(self, source: Target) -> Likelihood:
        """A history may lie far from the fiducial, so linear momento is anchored unless its settings say not."""
        found, settings = likelihood_from(source.read()), dict(self.config.likelihoods[source.key[1]])
        return (
            self._anchored(source.key[0], found)
            if isinstance(found, Momento) and settings["anchored"] is None
            else found
        )

    def fit(self, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain) -> list[Check]:
        """Return the checks of the spectra, made again at the posterior's mean history."""
        pair, family = source.key[0], through(surrogate, _mean(surrogate, chain), self.made.theory)
        sources = self.made.estimator(pair), self.made.simulator(pair), family, self._data(pair)
        reference = Reference(*sources, likelihood.lmin, likelihood.lmax, generator(self.config.seed, "history", "fit"))
        return of_the_fit(reference, from_fiducial=isinstance(likelihood, Momento))

    def _better(self, pair: str, likelihood: Likelihood) -> Likelihood | None:
        if isinstance(likelihood, SimLow | Momento | QuadraticMomento):
            return self._anchored(pair, likelihood)
        return likelihood.whole if isinstance(likelihood, PixelLikelihood) else None

    def departure(
        self, sampler: Sampler, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain
    ) -> Tree:
        """Measure what a likelihood's tie to the tanh family does to a chain, and refuse too much. Collective."""
        if not (better := self._better(source.key[0], likelihood)):
            return {}
        samples, (cause, name, remedy) = chain.samples(), TIED_TO_TANH[likelihood.method]
        samples = sampler.rng("departure").permutation(samples)[: SAMPLES if sampler.batch > 1 else COSTLY_SAMPLES]
        anchored, ell, theory = better.near(surrogate(_mean(surrogate, chain))), likelihood.ell, self.made.fine_theory
        tanh = theory.interpolate(np.linspace(theory.tau[0], theory.tau[-1], 381))
        errors = self.plan(SPECTRA, source.key[0]).read().get("EE_sigma", np.ones(ell[-1]))[ell - 2]

        def excess(rows: Matrix) -> Vector:
            history = surrogate(rows[:, 2:] / surrogate.terms.knots.full)
            nearest = scipy.spatial.distance.cdist(history["EE"][:, ell] / errors, tanh["EE"][:, ell] / errors).argmin(
                axis=1
            )
            alike = {name: cl[nearest] for name, cl in tanh.items()}
            off, on = (anchored.log_likelihoods(cl) - likelihood.log_likelihoods(cl) for cl in (history, alike))
            return off - on

        found = Departure.of(samples[:, :2], sampler.shared(excess, samples))
        message = (
            f"{cause}. Over this chain it departs from {name} by {found.chi2:.2g} in χ² (rms), which would move τ by "
            f"{found.shifts[0]:+.2f}σ and τ(15, 30) by {found.shifts[1]:+.2f}σ."
        )
        if not np.abs(found.shifts).max() <= MOST_DEPARTURE:
            raise UserError(f"history.likelihood: {message} That is too much. {remedy}")
        return {"departure_chi2": found.chi2, "departure_shifts": found.shifts, "warnings": [message]}

    def trust(self, target: Target) -> Trust:
        """It is the likelihood's, but the checks that judged the tanh family give way to those of the best history."""
        own, trust = checks_in(target), Trust()
        failures = {check.name: check.message for check in own if check.failed and check.name == "grid_edge"}
        if source := likelihood_of(target):
            trust = self.verdicts.on(source, read_stamp(source.path) if source.path.exists() else {})
            failures |= failures_of(self.config.likelihoods[source.key[1]], own)
        redone = {check.name for check in own if check.verdict != "not_applicable"} | {"fiducial", "drift"}
        redone |= {"method_consistency"} if "fit_ee" in trust.failures else set()  # methods weigh a misfit differently
        return replace(trust, failures={n: text for n, text in trust.failures.items() if n not in redone} | failures)
