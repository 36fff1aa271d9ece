"""The exact Gaussian likelihood of maps in which BB, or TT and TE, vary beside EE.

Nearly every mode then varies, so it stays in pixel space. With x the joined maps, T first if it is used, and
C = N + Y C_ℓ Yᵀ,  −2 ln L = xᵀC⁻¹x + tr(C⁻¹R) + ln |C|.  R is the white noise that regularises N, which the data are
given in expectation, as in pixel.py.

Tensors add r T to C. The eigenvectors V of T against C at one r make C diagonal at every r.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, eigh, solve_triangular
from scipy.linalg.lapack import dpotri

from taumpi.arrays import Array, Matrix, Spectra, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood, is_covariance, through_nodes
from taumpi.likelihoods.joined_maps import MeanMap, joined_maps, stacked_harmonics
from taumpi.likelihoods.pixel import SINGULAR
from taumpi.noise.shared import SharedNoise
from taumpi.sky import harmonics as sky
from taumpi.sky.observation import Observation
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import TheoryGrid
from taumpi.spectra.weights import IGNORED, IGNORED_T, Geometry

KEPT_BYTES = 1e9  # of eigenvectors, for the next skies
NO_WEIGHT = {"TT": IGNORED_T, "TE": 0, "EE": IGNORED, "BB": IGNORED}  # a variance so large that a multipole is ignored
NO_POWER = dict.fromkeys(NO_WEIGHT, 0)


@dataclass(frozen=True, kw_only=True)
class JointPixelLikelihood(Likelihood):
    """The exact likelihood of several spectra together."""

    method = "pixel"
    assumes = frozenset({Assumption.AUTO_POWER})
    geometry: Geometry
    fiducial: dict[str, Array]
    mean: MeanMap
    observed: Vector  # x
    grid: TheoryGrid | None = None
    observations: list[Observation] | None = None  # of T, and then of each map in x. By default, the geometry's

    @cached_property
    def _observations(self) -> list[Observation]:
        return self.observations or [self.geometry.observation(""), self.geometry.observation("A")]

    @property
    def has_temperature(self) -> bool:
        return bool({"TT", "TE"} & set(self.spectra))

    @property
    def varied(self) -> list[str]:
        """The theory spectra that are not held at the fiducial."""
        names = ["TT", "TE", "EE"] if self.has_temperature else ["EE"]
        return [*names, "BB"] if "BB" in self.spectra else names

    @property
    def requirements(self) -> dict[str, int]:
        return {name.lower(): self.geometry.band_limit for name in self.varied}

    @cached_property
    def harmonics(self) -> tuple[Matrix, Matrix, Matrix]:
        """Y of T, E and B. T's has no pixels if it is not used."""
        of_temperature, *of_maps = self._observations
        e_modes, b_modes = stacked_harmonics(of_maps)
        if not self.has_temperature:
            return e_modes[:0], e_modes, b_modes
        return of_temperature.harmonics("T"), e_modes, b_modes

    def _signal(self, theory: Spectra, below_lmin: Mapping[str, float]) -> Matrix:
        """Return Y C Yᵀ, where the multipoles below lmin have the C_ℓ in `below_lmin`."""
        t, e, b = self.harmonics
        is_low = np.arange(len(theory["EE"])) < self.lmin
        cl = {name: np.where(is_low, value, theory[name]) for name, value in below_lmin.items()}
        cross = (t * cl["TE"][sky.mode_ells(self.geometry.band_limit)]) @ e.T
        polarised = sky.isotropic_covariance(e, cl["EE"]) + sky.isotropic_covariance(b, cl["BB"])
        return np.block([[sky.isotropic_covariance(t, cl["TT"]), cross], [cross.T, polarised]])

    def covariance(self, theory: Spectra) -> Matrix:
        """Return C. The spectra that are not varied are the fiducial."""
        total = self._signal(self.fiducial | {name: theory[name] for name in self.varied}, NO_WEIGHT)
        split = len(total) - len(self.mean.noise)  # the number of temperature pixels
        total[split:, split:] += self.mean.noise
        if split:
            unwanted = self._observations[0].monopole_and_dipole()
            white = self.geometry.temperature_regularisation**2
            total[:split, :split] += add_to_diagonal(IGNORED_T * unwanted @ unwanted.T, white)
        return total

    @cached_property
    def regularisation(self) -> Matrix:
        """R, the covariance of the regularising white noise in x."""
        return self.white_noise(np.eye(len(self.harmonics[0]) + len(self.mean.noise)))

    def white_noise(self, weights: Matrix) -> Matrix:
        """Return WᵀRW."""
        geometry = self.geometry
        temperature, polarisation = np.split(weights, [len(self.harmonics[0])])
        of_maps = self.mean.of_each_map(polarisation.T) * geometry.polarisation_regularisation
        return of_maps @ of_maps.T + geometry.temperature_regularisation**2 * (temperature.T @ temperature)

    def statistics(self, skies: Spectra) -> Matrix:
        """Return x (pixel, sky) from skies["pixels"], each map's Q and U in turn, and skies["temperature"]."""
        parts = [self.mean(skies["pixels"])]
        if self.has_temperature:
            parts.insert(0, skies["temperature"])
        return np.hstack(parts).T

    def _evaluate(self, theory: Spectra, x: Matrix) -> Vector:
        """Return ln L for each column of `x`."""
        factor, _ = cho_factor(self.covariance(theory).T, lower=True, overwrite_a=True, check_finite=False)
        chi2 = (solve_triangular(factor, x, lower=True, check_finite=False) ** 2).sum(axis=0)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        lower = np.tril(dpotri(factor, lower=True, overwrite_c=True)[0])  # of C⁻¹
        # tr(C⁻¹R) is twice the sum over a triangle, less the diagonal that this counts twice.
        triangle = np.vdot(lower, self.regularisation)
        diagonal = lower.diagonal() @ self.regularisation.diagonal()
        return -(chi2 + 2 * triangle - diagonal + log_determinant) / 2

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        theory = self._up_to(self.geometry.band_limit, cls, self.fiducial)
        if not is_covariance({name: theory[name][2:] for name in self.varied}):
            return -np.inf
        full = {name: np.pad(cl, (0, len(self.fiducial[name]) - len(cl))) for name, cl in theory.items()}
        return float(self._evaluate(full, self.observed[:, None])[0])

    def scan(self, skies: Spectra) -> Matrix:
        """Return ln L (sky, τ) from maps, which come as for `statistics`."""
        x = self.statistics(skies)
        grid = self.grid
        assert grid is not None
        return through_nodes(grid.tau, lambda point: self._evaluate(grid.at(point), x)).T

    def over(self, theory: TheoryGrid) -> Self:
        return replace(self, grid=theory)

    def over_plane(self, plane: Plane) -> Callable[[Spectra], Array]:
        lowest = plane.at_r(plane.low)
        points = range(len(plane.theory.tau))
        fits_in_memory = 8 * len(self.observed) ** 2 * len(points) < KEPT_BYTES

        @lru_cache(len(points) if fits_in_memory else 0)
        def diagonalised(point: int) -> tuple[Matrix, Matrix, Vector]:
            """Return V, the inverse variances (r, mode) of Vᵀx, and the part of −2 ln L that x does not enter."""
            covariance = self.covariance(lowest.at(point))
            tensors = plane.tensors.at(point)
            varied = {name: cl if name in self.varied else np.zeros_like(cl) for name, cl in tensors.items()}
            change = self._signal(varied, NO_POWER)
            log_determinant = 2 * np.log(np.linalg.cholesky(covariance).diagonal()).sum()
            gains, vectors = eigh(change, covariance, overwrite_a=True, overwrite_b=True, check_finite=False)
            inverse = 1 / (1 + np.outer(plane.r - plane.low, gains))
            white = np.einsum("ij,ij->j", vectors, self.regularisation @ vectors)
            return vectors, inverse, inverse @ white - np.log(inverse).sum(axis=1) + log_determinant

        def scan(skies: Spectra) -> Array:
            x = self.statistics(skies)
            by_tau = []
            for point in points:
                vectors, inverse_variances, rest = diagonalised(point)
                by_tau.append((x.T @ vectors) ** 2 @ inverse_variances.T + rest)
            return -np.stack(by_tau, axis=1) / 2

        return scan


def without_maps(
    geometry: Geometry,
    noise: Sequence[Matrix],
    fiducial: Spectra,
    *,
    spectra: list[str],
    ell: Vector,
    shared: Sequence[SharedNoise] = (),
) -> JointPixelLikelihood:
    """Return the likelihood before it has data or a grid.

    `noise` is each map's whole covariance, and `shared` the parts of it that several maps hold.
    """
    try:
        mean, of_maps = joined_maps(geometry, noise, shared, fiducial)
    except np.linalg.LinAlgError:
        raise UserError(SINGULAR) from None
    observations = [geometry.observation("").without_strays(fiducial), *of_maps]
    return JointPixelLikelihood(
        spectra=spectra,
        lmin=int(ell[0]),
        lmax=int(ell[-1]),
        geometry=geometry,
        fiducial=dict(fiducial),
        mean=mean,
        observed=np.empty(0),
        observations=observations if geometry.observations else None,
    )
