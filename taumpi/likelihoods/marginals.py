"""A fixed first layer for DELFI's flows, which makes each statistic close to a unit normal at every τ.

The spectra's scale changes a hundredfold over the grid and their distributions are skewed. Affine flows
learn both slowly, and in one dimension cannot learn skewness at all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.polynomial import chebyshev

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
        stretch, z, knots = np.sqrt(1 + z**2), np.arcsinh(z), self.knots[index]
        inside, piece = np.clip(z, knots[:, 0], knots[:, -1]), np.zeros(z.shape, np.uint8)
        for knot in knots.T[1:-1]:
            piece += inside >= knot
        place = piece + (len(SCORES) - 1) * np.arange(z.shape[1])
        start, a, b, c, d = (part.take(place) for part in self._cubics[index])
        t = inside - start
        slope = b + t * (2 * c + 3 * d * t)
        return a + t * (b + t * (c + d * t)) + slope * (z - inside), log_jacobian + np.log(slope / stretch).sum(axis=1)

    @cached_property
    def _cubics(self) -> Array:
        """Each piece's first knot and four coefficients, (τ, 5, statistic, piece)."""
        assert self.knots is not None
        spline = _hermite(self.knots, _spline_slopes(self.knots))
        # A natural spline has a smoother slope, and so a smoother density, but need not be monotonic.
        x = np.linspace(self.knots[..., 0], self.knots[..., -1], 50, axis=-1)
        piece = (x[..., None] >= self.knots[..., None, 1:-1]).sum(axis=-1)
        start, _, b, c, d = (np.take_along_axis(part, piece, axis=-1) for part in spline)
        least = (b + (x - start) * (2 * c + 3 * d * (x - start))).min(axis=-1, keepdims=True)
        rises = least > 0.1 * (np.diff(SCORES) / np.diff(self.knots)).min(axis=-1, keepdims=True)
        return np.where(rises, spline, _hermite(self.knots, _monotonic_slopes(self.knots))).swapaxes(0, 1).copy()


def _hermite(knots: Array, slopes: Array) -> Array:
    """Return the cubics that take the knots to SCORES with these slopes."""
    gap, left, right = np.diff(knots), slopes[..., :-1], slopes[..., 1:]
    chord = np.diff(SCORES) / gap
    higher = (3 * chord - 2 * left - right) / gap, (left + right - 2 * chord) / gap**2
    return np.array(np.broadcast_arrays(knots[..., :-1], SCORES[:-1], left, *higher))


def _spline_slopes(knots: Array) -> Array:
    """Return the slopes of least curvature, which are a natural spline's."""
    system, target = np.zeros((*knots.shape, len(SCORES))), np.zeros(knots.shape)
    for piece, (gap, rise) in enumerate(zip(np.moveaxis(np.diff(knots), -1, 0), np.diff(SCORES), strict=True)):
        ends = slice(piece, piece + 2)
        system[..., ends, ends] += np.array([[2, 1], [1, 2]]) / gap[..., None, None]
        target[..., ends] += 3 * rise / gap[..., None] ** 2
    return np.linalg.solve(system, target[..., None])[..., 0]


def _monotonic_slopes(knots: Array) -> Array:
    """Return Fritsch and Butland's harmonic means of the chords. The end chords are continued beyond the knots."""
    gaps = np.pad(np.diff(knots), [(0, 0)] * (knots.ndim - 1) + [(1, 1)], "edge")
    before, after = gaps[..., :-1], gaps[..., 1:]
    return 3 * (SCORES[1] - SCORES[0]) * (before + after) / (before**2 + 4 * before * after + after**2)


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
    ordered = np.sort(statistics.swapaxes(1, 2))  # sorting is vectorised, and selection is not
    quantiles = np.moveaxis(np.quantile(ordered, scipy.special.ndtr(SCORES), axis=2, method="median_unbiased"), 0, -1)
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
