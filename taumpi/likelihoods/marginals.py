"""A fixed first layer for DELFI's flows, which makes each statistic close to a unit normal at every τ.

The spectra's scale changes a hundredfold over the grid and their distributions are skewed. Affine flows
learn both slowly, and in one dimension cannot learn skewness at all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtr

from taumpi.arrays import Array, Matrix, Vector

SCORES = np.linspace(-2.4, 2.4, 7)  # the normal scores at which quantiles are matched


@dataclass(frozen=True)
class Marginals:
    """At each τ and statistic: x → (x − centre) / width, then, if there are `knots`, asinh and a monotonic
    curve that takes them to SCORES. Arrays are (τ, statistic) and (τ, statistic, knot).
    """

    centre: Matrix
    width: Matrix
    knots: Array | None = None

    def __call__(self, index: int, x: Matrix) -> tuple[Matrix, Vector]:
        """Transform `x` (sample, statistic) at one τ of the grid. Also return ln of the Jacobian."""
        z = (x - self.centre[index]) / self.width[index]
        log_jacobian = np.full(len(x), -np.log(self.width[index]).sum())
        if self.knots is None:
            return z, log_jacobian
        log_jacobian -= np.log1p(z**2).sum(axis=1) / 2
        z = np.arcsinh(z)
        for column, knots in zip(z.T, self.knots[index], strict=True):
            curve, inside = _monotonic_curve(knots), np.clip(column, knots[0], knots[-1])
            slope = curve(inside, 1)
            column[:] = curve(inside) + slope * (column - inside)
            log_jacobian += np.log(slope)
        return z, log_jacobian


def _monotonic_curve(knots: Vector) -> CubicSpline | PchipInterpolator:
    """A natural spline has a smoother slope, and so a smoother density, but need not be monotonic."""
    spline = CubicSpline(knots, SCORES, bc_type="natural")
    if spline(np.linspace(knots[0], knots[-1], 50), 1).min() > 0.1 * np.min(np.diff(SCORES) / np.diff(knots)):
        return spline
    padded = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    return PchipInterpolator(padded, np.linspace(-1, 1, len(padded)) * (2 * SCORES[-1] - SCORES[-2]))


def _smooth(tau: Vector, values: Array, degree: int, errors: Matrix | None = None) -> Array:
    """Fit polynomials in √τ along the first axis, since noise between grid points would pass into ln L."""
    position = np.interp(np.sqrt(tau), np.sqrt(tau[[0, -1]]), (-1, 1))
    design = chebyshev.chebvander(position, min(degree, len(tau) - 1, int(2 * np.sqrt(len(tau)))))
    if errors is None:
        return np.tensordot(design @ np.linalg.pinv(design), values, 1)
    columns = zip(values.T, errors.T, strict=True)
    return np.column_stack([design @ np.linalg.lstsq(design / e[:, None], v / e)[0] for v, e in columns])


def fit_marginals(tau: Vector, statistics: Array, at_theory: Matrix) -> Marginals:
    """Match the quantiles of `statistics` (τ, realisation, statistic).

    `at_theory` is the statistics of the theory spectra. It carries the wiggles in τ that a polynomial would miss.
    """
    quantiles = np.moveaxis(np.quantile(statistics, ndtr(SCORES), axis=1, method="median_unbiased"), 0, -1)
    middle = len(SCORES) // 2
    # The overall spread is well measured and changes quickly with τ; the shape is noisy and changes slowly.
    spread = np.log(quantiles[..., -2:-1] - quantiles[..., 1:2])
    gaps = np.exp(_smooth(tau, spread, 9) + _smooth(tau, np.log(np.diff(quantiles)) - spread, 4))
    width = gaps[..., middle - 1 : middle + 1].sum(axis=-1)
    offsets = np.concatenate([np.zeros_like(gaps[..., :1]), np.cumsum(gaps, axis=-1)], axis=-1)
    offsets -= offsets[..., middle, None]
    centre = at_theory + _smooth(tau, quantiles[..., middle] - at_theory, 6, width)
    return Marginals(centre, width, np.arcsinh(offsets / width[..., None]))


def standardise(statistics: Array) -> Marginals:
    """Return pydelfi's choice: one mean and width for the whole grid."""
    count = len(statistics)
    return Marginals(
        np.tile(statistics.mean(axis=(0, 1)), (count, 1)), np.tile(statistics.std(axis=(0, 1)), (count, 1))
    )
