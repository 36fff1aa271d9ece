"""The fit of M = αN₀ + βN₁ + YΨYᵀ to noise simulations, by minimising tr(M⁻¹N̂) + ln|M|.

Ψ and the overall scale have closed forms. One generalised eigendecomposition makes αN₀ + βN₁ diagonal,
and leaves a cheap search in β/α. The same white noise is added to M and to N̂, which keeps the
nearly singular directions of a smoothed map from ruling the fit, and biases nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, eigh, solve_triangular
from scipy.linalg.lapack import dpotri, dsygst, dtrtri
from scipy.optimize import minimize_scalar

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


class _Profile:
    """The action at its best Ψ and α, as a function of β/α, in the basis where N₀ is 1 and N₁ is diagonal."""

    def __init__(self, eigenvalues: Vector, modes: Matrix, sample: Matrix, white: Matrix) -> None:
        self.eigenvalues, self.modes, self.sample, self.white = eigenvalues, modes, sample, white
        self.freedom = len(modes) - modes.shape[1]

    def terms(self, ratio: float, data: Matrix) -> tuple[float, Matrix, Matrix]:
        """Return the trace of `data` that the modes cannot absorb, YᵀN⁻¹Y and YᵀN⁻¹ data N⁻¹Y, at α = 1."""
        diagonal = 1 + ratio * self.eigenvalues
        weighted = self.modes / diagonal[:, None]
        normal, projected = self.modes.T @ weighted, weighted.T @ (data @ weighted)
        return (data.diagonal() / diagonal).sum() - np.trace(np.linalg.solve(normal, projected)), normal, projected

    def alpha(self, ratio: float) -> float:
        """Return the α at which M and N̂ hold the same white noise."""
        return self.terms(ratio, self.sample)[0] / (self.freedom - self.terms(ratio, self.white)[0])

    def action(self, ratio: float, data: Matrix) -> float:
        trace, normal, projected = self.terms(ratio, data)
        determinants = np.linalg.slogdet(projected)[1] - np.linalg.slogdet(normal)[1]
        return self.freedom * np.log(trace) + np.log1p(ratio * self.eigenvalues).sum() + determinants

    def best_ratio(self) -> float:
        """Search ln(1 + λ_max β/α), which keeps N positive definite. The white noise follows α."""
        largest, place, width = self.eigenvalues.max(), 0.0, 12.0
        for _ in range(20):
            data = self.sample + self.alpha(np.expm1(place) / largest) * self.white
            found = minimize_scalar(
                lambda x, data: self.action(np.expm1(x) / largest, data),
                bounds=(max(place - width, -12), min(place + width, 12)), args=(data,), options={"xatol": 1e-5},
            ).x  # fmt: skip
            moved, place = abs(found - place), found
            if moved < 2e-4:
                break
            width = 3 * moved
        return float(np.expm1(place) / largest)


def fit_noise(
    mean: Vector, second_moment: Matrix, base: Matrix, extra: Matrix | None, modes: Matrix,
    *, regularisation: float, subtract_mean: bool = True,
) -> NoiseFit:  # fmt: skip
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
    alpha = profile.alpha(ratio)
    _, normal, projected = profile.terms(ratio, profile.sample + alpha * profile.white)
    inverse = np.linalg.inv(normal)
    psi = inverse @ projected @ inverse - alpha * inverse
    covariance = alpha * base + modes @ psi @ modes.T
    if extra is not None:
        covariance += alpha * ratio * extra
    return NoiseFit(covariance, template, float(alpha), float(alpha * ratio), psi, float(alpha * white))


def reduced_chi2(fit: NoiseFit, residuals: Matrix) -> Vector:
    """Return xᵀM⁻¹x of each row over its expected value, which excludes the directions that hold only white noise."""
    factor = cho_factor(add_to_diagonal(fit.covariance.copy(), fit.white_variance), lower=True, check_finite=False)
    chi2 = (residuals.T * cho_solve(factor, residuals.T)).sum(axis=0)
    return chi2 / (len(fit.covariance) - fit.white_variance * np.trace(dpotri(factor[0], lower=True)[0]))
