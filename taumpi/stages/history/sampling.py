"""The work of tau-history: sample with the surrogate under both priors, check it against CLASS, and refit if need be.

The walkers move in unit normals, which the prior turns into fractions.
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
from taumpi.spectra.theory import SPECTRA
from taumpi.stages.history.class_calls import ClassCalls
from taumpi.stages.shared.base import Tree
from taumpi.stages.shared.sampler import Sampler

FITS, PILOT_STEPS, STEPS, TRIAL_POINTS = 3, 200, 200, 1000
CHECKS = 24, 8  # calls to CLASS at samples under the prior that is asked for, and under the other
WIDENING, EMPHASIS = 1.5, 5.0  # of the posterior, for the calls of a later fit; and their weight in it


@dataclass(frozen=True)
class Sampled:
    prior: Prior
    chain: Chain
    normals: Matrix  # its thinned samples, as the walkers know them


@dataclass
class Sampling:
    """All its methods are collective."""

    settings: History
    sampler: Sampler
    calls: ClassCalls
    likelihood: Likelihood
    most_tau: float

    def _evaluate(self, surrogate: HistorySurrogate, prior: Prior, normals: Matrix) -> Matrix:
        found = self.likelihood.log_likelihoods(surrogate(prior(scipy.special.ndtr(normals))))
        return np.column_stack([found - (normals**2).sum(axis=1) / 2, found])

    def _chain(self, prior: Prior, steps: Array) -> Chain:
        """`steps` holds the normals, ln posterior and ln L."""
        knots = prior.knots
        fractions = prior(scipy.special.ndtr(steps[..., :-2]).reshape(-1, len(knots.z))).reshape(*steps.shape[:2], -1)
        tau, early = knots.tau(fractions), knots.early_tau(fractions)
        values = np.concatenate([tau[..., None], early[..., None], knots.full * fractions], axis=-1)
        return Chain(
            ["tau", "tau_15_30", *knots.names], values.shape[-1], values, steps[..., -1] + prior.log_density(tau)
        )

    def _pilot(self, surrogate: HistorySurrogate, prior: Prior, label: str) -> Matrix:
        """Return walkers that have found the posterior."""
        sampler = self.sampler
        evaluate, count = partial(self._evaluate, surrogate, prior), len(prior.knots.z)
        trials = sampler.rng("start", label).standard_normal((TRIAL_POINTS, count))
        trials[:, 0] = np.linspace(-7 if prior.flat_in == "knots" else -3, 3, TRIAL_POINTS)
        found, walkers = sampler.shared(evaluate, trials)[:, 0], max(32, 6 * count)
        if np.isfinite(found).sum() < walkers:
            raise UserError("the likelihood is zero for nearly every history. Check theory.amplitude and theory.camb.")
        pilot = sampler.segment(evaluate, f"pilot {label}", trials[np.argsort(-found)[:walkers]], PILOT_STEPS)
        return sampler.restart(pilot, count, label)[0]

    def _sample(self, surrogate: HistorySurrogate, flat_in: str, attempt: int) -> Sampled:
        prior, label = Prior(self.calls.knots, self.most_tau, flat_in), f"{flat_in} {attempt}"
        start, samples = self._pilot(surrogate, prior, label), self.settings.effective_samples
        if flat_in == self.settings.prior:
            self.likelihood = self.likelihood.near(surrogate(prior(scipy.special.ndtr(start)).mean(axis=0)))
        else:
            samples //= 2
        functions = partial(self._evaluate, surrogate, prior), partial(self._chain, prior)
        chain, steps = self.sampler.converge(*functions, f"chain {label}", start, steps=STEPS, samples=samples)
        return Sampled(prior, chain, chain.thinned(steps[..., :-2]))

    def _drawn(self, found: list[Sampled], counts: Vector, label: str, widening: float = 1) -> Matrix:
        """Return the fractions of some samples of each chain."""
        rng, drawn = self.sampler.rng(label), []
        for own, count in zip(found, counts, strict=True):
            centre = own.normals.mean(axis=0)
            drawn.append(
                own.prior(
                    scipy.special.ndtr(centre + widening * (rng.choice(own.normals, count, replace=False) - centre))
                )
            )
        return np.vstack(drawn)

    def run(self, made: Tree) -> tuple[list[Chain], HistorySurrogate, Tree]:
        """Return the chain and the one under the other prior, their surrogate, and how well that did."""
        knots, tolerance = self.calls.knots, self.settings.surrogate_tolerance
        fractions, spectra, emphasis = made["fractions"], made["spectra"], np.ones(len(made["fractions"]))

        def from_class(points: Matrix, label: str) -> Array:
            return self.calls.lensed(made, points, self.sampler.call("CLASS", label, self.calls.call, points))

        for attempt in range(FITS):
            surrogate = HistorySurrogate.fit(knots, fractions, spectra, emphasis)
            priors = sorted(("tau", "knots"), key=lambda flat_in: flat_in != self.settings.prior)
            found = [self._sample(surrogate, flat_in, attempt) for flat_in in priors]
            points = self._drawn(found, np.array(CHECKS), label := f"check {attempt}")
            direct = from_class(points, label)
            errors = 2 * self.sampler.shared(partial(self._error, surrogate, points, direct), np.arange(len(points)))
            if (rms := float(np.sqrt(np.mean(errors**2)))) <= tolerance:
                checked = {"chi2_error": errors, "chi2_rms": rms}
                calls = self.sampler.calls + len(made["fractions"]) + 1
                return [own.chain for own in found], surrogate, checked | {"class_calls": calls}
            if attempt < FITS - 1:
                self.sampler.log(
                    f"the surrogate's rms error in χ² is {rms:.2g}, so it is fitted again at the posterior"
                )
                counts = np.array(CHECKS) * term_count(len(knots.z)) // sum(CHECKS)
                more = self._drawn(found, counts, label := f"fit {attempt + 1}", WIDENING)
                fractions, spectra = (
                    np.vstack([fractions, points, more]),
                    np.vstack([spectra, direct, from_class(more, label)]),
                )
                emphasis = np.pad(emphasis, (0, len(points) + len(more)), constant_values=EMPHASIS)
        raise UserError(
            f"after {FITS} fits the surrogate's rms error in χ² is {rms:.2g}. Raise history.surrogate_tolerance if "
            "that will do, or use fewer history.knots."
        )

    def _error(self, surrogate: HistorySurrogate, points: Matrix, direct: Array, numbers: Vector) -> Vector:
        """Return ln L with CLASS's spectra less that with the surrogate's."""
        theories = dict(zip(SPECTRA, direct[numbers].swapaxes(0, 1), strict=True)), surrogate(points[numbers])
        return np.subtract(*(self.likelihood.log_likelihoods(theory) for theory in theories))
