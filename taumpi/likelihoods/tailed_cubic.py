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


def basis(x: Array, low: Array, high: Array) -> Array:
    """Return 1, x, x² and x³ on a new last axis, each continued linearly beyond the knots."""
    inside = np.clip(x, low, high)
    beyond = x - inside
    return np.stack(
        [np.ones_like(inside), inside + beyond, inside * (inside + 2 * beyond), inside**2 * (inside + 3 * beyond)],
        axis=-1,
    )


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


def _quadrature(theta: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the basis at quadrature nodes, and the mass that exp(θ · basis) gives each node.

    The mass is infinite where a tail does not fall.
    """
    theta, low, high = theta[..., None, :], low[..., None], high[..., None]
    nodes, weights = [(low + high) / 2 + (high - low) / 2 * LEGENDRE[0]], [(high - low) / 2 * LEGENDRE[1]]
    falls = True
    for knot, side in ((low, -1), (high, 1)):
        rate = -side * (theta[..., 0] + 2 * theta[..., 1] * knot + 3 * theta[..., 2] * knot**2)
        falls = falls & (rate > 0)
        rate = np.where(rate > 0, rate, 1)
        nodes.append(knot + side * LAGUERRE[0] / rate)
        weights.append(LAGUERRE[1] * np.exp(LAGUERRE[0]) / rate)
    functions = basis(np.concatenate(nodes, axis=-1), low, high)[..., 1:]
    mass = np.concatenate(weights, axis=-1) * np.exp(np.minimum((functions * theta).sum(axis=-1), 300))
    return functions, np.where(falls, mass, np.inf)


def _maximise(means: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return θ and ln Z that maximise θ · means − ln Z(θ), by Newton's method with step halving."""
    theta = np.broadcast_to([0.0, -0.5, 0.0], means.shape).copy()
    for _ in range(100):
        functions, mass = _quadrature(theta, low, high)
        objective = (theta * means).sum(axis=-1) - np.log(mass.sum(axis=-1))
        probability = (mass / mass.sum(axis=-1, keepdims=True))[..., None]
        expected = (probability * functions).sum(axis=-2)
        spread = functions - expected[..., None, :]
        hessian = (probability * spread).swapaxes(-1, -2) @ spread + 1e-12 * np.eye(3)
        step = np.linalg.solve(hessian, (means - expected)[..., None])[..., 0]
        active = (step * (means - expected)).sum(axis=-1) > 1e-10
        if not active.any():
            break
        for _ in range(30):
            trial = theta[active] + step[active]
            total = _quadrature(trial, low[active], high[active])[1].sum(axis=-1)
            better = np.zeros_like(active)
            better[active] = (trial * means[active]).sum(axis=-1) - np.log(total) >= objective[active]
            theta[better] += step[better]
            active &= ~better
            step /= 2
            if not active.any():
                break
    return theta, np.log(_quadrature(theta, low, high)[1].sum(axis=-1))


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
    theta, log_z = _maximise(means, x[:, first], x[:, last])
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
