"""Checks where some likelihoods take the user's simulations as their noise, and others the Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import MAX_SHIFT, Check, judged, not_applicable
from taumpi.likelihoods.base import select

FEWEST_RESIDUALS = 100  # they give the noise's width to 7%, if it is Gaussian
MORE_RESIDUALS = "Give more simulations, or raise noise.hold_out."


def enough_residuals(reference: Reference) -> Check:
    """Check that there are enough residuals to stand for the noise. The error of their mean effect is a bias in τ."""
    residuals = reference.simulator.residuals
    if residuals is None or not len(reference.known(reference.spectrum)):
        return not_applicable("residuals", "No likelihood of EE takes the simulations themselves as its noise.")
    of_residuals = reference.simulator.spectra_of(residuals)
    shifts = reference.shift(select(of_residuals, [reference.spectrum], reference.ell))
    width = reference.shift(select(reference.draws, [reference.spectrum], reference.ell)).std()
    error = shifts.std(ddof=1) / np.sqrt(len(shifts)) / width
    finding = f"The mean effect of the {len(shifts)} residuals on {reference.parameter} is known to {error:.2g}σ."
    advice = f"They are too few: it takes at least {FEWEST_RESIDUALS}, and {MAX_SHIFT / 2}σ. {MORE_RESIDUALS}"
    return judged("residuals", len(shifts) < FEWEST_RESIDUALS or error > MAX_SHIFT / 2, finding, advice)


def _only_for(checks: Sequence[Check], kinds: Sequence[str], label: str) -> list[Check]:
    """Return those checks that could be made, as bearing on these kinds of likelihood alone."""
    made = [check for check in checks if check.verdict != "not_applicable"]
    return [replace(check, kinds=check.kinds or list(kinds), message=f"{label}: {check.message}") for check in made]


def for_each_noise(
    against_model: Sequence[Check],
    model_kinds: Sequence[str],
    against_residuals: Sequence[Check],
    residual_kinds: Sequence[str],
) -> list[Check]:
    """Join two runs of the suite, so that each result bears only on the kinds of likelihood whose noise it assumed."""
    joined = []
    for name in dict.fromkeys(check.name for check in (*against_model, *against_residuals)):
        of_model = [check for check in against_model if check.name == name]
        of_residuals = [check for check in against_residuals if check.name == name]
        apart = _only_for(of_model, model_kinds, "With the noise model")
        apart += _only_for(of_residuals, residual_kinds, "With the residuals")
        joined += of_model if of_model == of_residuals or not apart else apart
    return joined
