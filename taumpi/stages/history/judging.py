"""Whether a chain of histories can be believed, as far as its pair's products can tell."""

import numpy as np

from taumpi.arrays import Vector, generator
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.histories import MOST_DEPARTURE, Departure, of_the_fit, through
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import Check
from taumpi.inference.history_surrogate import HistorySurrogate
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import Likelihood, log_likelihoods
from taumpi.likelihoods.pixel import PixelLikelihood
from taumpi.stages.shared import Made
from taumpi.stages.shared.base import Service, Target, Tree
from taumpi.stages.shared.kinds import SPECTRA
from taumpi.stages.shared.sampler import Sampler

SAMPLES = {"simlow": 2000, "pixel": 200}  # at which a likelihood is compared with a better one
TIED_TO_TANH = {
    "simlow": ("SimLow was fitted along the tanh family", "momento", "Use momento."),
    "pixel": ("the pixel likelihood takes EE above its lmax from the tanh family", "its exact form", "Raise its lmax."),
}


class Judging(Service):
    made: Made

    def _data(self, pair: str) -> Tree:
        tree = self.plan(SPECTRA, pair).read()
        return {name: tree[name] for name in tree["spectra"]}

    def fit(self, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain) -> list[Check]:
        """Return the checks of the spectra, made again at the posterior's mean history."""
        (pair, name), knots = source.key, surrogate.terms.knots
        family = through(surrogate, chain.samples()[:, 2:].mean(axis=0) / knots.full, self.made.theory)
        sources = self.made.estimator(pair), self.made.simulator(pair), family, self._data(pair)
        reference = Reference(*sources, likelihood.lmin, likelihood.lmax, generator(self.config.seed, "history", "fit"))
        return of_the_fit(reference, self.config.likelihoods[name].kind)

    def _better(self, pair: str, likelihood: Likelihood) -> Likelihood | None:
        if likelihood.method == "simlow":
            estimator, data = self.made.estimator(pair), self._data(pair)
            return build_anchored(
                estimator.modes, estimator.unmixing, self.made.theory, data, spectra=["EE"], ell=likelihood.ell
            )
        return likelihood.whole if isinstance(likelihood, PixelLikelihood) else None

    def departure(
        self, sampler: Sampler, source: Target, likelihood: Likelihood, surrogate: HistorySurrogate, chain: Chain
    ) -> Tree:
        """Measure what a likelihood's tie to the tanh family does to a chain, and refuse too much. Collective."""
        if not (better := self._better(source.key[0], likelihood)):
            return {}
        samples, (cause, name, remedy) = chain.samples(), TIED_TO_TANH[likelihood.method]
        samples = sampler.rng("departure").permutation(samples)[: SAMPLES[likelihood.method]]
        tanh = self.made.fine_theory

        def excess(rows: Vector) -> Vector:
            theories = (
                surrogate(rows[:, 2:] / surrogate.terms.knots.full),
                tanh.interpolate(rows[:, 0].clip(*tanh.tau[[0, -1]])),
            )
            return np.subtract(*(log_likelihoods(better, own) - log_likelihoods(likelihood, own) for own in theories))

        found = Departure.of(samples[:, :2], sampler.shared(excess, samples))
        message = (
            f"{cause}. Over this chain it departs from {name} by {found.chi2:.2g} in χ² (rms), which would move τ by "
            f"{found.shifts[0]:+.2f}σ and τ(15, 30) by {found.shifts[1]:+.2f}σ."
        )
        if not np.abs(found.shifts).max() <= MOST_DEPARTURE:
            raise UserError(f"history.likelihood: {message} That is too much. {remedy}")
        return {"departure_chi2": found.chi2, "departure_shifts": found.shifts, "warnings": [message]}
