"""A sign of a filter that the config does not declare: noise that falls towards low ℓ.

An instrument's noise is flat or rises there. A filter removes the noise with the sky, and no check can tell the sky's
loss from a lower τ.
"""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.inference.checks.noise import power_ratios
from taumpi.inference.checks.noise_modes import NoiseModes
from taumpi.inference.checks.verdicts import SIGNIFICANT
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.terms import slot_of

LOW = 2, 4  # the multipoles that a filter takes first
HIGH = 7, 15  # and those with which they are compared
FALL = 0.5  # the ratio of their noise below which the user is warned
ADVICE = (
    "A filter does that, and lowers τ without failing any check. If there is one, give the map its "
    "`observation_matrix` or its `transfer`."
)


def _low_over_high(spectra: Array, ell: Vector) -> Array:
    """Return the mean of spectra (..., ℓ) over the low multipoles' modes, over that of the high ones'."""

    def mean(first: int, last: int) -> Array:
        return np.average(spectra, axis=-1, weights=(2 * ell + 1) * ((first <= ell) & (ell <= last)))

    return mean(*LOW) / np.maximum(mean(*HIGH), 1e-300)


def _can_compare(ell: Vector) -> bool:
    return ell[0] == LOW[0] and ell[-1] >= HIGH[0]


def in_the_model(estimator: Estimator, letter: str, name: str, smoothing: Vector) -> list[str]:
    """Return a warning if a map's noise model falls. `smoothing` is that of the sky in its file, from ℓ = 0."""
    slot = slot_of("E", letter)
    ell = estimator.unmixing.ell
    if slot not in estimator.weights or not _can_compare(ell):
        return []
    ratio = _low_over_high(estimator.modes.noise_spectrum(slot) * smoothing[ell] ** 2, ell)
    if not 0 < ratio < FALL:
        return []
    return [f"the noise of {name} is {ratio:.0%} as high at ℓ = {LOW[0]}–{LOW[1]} as at smaller scales. {ADVICE}"]


def in_the_difference(modes: NoiseModes, smoothings: Sequence[Vector]) -> list[str]:
    """Return a warning if the power of the maps' difference falls by more than chance can make it."""
    ell = modes.reference.ell
    if not _can_compare(ell):
        return []
    noise = modes.reference.noise * np.array(smoothings)[:, ell] ** 2
    drawn, measured = (ratios.mean(axis=-2) for ratios in power_ratios(modes))
    ratio = _low_over_high(measured * noise.sum(axis=0), ell)
    if not 0 < ratio < min(FALL, np.quantile(_low_over_high(drawn, ell), SIGNIFICANT)):
        return []
    subject = " − ".join(noisy_map.name for noisy_map in modes.maps)
    return [f"the power of {subject} is {ratio:.0%} as high at ℓ = {LOW[0]}–{LOW[1]} as at smaller scales. {ADVICE}"]
