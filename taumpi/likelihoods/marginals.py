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
    """A transformation of each statistic at each τ.

    First x → (x − centre) / width. If there are `knots`, asinh follows, and then a monotonic curve that takes the knots
    to SCORES. Arrays are (τ, statistic) and (τ, statistic, knot).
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
        stretch = np.sqrt(1 + z**2)
        z = np.arcsinh(z)
        knots = self.knots[index]
        inside = np.clip(z, knots[:, 0], knots[:, -1])
        piece = np.zeros(z.shape, np.uint8)
        for knot in knots.T[1:-1]:
            piece += inside >= knot
        place = piece + (len(SCORES) - 1) * np.arange(z.shape[1])  # in the flattened (statistic, piece)
        start, a, b, c, d = (part.take(place) for part in self._cubics[index])
        t = inside - start
        value = a + t * (b + t * (c + d * t))
        slope = b + t * (2 * c + 3 * d * t)
        # Beyond the outer knots the curve continues along its tangent.
        return value + slope * (z - inside), log_jacobian + np.log(slope / stretch).sum(axis=1)

    @cached_property
    def _cubics(self) -> Array:
        """Each piece's first knot and four coefficients, (τ, 5, statistic, piece)."""
        assert self.knots is not None
        spline = _hermite(self.knots, _spline_slopes(self.knots))
        # A natural spline has a smoother slope, and so a smoother density, but need not be monotonic.
        x = np.linspace(self.knots[..., 0], self.knots[..., -1], 50, axis=-1)
        piece = (x[..., None] >= self.knots[..., None, 1:-1]).sum(axis=-1)
        start, _, b, c, d = (np.take_along_axis(part, piece, axis=-1) for part in spline)
        t = x - start
        least_slope = (b + t * (2 * c + 3 * d * t)).min(axis=-1, keepdims=True)
        least_chord = (np.diff(SCORES) / np.diff(self.knots)).min(axis=-1, keepdims=True)
        monotonic = _hermite(self.knots, _monotonic_slopes(self.knots))
        return np.where(least_slope > 0.1 * least_chord, spline, monotonic).swapaxes(0, 1).copy()


def _hermite(knots: Array, slopes: Array) -> Array:
    """Return the cubics that take the knots to SCORES with these slopes."""
    gap = np.diff(knots)
    left = slopes[..., :-1]
    right = slopes[..., 1:]
    chord = np.diff(SCORES) / gap
    square = (3 * chord - 2 * left - right) / gap
    cube = (left + right - 2 * chord) / gap**2
    return np.array(np.broadcast_arrays(knots[..., :-1], SCORES[:-1], left, square, cube))


def _spline_slopes(knots: Array) -> Array:
    """Return the slopes of least curvature, which are a natural spline's."""
    system = np.zeros((*knots.shape, len(SCORES)))
    target = np.zeros(knots.shape)
    for piece, rise in enumerate(np.diff(SCORES)):
        gap = knots[..., piece + 1] - knots[..., piece]
        ends = slice(piece, piece + 2)
        system[..., ends, ends] += np.array([[2, 1], [1, 2]]) / gap[..., None, None]
        target[..., ends] += 3 * rise / gap[..., None] ** 2
    return np.linalg.solve(system, target[..., None])[..., 0]


def _monotonic_slopes(knots: Array) -> Array:
    """Return Fritsch and Butland's harmonic means of the chords. The end chords are continued beyond the knots."""
    gaps = np.diff(knots)
    before = np.concatenate([gaps[..., :1], gaps], axis=-1)
    after = np.concatenate([gaps, gaps[..., -1:]], axis=-1)
    return 3 * (SCORES[1] - SCORES[0]) * (before + after) / (before**2 + 4 * before * after + after**2)


def _smooth(tau: Vector, values: Array, degree: int, errors: Matrix | None = None) -> Array:
    """Fit polynomials in √τ along the first axis, since noise between grid points would pass into ln L."""
    position = np.interp(np.sqrt(tau), np.sqrt(tau[[0, -1]]), (-1, 1))
    degree = min(degree, len(tau) - 1, int(2 * np.sqrt(len(tau))))
    design = chebyshev.chebvander(position, degree)
    if errors is None:
        return np.tensordot(design @ np.linalg.pinv(design), values, 1)
    fits = []
    for column, error in zip(values.T, errors.T, strict=True):
        coefficients = np.linalg.lstsq(design / error[:, None], column / error)[0]
        fits.append(design @ coefficients)
    return np.column_stack(fits)


def fit_marginals(tau: Vector, statistics: Array, at_theory: Matrix) -> Marginals:
    """Match the quantiles of `statistics` (τ, realisation, statistic).

    `at_theory` is the statistics of the theory spectra. It carries the wiggles in τ that a polynomial would miss.
    """
    ordered = np.sort(statistics.swapaxes(1, 2))  # sorting is vectorised, and selection is not
    quantiles = np.quantile(ordered, scipy.special.ndtr(SCORES), axis=2, method="median_unbiased")
    quantiles = np.moveaxis(quantiles, 0, -1)
    middle = len(SCORES) // 2
    # The overall spread is well measured and changes quickly with τ; the shape is noisy and changes slowly.
    spread = np.log(quantiles[..., -2:-1] - quantiles[..., 1:2])
    shape = np.log(np.diff(quantiles)) - spread
    gaps = np.exp(_smooth(tau, spread, 9) + _smooth(tau, shape, 4))
    width = gaps[..., middle - 1 : middle + 1].sum(axis=-1)
    offsets = np.concatenate([np.zeros_like(gaps[..., :1]), np.cumsum(gaps, axis=-1)], axis=-1)
    offsets -= offsets[..., middle, None]
    centre = at_theory + _smooth(tau, quantiles[..., middle] - at_theory, 6, width)
    return Marginals(centre, width, np.arcsinh(offsets / width[..., None]))


def standardise(statistics: Array) -> Marginals:
    """Return pydelfi's choice: one mean and width for the whole grid."""
    centre = np.tile(statistics.mean(axis=(0, 1)), (len(statistics), 1))
    width = np.tile(statistics.std(axis=(0, 1)), (len(statistics), 1))
    return Marginals(centre, width)
