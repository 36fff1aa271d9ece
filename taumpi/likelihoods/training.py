"""Training of one flow: the schedule of epochs, whichever library takes the steps."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.likelihoods import backpropagation
from taumpi.likelihoods.delfi import Network, Schedule
from taumpi.likelihoods.flow import Architecture, Flow
from taumpi.old_names import keep_old_names

PIECE_SIZE = 1024  # samples that are evaluated together, which stay in cache


def train(
    architecture: Architecture,
    samples: Matrix,
    schedule: Schedule,
    rng: np.random.Generator,
    *,
    after_epoch: Callable[[float], None] = lambda loss: None,
    optimiser: Callable[..., Any] = backpropagation.Adam,
    validation_count: int | None = None,
) -> Network:
    """Fit a flow to shuffled `samples` (sample, variable), whose last variable is the standardised τ.

    The first `validation_count` of them, by default a tenth, validate and pick the best weights. `after_epoch` is given
    each validation loss.
    """
    start = time.process_time()
    dimensions = samples.shape[1] - 1
    validation_count = validation_count or max(1, len(samples) // 10)
    validation_set, training_set = np.split(samples.astype(np.float32, copy=False), [validation_count])
    batch_size = min(schedule.batch, len(training_set))
    steps = len(training_set) // batch_size
    # A running mean of the weights over about a third of an epoch removes most of the gradients' noise.
    averaging = min(1, 3 / steps) if schedule.average else 1
    least_gain = schedule.least_gain(len(samples), dimensions)

    best_flow = Flow(architecture, architecture.initial_weights(dimensions, rng))
    best_loss = np.inf
    adam = optimiser(architecture, best_flow.weights, schedule.dropout, rng)
    rate = schedule.learning_rate
    stalled_epochs = 0
    history: list[tuple[float, float]] = []
    while stalled_epochs < schedule.patience and len(history) < schedule.epochs:
        order = rng.permutation(len(training_set))[: steps * batch_size]
        batches = training_set.take(order.reshape(steps, batch_size), axis=0)
        with np.errstate(all="ignore"):
            training_loss, weights = adam.epoch(batches, rate, averaging)
            flow = Flow(architecture, weights)
            validation_loss = -float(mean_log_density(flow, validation_set))
        history.append((training_loss, validation_loss))
        after_epoch(validation_loss)
        if not np.isfinite(history[-1]).all():
            break
        if validation_loss < best_loss - least_gain:
            stalled_epochs = 0
        else:
            stalled_epochs += 1
            rate *= schedule.decay
        if validation_loss < best_loss:
            best_flow = flow
            best_loss = validation_loss

    untrained_loss = float(np.mean(validation_set[:, :-1] ** 2) + np.log(2 * np.pi)) * dimensions / 2
    diverged = not np.isfinite(history[-1]).all() or best_loss > untrained_loss + 1
    return Network(best_flow, np.array(history), float(best_loss), bool(diverged), time.process_time() - start)


def mean_log_density(flow: Flow, samples: Matrix) -> Vector:
    """Return the mean ln P of `samples` (sample, variable), whose last variable is the standardised τ."""
    pieces = np.array_split(samples, math.ceil(len(samples) / PIECE_SIZE))
    return np.concatenate([flow.log_density(piece[:, :-1], piece[:, -1]) for piece in pieces]).mean()


keep_old_names(__name__)
