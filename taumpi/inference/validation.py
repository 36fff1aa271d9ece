"""The calibration of a likelihood on simulated skies of known τ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import kstest

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.inference.scan import ONE_SIGMA, posteriors
from taumpi.sky import harmonics as sky
from taumpi.sky.mock import draw_modes
from taumpi.spectra.estimator import Geometry

MAX_BIAS, MAX_WIDTH_ERROR, COVERAGE = 0.001, 0.15, (0.62, 0.74)
MAX_RANK_DISTANCE = 0.05  # about the shift that the coverage limits allow


def draw_maps(theory: Spectra, geometry: Geometry, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Return T, and Q then U, on the masks (sky, pixel), for spectra shaped (sky, ℓ)."""
    ell, nside = sky.mode_ells(geometry.band_limit), sky.nside_of(len(geometry.temperature_mask))
    alm = sky.complex_alm(draw_modes(theory, geometry.band_limit, rng) * geometry.window[[0, 1, 1]][:, ell])
    temperature = sky.synthesise(alm[:, :1], nside)[:, 0, geometry.temperature_mask]
    return temperature, sky.synthesise(alm[:, 1:], nside)[..., geometry.polarisation_mask].reshape(len(alm), -1)


def summarise(tau: Vector, log_likelihood: Matrix, truth: Vector) -> Matrix:
    """Return each sky's peak, width and the rank of its true τ, (3, sky)."""
    found = posteriors(tau, log_likelihood)
    return np.array([found.peak, found.std, found.rank(truth)])


@dataclass(frozen=True)
class Calibration:
    """One likelihood on `n` skies of one τ."""

    tau_in: float
    mean_ml: float
    mean_std: float
    scatter_ml: float
    coverage_68: float
    coverage_95: float
    n: int

    def faults(self) -> list[str]:
        """List the criteria that are missed by more than twice the sampling error."""
        slack, faults = 2 / np.sqrt(self.n), []
        if abs(self.mean_ml - self.tau_in) > MAX_BIAS + slack * self.scatter_ml:
            faults.append(f"the peak is off by {self.mean_ml - self.tau_in:+.4f}")
        if abs(self.mean_std - self.scatter_ml) > (MAX_WIDTH_ERROR + slack / np.sqrt(2)) * self.scatter_ml:
            faults.append(f"the width is {self.mean_std / max(self.scatter_ml, 1e-9):.2f} of the scatter")
        margin = slack * np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA))
        if not COVERAGE[0] - margin <= self.coverage_68 <= COVERAGE[1] + margin:
            faults.append(f"68% intervals cover {self.coverage_68:.0%}")
        return [f"at τ = {self.tau_in:g} {fault}" for fault in faults]


def calibrate(tau_in: float, peak: Vector, width: Vector, rank: Vector) -> Calibration:
    inner, outer = (float(np.mean(np.abs(rank - 0.5) <= level / 2)) for level in (ONE_SIGMA, 0.95))
    return Calibration(
        tau_in, float(peak.mean()), float(width.mean()), float(peak.std(ddof=1)), inner, outer, len(peak)
    )


def rank_test(ranks: Vector) -> tuple[float, float]:
    """Return the Kolmogorov–Smirnov distance of the ranks from uniform, and its p-value."""
    result = kstest(ranks, "uniform")
    return float(result.statistic), float(result.pvalue)


def verdict(calibrations: Sequence[Calibration], ranks: Vector) -> str:
    faults = [fault for calibration in calibrations for fault in calibration.faults()]
    distance, p_value = rank_test(ranks)
    if distance > MAX_RANK_DISTANCE and p_value < 0.01:
        faults.append(f"the ranks of the true τ are not uniform (p = {p_value:.1g})")
    return "NOT calibrated: " + "; ".join(faults) if faults else "calibrated"
