"""Ensemble sampling with emcee, and what a chain says."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix
from taumpi.inference.posteriors import ONE_SIGMA

BURN_IN = 0.25  # of the steps
LENGTH = 25  # autocorrelation times that a chain must span before that time is believed


def advance(evaluate: Callable[[Matrix], Matrix], walkers: Matrix, steps: int, rng: np.random.Generator) -> Array:
    """Return (step, walker, column): the position, then what `evaluate` gives, which starts with ln posterior."""
    import emcee

    sampler = emcee.EnsembleSampler(*walkers.shape, evaluate, moves=emcee.moves.DEMove(), vectorize=True)
    state = emcee.State(walkers, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    with np.errstate(invalid="ignore"):  # a walker may start where the posterior is zero
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return np.dstack([sampler.get_chain(), sampler.get_log_prob(), sampler.get_blobs()])


@dataclass(frozen=True)
class Chain:
    """`values` is (step, walker, parameter). The first `sampled` parameters are sampled, and the rest derived."""

    names: list[str]
    sampled: int
    values: Array
    log_posterior: Matrix

    @property
    def kept(self) -> slice:
        """The steps after the burn-in."""
        return slice(int(BURN_IN * len(self.values)), None)

    @cached_property
    def autocorrelation_time(self) -> float:
        """The longest of any sampled parameter, in steps."""
        from emcee.autocorr import integrated_time

        with np.errstate(invalid="ignore"):  # a walker that has not moved has none
            times = integrated_time(self.values[self.kept, :, : self.sampled], tol=0)
        return float(np.nan_to_num(times.max(), nan=np.inf))

    @property
    def effective_samples(self) -> float:
        """The number of independent samples that the chain is worth."""
        return self.log_posterior[self.kept].size / max(self.autocorrelation_time, 1)

    def has_converged(self, effective_samples: int) -> bool:
        """Say whether the chain is worth so many samples, and is long enough for that to be believed."""
        is_long_enough = len(self.values[self.kept]) >= LENGTH * max(self.autocorrelation_time, 1)
        return self.effective_samples >= effective_samples and is_long_enough

    def thinned(self, array: Array) -> Array:
        """Drop the burn-in, keep a few steps in each autocorrelation time, and join the walkers."""
        step = int(np.clip(self.autocorrelation_time / 5, 1, 20))
        return array[self.kept][::step].reshape(-1, *array.shape[2:])

    def samples(self) -> Matrix:
        """Return the thinned chain, (sample, parameter)."""
        return self.thinned(self.values)

    def summary(self) -> dict[str, dict[str, float]]:
        """Return each parameter's mean, standard deviation and central 68% interval."""
        columns = self.values[self.kept].reshape(-1, len(self.names)).T
        lower, upper = np.quantile(columns, [(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], axis=1)
        return {
            name: {
                "mean": float(column.mean()),
                "std": float((column - column[0]).std()),
                "lower": float(low),
                "upper": float(high),
            }
            for name, column, low, high in zip(self.names, columns, lower, upper, strict=True)
        }
