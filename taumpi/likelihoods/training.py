"""Training of one flow: the schedule of epochs, whichever library takes the steps."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.likelihoods import backpropagation
from taumpi.likelihoods.delfi import Network, Schedule
from taumpi.likelihoods.flow import Architecture, Flow


def __getattr__(name: str) -> Any:
    """These are public under this module's name too, and import TensorFlow when they are asked for."""
    if name not in ("use_resources", "log_density", "tf"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("taumpi.likelihoods.on_tensorflow"), name)


def train(
    architecture: Architecture,
    samples: Matrix,
    schedule: Schedule,
    rng: np.random.Generator,
    *,
    after_epoch: Callable[[float], None] = lambda loss: None,
    optimiser: Callable[..., Any] = backpropagation.Adam,
) -> Network:
    """Fit a flow to shuffled `samples` (variables, then τ). The first tenth validates, and picks the best weights."""
    start = time.process_time()
    held, training = np.split(samples.astype(np.float32, copy=False), [max(1, len(samples) // 10)])
    batch = min(schedule.batch, len(training))
    steps = len(training) // batch
    best = Flow(architecture, architecture.initial_weights(samples.shape[1] - 1, rng))
    # A running mean of the weights over about a third of an epoch removes most of the gradients' noise.
    averaging = min(1, 3 / steps) if schedule.average else 1
    adam, rate = optimiser(architecture, best.weights, schedule.dropout, rng), schedule.learning_rate
    history: list[tuple[float, float]] = []
    lowest, stalled, tolerance = np.inf, 0, schedule.least_gain(len(samples), samples.shape[1] - 1)
    while stalled < schedule.patience and len(history) < schedule.epochs:
        batches = training.take(rng.permutation(len(training))[: steps * batch].reshape(steps, batch), axis=0)
        with np.errstate(all="ignore"):
            loss, weights = adam.epoch(batches, rate, averaging)
            flow = Flow(architecture, weights)
            validation = -float(mean_log_density(flow, held))
        history.append((loss, validation))
        after_epoch(validation)
        if not np.isfinite(history[-1]).all():
            break
        stalled = 0 if validation < lowest - tolerance else stalled + 1
        if validation < lowest:
            best, lowest = flow, validation
        if stalled:
            rate *= schedule.decay
    untrained = float(np.mean(held[:, :-1] ** 2) + np.log(2 * np.pi)) * (held.shape[1] - 1) / 2
    diverged = not np.isfinite(history[-1]).all() or lowest > untrained + 1
    return Network(best, np.array(history), float(lowest), bool(diverged), time.process_time() - start)


def mean_log_density(flow: Flow, samples: Matrix) -> Vector:
    pieces = np.array_split(samples, -(-len(samples) // 1024))  # small enough to stay in cache
    return np.concatenate([flow.log_density(piece[:, :-1], piece[:, -1]) for piece in pieces]).mean()
