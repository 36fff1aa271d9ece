"""Posteriors of one parameter from ln L on a grid, under a flat prior across it."""

from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector

ONE_SIGMA = 0.682689


@dataclass(frozen=True)
class Posteriors:
    """Normalised densities (curve, τ) on a finer grid than ln L was given on."""

    tau: Vector
    density: Matrix

    @classmethod
    def of(cls, tau: Vector, log_likelihood: Matrix) -> "Posteriors":
        """Normalise curves (curve, τ) of ln L that are already on a fine grid."""
        density = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
        return cls(tau, density / np.trapezoid(density, tau)[:, None])

    @property
    def mean(self) -> Vector:
        """The mean of each curve."""
        return np.trapezoid(self.density * self.tau, self.tau)

    @property
    def std(self) -> Vector:
        """The standard deviation of each curve."""
        return np.sqrt(np.trapezoid(self.density * (self.tau - self.mean[:, None]) ** 2, self.tau))

    @property
    def peak(self) -> Vector:
        """The τ at which each curve is highest."""
        return self.tau[self.density.argmax(axis=1)]

    @property
    def cumulative(self) -> Matrix:
        """The probability below each τ, (curve, τ)."""
        return scipy.integrate.cumulative_trapezoid(self.density, self.tau, initial=0)

    @property
    def interval(self) -> Matrix:
        """The central 68% interval, (2, curve)."""
        tails = (1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2
        return np.array([np.interp(tails, row, self.tau) for row in self.cumulative]).T

    @property
    def at_edge(self) -> Vector:
        """The density at the higher of the grid's two ends, over that at the peak."""
        ends = np.flatnonzero(self.density.any(axis=0))[[0, -1]]  # a table may end before the grid does
        return self.density[:, ends].max(axis=1) / self.density.max(axis=1)

    def rank(self, truth: Vector) -> Vector:
        """Return the probability below each curve's true τ. Over calibrated posteriors it is uniform."""
        return np.array([np.interp(tau, self.tau, row) for tau, row in zip(truth, self.cumulative, strict=True)])


def splined_in_log(nodes: Vector, values: Array, wanted: Vector, *, axis: int) -> Array:
    """Interpolate `values` from the `nodes` to the `wanted` points, by a spline in their logarithm."""
    spline = scipy.interpolate.make_interp_spline(np.log(nodes), values, k=min(3, len(nodes) - 1), axis=axis)
    return spline(np.log(wanted))


def posteriors(tau: Vector, log_likelihood: Matrix, *, points: int = 3801) -> Posteriors:
    """Interpolate curves (curve, τ) of ln L. Next to a point at which one is −∞, the density is zero.

    The spline is in ln τ: ln L falls as 1/τ² towards the grid's start, and a spline in τ itself would ring.
    """
    fine = np.linspace(tau[0], tau[-1], points)
    finite = np.isfinite(log_likelihood).all(axis=0)
    curves = splined_in_log(tau[finite], log_likelihood[:, finite], fine, axis=1)
    curves[:, np.interp(fine, tau, finite) < 1] = -np.inf
    return Posteriors.of(fine, curves)
