"""Checks of set-ups that are known to go wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.inference.checks.noise_modes import effects
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import excess_in_bb
from taumpi.inference.checks.verdicts import (
    MAX_SCATTER,
    MAX_SHIFT,
    MAX_WIDTH_ERROR,
    SUSPECTED,
    Check,
    judged,
    not_applicable,
)
from taumpi.likelihoods.quadratic import QUADRATIC_LMAX, without_data
from taumpi.old_names import keep_old_names
from taumpi.spectra.terms import E_OF_A, E_OF_B, mean_of_y

OPEN_WINDOW = 0.05  # at the band limit, above which a window does not stop aliasing


@dataclass(frozen=True)
class SharedTemplate:
    """A template that cleans both maps of a pair. Pixels are in µK, Q then U on the mask."""

    name: str
    weight: float  # α_A α_B
    pixels: Vector
    noise: Matrix | None  # realisations (realisation, pixel), if the config describes it
    in_second: "SharedTemplate | None" = None  # as the second map sees it, if that may differ


def _power_of(reference: Reference, template: SharedTemplate) -> Vector:
    """Return the most that a template's noise could add to BB, which is all of its power.

    It is turned by 45°, which leaves noise as it is, since weights that marginalise over it cannot see it unturned.
    """
    turned = []
    for in_map in (template, template.in_second or template):
        q, u = np.split(in_map.pixels, 2)
        turned.append(np.concatenate([-u, q])[None])
    return template.weight * reference.cross(turned[0], turned[1], "BB" if "BB" in reference.data else "EE")[0]


def shared_template(reference: Reference, templates: Sequence[SharedTemplate]) -> Check:
    """Check the noise that a template puts into both maps, and so into their cross-spectrum.

    Where that noise is not described, BB measures it.
    """
    if not templates:
        return not_applicable("shared_template", "No template cleans both maps.")
    finding = f"Both maps are cleaned with {', '.join(template.name for template in templates)}."
    advice = "Clean each map with its own half mission of the template."
    shift = 0.0
    undescribed = []
    for template in templates:
        if template.noise is None:
            undescribed.append(template)
        else:
            added = reference.cross(template.noise, np.asarray((template.in_second or template).noise))
            shift += template.weight * float(reference.shift(added).mean())
    if len(undescribed) < len(templates):
        finding += f" The described noise moves {reference.parameter} by {shift:+.2g}σ."
    failed = abs(shift) > MAX_SHIFT
    pte = None
    if undescribed:
        ceiling = np.sum([_power_of(reference, template) for template in undescribed], axis=0)
        allowed_shift, pte = excess_in_bb(reference, np.ones_like, ceiling)
        advice += " Or give the template its `noise`."
        if pte < SUSPECTED:
            finding += f" BB allows template noise that moves {reference.parameter} by {allowed_shift:.2g}σ."
            failed = failed or abs(allowed_shift) > MAX_SHIFT
        else:
            finding += " BB shows no shared noise."
    return judged("shared_template", failed, finding, advice, pte=pte)


def cleaning(reference: Reference, residuals: Sequence[Vector | None]) -> Check:
    """Check the foreground that noise makes the plain cleaning fit leave: the `residuals` in each map that has one."""
    if all(residual is None for residual in residuals):
        return not_applicable("cleaning", "No coefficient comes from the plain fit.")
    first, second = (
        np.zeros((1, len(reference.estimator.weights[slot]))) if residual is None else residual[None]
        for slot, residual in zip((E_OF_A, E_OF_B), residuals, strict=True)
    )
    shift = float(reference.shift(reference.cross(first, second))[0])
    added_noise = np.maximum([reference.power(0, first)[0], reference.power(1, second)[0]], 0)
    width_error, _ = effects(reference, reference.noise + added_noise)
    finding = (
        f"Noise biases the plain cleaning fit. What that leaves moves {reference.parameter} by {shift:+.2f}σ, and "
        f"widens its errors by {width_error:.0%}."
    )
    failed = abs(shift) > MAX_SHIFT or width_error > MAX_WIDTH_ERROR
    return judged("cleaning", failed, finding, 'Set cleaning = "weighted".')


def aliasing(reference: Reference, prepared: bool) -> Check:
    """Check `prepared` maps for small-scale power that no window has removed.

    It returns at low ℓ, about as white as noise and alike in E and B.
    """
    first, second = (reference.estimator.geometry.observation(letter).window for letter in "AB")
    window = np.sqrt(np.abs(first * second))
    if not prepared or window[-1] < OPEN_WINDOW * window[2]:
        return not_applicable("aliasing", "The maps have no power beyond the band limit.")
    shift, pte = excess_in_bb(reference, lambda ell: window[ell] ** -2)
    finding = f"The window is still {window[-1]:.2f} at the band limit, and BB shows "
    if pte < SUSPECTED:
        finding += f"aliased power that moves {reference.parameter} by {shift:.2g}σ."
    else:
        finding += "no aliased power."
    advice = "Give the maps at a higher Nside without `prepared`, or state in sky.window the smoothing that they have."
    return judged("aliasing", pte < SUSPECTED and shift > MAX_SHIFT / 2, finding, advice, pte=pte)


def check_fiducial(reference: Reference, kinds: Sequence[str]) -> Check:
    """Check the `kinds` of likelihood that hold ℓ above spectra.lmax at the fiducial. A cut sky leaks those down."""
    name = reference.spectrum
    if not kinds or not np.array_equal(reference.known(name), reference.ell):
        return not_applicable("fiducial", "No linear momento likelihood of EE is asked for.")
    unmixing = reference.estimator.unmixing
    y = mean_of_y(reference.blocks, unmixing.spectra, unmixing.terms)
    mean = unmixing.split(unmixing.solve(y - unmixing.rest))
    shift = float(reference.shift(mean[name][reference.ell - 2] - reference.cl[name][reference.ell]))
    words = reference.wording
    finding = f"Holding ℓ > {unmixing.lmax} at the fiducial moves linear momento's {words.parameter} by {shift:+.2f}σ."
    advice = f"Set anchored = true, raise spectra.lmax, or move {words.fiducial_key} near the {words.best_fit}."
    return judged("fiducial", abs(shift) > MAX_SCATTER, finding, advice, kinds=list(kinds))


def check_drift(reference: Reference, kinds: Sequence[str]) -> Check:
    """Check the bias of the `kinds` of likelihood whose path from the fiducial must be short: quadratic momento.

    Its own τ can stall far below the truth, so the bias is taken at linear momento's.
    """
    known = reference.known("EE")
    if not kinds or not len(known):
        return not_applicable("drift", "No quadratic momento likelihood is asked for, or EE was not measured.")
    ell = reference.ell[(known[0] <= reference.ell) & (reference.ell <= np.clip(QUADRATIC_LMAX, known[0], known[-1]))]
    estimator = reference.estimator
    likelihood = without_data(estimator.modes, estimator.unmixing, reference.theory.fiducial, ["EE"], ell)
    bias = likelihood.drift(reference.theory, reference.tau)
    finding = f"The path from the fiducial biases quadratic momento's τ by {bias:+.2f}σ."
    advice = "Move theory.fiducial_tau near the best-fitting τ, or use the linear mode."
    return judged("drift", abs(bias) > MAX_SCATTER, finding, advice, kinds=list(kinds))


keep_old_names(__name__)
