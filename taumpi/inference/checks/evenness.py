"""Whether the noise is spread over the sky as its model says.

A spectrum's error goes as the mean over the sky of N_A N_B. So noise that is uneven, and is described as even, gives
errors that are too narrow even when its mean power is right.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.inference.checks.noise_modes import TOO_LITTLE_SHARED, MapNoise, NoiseModes
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import upper_tail, with_trials
from taumpi.inference.checks.verdicts import MAX_WIDTH_ERROR, SIGNIFICANT, Check, judged, not_applicable
from taumpi.sky import harmonics as sky
from taumpi.sky.masks import regrade
from taumpi.spectra.estimator import unmixed_covariance
from taumpi.spectra.terms import map_of

PATCH_NSIDES = (1, 2)  # the patches are the HEALPix pixels of each of these
LEAST_SHARE = 0.2  # of the fullest patch's pixels that a patch must keep, to be tested
BATCH = 500  # maps at a time
# Once unevenness is found, its pattern is measured in finer patches, which are smoothed by a Gaussian of this σ.
FINE_NSIDE = 4
SMOOTHING = np.radians(7)
SEEN_SHARE = 0.75  # on mock skies, the smoothed pattern shows on average at least this share of the true one's effect


def _patch_of_pixels(patch_nside: int, mask: Vector) -> Vector:
    """Return the number of the patch that holds each pixel of the mask."""
    numbers = np.arange(12 * patch_nside**2)
    return np.rint(regrade(numbers, sky.nside_of(len(mask)))).astype(int)[mask]


def _common_mask(reference: Reference) -> Mask:
    """Return the pixels that both maps keep."""
    geometry = reference.estimator.geometry
    return geometry.observation("A").mask & geometry.observation("B").mask


def _power_in_patches(modes: NoiseModes, differences: Matrix) -> list[Matrix]:
    """Return the power (map, patch) at each of PATCH_NSIDES of maps that are given as weighted modes (map, mode).

    Each map's spectrum is flattened first, so that an error in the model's spectrum does not count as unevenness.
    """
    reference = modes.reference
    mask = _common_mask(reference)
    power = modes.by_multipole(differences**2) / (2 * reference.ell + 1)
    rms_of_modes = np.repeat(np.sqrt(power), 2 * reference.ell + 1, axis=-1).reshape(differences.shape)
    flattened = (differences / np.maximum(rms_of_modes, 1e-30)).astype(np.float32)

    no_window = np.ones(reference.lmax + 1)
    is_checked = np.isin(sky.mode_ells(reference.lmax), reference.ell)
    harmonics = np.hstack([sky.harmonics(field, mask, no_window)[:, is_checked] for field in modes.fields])
    harmonics = harmonics.astype(np.float32)
    memberships = [_patch_of_pixels(nside, mask)[:, None] == np.arange(12 * nside**2) for nside in PATCH_NSIDES]
    batches = []
    for start in range(0, len(flattened), BATCH):
        q, u = np.split(flattened[start : start + BATCH] @ harmonics.T, 2, axis=1)
        batches.append([(q**2 + u**2) @ membership.astype(np.float32) for membership in memberships])
    return [np.concatenate(of_one_nside).astype(float) for of_one_nside in zip(*batches, strict=True)]


def _is_tested(pixel_counts: Vector) -> Vector:
    """Say which patches keep enough of their pixels to be tested."""
    return pixel_counts >= LEAST_SHARE * pixel_counts.max()


def _unevenness(power: Matrix, pixel_counts: Vector) -> Vector:
    """Return Bartlett's statistic for equal variances, for each map of `power` (map, patch).

    The last map is the data, and the others are drawn from the model.
    """
    is_tested = _is_tested(pixel_counts)
    contrast = power[:, is_tested] / power[:-1, is_tested].mean(axis=0)
    contrast /= np.average(contrast, axis=1, weights=pixel_counts[is_tested])[:, None]
    contrast = np.maximum(contrast, 1e-30)
    return (contrast - 1 - np.log(contrast)) @ (1 / contrast[:-1].var(axis=0))


def _variance_ratio(first: MapNoise, second: MapNoise, mask: Vector) -> Vector:
    """Return the smoothed variance of A − B over the model's, in each pixel of the mask. Its mean is 1."""
    difference = first.pixels - second.pixels
    templates = np.concatenate([first.marginalised, second.marginalised])
    if len(templates):
        difference = difference - np.linalg.pinv(templates, 1e-6) @ (templates @ difference)
    model_variance = first.covariance.diagonal() + second.covariance.diagonal()

    patch_nside = min(FINE_NSIDE, sky.nside_of(len(mask)))
    patches = _patch_of_pixels(patch_nside, mask)
    centres = sky.directions(patch_nside)
    kernel = np.exp((centres @ centres.T - 1) / SMOOTHING**2)

    def smoothed(of_q_and_u: Vector) -> Vector:
        in_patches = np.bincount(np.tile(patches, 2), of_q_and_u, minlength=len(centres))
        return (kernel @ in_patches)[patches]

    ratio = smoothed(difference**2) / np.maximum(smoothed(model_variance), 1e-30)
    return ratio / ratio.mean()


def _ratio_of_patches(power: Matrix, mask: Mask) -> Vector:
    """Return `_variance_ratio` for maps whose pixels cannot be subtracted, from the `power` in the finer patches."""
    patches = _patch_of_pixels(PATCH_NSIDES[-1], mask)
    ratio = power[-1, patches] / power[:-1].mean(axis=0)[patches]
    return ratio / ratio.mean()


def _over_the_whole_sky(values: Vector, mask: Vector) -> Vector:
    """Return values on the mask for Q and then U of every pixel. A masked pixel takes the nearest one's value."""
    directions = sky.directions(sky.nside_of(len(mask)))
    _, nearest = scipy.spatial.KDTree(directions[mask]).query(directions)
    return np.tile(values[nearest], 2)


def _change_in_noise(reference: Reference, slots: Sequence[str], noise: MapNoise, variance_ratio: Vector) -> Matrix:
    """Return what is added to the covariance of a map's weighted modes, if its variance is `variance_ratio` times more.

    Noise is uneven before a map is smoothed. So the ratio acts between the weights as the unsmoothed sky sees them,
    which reach past the mask's edge and lack sharp features. Each mode keeps the noise level that the model gives it.
    """
    modes = reference.estimator.modes
    mask = reference.estimator.geometry.observation(map_of(slots[0])).mask
    response = np.vstack([modes.response[slot] for slot in slots])
    weights = np.empty((len(response), 2 * len(mask)), np.float32)
    for start in range(0, len(response), BATCH):
        rows = response[start : start + BATCH]
        alm = sky.complex_alm(rows.reshape(len(rows), 2, -1))
        weights[start : start + BATCH] = sky.synthesise(alm, sky.nside_of(len(mask))).reshape(len(rows), -1)

    pixel_variance = _over_the_whole_sky(noise.covariance.diagonal().reshape(2, -1).mean(axis=0), mask)
    if_white = np.einsum("ip,ip,p->i", weights, weights, pixel_variance)
    of_model = np.concatenate([modes.noise[f"{slot},{slot}"].diagonal() for slot in slots])
    scale = np.sqrt(of_model / np.maximum(if_white, 1e-300))
    added_variance = pixel_variance * (_over_the_whole_sky(variance_ratio, _common_mask(reference)) - 1)
    return (weights * added_variance.astype(np.float32)) @ weights.T * np.outer(scale, scale)


def _width_error(reference: Reference, maps: Sequence[MapNoise], variance_ratio: Vector) -> float:
    """Return how wrong the errors are, if both maps' noise variance is `variance_ratio` (pixel) times the model's."""
    blocks = dict(reference.blocks)
    for letter, noise in zip("AB", maps, strict=True):
        slots = [slot for slot in reference.estimator.weights if map_of(slot) == letter]
        change = _change_in_noise(reference, slots, noise, variance_ratio)
        for first, rows in zip(slots, np.vsplit(change, len(slots)), strict=True):
            for second, block in zip(slots, np.hsplit(rows, len(slots)), strict=True):
                blocks[first, second] = blocks[first, second] + block
    unmixing = reference.estimator.unmixing
    places = unmixing.index([reference.spectrum], reference.ell)
    true_covariance = unmixed_covariance(blocks, unmixing)[np.ix_(places, places)]
    assumed_variance = reference.covariance([reference.spectrum], reference.ell).diagonal()
    errors = np.sqrt(true_covariance.diagonal() / assumed_variance) - 1
    of_multipoles = np.sqrt(np.average(errors**2, weights=reference.share))
    # Uneven noise also correlates the multipoles, which often does more to the parameter than their own errors do.
    response = reference.response([reference.spectrum], reference.ell)
    of_parameter = abs(np.sqrt(response @ true_covariance @ response) - 1)
    return float(max(of_multipoles, of_parameter))


def evenness(modes: NoiseModes) -> Check:
    """Compare the power of A − B from patch to patch with that of draws from the noise model."""
    reference = modes.reference
    first, second = modes.maps
    mask = _common_mask(reference)
    difference = modes.difference
    if not mask.any() or modes.share_too_little:
        return not_applicable("evenness", TOO_LITTLE_SHARED)
    pixel_counts = [np.bincount(_patch_of_pixels(nside, mask), minlength=12 * nside**2) for nside in PATCH_NSIDES]
    if not difference.any() or _is_tested(pixel_counts[0]).sum() < 2:
        return not_applicable("evenness", "The maps' difference is zero, or covers too little sky.")

    powers = _power_in_patches(modes, np.vstack([modes.drawn_differences, difference]))
    statistics = np.column_stack(list(map(_unevenness, powers, pixel_counts)))
    pte = float(with_trials(upper_tail(statistics[:-1], statistics[-1])).min())
    subject = f"{first.name} − {second.name}"
    if pte >= SIGNIFICANT:
        return Check("evenness", "passed", f"The power of {subject} lies over the sky as the noise model says.", pte)

    if reference.maps_are_alike:
        variance_ratio = _variance_ratio(first, second, mask)
    else:
        variance_ratio = _ratio_of_patches(powers[-1], mask)
    width_error = _width_error(reference, [first, second], variance_ratio)
    finding = (
        f"Over the sky, {subject} has {variance_ratio.min():.2g} to {variance_ratio.max():.2g} times the share of "
        f"power that the noise model gives. That makes the errors which set {reference.parameter}'s width wrong by "
        f"about {width_error:.0%}."
    )
    advice = "Describe how the noise varies over the sky, with a covariance or with simulations, or mask the worst."
    return judged("evenness", width_error > SEEN_SHARE * MAX_WIDTH_ERROR, finding, advice, pte=pte)
