"""Adam's steps on a flow, with the gradient written out in NumPy.

A MADE's matrices are so small that a compiler gains nothing on a CPU, and costs seconds for every architecture.
Arrays here are (variable, sample). A layer's input ends in a row of ones, so its bias is its matrix's last row.
"""

from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector
from taumpi.likelihoods.flow import Architecture

MEMORIES = 0.9, 0.999  # Adam's β₁ and β₂
EPSILON = 1e-8


def _tanh_of_half(x: Matrix) -> Matrix:
    """Return tanh(x/2) = 1 − 2/(eˣ + 1) in place. Without AVX-512 that takes two thirds of np.tanh's time."""
    np.exp(x, out=x)
    x += 1
    return np.subtract(1, np.divide(2, x, out=x), out=x)


class Gradient:
    """Of the loss, the mean of −ln P over a batch. Its working arrays are made once."""

    def __init__(self, architecture: Architecture, dimensions: int, batch: int, dtype: Any = np.float32) -> None:
        masks, mades = architecture.masks(dimensions), architecture.mades
        self._mask = np.concatenate([mask.ravel() for mask in masks]).astype(dtype)
        self._weights, self._gradient = np.empty((2, len(self._mask)), dtype)
        shapes = [(len(mask) + 1, mask.shape[1]) for mask in masks[::2]]

        def by_made(flat: Vector) -> list[list[Matrix]]:
            pieces = np.split(flat, np.cumsum(np.prod(shapes, axis=1))[:-1])
            matrices = iter(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))
            return [[next(matrices) for _ in range(architecture.layers + 1)] for _ in range(mades)]

        self._matrices, self._slopes = by_made(self._weights), by_made(self._gradient)
        self._x = np.ones((mades + 1, dimensions + 2, batch), dtype)  # before each MADE: the variables, τ and 1
        self._hidden = np.ones((mades, architecture.layers, architecture.units + 1, batch), dtype)
        self._precision = np.empty((mades, dimensions, batch), dtype)  # 1/σ
        self._output = np.empty((2 * dimensions, batch), dtype)

    def __call__(self, weights: Vector, samples: Matrix, kept: Array | None = None) -> tuple[float, Vector]:
        """Return the loss and its gradient. `samples` is (sample, variable), with τ last.

        For dropout, `kept` (MADE, layer, unit, sample) multiplies the hidden units.
        """
        np.multiply(weights, self._mask, out=self._weights)
        self._x[0, :-2], self._x[:, -2] = samples.T[:-1], samples.T[-1]
        log_sigma = sum(self._forward(made, kept) for made in range(len(self._matrices)))
        slope = normal = self._x[-1, :-2]
        for made in reversed(range(len(self._matrices))):
            slope = self._backward(made, slope, kept)
        self._gradient *= self._mask
        self._gradient /= len(samples)
        loss = (log_sigma + np.vdot(normal, normal) / 2) / len(samples) + len(normal) * np.log(2 * np.pi) / 2
        return float(loss), self._gradient

    def _forward(self, made: int, kept: Array | None) -> float:
        """Take x to (x − μ)/σ, reversed, and return Σ ln σ."""
        *inner, last = self._matrices[made]
        before = x = self._x[made]
        for layer, (matrix, hidden) in enumerate(zip(inner, self._hidden[made], strict=True)):
            units = _tanh_of_half(np.matmul(2 * matrix.T, before, out=hidden[:-1]))
            if kept is not None:
                units *= kept[made, layer]
            before = hidden
        mean, log_sigma = np.matmul(last.T, before, out=self._output).reshape(2, len(x) - 2, -1)
        precision = np.negative(log_sigma, out=self._precision[made])
        np.subtract(x[:-2], mean, out=mean)
        np.multiply(mean, np.exp(precision, out=precision), out=self._x[made + 1, -3::-1])
        return float(log_sigma.sum())

    def _backward(self, made: int, slope: Matrix, kept: Array | None) -> Matrix:
        """From ∂/∂x after a MADE, fill in the gradient of its weights, and return ∂/∂x before it."""
        matrices, slopes, slope = self._matrices[made], self._slopes[made], slope[::-1]
        of_mean, of_log_sigma = self._output.reshape(2, len(slope), -1)
        direct = slope * self._precision[made]
        np.negative(direct, out=of_mean)
        np.subtract(1, np.multiply(slope, self._x[made + 1, -3::-1], out=of_log_sigma), out=of_log_sigma)
        error = self._output
        for layer in reversed(range(len(matrices) - 1)):
            hidden = self._hidden[made, layer]
            np.matmul(hidden, error.T, out=slopes[layer + 1])
            error, units = matrices[layer + 1][:-1] @ error, hidden[:-1]
            if kept is not None:
                error *= kept[made, layer]
                np.divide(units, kept[made, layer], out=units, where=kept[made, layer] > 0)
            error *= np.subtract(1, np.square(units, out=units), out=units)  # tanh′
        np.matmul(self._x[made], error.T, out=slopes[0])
        if made:
            direct += matrices[0][:-2] @ error
        return direct


class Adam:
    """It keeps the weights and their running mean from one epoch to the next."""

    def __init__(self, architecture: Architecture, weights: Vector, dropout: float, rng: np.random.Generator) -> None:
        self._architecture, self._dropout, self._rng, self._age = architecture, dropout, rng, 0
        self._state = np.array([weights, weights, 0 * weights, 0 * weights])

    def _kept(self, batch: int) -> Array | None:
        if not self._dropout:
            return None
        shape = self._architecture.mades, self._architecture.layers, self._architecture.units, batch
        return (self._rng.random(shape, np.float32) >= self._dropout) / np.float32(1 - self._dropout)

    def epoch(self, batches: Array, rate: float, averaging: float) -> tuple[float, Vector]:
        """Step through `batches` (batch, sample, variable). Return the mean loss, and the running mean of weights."""
        (weights, average, first, second), total = self._state, 0.0
        gradient_at = Gradient(self._architecture, batches.shape[2] - 1, batches.shape[1])
        for batch in batches:
            loss, gradient = gradient_at(weights, batch, self._kept(len(batch)))
            total, self._age = total + loss, self._age + 1
            first += (1 - MEMORIES[0]) * (gradient - first)
            second += (1 - MEMORIES[1]) * (gradient**2 - second)
            filled = [1 - memory**self._age for memory in MEMORIES]
            weights -= rate / filled[0] * first / (np.sqrt(second / filled[1]) + EPSILON)
            average += averaging * (weights - average)
        return total / len(batches), average.copy()
