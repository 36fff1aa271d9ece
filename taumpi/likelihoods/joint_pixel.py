"""The exact Gaussian likelihood of maps in which BB, or TT and TE, vary beside EE.

Nearly every mode then varies, so it stays in pixel space. With x the mean of the maps, T first if it is used, and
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
from taumpi.likelihoods.base import Likelihood, is_covariance, through_nodes
from taumpi.likelihoods.pixel import SINGULAR, MeanMap
from taumpi.noise.shared import SharedNoise
from taumpi.sky import harmonics as sky
from taumpi.spectra.estimator import IGNORED, IGNORED_T, Geometry
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import TheoryGrid

KEPT_BYTES = 1e9  # of eigenvectors, for the next skies


@dataclass(frozen=True, kw_only=True)
class JointPixelLikelihood(Likelihood):
    method = "pixel"
    geometry: Geometry
    fiducial: dict[str, Array]
    mean: MeanMap
    observed: Vector  # x
    grid: TheoryGrid | None = None

    @property
    def has_temperature(self) -> bool:
        return bool({"TT", "TE"} & set(self.spectra))

    @property
    def varied(self) -> list[str]:
        return ["TT", "TE"] * self.has_temperature + ["EE"] + ["BB"] * ("BB" in self.spectra)

    @property
    def requirements(self) -> dict[str, int]:
        return {name.lower(): self.geometry.band_limit for name in self.varied}

    @cached_property
    def harmonics(self) -> tuple[Matrix, Matrix, Matrix]:
        """Y of T, E and B. T's has no pixels if it is not used."""
        geometry = self.geometry
        e_modes, b_modes = sky.polarised_harmonics(geometry.polarisation_mask, geometry.window[1])
        mask, window = geometry.temperature_mask, geometry.window[0]
        return sky.harmonics("T", mask, window) if self.has_temperature else e_modes[:0], e_modes, b_modes

    def _signal(self, theory: Spectra, ignored: float = 0) -> Matrix:
        """Return Y C Yᵀ. With `ignored` = 1 the multipoles below lmin get a variance that leaves them no weight."""
        (t, e, b), is_low = self.harmonics, np.arange(len(theory["EE"])) < self.lmin
        low = {"TT": IGNORED_T, "TE": 0, "EE": IGNORED, "BB": IGNORED}
        cl = {name: np.where(is_low, ignored * value, theory[name]) for name, value in low.items()}
        cross = (t * cl["TE"][sky.mode_ells(self.geometry.band_limit)]) @ e.T
        polarised = sky.isotropic_covariance(e, cl["EE"]) + sky.isotropic_covariance(b, cl["BB"])
        return np.block([[sky.isotropic_covariance(t, cl["TT"]), cross], [cross.T, polarised]])

    def covariance(self, theory: Spectra) -> Matrix:
        """Return C. The spectra that are not varied are the fiducial."""
        total = self._signal(self.fiducial | {name: theory[name] for name in self.varied}, ignored=1)
        split, geometry = len(total) - len(self.mean.noise), self.geometry
        total[split:, split:] += self.mean.noise
        if split:
            unwanted = sky.monopole_and_dipole(geometry.temperature_mask)
            white = geometry.temperature_regularisation**2
            total[:split, :split] += add_to_diagonal(IGNORED_T * unwanted @ unwanted.T, white)
        return total

    @cached_property
    def regularisation(self) -> Matrix:
        """R"""
        return self.white_noise(np.eye(len(self.harmonics[0]) + len(self.mean.noise)))

    def white_noise(self, weights: Matrix) -> Matrix:
        """Return WᵀRW."""
        (temperature, polarisation), geometry = np.split(weights, [len(self.harmonics[0])]), self.geometry
        of_maps = self.mean.of_each_map(polarisation.T) * geometry.polarisation_regularisation
        return of_maps @ of_maps.T + geometry.temperature_regularisation**2 * (temperature.T @ temperature)

    def statistics(self, skies: Spectra) -> Matrix:
        """Return x (pixel, sky) from skies["pixels"], each map's Q and U in turn, and skies["temperature"]."""
        return np.hstack([*([skies["temperature"]] if self.has_temperature else []), self.mean(skies["pixels"])]).T

    def _evaluate(self, theory: Spectra, x: Matrix) -> Vector:
        factor, _ = cho_factor(self.covariance(theory).T, lower=True, overwrite_a=True, check_finite=False)
        chi2 = (solve_triangular(factor, x, lower=True, check_finite=False) ** 2).sum(axis=0)
        log_determinant, white = 2 * np.log(factor.diagonal()).sum(), self.regularisation
        lower = np.tril(dpotri(factor, lower=True, overwrite_c=True)[0])  # of C⁻¹
        return -(chi2 + 2 * np.vdot(lower, white) - lower.diagonal() @ white.diagonal() + log_determinant) / 2

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        theory = self._up_to(self.geometry.band_limit, cls, self.fiducial)
        if not is_covariance({name: theory[name][2:] for name in self.varied}):
            return -np.inf
        full = {name: np.pad(cl, (0, len(self.fiducial[name]) - len(cl))) for name, cl in theory.items()}
        return float(self._evaluate(full, self.observed[:, None])[0])

    def scan(self, skies: Spectra) -> Matrix:
        """This one takes maps, as `statistics` does."""
        grid, x = self.grid, self.statistics(skies)
        assert grid is not None
        return through_nodes(grid.tau, lambda point: self._evaluate(grid.at(point), x)).T

    def over(self, theory: TheoryGrid) -> Self:
        return replace(self, grid=theory)

    def over_plane(self, plane: Plane) -> Callable[[Spectra], Array]:
        lowest, points = plane.at_r(plane.low), range(len(plane.theory.tau))
        fits = 8 * len(self.observed) ** 2 * len(points) < KEPT_BYTES

        @lru_cache(len(points) * fits)
        def diagonalised(point: int) -> tuple[Matrix, Matrix, Vector]:
            """Return V, the inverse variances (r, mode) of Vᵀx, and the part of −2 ln L that x does not enter."""
            covariance, tensors = self.covariance(lowest.at(point)), plane.tensors.at(point)
            change = self._signal({name: cl * (name in self.varied) for name, cl in tensors.items()})
            log_determinant = 2 * np.log(np.linalg.cholesky(covariance).diagonal()).sum()
            gains, vectors = eigh(change, covariance, overwrite_a=True, overwrite_b=True, check_finite=False)
            inverse = 1 / (1 + np.outer(plane.r - plane.low, gains))
            white = np.einsum("ij,ij->j", vectors, self.regularisation @ vectors)
            return vectors, inverse, inverse @ white - np.log(inverse).sum(axis=1) + log_determinant

        def scan(skies: Spectra) -> Array:
            x = self.statistics(skies)
            parts = ((x.T @ v) ** 2 @ inverse.T + rest for v, inverse, rest in map(diagonalised, points))
            return -np.stack(list(parts), axis=1) / 2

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
    """`noise` is each map's whole covariance, and `shared` the parts of it that several maps hold."""
    try:
        mean = MeanMap.of(noise, shared, geometry.polarisation_regularisation**2)
    except np.linalg.LinAlgError:
        raise UserError(SINGULAR) from None
    arrays = {"geometry": geometry, "fiducial": dict(fiducial), "mean": mean, "observed": np.empty(0)}
    return JointPixelLikelihood(spectra=spectra, lmin=int(ell[0]), lmax=int(ell[-1]), **arrays)  # type: ignore[arg-type]
