"""momento: the likelihood that the moments of the spectra imply (Gratton 2017, arXiv:1708.08479).

Along the line C(a) = C_fiducial + a Δ,  d ln L / da = (X − ⟨X⟩)ᵀ Cov(X)⁻¹ d⟨X⟩/da.  In the linear mode X is
the estimated spectra, so ln L is linear in the data: ln L = slope · (Ĉ − C_fiducial) + offset.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dposv

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood, gaps_in, is_covariance, select
from taumpi.likelihoods.moments import MomentTensor, build_tensor, varied_spectra
from taumpi.likelihoods.packed import PackedTensor
from taumpi.spectra.estimator import Modes, MultipoleUnmixing
from taumpi.spectra.theory import TheoryGrid

GAUSS = np.polynomial.legendre.leggauss(14)
LARGE = 8e6  # bytes, above which a tensor is packed
CANCELLATION = 300  # if a variance is this much smaller than its terms, float32 is not enough


def path_rule(quadrature: str, variance_ratio: Vector) -> tuple[Vector, Vector]:
    """Return nodes and weights on 0 ≤ a ≤ 1, given each statistic's variance at a = 1 over that at a = 0.

    The integrand has poles just outside the interval, where a variance would reach zero. "gauss" maps the
    two nearest to infinity first. "romberg" is the paper's rule with a step of 0.25.
    """
    if quadrature == "romberg":
        return np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90
    # A standard deviation runs nearly linearly from 1 to the root of its ratio, and a pole lies where it would be zero.
    largest = np.sqrt(max(variance_ratio.max(), 1.2))
    smallest = np.sqrt(np.clip(variance_ratio.min(), 1e-12, 0.8))
    left_pole = -1 / (largest - 1)
    right_pole = 1 / (1 - smallest)
    # Gauss's rule is applied in u = ln[(a − left pole) / (right pole − a)].
    start = np.log(-left_pole / right_pole)
    stop = np.log((1 - left_pole) / (right_pole - 1))
    nodes, weights = GAUSS
    u = (start + stop) / 2 + (stop - start) / 2 * nodes
    fraction = 1 / (1 + np.exp(-u))
    da_du = (right_pole - left_pole) * fraction * (1 - fraction)
    return left_pole + (right_pole - left_pole) * fraction, da_du * (stop - start) / 2 * weights


def _solve(covariance: Matrix, vector: Vector) -> Vector:
    _, solution, failure = dposv(covariance.T, vector, lower=True)
    return np.linalg.solve(covariance, vector) if failure else solution


@dataclass(frozen=True, kw_only=True)
class Momento(Likelihood):
    """Linear momento, along the straight line from the fiducial."""

    method = "momento"
    assumes = frozenset({Assumption.NO_LEAK_FROM_BELOW, Assumption.FIDUCIAL_ABOVE_LMAX})
    quadrature: str
    fiducial: dict[str, Array]  # C_ℓ from ℓ = 0
    tensor: MomentTensor
    observed: Vector
    grid_slope: Matrix  # (τ, statistic)
    grid_offset: Vector

    @property
    def requirements(self) -> dict[str, int]:
        return {name.lower(): self.lmax for name in varied_spectra(self.spectra)}

    @cached_property
    def _forms(self) -> list[PackedTensor | MomentTensor]:
        """The forms of the tensor to try, the quickest first."""
        is_large = sum(block.nbytes for block in self.tensor.quadratic.values()) > LARGE
        return [PackedTensor(self.tensor), self.tensor] if is_large else [self.tensor]

    def _along(self, change: Spectra) -> tuple[Array, Vector]:
        """Return the covariance's three coefficients in a, and each variance at a = 1 over that at a = 0."""
        for form in self._forms:
            polynomial = np.array([self.tensor.constant, *form.along(change)])
            variances = np.einsum("kii->ki", polynomial)
            if (np.abs(variances).sum(axis=0) < CANCELLATION * variances.sum(axis=0)).all():
                break
        return polynomial, variances.sum(axis=0) / variances[0]

    def integrate(self, theory: Spectra) -> tuple[Vector, float]:
        """Return the slope and offset of ln L at `theory`, which is C_ℓ from ℓ = 0."""
        ell = self.ell
        change = {name: theory[name][ell] - cl[ell] for name, cl in self.fiducial.items()}
        shift = np.concatenate([change[name] for name in self.spectra])
        polynomial, ratio = self._along(change)
        a, weights = path_rule(self.quadrature, ratio)
        covariances = np.vander(a, 3, increasing=True) @ polynomial.reshape(3, -1)
        covariances = covariances.reshape(len(a), *polynomial.shape[1:])
        gradient = np.array([_solve(covariance, shift) for covariance in covariances])
        return weights @ gradient, -float((weights * a) @ gradient @ shift)

    def _residual(self, statistics: Array) -> Array:
        """Return Ĉ − C_fiducial."""
        return statistics - np.concatenate([self.fiducial[name][self.ell] for name in self.spectra])

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        theory = self.fiducial | self._theory(cls)
        if not is_covariance({name: cl[self.lmin : self.lmax + 1] for name, cl in theory.items()}):
            return -np.inf
        try:
            slope, offset = self.integrate(theory)
        except np.linalg.LinAlgError:  # no variance at all in some multipole
            return -np.inf
        return float(slope @ self._residual(self.observed) + offset)

    def scan(self, skies: Spectra) -> Matrix:
        return self._residual(select(skies, self.spectra, self.ell)) @ self.grid_slope.T + self.grid_offset

    def over(self, theory: TheoryGrid) -> Self:
        integrals = [self.integrate(theory.at(point)) for point in range(len(theory.tau))]
        slopes, offsets = zip(*integrals, strict=True)
        return replace(self, grid_slope=np.array(slopes), grid_offset=np.array(offsets))

    def cut_to(self, ell: Vector, theory: TheoryGrid) -> Self:
        """Return the likelihood of a range within this one's, as build_momento would, and far sooner."""
        first = int(np.searchsorted(self.ell, ell[0]))
        kept = slice(first, first + len(ell))
        observed = self.observed.reshape(len(self.spectra), -1)[:, kept].ravel()
        tensor = self.tensor.cut_to(kept)
        cut = replace(self, lmin=int(ell[0]), lmax=int(ell[-1]), gaps=gaps_in(ell), observed=observed, tensor=tensor)
        return cut.over(theory)


def build_momento(
    modes: Modes,
    unmixing: MultipoleUnmixing,
    theory: TheoryGrid,
    data: Spectra,
    *,
    spectra: list[str],
    ell: Vector,
    quadrature: str = "gauss",
) -> Momento:
    """Return linear momento for the `data`'s `spectra` at the multipoles `ell`, ready to scan over `theory`."""
    return Momento(
        spectra=spectra,
        lmin=int(ell[0]),
        lmax=int(ell[-1]),
        gaps=gaps_in(ell),
        quadrature=quadrature,
        fiducial={name: theory.fiducial[name] for name in varied_spectra(spectra)},
        tensor=build_tensor(modes, unmixing, theory.fiducial, spectra, ell),
        observed=select(data, spectra, ell),
        grid_slope=np.empty(0),
        grid_offset=np.empty(0),
    ).over(theory)
