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
    constant = np.zeros(dimensions, int)
    tau = unit[0]
    if rough:
        return np.vstack([constant, unit, 2 * tau])
    quadratic = unit[:, None] + unit[None, :]
    return np.vstack(
        [constant, unit, quadratic[np.tril_indices(dimensions)], 2 * tau + unit[1:], 3 * tau, 4 * tau, 5 * tau]
    )


@dataclass(frozen=True)
class Region:
    """A Gaussian estimate of the posterior of the cosmological parameters, τ first."""

    centre: Vector
    root: Matrix  # the lower Cholesky factor of the covariance

    @classmethod
    def of(cls, samples: Matrix) -> "Region":
        """Return the Gaussian with the mean and covariance of `samples` (sample, parameter)."""
        return cls(samples.mean(axis=0), np.linalg.cholesky(np.cov(samples.T)))

    def whiten(self, points: Array) -> Array:
        """Return the points' offsets from the centre, in posterior widths."""
        return np.linalg.solve(self.root, (points - self.centre).T).T

    def share_outside(self, points: Matrix) -> float:
        """Return the fraction of the points that lie where the surrogate is not trusted."""
        return float(np.mean(np.linalg.norm(self.whiten(points), axis=1) > RADIUS))

    def star(self) -> Matrix:
        """Return the centre and a step either way along each axis."""
        return self.centre + 2 * np.vstack([0 * self.centre, self.root.T, -self.root.T])

    def design(self, count: int, rng: np.random.Generator) -> Matrix:
        """Return the points at which to call CAMB: a Latin hypercube of normals, drawn in to RADIUS."""
        cube = scipy.stats.qmc.LatinHypercube(len(self.centre), seed=rng).random(count)
        points = SPREAD * scipy.special.ndtri(cube)
        points *= np.minimum(1, RADIUS / np.linalg.norm(points, axis=1, keepdims=True))
        return self.centre + points @ self.root.T


def _encode(prediction: Prediction, names: Sequence[str]) -> Vector:
    """Take logarithms of what is positive. That makes A_s and e^(−2τ) enter linearly."""
    parts = {name: values[2:] if len(values) > 1 else values for name, values in prediction.items()}
    encoded = []
    for name in names:
        if name == "te":
            encoded.append(parts["te"] / np.sqrt(parts["tt"] * parts["ee"]))
        else:
            encoded.append(np.log(parts[name]))
    return np.concatenate(encoded)


@dataclass(frozen=True)
class Surrogate:
    """The fitted polynomials, which turn a point into a prediction."""

    region: Region
    powers: Matrix
    names: list[str]
    sizes: Vector
    coefficients: Matrix  # (term, output)

    @classmethod
    def fit(cls, region: Region, points: Matrix, predictions: Sequence[Prediction], *, rough: bool) -> "Surrogate":
        """Fit CAMB's `predictions` at the `points` by least squares. A `rough` fit has few terms."""
        powers = exponents(points.shape[1], rough=rough)
        names = list(predictions[0])
        sizes = np.array([len(predictions[0][name]) for name in names])
        terms = np.prod((region.whiten(points)[:, None] / SPREAD) ** powers, axis=-1)
        encoded = np.array([_encode(prediction, names) for prediction in predictions])
        return cls(region, powers, names, sizes, np.linalg.lstsq(terms, encoded)[0])

    def __call__(self, point: Vector) -> Prediction:
        terms = np.prod((self.region.whiten(point) / SPREAD) ** self.powers, axis=-1)
        encoded = terms @ self.coefficients
        prediction = {}
        start = 0
        for name, size in zip(self.names, self.sizes, strict=True):
            count = size - 2 if size > 1 else size  # a spectrum is fitted from ℓ = 2
            part = encoded[start : start + count]
            start += count
            prediction[name] = np.zeros(size)
            prediction[name][-count:] = part if name == "te" else np.exp(part)
        prediction["te"] *= np.sqrt(prediction["tt"] * prediction["ee"])
        return prediction
