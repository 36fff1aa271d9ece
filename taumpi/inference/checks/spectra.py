"""Checks of the measured spectra against the model at the best-fitting τ."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.inference.checks.reference import R_LIMIT, Reference
from taumpi.inference.checks.tails import either_tail, upper_tail, with_trials
from taumpi.inference.checks.verdicts import MAX_SHIFT, SIGNIFICANT, SUSPECTED, Check, judged, not_applicable, span
from taumpi.likelihoods.base import select

FOREGROUND_SLOPE, FOREGROUND_E_OVER_B = -2.4, 2.0  # of C_ℓ, as in Planck's polarised dust
EARLY_SHARE = 1 / 3  # of fit_ee's false alarms, spent on early reionization, which hardly shows in any one band
EARLY_ADVICE = " Its power lies at too high an ℓ, as early reionization would put it: see tau-history."


def _residuals(reference: Reference, name: str, ell: Vector) -> tuple[Matrix, Vector]:
    """Return the draws' and the data's departures from the model. The draws' mean includes any leak from high ℓ."""
    drawn = select(reference.draws, [name], ell)
    return drawn - drawn.mean(axis=0), reference.data[name][ell - 2] - drawn.mean(axis=0)


def _estimator_of(shape: Vector, covariance: Matrix) -> Vector:
    """Return the weights that measure the amplitude of `shape`."""
    weights = np.zeros(len(shape))
    weights[shape != 0] = np.linalg.solve(covariance[np.ix_(shape != 0, shape != 0)], shape[shape != 0])
    return weights / (weights @ shape)


def _misfits(
    drawn: Matrix, found: Vector, covariance: Matrix, shapes: Sequence[Vector]
) -> tuple[Vector, Vector, float]:
    """Return the probabilities of χ² and of each shape's amplitude, those amplitudes, and χ²."""
    rows = np.vstack([drawn, found])
    chi2 = (rows * np.linalg.solve(covariance, rows.T).T).sum(axis=1, keepdims=True)
    amplitudes = rows @ np.transpose([_estimator_of(shape, covariance) for shape in shapes])
    tails = upper_tail(chi2[:-1], chi2[-1]), either_tail(amplitudes[:-1], amplitudes[-1])
    return with_trials(np.concatenate(tails)), amplitudes[-1], float(chi2[-1, 0])


def _blamed(ell: Vector, shapes: Sequence[Vector], probabilities: Vector) -> Vector:
    """Return the multipoles of the significant bands, or all of them if only a wider statistic is significant."""
    bands = [
        shape != 0 for shape, p in zip(shapes, probabilities[1:], strict=True) if p < SIGNIFICANT and not shape.all()
    ]
    return ell[np.any(bands, axis=0)] if bands else ell


def excess_in_bb(
    reference: Reference, shape: Callable[[Vector], Vector], at_most: Vector | None = None
) -> tuple[float, float]:
    """Fit BB with a `shape` in ℓ. Return the shift of τ if EE holds as much, and the chance of so large an excess.

    Only as much counts as a spectrum `at_most` would give. Without BB nothing rules the excess out.
    """
    if not len(ell := reference.known("BB")):
        return np.inf, 0.0
    weights = _estimator_of(shape(ell), reference.covariance(["BB"], ell))
    drawn, found = _residuals(reference, "BB", ell)
    pte = upper_tail(drawn @ weights[:, None], np.array([found @ weights]))[0]
    amplitude = found @ weights if at_most is None else min(found @ weights, at_most @ weights)
    return float(reference.shift(amplitude * shape(reference.ell))), float(pte)


def bb_null(reference: Reference) -> Check:
    """BB should hold lensing and tensors of a plausible r. A free r must not be allowed to absorb a foreground."""
    if reference.with_fewer_tensors is None:
        return _bb_against_model(reference)
    check = _bb_against_model(reference.with_fewer_tensors)
    if check.pte is None or check.pte >= SIGNIFICANT:
        return check
    advice = (
        f"B modes so far above both theory.fiducial_r and today's limit, r < {R_LIMIT}, are more likely dust than "
        "tensors. If you expect such tensors, as in a simulation, set theory.fiducial_r."
    )
    # An excess that is too small for τ still makes the whole of r.
    spectra = check.spectra if check.failed else ["BB"]
    return replace(check, verdict="failed", message=f"{check.message} {advice}", spectra=spectra)


def _bb_against_model(reference: Reference) -> Check:
    """What BB holds beyond the model is taken to be in EE too, twice over."""
    if not len(ell := reference.known("BB")):
        return not_applicable("bb_null", "BB was not measured.")
    (drawn, found), covariance = _residuals(reference, "BB", ell), reference.covariance(["BB"], ell)
    shapes = [*(np.isin(ell, band) * 1.0 for band in reference.bands(ell)), ell**FOREGROUND_SLOPE, np.ones(len(ell))]
    probabilities, amplitudes, chi2 = _misfits(drawn, found, covariance, shapes)
    finding, size = f"BB has χ² = {chi2:.1f} for {len(ell)} multipoles, at the best-fitting τ.", 0.0
    if probabilities.min() < SIGNIFICANT:
        size = np.inf
        if "EE" in reference.data:
            excesses = np.zeros((len(shapes) + len(ell), len(reference.ell)))
            excesses[:, np.isin(reference.ell, ell)] = np.vstack([amplitudes[:, None] * shapes, np.diag(found)])
            fitted, each = np.split(FOREGROUND_E_OVER_B * reference.shift(excesses), [len(shapes)])
            sizes = np.array([max(np.linalg.norm(each), abs(each.sum())), *np.abs(fitted)])
            size = sizes[probabilities < SIGNIFICANT].max()
            where = span(_blamed(ell, shapes, probabilities))
            finding += f" Its excess at {where}, if EE has twice as much, moves τ by {size:.2g}σ."
    advice = (
        "The maps share something that is not the CMB: a foreground residual, noise or a systematic. Clean with more "
        "templates, set `marginalise`, mask more sky, or raise the likelihoods' lmin and spectra.project_below "
        "above it."
    )
    return judged("bb_null", size > MAX_SHIFT, finding, advice, pte=float(probabilities.min()))


def _early_tail(ell: Vector, tau: float) -> Vector:
    """Return the shape by which a tail at z = 15–30 departs from the tanh that fits it best, as a fraction of EE.

    It lowers the reionization bump, and raises a second at five times the ℓ. Both scale as the horizon, τ^(1/3).
    The numbers are a fit to twelve of CLASS's histories.
    """
    x = np.log(ell / (tau / 0.078) ** (1 / 3))
    return np.exp(-(((x - np.log(21)) / 0.14) ** 2) / 2) - 2.1 * np.exp(-(((x - np.log(4.1)) / 0.35) ** 2) / 2)


def goodness_of_fit(reference: Reference, name: str) -> Check:
    """Any misfit that so few modes can show is tens of per cent, which matters to τ, so significance decides."""
    if not len(ell := reference.known(name)):
        return not_applicable(f"fit_{name.lower()}", f"{name} was not measured.")
    (drawn, found), covariance = _residuals(reference, name, ell), reference.covariance([name], ell)
    # The data chose τ, so the draws may too. This also takes in the error of the best-fitting τ.
    fitted = [
        other
        for other in (["TE", "EE"] if reference.spectrum == "EE" else ["BB"])
        if np.array_equal(reference.known(other), ell)
    ]
    if name in fitted and len(ell) > 1:
        slope = np.concatenate([reference.slope[other][ell] for other in fitted])
        weights = _estimator_of(slope, reference.covariance(fitted, ell))
        in_draws, in_data = (
            np.hstack(part) @ weights for part in zip(*(_residuals(reference, n, ell) for n in fitted), strict=True)
        )
        drawn, found = (
            drawn - np.outer(in_draws, reference.slope[name][ell]),
            found - in_data * reference.slope[name][ell],
        )
    bands = reference.bands(ell)
    shapes = [np.isin(ell, band) * reference.cl[name][ell] for band in [*bands, *[np.concatenate(bands[2:] or bands)]]]
    probabilities, _, chi2 = _misfits(drawn, found, covariance, shapes)
    pte, blamed = float(probabilities.min()), _blamed(ell, shapes, probabilities)
    finding = f"{name} has χ² = {chi2:.1f} for {len(ell)} multipoles, at the best-fitting τ."
    advice = (
        f"No τ fits it at {span(blamed)}. Check the maps' unit, calibration and polarisation convention, sky.window, "
        "the foregrounds and the noise."
    )
    if name == "EE" and len(ell) > 2:
        weights = _estimator_of(reference.cl[name][ell] * _early_tail(ell, reference.tau), covariance)
        early = float(upper_tail(drawn @ weights[:, None], np.array([found @ weights]))[0])
        pte = 1 - max((1 - pte) ** (1 / (1 - EARLY_SHARE)), (1 - early) ** (1 / EARLY_SHARE))  # Šidák, weighted
        advice += EARLY_ADVICE * (early < SUSPECTED)
    spectra = ["TE", "EE"] if name == "EE" else [name]
    return judged(f"fit_{name.lower()}", pte < SIGNIFICANT, finding, advice, pte=pte, spectra=spectra)
