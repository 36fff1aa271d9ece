"""Training of one flow on TensorFlow 2. No other module imports TensorFlow.

A whole epoch is one compiled call, so that the small matrices of a MADE are not swamped by dispatch.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.likelihoods.delfi import Network, Schedule
from taumpi.likelihoods.flow import Architecture, Flow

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
            first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
            weights -= rate * first / (1 - 0.9**age) / (tf.sqrt(second / (1 - 0.999**age)) + 1e-8)
            average += (weights - average) * averaging
            return index + 1, total + loss, count + 1, weights, average, first, second

        steps = batches.shape[0]
        _, total, *state = tf.while_loop(lambda index, *_: index < steps, step, (0, 0.0, *state))
        return state, total / steps

    return tf.function(epoch, jit_compile=True, autograph=False)


def train(
    architecture: Architecture,
    samples: Matrix,
    schedule: Schedule,
    rng: np.random.Generator,
    *,
    after_epoch: Callable[[float], None] = lambda loss: None,
) -> Network:
    """Fit a flow to shuffled `samples` (variables, then τ). The first tenth validates, and picks the best weights."""
    start = time.process_time()
    held, training = np.split(samples.astype(np.float32), [max(1, len(samples) // 10)])
    batch = min(schedule.batch, len(training))
    steps = len(training) // batch
    best = Flow(architecture, architecture.initial_weights(samples.shape[1] - 1, rng))
    zeros = np.zeros_like(best.weights)
    state = [tf.constant(part) for part in (np.int32(0), best.weights, best.weights, zeros, zeros)]
    # A running mean of the weights over about a third of an epoch removes most of the gradients' noise.
    averaging = np.float32(min(1, 3 / steps) if schedule.average else 1)
    epoch, rate = _compiled_epoch(architecture, schedule.dropout), schedule.learning_rate
    history: list[tuple[float, float]] = []
    lowest, stalled = np.inf, 0
    while stalled < schedule.patience and len(history) < schedule.epochs:
        batches = training[rng.permutation(len(training))[: steps * batch].reshape(steps, batch)]
        state, loss = epoch(state, tf.constant(batches), tf.constant(rate, tf.float32), tf.constant(averaging))
        flow = Flow(architecture, state[2].numpy())
        with np.errstate(all="ignore"):
            validation = -float(_mean_log_density(flow, held))
        history.append((float(loss), validation))
        after_epoch(validation)
        if not np.isfinite(history[-1]).all():
            break
        stalled = 0 if validation < lowest - schedule.tolerance else stalled + 1
        if validation < lowest:
            best, lowest = flow, validation
        if stalled:
            rate *= schedule.decay
    untrained = -float(_mean_log_density(Flow(architecture, zeros), held))
    diverged = not np.isfinite(history[-1]).all() or lowest > untrained + 1
    return Network(best, np.array(history), float(lowest), bool(diverged), time.process_time() - start)


def _mean_log_density(flow: Flow, samples: Matrix) -> Vector:
    pieces = np.array_split(samples, -(-len(samples) // 2048))  # small enough to stay in cache
    return np.concatenate([flow.log_density(piece[:, :-1], piece[:, -1]) for piece in pieces]).mean()
