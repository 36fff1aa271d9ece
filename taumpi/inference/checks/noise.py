"""Checks of the noise model on the difference of the two maps, which holds no sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector, add_to_diagonal
from taumpi.inference.checks.noise_modes import (
    TOO_LITTLE_SHARED,
    MapNoise,
    NoiseFault,
    NoiseModes,
    effects,
    width_finding,
)
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import either_tail, upper_tail, with_trials
from taumpi.inference.checks.verdicts import MAX_SHIFT, MAX_WIDTH_ERROR, SIGNIFICANT, Check, judged, not_applicable
from taumpi.old_names import keep_old_names
from taumpi.spectra.terms import slot_of

# How well a map's share of the difference's noise is known, if it is described and if it is measured from the maps.
SHARE_ERROR = 0.05
MEASURED_SHARE_ERROR = 0.25
LEAST_RATIO = 1e-3  # of noise to its model. A measured ratio can fall below zero
UNMEASURED = 1.0  # an error of the gain above which it says nothing
JITTER = 1e-5  # of its own diagonal, added to a covariance that may be singular


@dataclass(frozen=True)
class DifferenceSpectrum:
    """The power of A − B as N_ℓ (field, ℓ): measured, the model's, and the model's 2.5, 16, 84 and 97.5% points."""

    fields: list[str]
    ell: Vector
    measured: Matrix
    model: Matrix
    quantiles: Array


def power_ratios(modes: NoiseModes) -> tuple[Array, Matrix]:
    """Return the power of A − B over the model's: in the draws (draw, field, ℓ), and in the data (field, ℓ)."""
    expected = modes.expected_difference
    drawn = modes.by_multipole(modes.drawn_differences**2)
    return drawn / expected, modes.by_multipole(modes.difference**2) / expected


def difference_spectrum(modes: NoiseModes) -> DifferenceSpectrum:
    """Return the spectrum of the maps' difference beside the noise model's, for a figure."""
    ell = modes.reference.ell
    noise_spectrum = modes.reference.estimator.modes.noise_spectrum
    of_fields = [noise_spectrum(slot_of(field, "A")) + noise_spectrum(slot_of(field, "B")) for field in modes.fields]
    model = np.array(of_fields)[:, ell - 2]
    if modes.reference.has_residuals:
        model *= modes.expected_difference / modes.by_multipole(modes.difference_covariance.diagonal())
    drawn, measured = power_ratios(modes)
    quantiles = model * np.quantile(drawn, [0.025, 0.16, 0.84, 0.975], axis=0)
    return DifferenceSpectrum(list(modes.fields), ell, model * measured, model, quantiles)


def check_difference(modes: NoiseModes, auto_power_kinds: Sequence[str]) -> Check:
    """Check the power of A − B, which holds noise alone, against the noise model in each band.

    Too much means understated noise or unequal gains. Too little may mean shared noise.
    """
    reference = modes.reference
    first, second = modes.maps
    drawn, ratios = power_ratios(modes)
    if first.from_maps and second.from_maps:
        return not_applicable("difference", "The noise was measured from this difference.")
    if modes.share_too_little:
        return not_applicable("difference", TOO_LITTLE_SHARED)
    if first.from_maps or second.from_maps:
        return _check_described_map(modes, auto_power_kinds)
    if ratios.max() < 1e-6 and first.covariance.diagonal().any():
        advice = "Their noise is then taken for signal. Give two maps with independent noise."
        return judged("difference", True, f"{first.name} and {second.name} are the same map.", advice, pte=0.0)

    in_draws = modes.averaged(drawn, modes.bands)
    in_data = np.maximum(modes.averaged(ratios, modes.bands), 1e-30)
    # A ratio's lower tail is exponential in its logarithm.
    tails = np.minimum(upper_tail(in_draws, in_data), upper_tail(-np.log(in_draws), -np.log(in_data)))
    probabilities = with_trials(2 * tails)
    pte = float(probabilities.min())
    finding = f"{first.name} − {second.name} has {modes.worst(in_data, probabilities)}."
    if pte >= SIGNIFICANT:
        return Check("difference", "passed", f"At its worst, {finding}", pte)

    ratios_of_noise = np.maximum(1 + (ratios - 1) / modes.noise_share, 0)
    profile = modes.profile(ratios_of_noise, probabilities)
    width_error, auto_power_shift = effects(reference, profile * reference.noise)
    matters = width_error > MAX_WIDTH_ERROR
    has_too_little_power = in_data[probabilities.argmin()] < 1
    if has_too_little_power:
        shared_noise = np.maximum(1 - profile, 0) * reference.noise.mean(axis=0)
        shift = abs(float(reference.shift(shared_noise)))
        matters = matters or shift > MAX_SHIFT
        finding += f" If the maps share that much noise, {reference.parameter} is high by {shift:.2g}σ."
        advice = "Use maps and templates with independent noise. If they have it, the noise is overstated: mend it."
    else:
        finding += width_finding(reference, width_error)
        advice = (
            "The noise is understated, or the maps differ in gain, beam or foregrounds. Mend the noise, or measure it "
            "with noise.from_maps; a raw channel's noise needs noise.raw."
        )
    fault = NoiseFault("difference", finding, advice, pte, matters, auto_power_shift)
    return fault.as_check(auto_power_kinds, reference.parameter)


def _check_described_map(modes: NoiseModes, auto_power_kinds: Sequence[str]) -> Check:
    """Test the one map whose noise is described, when the other's has been measured from a difference.

    With B that map, the product B (B − A) has the mean N_B, whatever the sky and A's noise are.
    """
    reference = modes.reference
    place = 1 if modes.maps[0].from_maps else 0
    described = modes.maps[place]
    measured = modes.maps[1 - place]
    described_noise = modes.covariances[place]
    measured_noise = modes.covariances[1 - place]
    described_modes = modes.of_data[place]
    difference_modes = described_modes - modes.of_data[1 - place]
    expected = modes.by_multipole(described_noise.diagonal())
    ratios = modes.by_multipole(described_modes * difference_modes) / expected

    # The measured noise may have too small a share of the difference. The draws get all that the data show.
    total_noise = described_noise + measured_noise
    missing = max(np.mean(difference_modes**2 / modes.difference_covariance.diagonal()) - 1, 0)
    skies = modes.draw_skies()
    described_draws = skies[place] + modes.draw(described_noise)
    other_draws = skies[1 - place] + modes.draw(measured_noise + missing * total_noise)
    drawn = modes.by_multipole(described_draws * (described_draws - other_draws)) / expected

    # A multipole at which the sky is strong says little, so each counts by its inverse variance.
    weights = modes.bands / drawn.var(axis=0)
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    in_draws, in_data = (np.tensordot(values, weights, ((-2, -1), (1, 2))) for values in (drawn, ratios))
    probabilities = with_trials(either_tail(in_draws, in_data))
    pte = float(probabilities.min())
    in_data = np.maximum(in_data, LEAST_RATIO)
    subject = f"{described.name}'s part of {described.name} − {measured.name}"
    finding = f"{subject} has {modes.worst(in_data, probabilities)}."
    if pte >= SIGNIFICANT:
        return Check("difference", "passed", f"At its worst, {finding}", pte)

    # The bands are too noisy to be told apart, so the most significant speaks for all.
    true_noise = reference.noise.copy()
    true_noise[place] *= in_data[probabilities.argmin()]
    width_error, auto_power_shift = effects(reference, true_noise)
    finding += width_finding(reference, width_error)
    advice = f"Mend the noise of {described.name}, or measure it too with noise.from_maps."
    fault = NoiseFault("difference", finding, advice, pte, width_error > MAX_WIDTH_ERROR, auto_power_shift)
    return fault.as_check(auto_power_kinds, reference.parameter)


def _fit_gain(modes: NoiseModes) -> tuple[float, float]:
    """Return how much of the sky A − B holds in the E modes, and the error of that.

    The sky is taken from the mean of the maps that is independent of A − B's noise, so the fitted part is exactly
    Gaussian when the gains are equal.
    """
    count = len(modes.difference) // len(modes.fields)
    of_e = np.s_[:count, :count]
    a = modes.of_data[0][:count]
    difference = modes.difference[:count]
    noise_a = modes.covariances[0][of_e]
    if modes.reference.maps_are_alike:
        signal = modes.signal
        sky_with_difference = np.zeros_like(signal)
    else:
        sky_of_a, sky_between = np.hsplit(modes.sky_of_both[:count], 2)
        signal = sky_of_a[of_e]
        sky_with_difference = signal - sky_between[of_e]
    a_with_difference = noise_a + sky_with_difference

    total_noise = modes.difference_covariance[of_e].copy()
    add_to_diagonal(total_noise, JITTER * total_noise.diagonal())
    share_of_a = np.linalg.solve(total_noise, a_with_difference.T).T
    covariance_of_mean = signal + noise_a - share_of_a @ a_with_difference.T
    add_to_diagonal(covariance_of_mean, JITTER * (signal + total_noise).diagonal())
    mean_with_sky = signal - share_of_a @ sky_with_difference.T
    wiener = np.linalg.solve(covariance_of_mean, mean_with_sky).T
    sky = wiener @ (a - share_of_a @ difference)

    # A wrong split of the noise between the maps leaves some of A − B in their mean. Filtering twice keeps to the
    # modes in which the sky is well above that.
    split_error = MEASURED_SHARE_ERROR if any(noisy_map.from_maps for noisy_map in modes.maps) else SHARE_ERROR
    weights = np.linalg.solve(total_noise, wiener @ sky)
    information = max(weights @ sky, 1e-300)
    modes_used = max(float(np.vdot(wiener, wiener.T)), 1e-300)
    gain_difference = weights @ difference / information

    # Noise that the model understates in those modes is the difference check's finding, and widens this error.
    residual = difference - gain_difference * sky
    excess = max(np.linalg.solve(total_noise, residual) @ wiener @ wiener @ residual / modes_used, 1)
    from_noise = np.sqrt(excess * weights @ total_noise @ weights)
    from_split = excess * split_error * modes_used
    return gain_difference, np.hypot(from_noise, from_split) / information


def gain(modes: NoiseModes) -> Check:
    """Check that the two maps have the same gain. If they do not, A − B holds part of the sky."""
    reference = modes.reference
    first, second = modes.maps
    difference, error = _fit_gain(modes)
    if not 0 < error < UNMEASURED:
        return not_applicable("gain", "The maps are too noisy, or see too few modes in common, to compare their gains.")
    pte = 2 * scipy.special.ndtr(-abs(difference) / error)
    shift = abs(difference * reference.shift(reference.cl["EE"][reference.ell]))
    finding = f"The gain of {first.name} less that of {second.name} is {difference:+.1%} ± {error:.1%} of their mean."
    advice = (
        f"If one of them is right, τ is off by {shift:.2g}σ. Check each map's calibration, polarisation efficiency, "
        "convention and beam, and that each has its own noise and not the other's."
    )
    failed = bool(pte < SIGNIFICANT and shift > MAX_SHIFT)
    return judged("gain", failed, finding, advice, pte=float(pte))


def check_measured_noise(reference: Reference, maps: Sequence[MapNoise], auto_power_kinds: Sequence[str]) -> Check:
    """Check that noise from the maps is good enough for a likelihood that subtracts its power."""
    if not auto_power_kinds or not any(noisy_map.from_maps for noisy_map in maps):
        return not_applicable("measured_noise", "No pixel likelihood has its noise from the maps.")
    noise_of_mean = reference.noise.prod(axis=0) / reference.noise.sum(axis=0)
    noise_fraction = noise_of_mean / (noise_of_mean + reference.cl[reference.spectrum][reference.ell])
    width_error = np.sqrt(1 + np.average(noise_fraction**2, weights=reference.share)) - 1
    finding = (
        f"The error of the measured noise may widen the pixel likelihood's {reference.parameter} by up to "
        f"{width_error:.0%}."
    )
    advice = "Its width leaves that out. Use a cross-spectrum likelihood, or describe the noise."
    return judged("measured_noise", width_error > MAX_WIDTH_ERROR, finding, advice, kinds=list(auto_power_kinds))


keep_old_names(__name__)
