"""Adam's steps on a flow in TensorFlow 2, for GPUs. No other module imports TensorFlow.

A whole epoch is one compiled call, so that the small matrices of a MADE are not swamped by dispatch.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.likelihoods.backpropagation import EPSILON, MEMORIES
from taumpi.likelihoods.flow import Architecture

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
import tensorflow as tf


def use_resources(threads: int, place: int) -> str:
    """Limit TensorFlow to this rank's threads and to the GPU that its `place` on the node picks. Name the device."""
    tf.get_logger().setLevel("ERROR")
    gpus = tf.config.list_physical_devices("GPU")
    with suppress(RuntimeError):  # the caller's own program has started TensorFlow, whose settings then stand
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        tf.config.threading.set_inter_op_parallelism_threads(1)
        if gpus:
            tf.config.set_visible_devices(gpus[place % len(gpus)], "GPU")
            tf.config.experimental.set_memory_growth(gpus[place % len(gpus)], True)
    return "GPU" if gpus else "CPU"


def log_density(architecture: Architecture, weights: Any, samples: Any, *, dropout: float = 0, seed: Any = None) -> Any:
    """The twin of Flow.log_density. `samples` is (sample, variable), with τ as its last column."""
    x, context = samples[:, :-1], samples[:, -1:]
    masks = architecture.masks(x.shape[1])
    pieces = tf.split(weights * np.concatenate([m.ravel() for m in masks]).astype(np.float32), [m.size for m in masks])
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
    """Return a function that takes Adam through `batches` and returns its new state and the mean loss."""

    def epoch(state: Any, batches: Any, rate: Any, averaging: Any) -> Any:
        def step(index: Any, total: Any, count: Any, weights: Any, average: Any, first: Any, second: Any) -> Any:
            with tf.GradientTape() as tape:
                tape.watch(weights)
                loss = -tf.reduce_mean(log_density(architecture, weights, batches[index], dropout=dropout, seed=count))
            gradient, age = tape.gradient(loss, weights), tf.cast(count + 1, tf.float32)
            first += (1 - MEMORIES[0]) * (gradient - first)
            second += (1 - MEMORIES[1]) * (gradient**2 - second)
            filled = [1 - memory**age for memory in MEMORIES]
            weights -= rate / filled[0] * first / (tf.sqrt(second / filled[1]) + EPSILON)
            average += (weights - average) * averaging
            return index + 1, total + loss, count + 1, weights, average, first, second

        steps = batches.shape[0]
        _, total, *state = tf.while_loop(lambda index, *_: index < steps, step, (0, 0.0, *state))
        return state, total / steps

    return tf.function(epoch, jit_compile=True, autograph=False)


class Adam:
    """The twin of backpropagation.Adam."""

    def __init__(self, architecture: Architecture, weights: Vector, dropout: float, rng: np.random.Generator) -> None:
        self._epoch = _compiled_epoch(architecture, dropout)
        self._state = [tf.constant(part) for part in (np.int32(0), weights, weights, 0 * weights, 0 * weights)]

    def epoch(self, batches: Array, rate: float, averaging: float) -> tuple[float, Vector]:
        self._state, loss = self._epoch(self._state, *(tf.constant(x, tf.float32) for x in (batches, rate, averaging)))
        return float(loss), self._state[2].numpy()
