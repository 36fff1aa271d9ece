"""Checks of the noise model on the difference of the two maps, which holds no sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector, add_to_diagonal
from taumpi.inference.checks.noise_modes import MapNoise, NoiseModes, effects, sized
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import either_tail, upper_tail, with_trials
from taumpi.inference.checks.verdicts import (
    MAX_SHIFT,
    MAX_WIDTH_ERROR,
    SIGNIFICANT,
    Check,
    judged,
    not_applicable,
)

# How well a map's share of the difference's noise is known, if it is described and if it is measured from the maps.
SHARE_ERROR, MEASURED_SHARE_ERROR = 0.05, 0.25
LEAST_RATIO = 1e-3  # of noise to its model. A measured ratio can fall below zero
UNMEASURED = 1.0  # an error of the gain above which it says nothing


@dataclass(frozen=True)
class DifferenceSpectrum:
    """The power of A − B as N_ℓ (field, ℓ): measured, the model's, and the model's 2.5, 16, 84 and 97.5% points."""

    fields: list[str]
    ell: Vector
    measured: Matrix
    model: Matrix
    quantiles: Array


def difference(modes: NoiseModes, *, pixel: bool) -> tuple[Check, DifferenceSpectrum]:
    """A − B holds noise alone. Too much means understated noise or unequal gains; too little may mean shared noise."""
    reference, (first, second) = modes.reference, modes.maps
    covariance = modes.covariances[0] + modes.covariances[1]
    expected = modes.by_multipole(covariance.diagonal())
    drawn = modes.by_multipole(modes.drawn_differences**2) / expected
    ratios = modes.by_multipole(((first.pixels - second.pixels) @ modes.weights) ** 2) / expected
    slots = reference.estimator.modes
    model = np.array([slots.noise_spectrum(f + "A") + slots.noise_spectrum(f + "B") for f in modes.fields])[
        :, reference.ell - 2
    ]
    quantiles = model * np.quantile(drawn, [0.025, 0.16, 0.84, 0.975], axis=0)
    spectrum = DifferenceSpectrum(list(modes.fields), reference.ell, model * ratios, model, quantiles)
    if first.from_maps and second.from_maps:
        return not_applicable("difference", "The noise was measured from this difference."), spectrum
    if first.from_maps or second.from_maps:
        return _described_part(modes, pixel=pixel), spectrum
    if ratios.max() < 1e-6 and first.covariance.diagonal().any():
        advice = "Their noise is then taken for signal. Give two maps with independent noise."
        return judged(
            "difference", True, f"{first.name} and {second.name} are the same map.", advice, pte=0.0
        ), spectrum
    in_draws, found = modes.averaged(drawn, modes.bands), np.maximum(modes.averaged(ratios, modes.bands), 1e-30)
    # A ratio's lower tail is exponential in its logarithm.
    tails = np.minimum(upper_tail(in_draws, found), upper_tail(-np.log(in_draws), -np.log(found)))
    probabilities = with_trials(2 * tails)
    finding, pte = f"{first.name} − {second.name} has {modes.worst(found, probabilities)}.", float(probabilities.min())
    if pte >= SIGNIFICANT:
        return Check("difference", "passed", f"At its worst, {finding}", pte), spectrum
    profile = modes.profile(ratios, probabilities)
    width_error, pixel_shift = effects(reference, profile * reference.noise)
    shift = abs(float(reference.shift(np.maximum(1 - profile, 0) * reference.noise.mean(axis=0))))
    if found[probabilities.argmin()] < 1:
        finding += f" If the maps share that much noise, τ is high by {shift:.2g}σ."
        advice = "Use maps and templates with independent noise. If they have it, the noise is overstated: mend it."
    else:
        finding += f" The errors that set τ's width are off by {width_error:.0%}."
        advice = (
            "The noise is understated, or the maps differ in gain, beam or foregrounds. Mend the noise, or measure it "
            "with noise.from_maps; a raw channel's noise needs noise.raw."
        )
    matters = width_error > MAX_WIDTH_ERROR or (shift > MAX_SHIFT and found[probabilities.argmin()] < 1)
    return sized("difference", finding, advice, pte, matters, pixel_shift * pixel), spectrum


def _described_part(modes: NoiseModes, *, pixel: bool) -> Check:
    """Test the one map whose noise is described, when the other's has been measured from a difference.

    With B that map, the product B (B − A) has the mean N_B, whatever the sky and A's noise are.
    """
    reference = modes.reference
    place = 1 if modes.maps[0].from_maps else 0
    described, measured = modes.maps[place], modes.maps[1 - place]
    described_noise, measured_noise = modes.covariances[place], modes.covariances[1 - place]
    own_modes = described.pixels @ modes.weights
    difference_modes = own_modes - measured.pixels @ modes.weights
    expected = modes.by_multipole(described_noise.diagonal())
    ratios = modes.by_multipole(own_modes * difference_modes) / expected

    # The measured noise may have too small a share of the difference. The draws get all that the data show.
    total_noise = described_noise + measured_noise
    missing = max(np.mean(difference_modes**2 / total_noise.diagonal()) - 1, 0)
    sky = modes.draw(modes.sky_covariance(modes.fields))
    own_noise = modes.draw(described_noise)
    other_noise = modes.draw(measured_noise + missing * total_noise)
    drawn = modes.by_multipole((sky + own_noise) * (own_noise - other_noise)) / expected

    # A multipole at which the sky is strong says little, so each counts by its inverse variance.
    weights = modes.bands / drawn.var(axis=0)
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    in_draws, in_data = (np.tensordot(values, weights, ((-2, -1), (1, 2))) for values in (drawn, ratios))
    probabilities = with_trials(either_tail(in_draws, in_data))
    pte = float(probabilities.min())
    in_data = np.maximum(in_data, LEAST_RATIO)
    finding = (
        f"{described.name}'s part of {described.name} − {measured.name} has {modes.worst(in_data, probabilities)}."
    )
    if pte >= SIGNIFICANT:
        return Check("difference", "passed", f"At its worst, {finding}", pte)

    # The bands are too noisy to be told apart, so the most significant speaks for all.
    true_noise = reference.noise.copy()
    true_noise[place] *= in_data[probabilities.argmin()]
    width_error, pixel_shift = effects(reference, true_noise)
    finding += f" The errors that set τ's width are off by {width_error:.0%}."
    advice = f"Mend the noise of {described.name}, or measure it too with noise.from_maps."
    return sized("difference", finding, advice, pte, width_error > MAX_WIDTH_ERROR, pixel_shift * pixel)


def gain(modes: NoiseModes) -> Check:
    """If the gains differ, A − B holds part of the sky. The sky is taken from the mean of the maps that is independent
    of A − B's noise, so the fitted part is exactly Gaussian when they do not.
    """
    reference, (first, second), count = modes.reference, modes.maps, len(modes.signal)
    (a, b), (noise_a, noise_b) = (
        (m.pixels @ modes.weights[:, :count] for m in modes.maps),
        (n[:count, :count] for n in modes.covariances),
    )
    total = add_to_diagonal(noise_a + noise_b, 1e-5 * (noise_a + noise_b).diagonal())
    share = np.linalg.solve(total, noise_a).T
    of_mean = add_to_diagonal(modes.signal + noise_a - share @ noise_a, 1e-5 * (modes.signal + total).diagonal())
    wiener = np.linalg.solve(of_mean, modes.signal).T
    sky = wiener @ (a - share @ (a - b))
    # A wrong split of the noise between the maps leaves some of A − B in their mean. Filtering twice keeps to the
    # modes in which the sky is well above that.
    split = MEASURED_SHARE_ERROR if first.from_maps or second.from_maps else SHARE_ERROR
    weighted = np.linalg.solve(total, wiener @ sky)
    information, modes_used = max(weighted @ sky, 1e-300), max(float(np.vdot(wiener, wiener.T)), 1e-300)
    found = weighted @ (a - b) / information
    # Noise that the model understates in those modes is the difference check's finding, and widens this error.
    rest = a - b - found * sky
    excess = max(np.linalg.solve(total, rest) @ wiener @ wiener @ rest / modes_used, 1)
    error = np.hypot(np.sqrt(excess * weighted @ total @ weighted), excess * split * modes_used) / information
    if not 0 < error < UNMEASURED:
        return not_applicable("gain", "The maps are too noisy to compare their gains.")
    pte, shift = (
        2 * scipy.special.ndtr(-abs(found) / error),
        abs(found * reference.shift(reference.cl["EE"][reference.ell])),
    )
    finding = f"The gain of {first.name} less that of {second.name} is {found:+.1%} ± {error:.1%} of their mean."
    advice = (
        f"If one of them is right, τ is off by {shift:.2g}σ. Check each map's calibration, polarisation efficiency, "
        "convention and beam, and that each has its own noise and not the other's."
    )
    return judged("gain", pte < SIGNIFICANT and shift > MAX_SHIFT, finding, advice, pte=float(pte))


def measured_noise(reference: Reference, maps: Sequence[MapNoise], *, pixel: bool) -> Check:
    """The pixel likelihood subtracts the noise's power, which the maps themselves measure only roughly."""
    if not (pixel and any(noise.from_maps for noise in maps)):
        return not_applicable("measured_noise", "No pixel likelihood has its noise from the maps.")
    combined = reference.noise.prod(axis=0) / reference.noise.sum(axis=0)
    fraction = combined / (combined + reference.cl[reference.spectrum][reference.ell])
    width_error = np.sqrt(1 + np.average(fraction**2, weights=reference.share)) - 1
    finding = f"The error of the measured noise may widen the pixel likelihood's τ by up to {width_error:.0%}."
    advice = "Its width leaves that out. Use a cross-spectrum likelihood, or describe the noise."
    return judged("measured_noise", width_error > MAX_WIDTH_ERROR, finding, advice, kinds=["pixel"])
