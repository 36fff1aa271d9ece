"""Conditional masked autoregressive flows (Papamakarios, Pavlakou and Murray 2017), evaluated in NumPy.

Each MADE maps x to (x − μ)/σ, where μ_i and σ_i depend on τ and on x_j for j < i. The order of the variables
reverses between MADEs. All weights lie in one vector, which training.py optimises.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from taumpi.arrays import Array, Matrix, Vector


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
        """Return weights that start the flow as the identity: each MADE's last layer is zero."""
        parts = []
        for place, mask in enumerate(self.masks(dimensions)):
            is_last = place // 2 % (self.layers + 1) == self.layers
            parts.append(rng.normal(size=mask.shape) * mask / np.sqrt(len(mask)) * (mask.ndim == 2 and not is_last))
        return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


@dataclass(frozen=True)
class Flow:
    architecture: Architecture
    weights: Vector

    def transform(self, x: Matrix, context: Vector) -> tuple[Matrix, Vector]:
        """Map `x` (sample, variable) to unit normals, given standardised τ. Also return ln of the Jacobian."""
        masks = self.architecture.masks(x.shape[1])
        pieces = np.split(self.weights, np.cumsum([mask.size for mask in masks[:-1]]))
        parameters = iter(piece.reshape(mask.shape) * mask for piece, mask in zip(pieces, masks, strict=True))
        x, context = x.astype(self.weights.dtype), context.astype(self.weights.dtype)
        log_jacobian = np.zeros(len(x))
        for _ in range(self.architecture.mades):
            hidden = np.column_stack([x, context])
            for _ in range(self.architecture.layers):
                hidden = np.tanh(hidden @ next(parameters) + next(parameters))
            mean, log_sigma = np.split(hidden @ next(parameters) + next(parameters), 2, axis=1)
            x = ((x - mean) * np.exp(-log_sigma))[:, ::-1]
            log_jacobian -= log_sigma.sum(axis=1)
        return x, log_jacobian

    def log_density(self, x: Matrix, context: Vector) -> Vector:
        normal, log_jacobian = self.transform(x, context)
        return log_jacobian - (normal.astype(float) ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
