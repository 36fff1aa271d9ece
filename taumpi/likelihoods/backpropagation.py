"""Training a flow on a CPU, with its gradient written out in NumPy.

A MADE's matrices are so small that a compiler gains nothing on a CPU, and costs seconds for every architecture.
"""

from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector
from taumpi.likelihoods.adam import AdamState, adam_step
from taumpi.likelihoods.flow import Architecture, MadePass
from taumpi.old_names import keep_old_names


class _QuickPass(MadePass):
    """The same pass with quicker forms of its two operations, which differ only in rounding."""

    def _affine(self, matrix: Matrix, inputs: Matrix, out: Matrix) -> Matrix:
        """One product does it, since the row of ones takes the bias."""
        return np.matmul(matrix.T, inputs, out=out)

    def _tanh(self, x: Matrix) -> None:
        """Use tanh x = 1 − 2/(e²ˣ + 1). Without AVX-512 that is quicker than np.tanh."""
        x *= 2
        np.exp(x, out=x)
        x += 1
        np.divide(2, x, out=x)
        np.subtract(1, x, out=x)


class Gradient:
    """The gradient of the loss, which is the mean of −ln P over a batch. Its working arrays are made once."""

    def __init__(self, architecture: Architecture, dimensions: int, batch: int, dtype: Any = np.float32) -> None:
        self._mask = architecture.flat_mask(dimensions).astype(dtype)
        self._weights = np.empty(len(self._mask), dtype)
        self._gradient = np.empty(len(self._mask), dtype)
        self._matrices = architecture.matrices(self._weights, dimensions)
        self._matrix_gradients = architecture.matrices(self._gradient, dimensions)
        self._passes = [_QuickPass(architecture, dimensions, batch, dtype) for _ in self._matrices]
        self._normal = np.empty((dimensions, batch), dtype)
        self._results = [*(made.x for made in self._passes[1:]), self._normal]  # of each MADE

    def __call__(self, weights: Vector, samples: Matrix, kept: Array | None = None) -> tuple[float, Vector]:
        """Return the loss and its gradient. `samples` is (sample, variable), with τ last.

        For dropout, `kept` (MADE, layer, unit, sample) multiplies the hidden units.
        """
        np.multiply(weights, self._mask, out=self._weights)
        kept_by_made = [None] * len(self._passes) if kept is None else list(kept)
        self._passes[0].x[:] = samples.T[:-1]
        sum_of_log_sigma = 0.0
        for number, made in enumerate(self._passes):
            made.context[:] = samples.T[-1]
            log_sigma = made.forward(self._matrices[number], self._results[number], kept_by_made[number])
            sum_of_log_sigma += float(log_sigma.sum())
        normal = self._normal
        loss = (sum_of_log_sigma + np.vdot(normal, normal) / 2) / len(samples) + len(normal) * np.log(2 * np.pi) / 2

        slope = normal  # of the loss, with respect to the last MADE's result
        for number in reversed(range(len(self._passes))):
            slope = self._backward(number, slope, kept_by_made[number])
        self._gradient *= self._mask
        self._gradient /= len(samples)
        return float(loss), self._gradient

    def _backward(self, number: int, slope_after: Matrix, kept: Array | None) -> Matrix:
        """From the loss's slope in a MADE's result, fill in the gradient of its weights, and return the slope in its x.

        The arrays of the forward pass are overwritten.
        """
        made = self._passes[number]
        matrices = self._matrices[number]
        gradients = self._matrix_gradients[number]
        # With z = (x − μ)/σ and the loss's term ln σ, the slope in μ is −slope/σ, and that in ln σ is 1 − slope z.
        slope_in_z = slope_after[::-1]
        slope_in_x = slope_in_z * made.precision
        slope_in_mean, slope_in_log_sigma = made.output.reshape(2, *made.x.shape)
        np.negative(slope_in_x, out=slope_in_mean)
        np.multiply(slope_in_z, self._results[number][::-1], out=slope_in_log_sigma)
        np.subtract(1, slope_in_log_sigma, out=slope_in_log_sigma)

        slope = made.output  # in the output of each layer, before its tanh
        for layer in reversed(range(len(made.hidden))):
            np.matmul(made.hidden[layer], slope.T, out=gradients[layer + 1])
            slope = matrices[layer + 1][:-1] @ slope
            units = made.hidden[layer, :-1]
            if kept is not None:
                slope *= kept[layer]
                np.divide(units, kept[layer], out=units, where=kept[layer] > 0)
            np.square(units, out=units)
            slope *= np.subtract(1, units, out=units)  # tanh′
        np.matmul(made.inputs, slope.T, out=gradients[0])
        if number > 0:  # nothing comes before the first MADE
            slope_in_x += matrices[0][:-2] @ slope
        return slope_in_x


class Adam:
    """Trains a flow an epoch at a time, from these `weights`. `rng` draws the units that `dropout` leaves out."""

    def __init__(self, architecture: Architecture, weights: Vector, dropout: float, rng: np.random.Generator) -> None:
        self._architecture = architecture
        self._dropout = dropout
        self._rng = rng
        self._state = AdamState.start(weights)
        self._steps = 0

    def _kept(self, batch: int) -> Array | None:
        if not self._dropout:
            return None
        shape = self._architecture.mades, self._architecture.layers, self._architecture.units, batch
        return (self._rng.random(shape, np.float32) >= self._dropout) / np.float32(1 - self._dropout)

    def epoch(self, batches: Array, rate: float, averaging: float) -> tuple[float, Vector]:
        """Step through `batches` (batch, sample, variable). Return the mean loss, and the running mean of weights."""
        _, batch_size, columns = batches.shape
        gradient_at = Gradient(self._architecture, columns - 1, batch_size)
        total_loss = 0.0
        for batch in batches:
            loss, gradient = gradient_at(self._state.weights, batch, self._kept(batch_size))
            total_loss += loss
            self._steps += 1
            self._state = adam_step(self._state, gradient, self._steps, rate, averaging)
        return total_loss / len(batches), self._state.average.copy()


keep_old_names(__name__)
