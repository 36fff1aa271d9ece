"""The calibration of a likelihood on simulated skies of known τ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Spectra, Vector, extended
from taumpi.inference.criteria import coverages, judge
from taumpi.inference.posteriors import ONE_SIGMA, posteriors
from taumpi.sky import harmonics as sky
from taumpi.sky.mock import correlated_modes, draw_modes
from taumpi.spectra.weights import Geometry


def _with_strays(modes: Array, theory: Spectra, lmax: int, rng: np.random.Generator) -> Array:
    """Continue the skies' modes (sky, 3, mode) up to `lmax`. The lower ones do not depend on how far that is."""
    known = modes.shape[-1]
    ell = sky.mode_ells(lmax)[known:]
    spectra = {name: extended(cl, lmax).astype(np.float32) for name, cl in theory.items()}
    normals = rng.standard_normal((len(ell), len(modes), 3), np.float32).T
    return np.concatenate([modes, correlated_modes(spectra, ell, normals)], axis=-1, dtype=np.float32)


def observe_skies(
    theory: Spectra, geometry: Geometry, letters: Sequence[str], rng: np.random.Generator
) -> tuple[Matrix, list[Matrix]]:
    """Draw skies with spectra shaped (sky, ℓ). Return their T, and Q then U as each map sees them, all (sky, pixel)."""
    observations = [geometry.observation(letter) for letter in letters]
    modes = draw_modes(theory, geometry.band_limit, rng)
    temperature = geometry.observation("").observe(modes[:, :1])
    highest = max(observation.highest_ell for observation in observations)
    if highest > geometry.band_limit:
        modes = _with_strays(modes, theory, highest, rng)

    seen = {}
    for observation in dict.fromkeys(observations):
        reaching = modes[..., : sky.mode_count(observation.highest_ell)]
        seen[observation] = observation.observe(reaching[:, 1:])
        if observation.leak is not None:
            seen[observation] += reaching[:, 0] @ observation.leak.T
    return temperature, [seen[observation] for observation in observations]


def draw_maps(theory: Spectra, geometry: Geometry, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Return T, and the Q then U of map A, on the masks (sky, pixel), for spectra shaped (sky, ℓ)."""
    temperature, (polarisation,) = observe_skies(theory, geometry, "A", rng)
    return temperature, polarisation


def draw_noise(spectrum: Vector, geometry: Geometry, count: int, rng: np.random.Generator) -> Matrix:
    """Return isotropic noise of this N_ℓ as Q then U on the mask (sky, pixel). The draws do not depend on the mask."""
    ell = sky.mode_ells(geometry.band_limit)
    modes = rng.standard_normal((count, 2, len(ell))) * np.sqrt(spectrum)[ell]
    return geometry.observation("A").unfiltered().observe(modes)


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
