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
    """A fitted covariance, its parameters, and the template of the simulations' mean."""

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
        weighted = self.modes / diagonal[:, None]
        inverse_normal = np.linalg.inv(self.modes.T @ weighted)
        sample_product = self.sample @ weighted
        white_product = self.white @ weighted

        def unabsorbed(data: Matrix, product: Matrix) -> float:
            """Return the part of tr(N⁻¹ data) that Ψ cannot take up."""
            return (data.diagonal() / diagonal).sum() - np.trace(inverse_normal @ weighted.T @ product)

        # N̂ gets α times the white noise, as M does, so α appears on both sides of its own equation.
        freedom = len(diagonal) - len(inverse_normal) - unabsorbed(self.white, white_product)
        alpha = unabsorbed(self.sample, sample_product) / freedom
        product = sample_product + alpha * white_product
        projected = weighted.T @ product
        psi = inverse_normal @ projected @ inverse_normal - alpha * inverse_normal

        # A name that starts with d_ is a derivative with respect to β/α.
        d_log_diagonal = self.eigenvalues / diagonal
        d_weighted = -(weighted * d_log_diagonal[:, None]).T
        d_log_normal = inverse_normal @ d_weighted @ self.modes
        d_projected = 2 * d_weighted @ product
        data_diagonal = self.sample.diagonal() + alpha * self.white.diagonal()
        d_trace = np.trace(d_log_normal @ inverse_normal @ projected - inverse_normal @ d_projected)
        d_trace -= data_diagonal / diagonal @ d_log_diagonal
        d_log_large_scales = np.trace(np.linalg.solve(projected, d_projected) - d_log_normal)
        d_action = d_trace / alpha + d_log_diagonal.sum() + d_log_large_scales
        return float(alpha), psi, float(d_action)

    def best_ratio(self) -> float:
        """Search in x = ln(1 + λ_max β/α), which keeps N positive definite."""
        largest = self.eigenvalues.max()

        @cache
        def slope(x: float) -> float:
            return self.solve(np.expm1(x) / largest)[2]

        downhill = -np.sign(slope(0.0))
        for near, far in pairwise(downhill * np.array([0, 0.5, 1, 2, 4, 7, 12])):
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
        eigenvalues = np.zeros(len(mean))
        basis = dtrtri(factor, lower=True)[0].T
    else:
        whitened = dsygst(extra.T, factor, lower=True)[0]
        eigenvalues, basis = eigh(whitened, driver="evd", overwrite_a=True, check_finite=False)
        basis = solve_triangular(factor, basis, lower=True, trans="T", overwrite_b=True, check_finite=False)
    profile = _Profile(
        eigenvalues=np.maximum(eigenvalues, 0),
        modes=basis.T @ modes,
        sample=basis.T @ sample @ basis,
        white=white * (basis.T @ basis),
    )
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
    inverse = dpotri(factor[0], lower=True)[0]
    return chi2 / (len(fit.covariance) - fit.white_variance * np.trace(inverse))
