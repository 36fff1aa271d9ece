"""DELFI (Alsing et al. 2019): a stack of flows that have learnt P(statistics | τ) from the simulations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.errors import UserError
from taumpi.likelihoods.base import Likelihood, select
from taumpi.likelihoods.compression import Compression
from taumpi.likelihoods.flow import Flow
from taumpi.likelihoods.marginals import Marginals


@dataclass(frozen=True)
class Schedule:
    """How to train. An epoch that gains less than `tolerance` multiplies the learning rate by `decay`,
    and `patience` such epochs in a row end the training. By default a longer epoch must gain more.
    """

    batch: int
    learning_rate: float
    decay: float
    patience: int
    tolerance: float | None
    epochs: int
    dropout: float
    average: bool

    def least_gain(self, samples: int, dimensions: int) -> float:
        return float(np.clip(1e-9 * samples * dimensions, 1e-3, 1e-2)) if self.tolerance is None else self.tolerance


@dataclass(frozen=True)
class Network:
    flow: Flow
    history: Matrix  # (epoch, 2): training and validation loss
    loss: float  # on the validation set, at the weights kept
    diverged: bool
    cpu_seconds: float


def context_of(tau: Vector) -> Vector:
    return (tau - tau.mean()) / tau.std()


def training_set(tau: Vector, statistics: Array, marginals: Marginals, rng: np.random.Generator) -> Matrix:
    """Return shuffled rows of transformed statistics and standardised τ, from (τ, realisation, statistic)."""
    rows = [
        np.column_stack([marginals(index, statistics[index])[0], np.full(statistics.shape[1], context)])
        for index, context in enumerate(context_of(tau))
    ]
    return rng.permutation(np.concatenate(rows, dtype=np.float32))


@dataclass(frozen=True, kw_only=True)
class Delfi(Likelihood):
    method = "delfi"
    tau: Vector
    compression: Compression
    marginals: Marginals
    networks: list[Network]

    @property
    def requirements(self) -> dict[str, int]:
        return {}

    @property
    def stack(self) -> list[Network]:
        return [network for network in self.networks if not network.diverged]

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        raise UserError(
            "DELFI is a function of τ alone, learnt at one cosmology, and cannot judge a free spectrum. "
            "Read its curve with tau-scan, or use momento or SimLow."
        )

    def scan_networks(self, skies: Spectra) -> Array:
        """Return each stacked network's ln L, (network, sky, τ)."""
        statistics = self.compression(select(skies, self.spectra, self.ell))
        curves = np.empty((len(self.stack), len(statistics), len(self.tau)))
        group = max(1, 2048 // len(statistics))  # τ points evaluated together
        for start in range(0, len(self.tau), group):
            indices = np.arange(len(self.tau))[start : start + group]
            x, log_jacobian = map(np.concatenate, zip(*(self.marginals(i, statistics) for i in indices), strict=True))
            context = np.repeat(context_of(self.tau)[indices], len(statistics))
            for curve, network in zip(curves, self.stack, strict=True):
                curve[:, indices] = (network.flow.log_density(x, context) + log_jacobian).reshape(len(indices), -1).T
        return curves

    def stacked(self, curves: Array) -> Matrix:
        """Join the networks' ln L, each with the weight of its validation likelihood."""
        merit, logsumexp = -np.array([network.loss for network in self.stack]), scipy.special.logsumexp
        return logsumexp(curves + (merit - logsumexp(merit))[:, None, None], axis=0)

    def scan(self, skies: Spectra) -> Matrix:
        return self.stacked(self.scan_networks(skies))
