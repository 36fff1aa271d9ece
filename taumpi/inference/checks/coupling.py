"""Checks of what the mask's coupling of multipoles does to a likelihood that leaves some of it out."""

from collections.abc import Sequence

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.spectra import FOREGROUND_E_OVER_B
from taumpi.inference.checks.tails import DRAWS, upper_tail, with_trials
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

SCORE_POWERS = np.arange(1, 4)
TAU_STEP = 0.05  # as a fraction of τ, for a derivative


def _marginal_scores(below: Matrix, at: Matrix, above: Matrix) -> Matrix:
    """Return d ln p(Ĉ_ℓ) / dτ (draw, ℓ) for the draws `at` one τ, to a common factor, with each ℓ taken alone.

    `below` and `above` are draws (draw, ℓ) from the same random numbers, at a τ on either side. The score is expanded
    in powers of the Gaussianised Ĉ_ℓ, whose coefficients follow from how the means of those powers move with τ.
    """
    normal_quantiles = scipy.special.ndtri((np.arange(len(at)) + 0.5) / len(at))
    scores = np.empty(at.shape)
    for place, ordered in enumerate(np.sort(at, axis=0).T):
        gaussianised = [np.interp(draws[:, place], ordered, normal_quantiles) for draws in (below, at, above)]
        low, middle, high = (values[:, None] ** SCORE_POWERS for values in gaussianised)
        coefficients = np.linalg.solve(np.cov(middle.T), high.mean(axis=0) - low.mean(axis=0))
        scores[:, place] = (middle - middle.mean(axis=0)) @ coefficients
    return scores


def correlation(reference: Reference, kinds: Sequence[str]) -> Check:
    """Check the width of the `kinds` of likelihood that take the multipoles as independent, as SimLow does.

    That width follows the sum of the multipoles' scores' variances. The scatter of τ follows the variance of their sum.
    """
    ell = reference.known("EE")
    if not kinds or not len(ell):
        return not_applicable("correlation", "No SimLow likelihood is asked for.")
    seed = reference.rng.integers(2**63)
    draws = []
    for step in (-TAU_STEP, 0, TAU_STEP):
        factor = reference.simulator.factorise(reference.theory.interpolate(reference.tau * (1 + step)))
        rng = np.random.default_rng(seed)
        batches = [select(reference.simulator.draw(factor, DRAWS // 4, rng), ["EE"], ell) for _ in range(4)]
        draws.append(np.concatenate(batches))
    scores = _marginal_scores(*draws)
    scatter_over_width = float(np.sqrt(scores.sum(axis=1).var() / scores.var(axis=0).sum()))
    finding = f"The multipoles' correlation makes SimLow's τ scatter by {scatter_over_width:.2f} of its width."
    advice = "Use momento or the pixel likelihood, which allow for the correlation, or keep more sky."
    return judged("correlation", abs(scatter_over_width - 1) > MAX_WIDTH_ERROR, finding, advice, kinds=list(kinds))


def _moments(estimator: Estimator, theory: Spectra, spectrum: str, ell: Vector) -> tuple[Vector, Matrix]:
    """Return the mean and the covariance of an estimated spectrum at the multipoles `ell`."""
    unmixing = estimator.unmixing
    blocks = estimator.modes.covariance(theory)
    mean = unmixing.solve(mean_of_y(blocks, unmixing.spectra, unmixing.terms) - unmixing.rest)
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
    """Check what a cut sky leaks from below lmin into the spectra above it, unless it is projected out.

    The estimator removes the mean of that leak and not its scatter, which an excess below lmin makes larger than the
    likelihoods allow for. `estimator` is the one whose spectra the likelihoods of these `kinds` take.
    """
    name = reference.spectrum
    ell = reference.known(name)
    if reference.lmin == 2 or not kinds or not len(ell) or name not in estimator.unmixing.spectra:
        return not_applicable("below_lmin", "No likelihood of the spectra leaves out the lowest multipoles.")
    excess, pte = _excess_below_lmin(reference)
    low = span(range(2, reference.lmin))
    if pte >= SUSPECTED:
        return Check("below_lmin", "passed", f"EE and BB have no excess at {low}.", pte)

    with_excess = reference.cl | {spectrum: reference.cl[spectrum] + power for spectrum, power in excess.items()}
    mean, covariance = _moments(estimator, reference.cl, name, ell)
    leaky_mean, leaky_covariance = _moments(estimator, with_excess, name, ell)
    slope = reference.slope[name][ell]
    score = np.linalg.solve(covariance, slope)
    response = score / np.sqrt(score @ slope)
    bias = response @ (leaky_mean - mean)
    added_variance = max(response @ (leaky_covariance - covariance) @ response, 0)
    shift = float(np.sqrt(bias**2 + added_variance))
    finding = (
        f"The maps have excess power at {low}. What leaks from it through the mask moves {reference.parameter} by "
        f"{shift:.2g}σ (rms)."
    )
    advice = f"Set spectra.project_below = {reference.lmin}, or use the pixel likelihood."
    return judged("below_lmin", shift > MAX_SHIFT, finding, advice, pte=pte, kinds=list(kinds))
