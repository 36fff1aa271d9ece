"""DELFI (Alsing et al. 2019): a stack of flows that have learnt P(statistics | τ) from the simulations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from taumpi.arrays import Array, Mask, Matrix, Spectra, Vector, slices
from taumpi.errors import UserError
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood, select
from taumpi.likelihoods.compression import Compression
from taumpi.likelihoods.flow import Flow
from taumpi.likelihoods.marginals import Marginals

EVALUATED_TOGETHER = 2048  # pairs of a sky and a τ


@dataclass(frozen=True)
class Schedule:
    """How a flow is trained.

    An epoch that gains less than `tolerance` multiplies the learning rate by `decay`, and `patience` such epochs in a
    row end the training.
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
        """Return the tolerance in the validation loss. By default a longer epoch must gain more."""
        if self.tolerance is not None:
            return self.tolerance
        return float(np.clip(1e-9 * samples * dimensions, 1e-3, 1e-2))


@dataclass(frozen=True)
class Network:
    """A trained flow, with the record of its training."""

    flow: Flow
    history: Matrix  # (epoch, 2): training and validation loss
    loss: float  # on the validation set, at the weights kept
    diverged: bool
    cpu_seconds: float


def context_of(tau: Vector) -> Vector:
    """Return a grid of τ as the flows take it: with mean 0 and standard deviation 1."""
    return (tau - tau.mean()) / tau.std()


def validation_samples(origins: Matrix, rng: np.random.Generator) -> Mask:
    """Choose a tenth of the realisations to validate, and say which samples come from them.

    Samples with equal `origins` share a sky or a noise. If those lay on both sides, learning them by heart would pass
    for learning their law.
    """
    distinct = np.unique(origins)
    return np.isin(origins, rng.choice(distinct, max(1, len(distinct) // 10), replace=False))


def training_set(
    tau: Vector, statistics: Array, marginals: Marginals, rng: np.random.Generator, validates: Mask | None = None
) -> Matrix:
    """Return shuffled rows of transformed statistics and standardised τ, from (τ, realisation, statistic).

    Those that `validates` (τ, realisation) marks come first.
    """
    at_each_tau = []
    for point, context in enumerate(context_of(tau)):
        transformed, _ = marginals(point, statistics[point])
        at_each_tau.append(np.column_stack([transformed, np.full(len(transformed), context)]))
    rows = np.concatenate(at_each_tau, dtype=np.float32)
    order = rng.permutation(len(rows))
    if validates is not None:
        order = order[np.argsort(~validates.ravel()[order], kind="stable")]
    return rows[order]


@dataclass(frozen=True, kw_only=True)
class Delfi(Likelihood):
    """The likelihood of τ on its own grid. Spectra go through the `compression` and the `marginals` to the flows."""

    method = "delfi"
    assumes = frozenset({Assumption.NO_LEAK_FROM_BELOW, Assumption.FINE_GRID})
    tau: Vector
    compression: Compression
    marginals: Marginals
    networks: list[Network]

    @property
    def requirements(self) -> dict[str, int]:
        return {}

    @property
    def stack(self) -> list[Network]:
        """The networks that have not diverged."""
        return [network for network in self.networks if not network.diverged]

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        raise UserError(
            "DELFI is a function of τ alone, learnt at one cosmology, and cannot judge a free spectrum. "
            "Read its curve with tau-scan, or use momento or SimLow."
        )

    def scan_networks(self, skies: Spectra) -> Array:
        """Return each stacked network's ln L (network, sky, τ), for spectra (sky, ℓ) in µK² from ℓ = 2."""
        statistics = self.compression(select(skies, self.spectra, self.ell))
        sky_count = len(statistics)
        curves = np.empty((len(self.stack), sky_count, len(self.tau)))
        for points in slices(len(self.tau), max(1, EVALUATED_TOGETHER // sky_count)):
            transformed = [self.marginals(point, statistics) for point in range(points.start, points.stop)]
            x = np.concatenate([values for values, _ in transformed])
            log_jacobian = np.concatenate([values for _, values in transformed])
            context = np.repeat(context_of(self.tau)[points], sky_count)
            for curve, network in zip(curves, self.stack, strict=True):
                curve[:, points] = (network.flow.log_density(x, context) + log_jacobian).reshape(-1, sky_count).T
        return curves

    def stacked(self, curves: Array) -> Matrix:
        """Join the networks' ln L (network, sky, τ), each with the weight of its validation likelihood."""
        log_weights = -np.array([network.loss for network in self.stack])
        log_weights = log_weights - scipy.special.logsumexp(log_weights)
        return scipy.special.logsumexp(curves + log_weights[:, None, None], axis=0)

    def scan(self, skies: Spectra) -> Matrix:
        return self.stacked(self.scan_networks(skies))
