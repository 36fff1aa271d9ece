"""Checks of what the mask's coupling of multipoles does to a likelihood that leaves some of it out."""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import FOREGROUND_E_OVER_B
from taumpi.inference.checks.tails import upper_tail, with_trials
from taumpi.inference.checks.verdicts import (
    MAX_SHIFT,
    MAX_WIDTH_ERROR,
    SUSPECTED,
    Check,
    judged,
    not_applicable,
    span,
)
from taumpi.likelihoods.base import select
from taumpi.spectra.estimator import Estimator, unmixed_covariance
from taumpi.spectra.terms import mean_of_y


def correlation(reference: Reference, *, simlow: bool) -> Check:
    """SimLow takes the multipoles as independent. Compare its width with the scatter that their correlation gives."""
    ell = reference.known("EE")
    if not simlow or not len(ell):
        return not_applicable("correlation", "No SimLow likelihood is asked for.")
    covariance = reference.covariance(["EE"], ell)
    slope = reference.slope["EE"][ell]
    score = slope / covariance.diagonal()  # d ln L / dτ, by multipole, if they were independent
    scatter_over_width = float(np.sqrt(score @ covariance @ score / (score @ slope)))
    finding = f"The multipoles' correlation makes SimLow's τ scatter by {scatter_over_width:.2f} of its width."
    advice = "Use momento or the pixel likelihood, which allow for the correlation, or keep more sky."
    return judged("correlation", abs(scatter_over_width - 1) > MAX_WIDTH_ERROR, finding, advice, kinds=["simlow"])


def _moments(estimator: Estimator, theory: Spectra, spectrum: str, ell: Vector) -> tuple[Vector, Matrix]:
    """Return the mean and the covariance of an estimated spectrum at the multipoles `ell`."""
    unmixing = estimator.unmixing
    blocks = estimator.modes.covariance(theory)
    mean = np.linalg.solve(unmixing.fisher, mean_of_y(blocks, unmixing.spectra, unmixing.terms) - unmixing.rest)
    places = unmixing.index([spectrum], ell)
    return mean[places], unmixed_covariance(blocks, unmixing)[np.ix_(places, places)]


def _excess_below_lmin(reference: Reference) -> tuple[dict[str, Array], float]:
    """Return the power (ℓ from 0) that EE and BB have below lmin beyond the model's, and the PTE of the worst of it."""
    excess = {name: np.zeros_like(reference.cl[name]) for name in ("EE", "BB")}
    probabilities = []
    for name in ("EE", "BB"):
        ell = np.arange(2, reference.lmin)
        ell = ell[np.isfinite(reference.data[name][ell - 2])] if name in reference.data else ell[:0]
        if len(ell):
            drawn = select(reference.draws, [name], ell)
            measured = reference.data[name][ell - 2]
            excess[name][ell] = np.maximum(measured - drawn.mean(axis=0), 0)
            probabilities += upper_tail(drawn, measured).tolist()
    # Cosmic variance hides in EE an excess that BB shows.
    excess["EE"] = np.maximum(excess["EE"], FOREGROUND_E_OVER_B * excess["BB"])
    return excess, float(with_trials(np.array(probabilities)).min(initial=1))


def below_lmin(reference: Reference, estimator: Estimator, kinds: Sequence[str]) -> Check:
    """A cut sky leaks the multipoles below lmin into the spectra above it, unless they are projected out.

    The estimator removes the mean of that leak and not its scatter, which an excess below lmin makes larger than the
    likelihoods allow for. `estimator` is the one whose spectra the likelihoods of these `kinds` take.
    """
    of_spectra = [kind for kind in kinds if kind != "pixel"]
    name = reference.spectrum
    ell = reference.known(name)
    if reference.lmin == 2 or not of_spectra or not len(ell) or name not in estimator.unmixing.spectra:
        return not_applicable("below_lmin", "No likelihood of the spectra leaves out the lowest multipoles.")
    excess, pte = _excess_below_lmin(reference)
    low = span(range(2, reference.lmin))
    if pte >= SUSPECTED:
        return Check("below_lmin", "passed", f"EE and BB have no excess at {low}.", pte)

    with_excess = reference.cl | {own: reference.cl[own] + power for own, power in excess.items()}
    mean, covariance = _moments(estimator, reference.cl, name, ell)
    leaky_mean, leaky_covariance = _moments(estimator, with_excess, name, ell)
    slope = reference.slope[name][ell]
    score = np.linalg.solve(covariance, slope)
    response = score / np.sqrt(score @ slope)
    bias = response @ (leaky_mean - mean)
    added_variance = max(response @ (leaky_covariance - covariance) @ response, 0)
    shift = float(np.sqrt(bias**2 + added_variance))
    finding = f"The maps have excess power at {low}. What leaks from it through the mask moves τ by {shift:.2g}σ (rms)."
    advice = f"Set spectra.project_below = {reference.lmin}, or use the pixel likelihood."
    return judged("below_lmin", shift > MAX_SHIFT, finding, advice, pte=pte, kinds=of_spectra)
