"""SimLow's functional form: a cubic between two knots, continued by its tangents.

It is continuous and smooth by construction, and linear in its coefficients, so that fitting a density
exp(form) by maximum likelihood is a convex problem.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from taumpi.arrays import Array, Matrix, Vector

# Each fit takes the best of these knots, given as quantiles of its sample.
KNOTS = np.array(list(product((0.002, 0.02, 0.08, 0.2), (0.55, 0.7, 0.85, 0.95, 0.995))))
LEGENDRE = np.polynomial.legendre.leggauss(32)
LAGUERRE = np.polynomial.laguerre.laggauss(2)  # exact for a linear tail's first two moments


def _powers(x: Array, low: Array, high: Array) -> list[Array]:
    inside = np.minimum(np.maximum(x, low), high)
    beyond = x - inside
    return [inside + beyond, inside * (inside + 2 * beyond), inside**2 * (inside + 3 * beyond)]


def basis(x: Array, low: Array, high: Array) -> Array:
    """Return 1, x, x² and x³ on a new last axis, each continued linearly beyond the knots."""
    powers = _powers(x, low, high)
    return np.stack([np.ones_like(powers[0]), *powers], axis=-1)


@dataclass(frozen=True)
class TailedCubic:
    """An array of such functions of (x − centre) / width. `coefficients` has a last axis of 4."""

    centre: Array
    width: Array
    low: Array
    high: Array
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate at `x`, which broadcasts against the array of functions."""
        return (basis((x - self.centre) / self.width, self.low, self.high) * self.coefficients).sum(axis=-1)

    def __getitem__(self, index: int) -> "TailedCubic":
        return TailedCubic(**{name: values[index] for name, values in vars(self).items()})

    @staticmethod
    def stack(fits: list["TailedCubic"]) -> "TailedCubic":
        return TailedCubic(**{name: np.stack([vars(fit)[name] for fit in fits]) for name in vars(fits[0])})


def _moments(theta: Matrix, low: Vector, high: Vector) -> tuple[Vector, Matrix, Array]:
    """Return ln Z, and the mean and covariance of the basis, under each density exp(θ · basis) / Z.

    `theta` is (density, 3). Z is infinite where a tail does not fall.
    """
    nodes, weights = [(low + high) / 2 + np.outer(LEGENDRE[0], high - low) / 2], [np.outer(LEGENDRE[1], high - low) / 2]
    (linear, square, cube), falls = theta.T.copy(), True
    for knot, side in ((low, -1), (high, 1)):
        rate = -side * (linear + 2 * square * knot + 3 * cube * knot**2)
        falls = falls & (rate > 0)
        rate = np.where(rate > 0, rate, 1)
        nodes.append(knot + side * LAGUERRE[0][:, None] / rate)
        weights.append((LAGUERRE[1] * np.exp(LAGUERRE[0]))[:, None] / rate)
    functions = np.array(_powers(np.concatenate(nodes), low, high))  # (3, node, density)
    mass = np.concatenate(weights) * np.exp(np.minimum(np.einsum("knd,kd->nd", functions, (linear, square, cube)), 300))
    total = mass.sum(axis=0)
    mean = np.einsum("knd,nd->kd", functions, probability := mass / total)
    functions -= mean[:, None]
    covariance = np.einsum("jnd,knd->jkd", functions * probability, functions)
    return np.where(falls, np.log(total), np.inf), mean.T, covariance.T


def _maximise(means: Matrix, low: Vector, high: Vector) -> tuple[Matrix, Vector]:
    """Return θ and ln Z that maximise θ · means − ln Z(θ) for each row, by Newton's method with step halving."""
    theta, active = np.tile([0.0, -0.5, 0.0], (len(means), 1)), np.arange(len(means))
    log_z, expected, hessian = _moments(theta, low, high)
    for _ in range(100):
        slope = means[active] - expected[active]
        step = np.linalg.solve(hessian[active] + 1e-12 * np.eye(3), slope[..., None])[..., 0]
        gains = (step * slope).sum(axis=1) > 1e-10
        trying, step = (active := active[gains]), step[gains]
        if not len(active):
            break
        for _ in range(30):
            found = _moments(trial := theta[trying] + step, low[trying], high[trying])
            better = (step * means[trying]).sum(axis=1) >= found[0] - log_z[trying]
            for kept, new in zip((theta, log_z, expected, hessian), (trial, *found), strict=True):
                kept[trying[better]] = new[better]
            trying, step = trying[~better], step[~better] / 2
            if not len(trying):
                break
    return theta, log_z


def _sample_means(x: Matrix, first: Vector, last: Vector) -> Array:
    """Return the mean basis (row, knots, 3) of sorted rows, for knots at the samples `first` and `last`."""
    count, low, high = x.shape[1], x[:, first], x[:, last]
    running = [np.cumsum(power, axis=1) for power in (x, x * x, x * x * x)]
    below, above = running[0][:, first], running[0][:, -1:] - running[0][:, last]
    means = []
    for k, sums in enumerate(running, start=1):
        tails = sum(
            number * (1 - k) * knot**k + k * knot ** (k - 1) * total
            for knot, number, total in ((low, first + 1, below), (high, count - 1 - last, above))
        )
        means.append((sums[:, last] - sums[:, first] + tails) / count)
    return np.stack(means, axis=-1)


def fit_density(samples: Matrix) -> tuple[TailedCubic, Vector]:
    """Fit ln P to each row by unbinned maximum likelihood. Also return each Kolmogorov–Smirnov distance."""
    ordered = np.sort(samples, axis=1).astype(float)
    count, rows = ordered.shape[1], np.arange(len(ordered))
    centre, width = ordered[:, count // 2], ordered.std(axis=1)
    x = (ordered - centre[:, None]) / width[:, None]
    first, last = np.clip((KNOTS.T * count).astype(int), 2, count - 3)  # each tail keeps some samples
    means = _sample_means(x, first, last)
    theta, log_z = _maximise(means.reshape(-1, 3), x[:, first].ravel(), x[:, last].ravel())
    theta, log_z = theta.reshape(means.shape), log_z.reshape(len(rows), -1)
    best = np.argmax((theta * means).sum(axis=-1) - log_z, axis=1)
    coefficients = np.column_stack([-log_z[rows, best] - np.log(width), theta[rows, best]])
    fit = TailedCubic(centre, width, x[rows, first[best]], x[rows, last[best]], coefficients)
    return fit, _ks_distance(fit, ordered)


def _ks_distance(fit: TailedCubic, ordered: Matrix) -> Vector:
    places = np.unique(np.linspace(0, ordered.shape[1] - 1, 200).astype(int))
    edges = ordered[:, places].T
    half = np.diff(edges, axis=0) / 2
    nodes, weights = np.polynomial.legendre.leggauss(4)
    pieces = sum(w * half * np.exp(fit(edges[:-1] + half * (1 + node))) for node, w in zip(nodes, weights, strict=True))
    below = np.exp(fit(edges[0])) * fit.width / (fit(edges[0]) - fit(edges[0] - fit.width))
    cumulative = np.cumsum(np.vstack([below, pieces]), axis=0)
    return np.abs(cumulative - (places[:, None] + 0.5) / ordered.shape[1]).max(axis=0)


def fit_curves(x: Vector, curves: Matrix, weights: Matrix) -> TailedCubic:
    """Fit each row of `curves`, sampled at `x`, by weighted least squares."""
    centre, width = np.median(x), x.std() or 1.0
    scaled = (x - centre) / width
    low, high = np.quantile(scaled, [(a, b) for a in (0, 0.03, 0.1, 0.2) for b in (0.3, 0.45, 0.6, 0.8, 1)]).T
    design = basis(scaled, low[:, None], high[:, None])  # (knots, point, 4)
    normal = np.tensordot(weights, design[..., :, None] * design[..., None, :], (1, 1))
    right = np.tensordot(weights * curves, design, (1, 1))
    # A ridge far below the data's weight keeps very short grids solvable.
    normal += 1e-11 * normal[..., :1, :1] * np.diag([0, 1, 1, 1])
    coefficients = np.linalg.solve(normal, right[..., None])[..., 0]
    best = np.argmax((coefficients * right).sum(axis=-1), axis=1)
    rows = np.arange(len(curves))
    return TailedCubic(
        np.full(len(rows), centre), np.full(len(rows), width), low[best], high[best], coefficients[rows, best]
    )
