"""Training a flow in TensorFlow 2, for GPUs. No other module imports TensorFlow.

A whole epoch is one compiled call, so that the small matrices of a MADE are not swamped by dispatch.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.likelihoods.adam import AdamState, adam_step
from taumpi.likelihoods.flow import Architecture

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1")  # warnings stay, since one of them names missing GPU libraries
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
import tensorflow as tf


def use_resources(threads: int, place: int) -> str:
    """Limit TensorFlow to this rank's threads and to the GPU that its `place` on the node picks. Name the device."""
    gpus = tf.config.list_physical_devices("GPU")
    with suppress(RuntimeError):  # the caller's own program has started TensorFlow, whose settings then stand
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        tf.config.threading.set_inter_op_parallelism_threads(1)
        if gpus:
            gpu = gpus[place % len(gpus)]
            tf.config.set_visible_devices(gpu, "GPU")
            tf.config.experimental.set_memory_growth(gpu, True)
    return "GPU" if gpus else "CPU"


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn off TF32, with which recent GPUs keep 10 bits of a float32's 23 in a product of matrices."""
    was_enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_enabled)


def log_density(architecture: Architecture, weights: Any, samples: Any, *, dropout: float = 0, seed: Any = None) -> Any:
    """Return what Flow.log_density does, as a tensor. `samples` is (sample, variable), with τ as its last column."""
    x = samples[:, :-1]
    context = samples[:, -1:]
    masks = architecture.masks(x.shape[1])
    pieces = tf.split(weights * architecture.flat_mask(x.shape[1]).astype(np.float32), [mask.size for mask in masks])
    # A matrix and then a bias, for each layer in turn.
    parameters = iter(tf.reshape(piece, mask.shape) for piece, mask in zip(pieces, masks, strict=True))
    log_jacobian = 0.0
    for made in range(architecture.mades):
        hidden = tf.concat([x, context], axis=1)
        for layer in range(architecture.layers):
            hidden = tf.tanh(hidden @ next(parameters) + next(parameters))
            if dropout:
                key = seed * architecture.mades * architecture.layers + made * architecture.layers + layer
                hidden = tf.nn.experimental.stateless_dropout(hidden, dropout, seed=tf.stack([key, 0]))
        mean, log_sigma = tf.split(hidden @ next(parameters) + next(parameters), 2, axis=1)
        x = tf.reverse((x - mean) * tf.exp(-log_sigma), axis=[1])
        log_jacobian -= tf.reduce_sum(log_sigma, axis=1)
    return log_jacobian - tf.reduce_sum(x**2 + np.log(2 * np.pi), axis=1) / 2


@cache
def _compiled_epoch(architecture: Architecture, dropout: float) -> Callable[..., Any]:
    """Return a function that takes Adam through some batches, and returns its count of steps, state and mean loss."""

    def epoch(steps_taken: Any, state: AdamState, batches: Any, rate: Any, averaging: Any) -> Any:
        batch_count = batches.shape[0]

        def step(index: Any, total_loss: Any, state: AdamState) -> Any:
            number = steps_taken + index
            with tf.GradientTape() as tape:
                tape.watch(state.weights)
                densities = log_density(architecture, state.weights, batches[index], dropout=dropout, seed=number)
                loss = -tf.reduce_mean(densities)
            gradient = tape.gradient(loss, state.weights)
            state = adam_step(state, gradient, tf.cast(number + 1, tf.float32), rate, averaging, tf.sqrt)
            return index + 1, total_loss + loss, state

        _, total_loss, state = tf.while_loop(lambda index, *_: index < batch_count, step, (0, 0.0, state))
        return steps_taken + batch_count, state, total_loss / batch_count

    return tf.function(epoch, jit_compile=True, autograph=False)


class Adam:
    """Trains a flow as backpropagation.Adam does, on TensorFlow's device. Its dropout does not use `rng`."""

    def __init__(self, architecture: Architecture, weights: Vector, dropout: float, rng: np.random.Generator) -> None:
        self._epoch = _compiled_epoch(architecture, dropout)
        self._state = AdamState(*(tf.constant(vector) for vector in AdamState.start(weights)))
        self._steps = tf.constant(np.int32(0))

    def epoch(self, batches: Array, rate: float, averaging: float) -> tuple[float, Vector]:
        """Step through `batches` (batch, sample, variable). Return the mean loss, and the running mean of weights."""
        arguments = [tf.constant(value, tf.float32) for value in (batches, rate, averaging)]
        with _full_precision():
            self._steps, self._state, loss = self._epoch(self._steps, self._state, *arguments)
            return float(loss), self._state.average.numpy()
