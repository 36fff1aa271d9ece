"""Checks of set-ups that are known to go wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Vector
from taumpi.inference.checks.noise_modes import effects
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import excess_in_bb
from taumpi.inference.checks.verdicts import MAX_SHIFT, MAX_WIDTH_ERROR, SUSPECTED, Check, judged, not_applicable
from taumpi.likelihoods.base import select
from taumpi.likelihoods.quadratic import QUADRATIC_LMAX, without_data
from taumpi.old_names import keep_old_names
from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader
from taumpi.sky.mock import draw_modes
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.terms import E_OF_A, T_SLOT, mean_of_y

OPEN_WINDOW = 0.05  # at the band limit, above which a window does not stop aliasing
MASK_SKIES = 40  # on which the processing mask is tried
MAX_SCATTER = 0.3  # of τ in its widths, for an effect that is not a plain shift


@dataclass(frozen=True)
class SharedTemplate:
    """A template that cleans both maps of a pair. Pixels are in µK, Q then U on the mask."""

    name: str
    weight: float  # α_A α_B
    pixels: Vector
    noise: Matrix | None  # realisations (realisation, pixel), if the config describes it


def _power_of(reference: Reference, template: SharedTemplate) -> Vector:
    """Return the most that a template's noise could add to BB, which is all of its power.

    It is turned by 45°, which leaves noise as it is, since weights that marginalise over it cannot see it unturned.
    """
    q, u = np.split(template.pixels, 2)
    turned = np.concatenate([-u, q])[None]
    return template.weight * reference.cross(turned, turned, "BB" if "BB" in reference.data else "EE")[0]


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
            shift += template.weight * float(reference.shift(reference.cross(template.noise, template.noise)).mean())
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
    nothing = np.zeros(len(reference.estimator.weights[E_OF_A]))
    first, second = ((nothing if residual is None else residual)[None] for residual in residuals)
    shift = float(reference.shift(reference.cross(first, second))[0])
    added_noise = np.maximum([reference.cross(residual, residual)[0] for residual in (first, second)], 0)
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
    window = reference.estimator.geometry.window[1]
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


def _degraded_skies(
    estimator: Estimator, alm: Array, fine_nside: int, weights: Sequence[Vector | None]
) -> tuple[Matrix | None, Matrix]:
    """Return T, and Q then U, (sky, pixel) on the masks, of skies that are degraded with these weights for T and P."""
    geometry = estimator.geometry
    nside = sky.nside_of(len(geometry.polarisation_mask))

    def degraded(alm_of_field: Array, mask: Mask, weights_of_field: Vector | None) -> Matrix:
        degrade = Degrader(nside, geometry.window, weights=weights_of_field)
        return np.array([degrade(sky.synthesise(one, fine_nside))[:, mask].ravel() for one in alm_of_field])

    temperature = degraded(alm[:, :1], geometry.temperature_mask, weights[0]) if T_SLOT in estimator.weights else None
    return temperature, degraded(alm[:, 1:], geometry.polarisation_mask, weights[1])


def processing_mask(reference: Reference, weights: Sequence[Vector] | None, applied: Sequence[bool]) -> Check:
    """Check what the processing mask, which the model ignores, does to simulated skies.

    `weights` are the mask for T and for P at one Nside, and `applied` says which of the two maps it multiplies.
    """
    if weights is None or not any(applied):
        return not_applicable("processing_mask", "No processing mask is applied.")
    estimator = reference.estimator
    theory = {name: np.tile(cl, (MASK_SKIES, 1)) for name, cl in reference.cl.items()}
    alm = sky.complex_alm(draw_modes(theory, estimator.geometry.band_limit, reference.rng))
    fine_nside = sky.nside_of(len(weights[0]))
    whole = _degraded_skies(estimator, alm, fine_nside, (None, None))
    masked = _degraded_skies(estimator, alm, fine_nside, weights)
    map_a, map_b = (masked if is_applied else whole for is_applied in applied)
    before = estimator.unmixing.estimate(estimator.weigh("A", *whole), estimator.weigh("B", *whole))
    after = estimator.unmixing.estimate(estimator.weigh("A", *map_a), estimator.weigh("B", *map_b))

    all_but_bb = [name for name in before if name != "BB"]
    for spectra in [["EE"], all_but_bb] if reference.spectrum == "EE" else [["BB"]]:
        change = select(after, spectra, reference.ell) - select(before, spectra, reference.ell)
        shifts = change @ reference.response(spectra, reference.ell)
        finding = (
            f"The processing mask moves {reference.parameter} from {' '.join(spectra)} by "
            f"{shifts.mean():+.2f}σ ± {shifts.std():.2f}σ."
        )
        if abs(shifts.mean()) > MAX_SHIFT or shifts.std() > MAX_SCATTER:
            advice = (
                "It reaches into the analysis mask. Let sky.processing_mask keep more sky, or the analysis masks less."
            )
            affected = ["TE", "EE"] if len(spectra) == 1 else ["TT", "TE"]
            return judged("processing_mask", True, finding, advice, spectra=affected)
    return Check("processing_mask", "passed", finding)


def check_fiducial(reference: Reference, kinds: Sequence[str]) -> Check:
    """Check the `kinds` of likelihood that hold ℓ above spectra.lmax at the fiducial. A cut sky leaks those down."""
    name = reference.spectrum
    if not kinds or not np.array_equal(reference.known(name), reference.ell):
        return not_applicable("fiducial", "No linear momento likelihood of EE is asked for.")
    unmixing = reference.estimator.unmixing
    y = mean_of_y(reference.blocks, unmixing.spectra, unmixing.terms)
    mean = unmixing.split(np.linalg.solve(unmixing.fisher, y - unmixing.rest))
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
    ell = np.arange(known[0], np.clip(QUADRATIC_LMAX, known[0], known[-1]) + 1)
    estimator = reference.estimator
    likelihood = without_data(estimator.modes, estimator.unmixing, reference.theory.fiducial, ["EE"], ell)
    bias = likelihood.drift(reference.theory, reference.tau)
    finding = f"The path from the fiducial biases quadratic momento's τ by {bias:+.2f}σ."
    advice = "Move theory.fiducial_tau near the best-fitting τ, or use the linear mode."
    return judged("drift", abs(bias) > MAX_SCATTER, finding, advice, kinds=list(kinds))


keep_old_names(__name__)
