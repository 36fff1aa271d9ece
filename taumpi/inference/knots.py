"""Histories that are linear between knots, and priors on them.

Hydrogen is ionised below z = 6 and neutral above 30. Knot i has an ionised fraction f_i from 0 to 1, and adds w_i f_i
to τ. A prior flat in the f_i makes τ a sum of uniform variables, whose density q(τ) is far from flat (Millea and
Bouchet 2018). The prior flat in τ is that one divided by q(τ).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector
from taumpi.spectra.reionization import Background, History, tents

IONISED_BY = 6.0
NEUTRAL_ABOVE = 30.0
SECOND_HELIUM = 3.0, 4.0  # it is ionised between these redshifts, as in CAMB
EARLY = 15.0  # τ(15, 30) measures an early tail
POINTS = 4001  # of the tables of the prior


@dataclass(frozen=True)
class Knots:
    """The redshifts at which a history is free. Their ionised fractions come as arrays (..., knot)."""

    z: Vector
    background: Background

    @cached_property
    def corners(self) -> Vector:
        """Every redshift at which x_e may bend: four fixed ones, the knots, and the neutral end."""
        return np.array([0, *SECOND_HELIUM, IONISED_BY, *self.z, NEUTRAL_ABOVE])

    @property
    def names(self) -> list[str]:
        """The names of x_e at each knot, as in xe_8p5."""
        return [f"xe_{z:g}".replace(".", "p") for z in self.z]

    @property
    def full(self) -> float:
        """x_e with hydrogen, and helium once, ionised."""
        return 1 + self.background.helium

    def xe(self, fractions: Array) -> Array:
        """Return x_e at the corners."""
        late = self.full + self.background.helium * np.array([1, 1, 0, 0])
        late = np.broadcast_to(late, (*fractions.shape[:-1], 4))
        return np.concatenate([late, self.full * fractions, 0 * late[..., :1]], axis=-1)

    def history(self, fractions: Vector) -> History:
        """Return the table of x_e(z) that these fractions give."""
        return History(self.corners, self.xe(fractions))

    def _depths(self, low: float) -> Vector:
        """Return the τ above the redshift `low` that a unit of x_e at each corner gives."""
        z, weights = self.background.quadrature(self.corners, low)
        return tents(self.corners, z) @ weights

    @cached_property
    def weights(self) -> Vector:
        """w, the τ that each knot adds when it is fully ionised."""
        return self.full * self._depths(0)[4:-1]

    @cached_property
    def least_tau(self) -> float:
        """τ with every knot neutral."""
        return float(self.xe(0 * self.z) @ self._depths(0))

    def tau(self, fractions: Array) -> Array:
        """Return the optical depth of each history."""
        return self.least_tau + fractions @ self.weights

    def early_tau(self, fractions: Array) -> Array:
        """Return τ(15, 30)."""
        return self.xe(fractions) @ self._depths(EARLY)


@dataclass(frozen=True)
class Prior:
    """The map from the unit cube to the fractions, for τ up to `most_tau`.

    The first coordinate sets τ. Each of the others gives one knot its part of what is left, in such a way that every
    history of that τ is equally likely. A sampler in the cube meets neither walls nor the funnel of low τ.
    """

    knots: Knots
    most_tau: float
    flat_in: str = "tau"  # or "knots"

    @cached_property
    def _excess(self) -> Vector:
        """Values of Σ w f, closest where they are small."""
        return min(self.most_tau - self.knots.least_tau, self.knots.weights.sum()) * np.linspace(0, 1, POINTS) ** 2

    @cached_property
    def _cumulative(self) -> list[Vector]:
        """Item k is the chance that the first k + 1 knots add less than each excess, for flat fractions."""
        excess = self._excess
        chances = [np.minimum(excess / self.knots.weights[0], 1)]
        for weight in self.knots.weights[1:]:
            integral = scipy.integrate.cumulative_trapezoid(chances[-1], excess, initial=0)
            chances.append((integral - np.interp(excess - weight, excess, integral)) / weight)
        return chances

    def __call__(self, cube: Matrix) -> Matrix:
        """Return the fractions (point, knot)."""
        cumulative = self._excess if self.flat_in == "tau" else self._cumulative[-1]
        tau = self.knots.least_tau + np.interp(cube[:, 0] * cumulative[-1], cumulative, self._excess)
        return self.shared_out(tau, cube[:, 1:])

    def log_density(self, tau: Array) -> Array:
        """Return ln of the prior's density in the fractions, up to a constant."""
        if self.flat_in != "tau":
            return np.zeros_like(tau)
        q = np.maximum(np.gradient(self._cumulative[-1], self._excess), 1e-300)
        return -np.interp(tau - self.knots.least_tau, self._excess, np.log(q))

    def shared_out(self, tau: Vector, cube: Matrix) -> Matrix:
        """Return fractions that give each τ, from the cube's other coordinates."""
        weights = self.knots.weights
        left = tau - self.knots.least_tau  # for the knots that have no part yet
        parts = np.empty((len(tau), len(weights)))
        for k in range(len(weights) - 1, 0, -1):
            # Draw what the knots before k add, from their distribution within the range that knot k can make up.
            cumulative = self._cumulative[k - 1]
            least = np.maximum(left - weights[k], 0)
            most = np.minimum(left, weights[:k].sum())
            low, high = np.interp([least, most], self._excess, cumulative)
            remaining = np.interp(high - cube[:, k - 1] * (high - low), cumulative, self._excess).clip(least, most)
            parts[:, k] = left - remaining
            left = remaining
        parts[:, 0] = left
        return (parts / weights).clip(0, 1)
