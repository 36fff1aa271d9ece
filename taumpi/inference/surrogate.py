"""A local stand-in for CAMB: polynomials in the cosmological parameters, fitted around the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector

SPREAD = 1.7  # of the design, in posterior widths
RADIUS = 6.0  # in posterior widths, of the region in which the surrogate is trusted
Prediction = dict[str, Array]  # D_ℓ from ℓ = 0 under "tt" and so on, and derived parameters as arrays of one


def exponents(dimensions: int, *, rough: bool) -> Matrix:
    """Return the powers (term, parameter). τ, the first, gets higher ones: the bump is far from quadratic in it."""
    unit = np.eye(dimensions, dtype=int)
    if rough:
        return np.vstack([0 * unit[0], unit, 2 * unit[0]])
    pairs = [unit[i] + unit[j] for i in range(dimensions) for j in range(i + 1)]
    return np.vstack([0 * unit[0], unit, pairs, 2 * unit[0] + unit[1:], np.outer([3, 4, 5], unit[0])])


@dataclass(frozen=True)
class Region:
    """A Gaussian estimate of the posterior of the cosmological parameters, τ first."""

    centre: Vector
    root: Matrix  # the lower Cholesky factor of the covariance

    @classmethod
    def of(cls, samples: Matrix) -> "Region":
        return cls(samples.mean(axis=0), np.linalg.cholesky(np.cov(samples.T)))

    def whiten(self, points: Array) -> Array:
        return np.linalg.solve(self.root, (points - self.centre).T).T

    def share_outside(self, points: Matrix) -> float:
        return float(np.mean(np.linalg.norm(self.whiten(points), axis=1) > RADIUS))

    def star(self) -> Matrix:
        """Return the centre and a step either way along each axis."""
        return self.centre + 2 * np.vstack([0 * self.centre, self.root.T, -self.root.T])

    def design(self, count: int, rng: np.random.Generator) -> Matrix:
        points = SPREAD * scipy.special.ndtri(scipy.stats.qmc.LatinHypercube(len(self.centre), seed=rng).random(count))
        points *= np.minimum(1, RADIUS / np.linalg.norm(points, axis=1, keepdims=True))
        return self.centre + points @ self.root.T


def _encode(prediction: Prediction, names: Sequence[str]) -> Vector:
    """Take logarithms of what is positive. That makes A_s and e^(−2τ) enter linearly."""
    parts = {name: values[2:] if len(values) > 1 else values for name, values in prediction.items()}
    return np.concatenate(
        [parts[name] / np.sqrt(parts["tt"] * parts["ee"]) if name == "te" else np.log(parts[name]) for name in names]
    )


@dataclass(frozen=True)
class Surrogate:
    region: Region
    powers: Matrix
    names: list[str]
    sizes: Vector
    coefficients: Matrix  # (term, output)

    @classmethod
    def fit(cls, region: Region, points: Matrix, predictions: Sequence[Prediction], *, rough: bool) -> "Surrogate":
        powers, names = exponents(points.shape[1], rough=rough), list(predictions[0])
        terms = np.prod((region.whiten(points)[:, None] / SPREAD) ** powers, axis=-1)
        coefficients = np.linalg.lstsq(terms, np.array([_encode(prediction, names) for prediction in predictions]))[0]
        return cls(region, powers, names, np.array([len(predictions[0][name]) for name in names]), coefficients)

    def __call__(self, point: Vector) -> Prediction:
        encoded = np.prod((self.region.whiten(point) / SPREAD) ** self.powers, axis=-1) @ self.coefficients
        prediction, start = {}, 0
        for name, size in zip(self.names, self.sizes, strict=True):
            count, prediction[name] = size - 2 * (size > 1), np.zeros(size)
            part, start = encoded[start : start + count], start + count
            prediction[name][-count:] = part if name == "te" else np.exp(part)
        prediction["te"] *= np.sqrt(prediction["tt"] * prediction["ee"])
        return prediction
