"""Checks of what is done to a map before it is degraded, and that the model leaves out: masking, and filling."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Vector, extended
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import MAX_SCATTER, MAX_SHIFT, Check, judged, not_applicable
from taumpi.likelihoods.base import select
from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader, fill_unset
from taumpi.sky.mock import draw_modes
from taumpi.sky.observation import Observation
from taumpi.spectra.terms import T_SLOT

MASK_SKIES = 40  # on which a step is tried

# What is done to one map: it is given the Degrader of T or of Q and U, and the finely sampled sky.
Step: TypeAlias = Callable[[Degrader, Array], Array]


def _degraded(observation: Observation, modes: Array, fine_nside: int, step: Step | None) -> Matrix:
    """Return skies (sky, pixel) on a map's mask, from their modes (sky, field, mode), with or without a step."""
    if observation.response is not None:  # which holds every step
        return observation.observe(modes[..., : sky.mode_count(observation.band_limit)])
    lmax = sky.lmax_of_modes(modes.shape[-1])
    if observation.transfer is not None:
        modes = modes * extended(observation.transfer, lmax)[:, sky.mode_ells(lmax)]
    degrader = Degrader(sky.nside_of(len(observation.mask)), np.tile(observation.window, (2, 1)))
    skies = []
    for alm in sky.complex_alm(modes):
        fine = sky.synthesise(alm, fine_nside)
        skies.append((step(degrader, fine) if step else degrader(fine))[:, observation.mask].ravel())
    return np.array(skies)


def _effect(reference: Reference, steps: Sequence[Step | None], fine_nside: int, lmax: int) -> tuple[str, list[str]]:
    """Try each map's step on skies up to `lmax`. Return what it does, and the spectra that it spoils, if any."""
    estimator = reference.estimator
    theory = {name: np.tile(extended(cl, lmax), (MASK_SKIES, 1)) for name, cl in reference.cl.items()}
    modes = draw_modes(theory, lmax, reference.rng)

    @cache
    def degraded(observation: Observation, step: Step | None) -> Matrix:
        return _degraded(observation, modes[:, 1:] if observation.polarised else modes[:, :1], fine_nside, step)

    of_temperature = estimator.geometry.observation("")

    def spectra(steps_taken: Sequence[Step | None]) -> dict[str, Array]:
        weighted = []
        for letter, step in zip("AB", steps_taken, strict=True):
            temperature = degraded(of_temperature, step) if T_SLOT in estimator.weights else None
            weighted.append(
                estimator.weigh(letter, temperature, degraded(estimator.geometry.observation(letter), step))
            )
        return estimator.unmixing.estimate(*weighted)

    before = spectra([None, None])
    after = spectra(steps)
    all_but_bb = [name for name in before if name != "BB"]
    for names in [["EE"], all_but_bb] if reference.spectrum == "EE" else [["BB"]]:
        ell = estimator.unmixing.without_gaps(names, reference.ell)
        shifts = (select(after, names, ell) - select(before, names, ell)) @ reference.response(names, ell)
        finding = f"moves {reference.parameter} from {' '.join(names)} by {shifts.mean():+.2f}σ ± {shifts.std():.2f}σ."
        if abs(shifts.mean()) > MAX_SHIFT or shifts.std() > MAX_SCATTER:
            return finding, ["TE", "EE"] if len(names) == 1 else ["TT", "TE"]
    return finding, []


def processing_mask(reference: Reference, weights: Sequence[Vector] | None, applied: Sequence[bool]) -> Check:
    """Check what the processing mask, which the model ignores, does to simulated skies.

    `weights` are the mask for T and for P at one Nside, and `applied` says which of the two maps it multiplies.
    """
    if weights is None or not any(applied):
        return not_applicable("processing_mask", "No processing mask is applied that the model leaves out.")

    def with_mask(degrader: Degrader, fine: Array) -> Array:
        return replace(degrader, weights=weights[len(fine) - 1])(fine)

    steps = [with_mask if is_applied else None for is_applied in applied]
    finding, spoilt = _effect(reference, steps, sky.nside_of(len(weights[0])), reference.estimator.geometry.band_limit)
    finding = f"The processing mask {finding}"
    if not spoilt:
        return Check("processing_mask", "passed", finding)
    advice = "It reaches into the analysis mask. Let sky.processing_mask keep more sky, or the analysis masks less."
    return judged("processing_mask", True, finding, advice, spectra=spoilt)


def _filled(unset: Mask, degrader: Degrader, fine: Array) -> Array:
    fine[:, unset] = np.nan
    for values in fine:
        fill_unset(values)
    return degrader(fine)


def unobserved(reference: Reference, unset: Sequence[Mask | None]) -> Check:
    """Check what filling a map's unobserved sky, which the model takes as observed, does to simulated skies.

    `unset` has the Galactic pixels that each map lacks, at one Nside, or None if it lacks no region.
    """
    patterns = [pattern for pattern in unset if pattern is not None]
    if not patterns:
        return not_applicable("unobserved", "No unobserved region is filled.")
    fine_nside = sky.nside_of(len(patterns[0]))
    steps = [None if pattern is None else partial(_filled, pattern) for pattern in unset]
    lmax = max(3 * fine_nside - 1, reference.estimator.geometry.band_limit)
    finding, spoilt = _effect(reference, steps, fine_nside, lmax)
    finding = f"Filling the unobserved sky before degrading {finding}"
    if not spoilt:
        return Check("unobserved", "passed", finding)
    advice = (
        "Give each partial map its own `mask`: the model then holds the edge of its sky. Or keep the masks further "
        "from that edge."
    )
    return judged("unobserved", True, finding, advice, spectra=spoilt)
