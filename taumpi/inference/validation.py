"""The calibration of a likelihood on simulated skies of known τ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.inference.criteria import coverages, judge
from taumpi.inference.posteriors import ONE_SIGMA, posteriors
from taumpi.sky import harmonics as sky
from taumpi.sky.mock import draw_modes
from taumpi.spectra.weights import Geometry


def draw_maps(theory: Spectra, geometry: Geometry, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Return T, and Q then U, on the masks (sky, pixel), for spectra shaped (sky, ℓ)."""
    ell = sky.mode_ells(geometry.band_limit)
    nside = sky.nside_of(len(geometry.temperature_mask))
    alm = sky.complex_alm(draw_modes(theory, geometry.band_limit, rng) * geometry.window[[0, 1, 1]][:, ell])
    temperature = sky.synthesise(alm[:, :1], nside)[:, 0, geometry.temperature_mask]
    return temperature, sky.synthesise(alm[:, 1:], nside)[..., geometry.polarisation_mask].reshape(len(alm), -1)


def draw_noise(spectrum: Vector, geometry: Geometry, count: int, rng: np.random.Generator) -> Matrix:
    """Return isotropic noise of this N_ℓ as Q then U on the mask (sky, pixel). The draws do not depend on the mask."""
    ell = sky.mode_ells(geometry.band_limit)
    mask = geometry.polarisation_mask
    modes = rng.standard_normal((count, 2, len(ell))) * (np.sqrt(spectrum) * geometry.window[1])[ell]
    return sky.synthesise(sky.complex_alm(modes), sky.nside_of(len(mask)))[..., mask].reshape(count, -1)


def summarise(tau: Vector, log_likelihood: Matrix, truth: Vector) -> Matrix:
    """Return each sky's peak, width and the rank of its true τ, (3, sky)."""
    posterior = posteriors(tau, log_likelihood)
    return np.array([posterior.peak, posterior.std, posterior.rank(truth)])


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

    @property
    def ranks(self) -> Vector:
        """Stand-ins for the skies' ranks, with the same coverages."""
        inner = round(self.coverage_68 * self.n)
        outer = round(self.coverage_95 * self.n)
        return np.repeat([0.5, 0.9, 1.0], [inner, outer - inner, self.n - outer])

    def faults(self) -> list[str]:
        """List the coverages that are wrong by a significant amount that matters."""
        tested = coverages(f"at τ = {self.tau_in:g}", self.ranks, 0)
        return [criterion.label for criterion in tested if criterion.is_broken]


def calibrate(tau_in: float, peak: Vector, width: Vector, rank: Vector) -> Calibration:
    """Summarise skies of one true τ, from each one's peak, width and the rank of that τ."""
    from_median = np.abs(rank - 0.5)
    return Calibration(
        tau_in=tau_in,
        mean_ml=float(peak.mean()),
        mean_std=float(width.mean()),
        scatter_ml=float(peak.std(ddof=1)),
        coverage_68=float(np.mean(from_median <= ONE_SIGMA / 2)),
        coverage_95=float(np.mean(from_median <= 0.95 / 2)),
        n=len(peak),
    )


def rank_test(ranks: Vector) -> tuple[float, float]:
    """Return the Kolmogorov–Smirnov distance of the ranks from uniform, and its p-value."""
    result = scipy.stats.kstest(ranks, "uniform")
    return float(result.statistic), float(result.pvalue)


def verdict(calibrations: Sequence[Calibration], ranks: Vector) -> str:
    """Return "calibrated", or why not, for independent skies: their summaries, and the ranks under the prior."""
    tau_in = np.array([row.tau_in for row in calibrations])
    judged = judge(tau_in, [row.ranks for row in calibrations], ranks)
    return judged.word if judged.word == "calibrated" else f"NOT calibrated: {judged}"
