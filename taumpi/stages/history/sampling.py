"""The work of tau-history: sample with the surrogate under both priors, check it against CLASS, and refit if need be.

The walkers move in unit normals, which the prior turns into the ionised fractions at the knots.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector
from taumpi.config.history import History
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.history_surrogate import HistorySurrogate, term_count
from taumpi.inference.knots import Prior
from taumpi.likelihoods.base import Likelihood
from taumpi.products.hdf5 import Tree
from taumpi.spectra.theory import SPECTRA
from taumpi.stages.history.class_calls import ClassCalls
from taumpi.workflow.sampler import Evaluate, Sampler

MAX_FITS = 3
PILOT_STEPS = 200
STEPS = 200  # between checkpoints
TRIAL_POINTS = 1000  # of which the best become the first walkers
CHECKED_SAMPLES = 24, 8  # calls to CLASS under the prior that is asked for, and under the other
WIDENING = 1.5  # of the posterior, for the calls of a later fit
EMPHASIS = 5.0  # the weight of those calls in the fit


@dataclass(frozen=True)
class ChainUnderPrior:
    """A chain, with what is needed to draw more histories from it."""

    prior: Prior
    chain: Chain
    normals: Matrix  # its thinned samples, as the walkers know them


def _fractions(prior: Prior, normals: Matrix) -> Matrix:
    """Return the histories (sample, knot) that some walkers' positions stand for."""
    return prior(scipy.special.ndtr(normals))


def _as_chain(prior: Prior, steps: Array) -> Chain:
    """Return the chain of some steps, whose columns are the normals, ln posterior and ln L."""
    knots = prior.knots
    step_count, walker_count, _ = steps.shape
    normals = steps[..., :-2].reshape(-1, len(knots.z))
    fractions = _fractions(prior, normals).reshape(step_count, walker_count, -1)
    tau = knots.tau(fractions)
    values = np.concatenate([tau[..., None], knots.early_tau(fractions)[..., None], knots.full * fractions], axis=-1)
    log_posterior = steps[..., -1] + prior.log_density(tau)
    return Chain(["tau", "tau_15_30", *knots.names], values.shape[-1], values, log_posterior)


@dataclass
class HistorySampling:
    """The making of one history's chains. All the methods are collective."""

    settings: History
    sampler: Sampler
    calls: ClassCalls
    likelihood: Likelihood
    highest_tau: float

    def _evaluate(self, surrogate: HistorySurrogate, prior: Prior, normals: Matrix) -> Matrix:
        """Return ln posterior and ln L, as two columns."""
        log_likelihood = self.likelihood.log_likelihoods(surrogate(_fractions(prior, normals)))
        return np.column_stack([log_likelihood - (normals**2).sum(axis=1) / 2, log_likelihood])

    def _pilot(self, evaluate: Evaluate, prior: Prior, label: str) -> Matrix:
        """Return walkers that have found the posterior."""
        dimensions = len(prior.knots.z)
        walker_count = max(32, 6 * dimensions)
        trials = self.sampler.rng("start", label).standard_normal((TRIAL_POINTS, dimensions))
        # The first normal sets τ. A prior that is flat in the knots has the likely τ far out in its tail.
        trials[:, 0] = np.linspace(-7 if prior.flat_in == "knots" else -3, 3, TRIAL_POINTS)
        log_posterior = self.sampler.evaluate_on_all_ranks(evaluate, trials)[:, 0]
        if np.isfinite(log_posterior).sum() < walker_count:
            raise UserError("the likelihood is zero for nearly every history. Check theory.amplitude and theory.camb.")
        best_trials = trials[np.argsort(-log_posterior)[:walker_count]]
        pilot = self.sampler.segment(evaluate, f"pilot {label}", best_trials, PILOT_STEPS)
        walkers, _ = self.sampler.restart(pilot, dimensions, label)
        return walkers

    def _sample(self, surrogate: HistorySurrogate, flat_in: str, attempt: int) -> ChainUnderPrior:
        prior = Prior(self.calls.knots, self.highest_tau, flat_in)
        label = f"{flat_in} {attempt}"
        evaluate = partial(self._evaluate, surrogate, prior)
        walkers = self._pilot(evaluate, prior, label)
        samples = self.settings.effective_samples
        if flat_in == self.settings.prior:
            self.likelihood = self.likelihood.near(surrogate(_fractions(prior, walkers).mean(axis=0)))
        else:
            samples //= 2
        chain, steps = self.sampler.converge(
            evaluate, partial(_as_chain, prior), f"chain {label}", walkers, steps=STEPS, samples=samples
        )
        return ChainUnderPrior(prior, chain, chain.thinned(steps[..., :-2]))

    def _draw(self, chains: list[ChainUnderPrior], counts: Vector, label: str, widening: float = 1) -> Matrix:
        """Return the fractions of some samples of each chain, spread about its mean by a `widening`."""
        rng = self.sampler.rng(label)
        fractions = []
        for chain, count in zip(chains, counts, strict=True):
            centre = chain.normals.mean(axis=0)
            chosen = rng.choice(chain.normals, count, replace=False)
            fractions.append(_fractions(chain.prior, centre + widening * (chosen - centre)))
        return np.vstack(fractions)

    def _call_class(self, stored_calls: Tree, fractions: Matrix, label: str) -> Array:
        calls = self.sampler.call_theory("CLASS", label, self.calls.call, fractions)
        return self.calls.lensed(stored_calls, fractions, calls)

    def _chi2_errors(self, surrogate: HistorySurrogate, fractions: Matrix, from_class: Array) -> Vector:
        """Return the surrogate's χ² less CLASS's, for some histories."""

        def error_in_log_likelihood(numbers: Vector) -> Vector:
            exact = dict(zip(SPECTRA, from_class[numbers].swapaxes(0, 1), strict=True))
            return self.likelihood.log_likelihoods(exact) - self.likelihood.log_likelihoods(
                surrogate(fractions[numbers])
            )

        return 2 * self.sampler.evaluate_on_all_ranks(error_in_log_likelihood, np.arange(len(fractions)))

    def run(self, stored_calls: Tree) -> tuple[list[Chain], HistorySurrogate, Tree]:
        """Return the chain and the one under the other prior, their surrogate, and how well that did."""
        knots = self.calls.knots
        priors = ("tau", "knots") if self.settings.prior == "tau" else ("knots", "tau")
        fractions = stored_calls["fractions"]
        spectra = stored_calls["spectra"]
        emphasis = np.ones(len(fractions))
        for attempt in range(MAX_FITS):
            surrogate = HistorySurrogate.fit(knots, fractions, spectra, emphasis)
            chains = [self._sample(surrogate, flat_in, attempt) for flat_in in priors]
            checked = self._draw(chains, np.array(CHECKED_SAMPLES), f"check {attempt}")
            checked_spectra = self._call_class(stored_calls, checked, f"check {attempt}")
            errors = self._chi2_errors(surrogate, checked, checked_spectra)
            rms = float(np.sqrt(np.mean(errors**2)))
            if rms <= self.settings.surrogate_tolerance:
                class_calls = self.sampler.calls + len(stored_calls["fractions"]) + 1
                quality = {"chi2_error": errors, "chi2_rms": rms, "class_calls": class_calls}
                return [under_prior.chain for under_prior in chains], surrogate, quality
            if attempt == MAX_FITS - 1:
                break
            self.sampler.log(f"the surrogate's rms error in χ² is {rms:.2g}, so it is fitted again at the posterior")
            counts = np.array(CHECKED_SAMPLES) * term_count(len(knots.z)) // sum(CHECKED_SAMPLES)
            added = self._draw(chains, counts, f"fit {attempt + 1}", WIDENING)
            fractions = np.vstack([fractions, checked, added])
            spectra = np.vstack([spectra, checked_spectra, self._call_class(stored_calls, added, f"fit {attempt + 1}")])
            emphasis = np.pad(emphasis, (0, len(checked) + len(added)), constant_values=EMPHASIS)
        raise UserError(
            f"after {MAX_FITS} fits the surrogate's rms error in χ² is {rms:.2g}. Raise history.surrogate_tolerance if "
            "that will do, or use fewer history.knots."
        )
