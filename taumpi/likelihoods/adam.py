"""One step of Adam (Kingma and Ba 2015), with a running mean of the weights. It serves NumPy and TensorFlow alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from taumpi.arrays import Vector

BETA_1 = 0.9  # the decay of the gradient's running mean
BETA_2 = 0.999  # and of its square's
EPSILON = 1e-8


class AdamState(NamedTuple):
    """All that passes from one step to the next. Each member is a vector of the back end, as long as the weights."""

    weights: Any
    average: Any  # the running mean of the weights
    first_moment: Any  # of the gradient
    second_moment: Any

    @classmethod
    def start(cls, weights: Vector) -> "AdamState":
        """Return the state before the first step."""
        return cls(weights.copy(), weights.copy(), np.zeros_like(weights), np.zeros_like(weights))


def adam_step(
    state: AdamState, gradient: Any, step: Any, rate: Any, averaging: Any, sqrt: Callable[[Any], Any] = np.sqrt
) -> AdamState:
    """Return the state after the `step` of this number, from 1. NumPy's arrays are updated in place.

    The running mean moves by the share `averaging` towards the new weights.
    """
    weights, average, first_moment, second_moment = state
    first_moment += (1 - BETA_1) * (gradient - first_moment)
    second_moment += (1 - BETA_2) * (gradient**2 - second_moment)
    # The moments start from zero, and these factors take that bias out.
    first_correction = 1 - BETA_1**step
    second_correction = 1 - BETA_2**step
    weights -= rate / first_correction * first_moment / (sqrt(second_moment / second_correction) + EPSILON)
    average += averaging * (weights - average)
    return AdamState(weights, average, first_moment, second_moment)
