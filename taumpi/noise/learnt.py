"""The default fit to noise simulations: M = αN₀ + βN₁ + Y N_ℓ Yᵀ + YΨYᵀ.

α, β and the E and B power N_ℓ at every multipole are the maximum-likelihood ones. Ψ then adds what is not
isotropic at the largest scales. Its maximum-likelihood value would follow the chance quiet directions of a finite
sample, and weights that trusted them would make τ's error too small. So it takes its directions from the
simulations, and the variance along each from simulations that had no say in that direction.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg.blas import dtrmm

from taumpi.arrays import Matrix, Vector
from taumpi.noise.components import Components, inverse_and_root, regularised_inverse
from taumpi.noise.fit import NoiseFit
from taumpi.noise.models import is_positive, positive_part, square_root
from taumpi.sky.harmonics import mode_count

# More simulations let Ψ reach higher multipoles: it has 0.4 modes for each simulation, so 400 simulations reach ℓ = 8.
MODES_A_SIMULATION = 0.4
HIGHEST_ELL = 12  # that Ψ may reach
FOLDS = 10  # of the cross-validation
PROBES = 12  # random maps that estimate the Fisher matrix
MAX_STEPS = 20


@dataclass(frozen=True)
class LearntNoise(NoiseFit):
    """A fit that has an isotropic part too."""

    spectra: Matrix  # N_ℓ of E and of B, from ℓ = 0, which add to αN₀ + βN₁


def fit_components(components: Components, root: Matrix, count: int, white: float) -> tuple[Vector, Matrix]:
    """Return θ and M that best describe `count` samples of second moment `root` rootᵀ, by Fisher scoring."""
    probes = np.random.default_rng(0).standard_normal((len(root), PROBES))  # they set the steps, not the result
    theta = np.concatenate([np.zeros(len(components.matrices)), np.ones(2 * len(components.ell))])
    covariance = components.covariance(theta)
    level = np.vdot(root, root) / np.trace(covariance)
    theta = level * theta
    covariance = level * covariance
    for iteration in range(MAX_STEPS):
        gradient, fisher = _scores(components, covariance, white, root, probes)
        if iteration == 0:
            # Far from the answer a free step would leave M indefinite, so the first keeps every amplitude positive.
            step = _newton_step(fisher, gradient, at_least=-theta)
            change = components.covariance(step)
        else:
            step = _newton_step(fisher, gradient, at_least=None)
            step, change = _shortened(step, components.covariance(step), covariance, white)
        theta = theta + step
        covariance = covariance + change
        is_within_sampling_error = count * step @ fisher @ step < len(theta)
        if iteration > 0 and is_within_sampling_error:
            break
    return theta, positive_part(covariance)


def _shortened(step: Vector, change: Matrix, covariance: Matrix, white: float) -> tuple[Vector, Matrix]:
    """Halve a step, and the `change` that it makes in M, until no direction loses nearly all its variance."""
    for _ in range(MAX_STEPS):
        if is_positive(0.9 * covariance + change, np.sqrt(white / 2)):
            break
        step = step / 2
        change = change / 2
    return step, change


def _scores(
    components: Components, covariance: Matrix, white: float, root: Matrix, probes: Matrix
) -> tuple[Vector, Matrix]:
    """Return the gradient of ln L in θ, and its Fisher matrix as the probes estimate it."""
    inverse, lower = inverse_and_root(covariance, white)
    responses = components.applied(lower @ probes).transpose(0, 2, 1).reshape(-1, len(root))
    whitened = dtrmm(1, lower.T, responses.T, overwrite_b=True).T.reshape(-1, probes.size)
    return components.excess(inverse @ root, inverse, white), whitened @ whitened.T / PROBES


def _newton_step(fisher: Matrix, gradient: Vector, at_least: Vector | None) -> Vector:
    """Solve F δ = g, damped where components are alike, as a white N₀ and a flat N_ℓ are."""
    scale = np.sqrt(np.maximum(fisher.diagonal(), 1e-30 * fisher.max()))
    damped = fisher / np.outer(scale, scale) + 1e-4 * np.eye(len(scale))
    if at_least is None:
        return np.linalg.solve(damped, gradient / scale) / scale
    lower = np.linalg.cholesky(damped)
    target = np.linalg.solve(lower, gradient / scale) - lower.T @ (at_least * scale)
    return at_least + scipy.optimize.nnls(lower.T, target, maxiter=100 * len(scale))[0] / scale


def cross_validated_covariance(samples: Matrix) -> Matrix:
    """Return the covariance of zero-mean `samples` (sample, variable), without a sample covariance's false spread.

    The eigenvectors are the sample's. Each eigenvalue is the variance, along the eigenvector of that rank, of
    samples that were left out in finding it (Abadir, Distaso and Žikeš 2014).
    """
    total = samples.T @ samples
    variance = np.zeros(samples.shape[1])
    for fold in np.array_split(samples, FOLDS):
        of_the_others = np.linalg.eigh(total - fold.T @ fold).eigenvectors
        variance += ((fold @ of_the_others) ** 2).sum(axis=0)
    values = scipy.optimize.isotonic_regression(variance / len(samples)).x
    vectors = np.linalg.eigh(total).eigenvectors
    return (vectors * values) @ vectors.T


def learn_noise(
    mean: Vector,
    second_moment: Matrix,
    batches: Iterable[Matrix],
    count: int,
    components: Components,
    *,
    regularisation: float,
    lmax: int = 4,
    subtract_mean: bool = True,
) -> LearntNoise:
    """Fit `count` simulations, given as their `mean` and mean of x xᵀ, and again in `batches` (simulation, pixel).

    The components' matrices are N₀, then N₁ if there is one. Ψ reaches at least `lmax`. `regularisation` is in µK.
    """
    template = mean * subtract_mean
    # A new simulation differs from the template by its own noise and by the template's.
    inflation = (count + 1) / (count - 1) if subtract_mean else 1.0
    root = square_root((second_moment - np.outer(template, template)) * inflation)
    white = max(regularisation**2, 1e-5 * np.vdot(root, root) / len(root))
    theta, covariance = fit_components(components, root, count, white)

    affordable = [ell for ell in range(HIGHEST_ELL + 1) if 2 * mode_count(ell) <= MODES_A_SIMULATION * count]
    weights = regularised_inverse(covariance, white) @ components.up_to(max(lmax, *affordable))
    modes = covariance @ weights  # Y, but for the white noise; this form keeps M positive whatever Ψ is found
    values, vectors = np.linalg.eigh(weights.T @ modes)
    is_measured = values > 1e-6 * values[-1]
    whitening = vectors[:, is_measured] / np.sqrt(values[is_measured])
    samples = np.concatenate([(batch - template) @ weights @ whitening for batch in batches]) * np.sqrt(inflation)
    psi = whitening @ (cross_validated_covariance(samples) - np.eye(whitening.shape[1])) @ whitening.T

    alpha, beta = np.append(theta[: len(components.matrices)], 0.0)[:2]  # β is 0 without N₁
    return LearntNoise(
        covariance=covariance + modes @ psi @ modes.T,
        mean_template=template,
        alpha=float(alpha),
        beta=float(beta),
        psi=psi,
        white_variance=white,
        spectra=components.spectra(theta),
    )
