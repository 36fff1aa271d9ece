"""Conditional masked autoregressive flows (Papamakarios, Pavlakou and Murray 2017), in NumPy.

A flow is a chain of MADEs. Each MADE maps x to (x − μ)/σ, where μ_i and σ_i depend on τ and on x_j for j < i. The order
of the variables reverses between MADEs. All weights lie in one vector, which training.py optimises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector

# The sizes of the initial weights: of the variable that a unit passes on, of τ's gate, and of the random part.
PASSED = 0.6
GATE = 0.7
SCATTER = 0.1


@dataclass(frozen=True)
class Architecture:
    """The size of a flow: so many MADEs, each with so many hidden layers of so many units."""

    mades: int
    layers: int
    units: int

    def __str__(self) -> str:
        return f"{self.mades} MADEs of {self.layers}×{self.units}"

    def masks(self, dimensions: int) -> list[Array]:
        """Return which weights may be non-zero: a matrix (input, output), then a bias, for each layer of each MADE."""
        # A unit of degree k sees τ and the first k variables.
        input_degrees = np.append(np.arange(1, dimensions + 1), 0)
        hidden_degrees = [np.arange(self.units) % dimensions for _ in range(self.layers)]
        output_degrees = np.tile(np.arange(dimensions), 2)  # μ, then ln σ
        of_one_made = []
        for before, after in pairwise([input_degrees, *hidden_degrees, output_degrees]):
            of_one_made += [before[:, None] <= after, np.ones(len(after), bool)]
        return of_one_made * self.mades

    def flat_mask(self, dimensions: int) -> Vector:
        """Return `masks` in the order of the vector of weights."""
        return np.concatenate([mask.ravel() for mask in self.masks(dimensions)])

    def matrices(self, weights: Vector, dimensions: int) -> list[list[Matrix]]:
        """Return views of a vector of weights: for each MADE, each layer's matrix with its bias as the last row."""
        sizes = [dimensions + 1, *(self.units for _ in range(self.layers)), 2 * dimensions]
        by_made = []
        start = 0
        for _ in range(self.mades):
            matrices = []
            for inputs, outputs in pairwise(sizes):
                stop = start + (inputs + 1) * outputs
                matrices.append(weights[start:stop].reshape(inputs + 1, outputs))
                start = stop
            by_made.append(matrices)
        return by_made

    def initial_weights(self, dimensions: int, rng: np.random.Generator) -> Vector:
        """Return weights that start the flow as the identity: each MADE's last layer is zero.

        Each hidden unit starts by passing on the last variable that it may see, so that the last layer at once
        learns a regression on them. Where a variable has several units, τ gates the further ones, since the
        correlations change with τ. Random weights take ten times as long to find either.
        """
        mask = self.flat_mask(dimensions)
        weights = np.zeros(len(mask))
        units = np.arange(self.units)
        is_further_unit = units >= dimensions

        def scatter(matrix: Matrix) -> None:
            matrix += SCATTER * rng.normal(size=matrix.shape) / np.sqrt(len(matrix))

        for first_layer, *later_layers, _ in self.matrices(weights, dimensions):
            matrix = first_layer[:-1]  # whose last row takes τ
            matrix[-1] += GATE * rng.normal(size=self.units) * is_further_unit
            matrix[units % dimensions - 1, units] += PASSED
            scatter(matrix)
            first_layer[-1] += GATE * rng.normal(size=self.units) * is_further_unit
            for layer in later_layers:
                layer[units, units] += 1
                scatter(layer[:-1])
        return (weights * mask).astype(np.float32)


class MadePass:
    """The pass of a batch through one MADE, with the arrays that it fills. It serves evaluation and training alike.

    Arrays are (variable, sample). A layer's input ends in a row of ones, which stands for the bias.
    """

    def __init__(self, architecture: Architecture, dimensions: int, batch: int, dtype: Any) -> None:
        self.inputs = np.ones((dimensions + 2, batch), dtype)
        self.x = self.inputs[:-2]
        self.context = self.inputs[-2]
        self.hidden = np.ones((architecture.layers, architecture.units + 1, batch), dtype)
        self.output = np.empty((2 * dimensions, batch), dtype)
        self.precision = np.empty((dimensions, batch), dtype)  # 1/σ

    def _affine(self, matrix: Matrix, inputs: Matrix, out: Matrix) -> Matrix:
        """Write Wᵀx + b into `out`, where b is the last row of `matrix`."""
        np.matmul(matrix[:-1].T, inputs[:-1], out=out)
        out += matrix[-1][:, None]
        return out

    def _tanh(self, x: Matrix) -> None:
        """Replace x by tanh x."""
        np.tanh(x, out=x)

    def forward(self, matrices: Sequence[Matrix], result: Matrix, kept: Array | None = None) -> Matrix:
        """Write (x − μ)/σ, with the variables reversed, into `result`, and return ln σ.

        For dropout, `kept` (layer, unit, sample) multiplies the hidden units.
        """
        previous = self.inputs
        for layer, hidden in enumerate(self.hidden):
            units = self._affine(matrices[layer], previous, out=hidden[:-1])
            self._tanh(units)
            if kept is not None:
                units *= kept[layer]
            previous = hidden
        mean, log_sigma = self._affine(matrices[-1], previous, out=self.output).reshape(2, *self.x.shape)
        np.exp(np.negative(log_sigma, out=self.precision), out=self.precision)
        residual = np.subtract(self.x, mean, out=mean)
        np.multiply(residual, self.precision, out=result[::-1])
        return log_sigma


@dataclass(frozen=True)
class Flow:
    """A density of x given τ."""

    architecture: Architecture
    weights: Vector

    def transform(self, x: Matrix, context: Vector) -> tuple[Matrix, Vector]:
        """Map `x` (sample, variable) to unit normals, given standardised τ. Also return ln of the Jacobian."""
        samples, dimensions = x.shape
        weights = self.weights * self.architecture.flat_mask(dimensions)
        made = MadePass(self.architecture, dimensions, samples, weights.dtype)
        made.x[:] = x.T
        made.context[:] = context
        log_jacobian = np.zeros(samples)
        for matrices in self.architecture.matrices(weights, dimensions):
            log_jacobian -= made.forward(matrices, result=made.x).sum(axis=0)
        return made.x.T, log_jacobian

    def log_density(self, x: Matrix, context: Vector) -> Vector:
        """Return ln P of each sample of `x` (sample, variable), given its standardised τ."""
        normal, log_jacobian = self.transform(x, context)
        return log_jacobian - (normal.astype(float) ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
