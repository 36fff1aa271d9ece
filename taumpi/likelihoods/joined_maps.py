"""The one vector that a pixel likelihood makes of several Q, U maps.

Maps that see the sky in one way are reduced to their mean. Others have no such mean, and are stacked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taumpi.arrays import Matrix, Spectra, add_to_diagonal, block_matrix
from taumpi.noise.shared import SharedNoise, covariance_between
from taumpi.sky.observation import Observation, stray_covariance
from taumpi.spectra.combination import LETTERS
from taumpi.spectra.weights import Geometry


@dataclass(frozen=True)
class MeanMap:
    """The inverse-noise-weighted mean of the maps, x₀ + Σ share_i (x_i − x₀), holds all that they say of the sky.

    With an empty `share` it is the maps themselves, one after another.
    """

    share: Matrix  # (pixel, the pixels of each map but the first)
    noise: Matrix

    @classmethod
    def of(cls, noise: Sequence[Matrix], shared: Sequence[SharedNoise], white: float) -> "MeanMap":
        """Return the mean of maps with this `noise`, to whose diagonal the variance `white` is added."""

        def covariance(i: int, j: int) -> Matrix | float:
            if i == j:
                return add_to_diagonal(np.array(noise[i]), white)
            return covariance_between(shared, i, j)

        others = range(1, len(noise))
        of_first = covariance(0, 0)
        if not shared and all(np.array_equal(noise[0], noise[i]) for i in others):
            equal_share = np.eye(len(noise[0])) / len(noise)
            return cls(np.tile(equal_share, len(others)), np.asarray(of_first) / len(noise))
        with_first = [of_first - covariance(i, 0) for i in others]  # Cov(x₀ − x_i, x₀)

        def between_differences(i: int, j: int) -> Matrix:
            return np.asarray(with_first[i - 1] - covariance(0, j) + covariance(i, j))

        of_differences = block_matrix(others, others, between_differences)
        share = cho_solve(cho_factor(of_differences.T, overwrite_a=True), np.vstack(with_first)).T
        return cls(share, of_first - share @ np.vstack(with_first))

    def __call__(self, pixels: Matrix) -> Matrix:
        """Return the mean (sky, pixel) from the pixels of each map in turn."""
        first, others = np.split(pixels, [len(self.share)], axis=1)
        differences = others - np.tile(first, others.shape[1] // first.shape[1])
        return first + differences @ self.share.T

    def of_each_map(self, weights: Matrix) -> Matrix:
        """Turn rows of weights of the mean's pixels into weights of the pixels of each map in turn."""
        of_others = weights @ self.share
        of_first = weights - of_others.reshape(len(weights), -1, weights.shape[1]).sum(axis=1)
        return np.hstack([of_first, of_others])


def joined_maps(
    geometry: Geometry, noise: Sequence[Matrix], shared: Sequence[SharedNoise], fiducial: Spectra
) -> tuple[MeanMap, list[Observation]]:
    """Return how the maps are joined, and the operator of each part of the result. Its noise includes the strays."""
    letters = LETTERS[: len(noise)]
    observations = [geometry.observation(letter) for letter in letters]
    white = geometry.polarisation_regularisation**2
    if geometry.are_alike(letters):
        mean = MeanMap.of(noise, shared, white)
        strays = stray_covariance(observations[0], observations[0], fiducial)
        return replace(mean, noise=mean.noise + strays), [observations[0].without_strays(fiducial)]

    edges = np.cumsum([0, *map(len, noise)])
    places = [slice(start, stop) for start, stop in pairwise(edges)]
    total = np.empty((edges[-1], edges[-1]))
    for i, j in combinations_with_replacement(range(len(noise)), 2):
        of_noise = noise[i] if i == j else covariance_between(shared, i, j)
        total[places[i], places[j]] = of_noise + stray_covariance(observations[i], observations[j], fiducial)
        total[places[j], places[i]] = total[places[i], places[j]].T
    return MeanMap(np.empty((len(total), 0)), add_to_diagonal(total, white)), [
        each.without_strays(fiducial) for each in observations
    ]


def stacked_harmonics(observations: Sequence[Observation]) -> tuple[Matrix, Matrix]:
    """Return Y (pixel, mode) of E and of B, over the pixels of each map in turn."""
    e_modes, b_modes = zip(*(observation.polarised_harmonics() for observation in observations), strict=True)
    return np.vstack(e_modes), np.vstack(b_modes)
