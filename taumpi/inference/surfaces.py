"""Posteriors of τ and of r from ln L over both, under a prior that is flat in each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.errors import UserError
from taumpi.inference.posteriors import Posteriors, splined_in_log
from taumpi.likelihoods.base import Likelihood
from taumpi.spectra.tensors import R_SCALE, Plane, even_in_log

POINTS = 601  # along each axis, for the integrals
R_KEYS = ("r_mean", "r_std", "r_upper_95")


def _integral(log_values: Array, x: Vector, axis: int) -> Array:
    """Return the logarithm of the mean of exp(`log_values`) over `x`."""
    weights = np.convolve(np.diff(x), [0.5, 0.5]) / (x[-1] - x[0])
    return scipy.special.logsumexp(np.moveaxis(log_values, axis, -1) + np.log(weights), axis=-1)


@dataclass(frozen=True)
class Surfaces:
    """ln L (sky, τ, r) at nodes, between which it is splined in ln τ and ln(r + R_SCALE)."""

    tau: Vector
    r: Vector
    log_likelihood: Array

    def _along_r(self, values: Array, r: Vector) -> Array:
        return splined_in_log(self.r + R_SCALE, values, r + R_SCALE, axis=-1)

    def _along_tau(self, values: Array, tau: Vector) -> Array:
        splined = splined_in_log(self.tau, values, tau, axis=1)
        is_outside = (tau < self.tau[0] - 1e-9) | (tau > self.tau[-1] + 1e-9)
        splined[:, is_outside] = -np.inf
        return splined

    def on(self, tau: Vector, r: Vector) -> Array:
        """Return ln L (sky, τ, r) on another grid."""
        return self._along_tau(self._along_r(self.log_likelihood, r), tau)

    def of_tau(self, tau: Vector) -> Matrix:
        """Return ln L (sky, τ), marginalised over r."""
        fine = even_in_log(self.r[0], self.r[-1], POINTS)
        at_nodes = [_integral(self._along_r(row, fine), fine, -1) for row in self.log_likelihood.swapaxes(0, 1)]
        return self._along_tau(np.transpose(at_nodes), tau)

    @cached_property
    def of_r(self) -> Posteriors:
        """The posteriors of r, marginalised over τ. The axis that they call `tau` is r."""
        tau = np.linspace(self.tau[0], self.tau[-1], POINTS)
        fine = even_in_log(self.r[0], self.r[-1], 3 * POINTS)
        at_nodes = [_integral(self._along_tau(row, tau), tau, 1) for row in np.moveaxis(self.log_likelihood, -1, 0)]
        return Posteriors.of(fine, self._along_r(np.transpose(at_nodes), fine))

    @property
    def peak(self) -> Vector:
        """τ and r at the first sky's highest point."""
        tau = np.linspace(self.tau[0], self.tau[-1], POINTS)
        r = even_in_log(self.r[0], self.r[-1], POINTS)
        i, j = divmod(int(self.on(tau, r)[0].argmax()), POINTS)
        return np.array([tau[i], r[j]])

    @cached_property
    def summary(self) -> dict[str, float]:
        """The mean, standard deviation and 95% upper limit of the first sky's r."""
        of_r = self.of_r
        upper = np.interp(0.95, of_r.cumulative[0], of_r.tau)
        values = float(of_r.mean[0]), float(of_r.std[0]), float(upper)
        return dict(zip(R_KEYS, values, strict=True))

    def against(self, truth: Vector) -> Matrix:
        """Return each sky's peak and width in r, the rank of its true r, and that rank by the likelihood ratio.

        The last is Φ(±√(2 Δ ln L)). Its intervals, unlike the central ones, can hold an r at the end of the range.
        """
        of_r = self.of_r
        height = np.array([np.interp(r, of_r.tau, row) for r, row in zip(truth, of_r.density, strict=True)])
        drop = np.log(of_r.density.max(axis=1) / np.maximum(height, 1e-300))
        by_ratio = scipy.special.ndtr(np.sign(truth - of_r.peak) * np.sqrt(2 * drop))
        return np.array([of_r.peak, of_r.std, of_r.rank(truth), by_ratio])


def scanner_over(plane: Plane, likelihood: Likelihood) -> Callable[[Spectra], Surfaces]:
    """Return the function from skies, as the likelihood's `scan` takes them, to their surfaces."""
    scan = likelihood.over_plane(plane.coarse)

    def surfaces(skies: Spectra) -> Surfaces:
        log_likelihood = scan(skies)
        kept = np.isfinite(log_likelihood).all(axis=(0, 2))  # a published table ends at some power
        if kept.sum() < 3:
            raise UserError("it has no value at most of the grid in τ and r. Lower theory.r.max, or theory.tau.min.")
        return Surfaces(plane.coarse.theory.tau[kept], plane.r, log_likelihood[:, kept])

    return surfaces
