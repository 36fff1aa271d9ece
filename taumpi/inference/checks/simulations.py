"""Checks of the noise simulations: those that the fit has not seen, and their mean."""

from collections.abc import Sequence

import numpy as np
import scipy

from taumpi.arrays import Matrix, Vector, add_to_diagonal
from taumpi.inference.checks.noise_modes import MapNoise, NoiseModes, effects, sized
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import with_trials
from taumpi.inference.checks.verdicts import (
    MAX_SHIFT,
    MAX_WIDTH_ERROR,
    SIGNIFICANT,
    Check,
    judged,
    not_applicable,
)

FEWEST_SIMULATIONS = 5


def _t_test(samples: Matrix, inflation: float = 1) -> Vector:
    """Return the chance that each column's mean is so far from zero, by its own scatter."""
    error = samples.std(axis=0, ddof=1) * np.sqrt(inflation / len(samples))
    return 2 * scipy.special.stdtr(len(samples) - 1, -np.abs(samples.mean(axis=0)) / np.maximum(error, 1e-150))


def held_out(modes: NoiseModes, *, pixel: bool) -> Check:
    """Simulations that the fit has not seen should have the model's power in every band."""
    tested = [place for place, noise in enumerate(modes.maps) if len(noise.held_out) >= FEWEST_SIMULATIONS]
    if not tested:
        return not_applicable("held_out", f"Neither map has {FEWEST_SIMULATIONS} or more held-out simulations.")
    ratios, tails = [], []
    for place in tested:
        noise = modes.maps[place]
        each = modes.by_multipole((noise.held_out @ modes.weights) ** 2) / modes.by_multipole(
            modes.covariances[place].diagonal()
        )
        ratios.append(each.mean(axis=0))
        # The cube root makes a χ² nearly normal. The model has its own error, from the simulations that were fitted.
        bands = modes.averaged(each, modes.bands)
        mean, inflation = bands.mean(axis=0), 1 + len(bands) / noise.fitted
        tails.append(_t_test(3 * (np.cbrt(mean) - 1) + (bands - mean) / np.maximum(mean, 1e-30) ** (2 / 3), inflation))
    probabilities = with_trials(np.array(tails))
    worst, pte = probabilities.min(axis=1).argmin(), float(probabilities.min())
    described = modes.worst(np.maximum(modes.averaged(ratios[worst], modes.bands), 1e-30), probabilities[worst])
    finding = f"The held-out simulations of {modes.maps[tested[worst]].name} have {described}."
    if pte >= SIGNIFICANT:
        return Check("held_out", "passed", f"At their worst, {finding[0].lower()}{finding[1:]}", pte)
    true = modes.reference.noise.copy()
    for place, ratio, own in zip(tested, ratios, probabilities, strict=True):
        true[place] *= modes.profile(ratio, own)
    width_error, pixel_shift = effects(modes.reference, true)
    finding += f" The errors that set τ's width are off by {width_error:.0%}."
    advice = (
        'Use noise.model = "learnt", give a noise.base nearer the truth, or check that all the simulations are alike.'
    )
    return sized("held_out", finding, advice, pte, width_error > MAX_WIDTH_ERROR, pixel_shift * pixel)


def shared_simulations(modes: NoiseModes) -> Check:
    """Simulations of the same number should be independent between the maps, as the data are taken to be."""
    start = max(noise.fitted for noise in modes.maps)
    stop = min(noise.fitted + len(noise.held_out) for noise in modes.maps)
    if stop - start < FEWEST_SIMULATIONS:
        return not_applicable(
            "shared_simulations", f"The maps have under {FEWEST_SIMULATIONS} held-out simulations in common."
        )
    first, second = (noise.held_out[start - noise.fitted : stop - noise.fitted] for noise in modes.maps)
    a, b = first @ modes.weights, second @ modes.weights
    scale = np.sqrt(np.prod([modes.by_multipole(x**2).mean(axis=0) for x in (a, b)], axis=0))
    correlations = modes.averaged(modes.by_multipole(a * b) / np.maximum(scale, 1e-300), modes.bands)
    probabilities = with_trials(_t_test(correlations))
    pte, shift = (
        float(probabilities.min()),
        abs(float(modes.reference.shift(modes.reference.cross(first, second)).mean())),
    )
    worst = correlations.mean(axis=0)[probabilities.argmin()]
    finding = f"The two maps' held-out simulations have a correlation of {worst:+.2f} in their worst band."
    advice = (
        f"In the data as much would move τ by {shift:.2g}σ. If they hold a sky, name it in noise.input_sky. If they "
        "share noise, as through one template, so do the maps: use independent ones."
    )
    return judged("shared_simulations", pte < SIGNIFICANT and shift > MAX_SHIFT, finding, advice, pte=pte)


def mean_template(reference: Reference, maps: Sequence[MapNoise]) -> Check:
    """The simulations' mean is subtracted from the data, so it should be in them, and should not be a CMB sky."""
    if not any(noise.mean_template.any() for noise in maps):
        return not_applicable("mean_template", "No mean template is subtracted.")
    templates, lost, errors = [noise.mean_template[None] for noise in maps], [], []
    for slot, noise in zip(("EA", "EB"), maps, strict=True):
        weights, covariance = reference.estimator.weights[slot], reference.blocks[slot, slot]
        inverse = np.linalg.inv(add_to_diagonal(covariance.copy(), 1e-4 * covariance.diagonal()))
        template = noise.mean_template @ weights
        information = max(template @ inverse @ template, 1e-30)
        # A mean of finitely many simulations has noise of its own, which is not in the data.
        own = (
            np.vdot(inverse, reference.estimator.modes.noise[f"{slot},{slot}"]) / noise.fitted
            if noise.whole_mean
            else 0
        )
        lost.append(-(template @ inverse @ (noise.pixels @ weights) + own) / information)
        errors.append(information**-0.5)
    probabilities = with_trials(2 * scipy.special.ndtr(-np.abs(lost) / errors))
    worst, pte = int(probabilities.argmin()), float(probabilities.min())
    ee, bb = (
        float(reference.shift(reference.cross(templates[0], templates[1], name))[0]) if name in reference.data else 0.0
        for name in ("EE", "BB")
    )
    unlike = float(reference.shift(reference.cross(templates[0] - templates[1], templates[0] - templates[1]))[0])
    if ee > MAX_SHIFT and abs(bb) < 0.15 * ee and unlike < 0.2 * ee:
        finding = "Both maps' simulations have one mean, which is E and not B, as a CMB sky is."
        return judged("mean_template", True, finding, "Name that sky in noise.input_sky.", pte=pte)
    # What is wrongly subtracted from one map alone is extra noise; from both, it is taken for signal too.
    own_power = lost[worst] ** 2 * reference.cross(templates[worst], templates[worst])[0]
    noise = reference.noise + np.outer(np.arange(2) == worst, np.maximum(own_power, 0))
    matters = abs(ee) * lost[worst] ** 2 > MAX_SHIFT or effects(reference, noise)[0] > MAX_WIDTH_ERROR
    finding = f"{maps[worst].name} holds {1 - lost[worst]:.2f} ± {errors[worst]:.2f} times the mean of its simulations."
    advice = "If they hold a sky or foregrounds, name those in noise.input_sky; else set noise.subtract_mean = false."
    return judged("mean_template", pte < SIGNIFICANT and matters, finding, advice, pte=pte)
