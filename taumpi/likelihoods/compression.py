"""The statistics that DELFI learns: the spectra themselves, or their scores in τ at the fiducial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.spectra.estimator import Estimator, covariance_at
from taumpi.spectra.theory import TheoryGrid


def variance_gamma(estimate: Array, ell: int, cross: float, first: float, second: float) -> Array:
    """Return ln P of a full-sky cross-spectrum of two fields whose auto-spectra include their noise."""
    modes = 2 * ell + 1
    product = first * second
    rho = cross / np.sqrt(product)
    if 1 - rho**2 < 1e-10:  # the same field twice: χ²
        scaled = modes * np.maximum(estimate / cross, 1e-300) / 2
        return (ell - 0.5) * np.log(scaled) - scaled - scipy.special.gammaln(ell + 0.5) + np.log(modes / (2 * cross))
    rate = modes / ((1 - rho**2) * np.sqrt(product))
    size = np.maximum(np.abs(estimate), 1e-3 / rate)  # K_ℓ overflows towards 0, where the density is flat
    norm = (
        scipy.special.gammaln(ell + 0.5)
        + (2 * ell * np.log(2) + np.log(np.pi * (1 - rho**2)) + (ell + 1) * np.log(product)) / 2
    )
    bessel = np.log(scipy.special.kve(ell, rate * size)) - rate * size
    return (ell + 1) * np.log(modes) + ell * np.log(size) - norm + bessel + rate * rho * estimate


@dataclass(frozen=True)
class Compression:
    """Each input passes through its tabulated function, if there are tables, and then through `matrix`."""

    matrix: Matrix  # (input, statistic)
    nodes: Matrix | None = None  # (input, node)
    values: Matrix | None = None

    def __call__(self, inputs: Matrix) -> Matrix:
        if self.nodes is not None and self.values is not None:
            tables = zip(inputs.T, self.nodes, self.values, strict=True)
            inputs = np.column_stack([np.interp(column, nodes, values) for column, nodes, values in tables])
        return inputs @ self.matrix


def momento_scores(theory: TheoryGrid, estimator: Estimator, spectra: Sequence[str], ell: Vector) -> Compression:
    """Return (dC/dτ)ᵀ Cov⁻¹ Ĉ, which weighs every multipole and spectrum with the full covariance.

    A score keeps all the information only near its own τ, so there are three, around the fiducial. They are
    nearly equal, and are returned as uncorrelated combinations of which the first is the fiducial's.
    """
    used = estimator.unmixing.index(spectra, ell)
    index = np.ix_(used, used)
    taus = np.clip(theory.fiducial_tau * np.array([1, 2 / 3, 4 / 3]), theory.tau[0], theory.tau[-1])
    scores = []
    for tau in dict.fromkeys(taus):
        slope = theory.interpolate(tau, derivative=1)
        covariance = covariance_at(estimator.modes, estimator.unmixing, theory.interpolate(tau))[index]
        scores.append(np.linalg.solve(covariance, np.concatenate([slope[name][ell] for name in spectra])))
    root = np.linalg.cholesky(estimator.covariance[index])
    orthonormal = np.linalg.qr(root.T @ np.transpose(scores)).Q
    return Compression(np.linalg.solve(root.T, orthonormal))


def variance_gamma_scores(theory: TheoryGrid, noise: Matrix, spectra: Sequence[str], ell: Vector) -> Compression:
    """Return one statistic a spectrum, Σ_ℓ ∂ ln P/∂τ. `noise` is the two maps' EE N_ℓ, (2, ℓ) from ℓ = 2."""
    step = 1e-5  # in τ
    slope = theory.interpolate(theory.fiducial_tau, derivative=1)
    above = {name: cl + step * slope[name] for name, cl in theory.fiducial.items()}
    below = {name: cl - step * slope[name] for name, cl in theory.fiducial.items()}

    def cross_and_autos(cl: Spectra, name: str, multipole: int) -> tuple[float, float, float]:
        tt = cl["TT"][multipole]
        ee = cl["EE"][multipole]
        noise_a, noise_b = noise[:, multipole - 2]
        # TE correlates T with the mean of the two E maps.
        autos = {"TT": (tt, tt), "TE": (tt, ee + (noise_a + noise_b) / 4), "EE": (ee + noise_a, ee + noise_b)}
        return cl[name][multipole], *autos[name]

    nodes = []
    values = []
    for name in spectra:
        for multipole in ell:
            _, first, second = cross_and_autos(theory.fiducial, name, multipole)
            width = np.sqrt(first * second / (2 * multipole + 1))
            estimates = width * np.sinh(np.linspace(-9, 9, 1001))
            if name == "TT":  # the χ² score is linear, and so extends to the negative values of a cut sky
                score = (multipole + 0.5) * (estimates - first) / first**2 * slope[name][multipole]
            else:
                at_above = variance_gamma(estimates, multipole, *cross_and_autos(above, name, multipole))
                at_below = variance_gamma(estimates, multipole, *cross_and_autos(below, name, multipole))
                score = (at_above - at_below) / (2 * step)
            nodes.append(estimates)
            values.append(score)
    sum_over_ell = np.repeat(np.eye(len(spectra)), len(ell), axis=0)
    return Compression(sum_over_ell, np.array(nodes), np.array(values))
