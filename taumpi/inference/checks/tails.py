"""Probabilities to exceed, from draws of the model. Spectra at low ℓ are too far from Gaussian for a χ² table."""

import numpy as np

from taumpi.arrays import Matrix, Vector

DRAWS = 4000
TAIL = 0.02  # beyond this share of the draws the tail is taken as exponential, as a quadratic form's is
FEWEST_IN_TAIL = 24  # draws, from which its slope is taken. So the tail of a few draws starts sooner
MOST_E_FOLDS = 700  # of that tail, so that it does not underflow


def upper_tail(drawn: Matrix, observed: Vector, tail: float = TAIL) -> Vector:
    """Return the probability that each statistic exceeds its observed value, from its draws (draw, statistic)."""
    tail = max(tail, min(FEWEST_IN_TAIL / len(drawn), 0.25))
    descending = np.sort(drawn, axis=0)[::-1]
    tail_count = round(tail * len(drawn))
    threshold = descending[tail_count]
    scale = np.maximum((descending[:tail_count] - threshold).mean(axis=0), 1e-300)
    excess = np.minimum(np.maximum(observed - threshold, 0), MOST_E_FOLDS * scale)
    return np.where(observed > threshold, tail * np.exp(-excess / scale), (drawn >= observed).mean(axis=0))


def either_tail(drawn: Matrix, observed: Vector) -> Vector:
    """Return the two-sided probability of each observed statistic, from its draws (draw, statistic)."""
    smaller_tail = np.minimum(upper_tail(drawn, observed), upper_tail(-drawn, -observed))
    return np.minimum(2 * smaller_tail, 1)


def with_trials(probabilities: Vector) -> Vector:
    """Return each probability, allowing for having looked at all (Šidák). Overlapping statistics make this cautious."""
    return -np.expm1(probabilities.size * np.log1p(-np.minimum(probabilities, 1 - 1e-12)))
