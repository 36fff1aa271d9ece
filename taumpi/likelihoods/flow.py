"""Conditional masked autoregressive flows (Papamakarios, Pavlakou and Murray 2017), evaluated in NumPy.

Each MADE maps x to (x − μ)/σ, where μ_i and σ_i depend on τ and on x_j for j < i. The order of the variables
reverses between MADEs. All weights lie in one vector, which training.py optimises.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from taumpi.arrays import Array, Matrix, Vector

PASSED, GATE, SCATTER = 0.6, 0.7, 0.1  # the sizes of the initial weights


@dataclass(frozen=True)
class Architecture:
    mades: int
    layers: int
    units: int

    def __str__(self) -> str:
        return f"{self.mades} MADEs of {self.layers}×{self.units}"

    def masks(self, dimensions: int) -> list[Array]:
        """Return which weights may be non-zero: a matrix, then a bias, for each layer of each MADE."""
        # A unit of degree k sees τ and the first k variables.
        inputs, hidden = np.append(np.arange(1, dimensions + 1), 0), np.arange(self.units) % dimensions
        outputs = np.tile(np.arange(dimensions), 2)  # μ, then ln σ
        layers = pairwise([inputs, *[hidden] * self.layers, outputs])
        return [
            mask for before, after in layers for mask in (before[:, None] <= after, np.ones(len(after), bool))
        ] * self.mades

    def initial_weights(self, dimensions: int, rng: np.random.Generator) -> Vector:
        """Return weights that start the flow as the identity: each MADE's last layer is zero.

        Each hidden unit starts by passing on the last variable that it may see, so that the last layer at once
        learns a regression on them. Where a variable has several units, τ gates the further ones, since the
        correlations change with τ. Random weights take ten times as long to find either.
        """
        parts, units = [], np.arange(self.units)
        for place, mask in enumerate(self.masks(dimensions)):
            layer, is_bias = divmod(place % (2 * self.layers + 2), 2)
            part = np.zeros(mask.shape)
            if layer == 0:
                gates = part if is_bias else part[-1]
                gates += GATE * rng.normal(size=self.units) * (units >= dimensions)
            if layer < self.layers and not is_bias:
                part[units if layer else units % dimensions - 1, units] += 1 if layer else PASSED
                part += SCATTER * rng.normal(size=mask.shape) / np.sqrt(len(mask))
            parts.append(part * mask)
        return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


@dataclass(frozen=True)
class Flow:
    architecture: Architecture
    weights: Vector

    def transform(self, x: Matrix, context: Vector) -> tuple[Matrix, Vector]:
        """Map `x` (sample, variable) to unit normals, given standardised τ. Also return ln of the Jacobian."""
        masks, dtype = self.architecture.masks(x.shape[1]), self.weights.dtype
        pieces = np.split(self.weights, np.cumsum([mask.size for mask in masks[:-1]]))
        parameters = iter(piece.reshape(mask.shape) * mask for piece, mask in zip(pieces, masks, strict=True))

        def layer(values: Matrix) -> Matrix:
            values = next(parameters).T @ values
            values += next(parameters)[:, None]
            return values

        inputs, log_jacobian = np.empty((x.shape[1] + 1, len(x)), dtype), np.zeros(len(x))  # (variable, sample)
        inputs[:-1], inputs[-1] = x.T, context
        for _ in range(self.architecture.mades):
            hidden = inputs
            for _ in range(self.architecture.layers):
                hidden = np.tanh(layer(hidden))
            mean, log_sigma = np.split(layer(hidden), 2)
            inputs[:-1] = ((inputs[:-1] - mean) * np.exp(-log_sigma))[::-1]
            log_jacobian -= log_sigma.sum(axis=0)
        return inputs[:-1].T, log_jacobian

    def log_density(self, x: Matrix, context: Vector) -> Vector:
        normal, log_jacobian = self.transform(x, context)
        return log_jacobian - (normal.astype(float) ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
