"""The fit of M = αN₀ + βN₁ + YΨYᵀ to noise simulations, by minimising tr(M⁻¹N̂) + ln|M|.

Ψ and the overall scale have closed forms. One generalised eigendecomposition makes αN₀ + βN₁ diagonal,
and leaves a cheap search in β/α. The same white noise is added to M and to N̂, which keeps the
nearly singular directions of a smoothed map from ruling the fit, and biases nothing.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve, cholesky, eigh, solve_triangular
from scipy.linalg.lapack import dpotri, dsygst, dtrtri

from taumpi.arrays import Mask, Matrix, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.sky.harmonics import polarised_harmonics


@dataclass(frozen=True)
class NoiseFit:
    covariance: Matrix  # M, without the white noise
    mean_template: Vector
    alpha: float
    beta: float
    psi: Matrix
    white_variance: float  # added to both sides


def large_scale_modes(mask: Mask, lmax: int) -> Matrix:
    """Return Y (pixel, mode): the E and B harmonics with 2 ≤ ℓ ≤ lmax."""
    return np.hstack(polarised_harmonics(mask, np.ones(lmax + 1)))


def smooth_template(mean_map: Vector, modes: Matrix, factor: Matrix) -> Vector:
    """Return the generalised least-squares fit of `modes` to `mean_map`, given a lower Cholesky factor."""
    weighted = cho_solve((factor, True), modes, check_finite=False)
    return modes @ np.linalg.solve(modes.T @ weighted, weighted.T @ mean_map)


@dataclass(frozen=True)
class _Profile:
    """The fit at its best Ψ and α for a given β/α, in the basis where N₀ is 1 and N₁ is diagonal."""

    eigenvalues: Vector
    modes: Matrix
    sample: Matrix  # N̂
    white: Matrix  # the white noise in M at α = 1

    def solve(self, ratio: float) -> tuple[float, Matrix, float]:
        """Return α, Ψ and the derivative of the action with respect to β/α."""
        diagonal = 1 + ratio * self.eigenvalues
        weighted, decay = self.modes / diagonal[:, None], self.eigenvalues / diagonal
        inverse = np.linalg.inv(self.modes.T @ weighted)
        sample, white = self.sample @ weighted, self.white @ weighted

        def unabsorbed(data: Matrix, product: Matrix) -> float:
            return (data.diagonal() / diagonal).sum() - np.trace(inverse @ weighted.T @ product)

        # N̂ gets α times the white noise, as M does, so α appears on both sides of its own equation.
        alpha = unabsorbed(self.sample, sample) / (len(diagonal) - len(inverse) - unabsorbed(self.white, white))
        product, data_diagonal = sample + alpha * white, self.sample.diagonal() + alpha * self.white.diagonal()
        projected, change = weighted.T @ product, -(weighted * decay[:, None]).T
        d_normal, d_projected = inverse @ change @ self.modes, 2 * change @ product
        d_trace = np.trace(d_normal @ inverse @ projected - inverse @ d_projected) - data_diagonal / diagonal @ decay
        slope = d_trace / alpha + decay.sum() + np.trace(np.linalg.solve(projected, d_projected) - d_normal)
        return float(alpha), inverse @ projected @ inverse - alpha * inverse, float(slope)

    def best_ratio(self) -> float:
        """Search in x = ln(1 + λ_max β/α), which keeps N positive definite."""
        largest = self.eigenvalues.max()
        slope = cache(lambda x: self.solve(np.expm1(x) / largest)[2])
        for near, far in pairwise(-np.sign(slope(0.0)) * np.array([0, 0.5, 1, 2, 4, 7, 12])):
            if slope(near) * slope(far) <= 0:
                return float(np.expm1(scipy.optimize.brentq(slope, near, far, xtol=1e-9)) / largest)
        return float(np.expm1(far) / largest)


def fit_noise(
    mean: Vector,
    second_moment: Matrix,
    base: Matrix,
    extra: Matrix | None,
    modes: Matrix,
    *,
    regularisation: float,
    subtract_mean: bool = True,
) -> NoiseFit:
    """Fit the simulations' `mean` and mean of x xᵀ, with N₀ = `base` and N₁ = `extra`. `regularisation` is in µK."""
    white = regularisation**2 * np.trace(base) / np.trace(second_moment)  # α times this is near regularisation²
    try:
        factor = cholesky(add_to_diagonal(base.copy(), white).T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise UserError("the base covariance is singular. Raise sky.regularisation_uk.polarisation.") from None
    template = smooth_template(mean, modes, factor) if subtract_mean else np.zeros_like(mean)
    sample = second_moment + np.outer(mean - template, mean - template) - np.outer(mean, mean)
    if extra is None:
        eigenvalues, basis = np.zeros(len(mean)), dtrtri(factor, lower=True)[0].T
    else:
        whitened = dsygst(extra.T, factor, lower=True)[0]
        eigenvalues, basis = eigh(whitened, driver="evd", overwrite_a=True, check_finite=False)
        basis = solve_triangular(factor, basis, lower=True, trans="T", overwrite_b=True, check_finite=False)
    profile = _Profile(np.maximum(eigenvalues, 0), basis.T @ modes, basis.T @ sample @ basis, white * (basis.T @ basis))
    ratio = 0.0 if extra is None else profile.best_ratio()
    alpha, psi, _ = profile.solve(ratio)
    covariance = alpha * base + modes @ psi @ modes.T
    if extra is not None:
        covariance += alpha * ratio * extra
    return NoiseFit(covariance, template, alpha, alpha * ratio, psi, float(alpha * white))


def reduced_chi2(fit: NoiseFit, residuals: Matrix) -> Vector:
    """Return xᵀM⁻¹x of each row over its expected value, which excludes the directions that hold only white noise."""
    factor = cho_factor(add_to_diagonal(fit.covariance.copy(), fit.white_variance), lower=True, check_finite=False)
    chi2 = (residuals.T * cho_solve(factor, residuals.T)).sum(axis=0)
    return chi2 / (len(fit.covariance) - fit.white_variance * np.trace(dpotri(factor[0], lower=True)[0]))
