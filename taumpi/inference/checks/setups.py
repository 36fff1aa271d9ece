"""Checks of set-ups that are known to go wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.inference.checks.noise_modes import effects
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import excess_in_bb
from taumpi.inference.checks.verdicts import MAX_SHIFT, MAX_WIDTH_ERROR, SUSPECTED, Check, judged, not_applicable
from taumpi.likelihoods.base import select
from taumpi.likelihoods.quadratic import QUADRATIC_LMAX, without_data
from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader
from taumpi.sky.mock import draw_modes
from taumpi.spectra.terms import mean_of_y

OPEN_WINDOW = 0.05  # at the band limit, above which a window does not stop aliasing
MASK_SKIES = 40
MAX_SCATTER = 0.3  # of τ in its widths, for an effect that is not a plain shift


@dataclass(frozen=True)
class SharedTemplate:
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
    """A template's noise enters both maps, and so their cross-spectrum. Where it is not described, BB measures it."""
    if not templates:
        return not_applicable("shared_template", "No template cleans both maps.")
    shift, pte = 0.0, None
    for template in templates:
        if template.noise is not None:
            shift += template.weight * float(reference.shift(reference.cross(template.noise, template.noise)).mean())
    finding = f"Both maps are cleaned with {', '.join(template.name for template in templates)}."
    if any(template.noise is not None for template in templates):
        finding += f" The described noise moves τ by {shift:+.2g}σ."
    failed = abs(shift) > MAX_SHIFT
    if undescribed := [template for template in templates if template.noise is None]:
        ceiling = np.sum([_power_of(reference, template) for template in undescribed], axis=0)
        excess, pte = excess_in_bb(reference, np.ones_like, ceiling)
        finding += (
            f" BB allows template noise that moves τ by {excess:.2g}σ."
            if pte < SUSPECTED
            else " BB shows no shared noise."
        )
        failed |= pte < SUSPECTED and abs(excess) > MAX_SHIFT
    advice = "Clean each map with its own half mission of the template." + " Or give the template its `noise`." * bool(
        undescribed
    )
    return judged("shared_template", failed, finding, advice, pte=pte)


def cleaning(reference: Reference, residuals: Sequence[Vector | None]) -> Check:
    """`residuals` are what each map's noise makes the plain cleaning fit leave in it, if it has one."""
    if all(residual is None for residual in residuals):
        return not_applicable("cleaning", "No coefficient comes from the plain fit.")
    none = np.zeros(len(reference.estimator.weights["EA"]))
    first, second = ((none if residual is None else residual)[None] for residual in residuals)
    shift = float(reference.shift(reference.cross(first, second))[0])
    added = np.maximum([reference.cross(residual, residual)[0] for residual in (first, second)], 0)
    width_error = effects(reference, reference.noise + added)[0]
    finding = (
        f"Noise biases the plain cleaning fit. What that leaves moves τ by {shift:+.2f}σ, and widens its errors by "
        f"{width_error:.0%}."
    )
    return judged(
        "cleaning", abs(shift) > MAX_SHIFT or width_error > MAX_WIDTH_ERROR, finding, 'Set cleaning = "weighted".'
    )


def aliasing(reference: Reference, prepared: bool) -> Check:
    """Small-scale power that no window has removed returns at low ℓ, about as white as noise and alike in E and B."""
    window = reference.estimator.geometry.window[1]
    if not prepared or window[-1] < OPEN_WINDOW * window[2]:
        return not_applicable("aliasing", "The maps have no power beyond the band limit.")
    shift, pte = excess_in_bb(reference, lambda ell: window[ell] ** -2)
    finding = f"The window is still {window[-1]:.2f} at the band limit, and BB shows "
    finding += f"aliased power that moves τ by {shift:.2g}σ." if pte < SUSPECTED else "no aliased power."
    advice = "Give the maps at a higher Nside without `prepared`, or state in sky.window the smoothing that they have."
    return judged("aliasing", pte < SUSPECTED and shift > MAX_SHIFT / 2, finding, advice, pte=pte)


def processing_mask(reference: Reference, weights: Sequence[Vector] | None, applied: Sequence[bool]) -> Check:
    """The model ignores the processing mask, so measure what it does to simulated skies.

    `weights` are the mask for T and for P at one Nside, and `applied` says which of the two maps it multiplies.
    """
    if weights is None or not any(applied):
        return not_applicable("processing_mask", "No processing mask is applied.")
    estimator, geometry = reference.estimator, reference.estimator.geometry
    nside, fine = (sky.nside_of(len(mask)) for mask in (geometry.polarisation_mask, weights[0]))
    theory = {name: np.tile(cl, (MASK_SKIES, 1)) for name, cl in reference.cl.items()}
    alm = sky.complex_alm(draw_modes(theory, geometry.band_limit, reference.rng))

    def observed(masked: bool) -> list[Matrix | None]:
        found: list[Matrix | None] = [None, None]
        for field, mask in enumerate((geometry.temperature_mask, geometry.polarisation_mask)):
            if field or "T" in estimator.weights:
                degrade = Degrader(nside, geometry.window, weights=weights[field] if masked else None)
                maps = (sky.synthesise(one[1:] if field else one[:1], fine) for one in alm)
                found[field] = np.array([degrade(one)[:, mask].ravel() for one in maps])
        return found

    whole, masked = observed(False), observed(True)
    before, after = (
        estimator.unmixing.estimate(
            *(estimator.weigh(w, *(masked if on else whole)) for w, on in zip("AB", use, strict=True))
        )
        for use in ((False, False), applied)
    )
    for spectra in (["EE"], [name for name in before if name != "BB"]) if reference.spectrum == "EE" else (["BB"],):
        change = select(after, spectra, reference.ell) - select(before, spectra, reference.ell)
        shifts = change @ reference.response(spectra, reference.ell)
        finding = (
            f"The processing mask moves τ from {' '.join(spectra)} by {shifts.mean():+.2f}σ ± {shifts.std():.2f}σ."
        )
        if abs(shifts.mean()) > MAX_SHIFT or shifts.std() > MAX_SCATTER:
            advice = (
                "It reaches into the analysis mask. Let sky.processing_mask keep more sky, or the analysis masks less."
            )
            return judged(
                "processing_mask", True, finding, advice, spectra=["TE", "EE"] if len(spectra) == 1 else ["TT", "TE"]
            )
    return Check("processing_mask", "passed", finding)


def fiducial(reference: Reference, *, momento: bool) -> Check:
    """Linear momento holds the multipoles above spectra.lmax at the fiducial, and a cut sky leaks them downward."""
    if not momento or not np.array_equal(reference.known(name := reference.spectrum), reference.ell):
        return not_applicable("fiducial", "No linear momento likelihood of EE is asked for.")
    unmixing = reference.estimator.unmixing
    y = mean_of_y(reference.blocks, unmixing.spectra, unmixing.terms)
    mean = unmixing.split(np.linalg.solve(unmixing.fisher, y - unmixing.rest))
    shift = float(reference.shift(mean[name][reference.ell - 2] - reference.cl[name][reference.ell]))
    finding = f"Holding ℓ > {unmixing.lmax} at the fiducial moves linear momento's τ by {shift:+.2f}σ."
    advice = "Set anchored = true, raise spectra.lmax, or move theory.fiducial_tau near the best-fitting τ."
    return judged("fiducial", abs(shift) > MAX_SCATTER, finding, advice, kinds=["momento"])


def drift(reference: Reference, *, quadratic: bool) -> Check:
    """Quadratic momento's own τ can stall far below the truth, so its bias is taken at linear momento's."""
    if not quadratic or not len(ell := reference.known("EE")):
        return not_applicable("drift", "No quadratic momento likelihood is asked for, or EE was not measured.")
    estimator, ell = reference.estimator, np.arange(ell[0], min(ell[-1], max(ell[0], QUADRATIC_LMAX)) + 1)
    likelihood = without_data(estimator.modes, estimator.unmixing, reference.theory.fiducial, ["EE"], ell)
    bias = likelihood.drift(reference.theory, reference.tau)
    finding = f"The path from the fiducial biases quadratic momento's τ by {bias:+.2f}σ."
    advice = "Move theory.fiducial_tau near the best-fitting τ, or use the linear mode."
    return judged("drift", abs(bias) > MAX_SCATTER, finding, advice, kinds=["quadratic momento"])
