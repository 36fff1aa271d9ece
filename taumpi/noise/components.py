"""Covariances of the form M = Σ θ_i P_i: given matrices, and isotropic E and B power at each multipole.

The Gaussian likelihood of samples with second moment N̂ is stationary where each component's `seen` power,
tr(M⁻¹P M⁻¹N̂), equals its `expected` one, tr(M⁻¹P M⁻¹M). White noise regularises M⁻¹ alone, so it biases nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dlauum, dpotrf, dpotri, dtrtri

from taumpi.arrays import Array, Mask, Matrix, Vector, add_to_diagonal, mirrored
from taumpi.errors import UserError
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky
from taumpi.sky.observation import Observation


def _factor(covariance: Matrix, white: float) -> Matrix:
    factor, failure = dpotrf(add_to_diagonal(covariance.copy(), white).T, lower=True, overwrite_a=True)
    if failure:
        raise UserError("the noise covariance is singular. Raise sky.regularisation_uk.polarisation.")
    return factor


def inverse_and_root(covariance: Matrix, white: float) -> tuple[Matrix, Matrix]:
    """Return (M + white)⁻¹ and its lower Cholesky factor. One factorisation, with the pixels reversed, gives both."""
    lower = dtrtri(_factor(np.flip(covariance), white), lower=True, overwrite_c=True)[0]
    root = np.flip(lower.T).copy()
    return np.flip(mirrored(dlauum(lower, lower=True, overwrite_c=True)[0])).copy(), root


def regularised_inverse(covariance: Matrix, white: float, ignored: Matrix | None = None) -> Matrix:
    """Return (M + white)⁻¹, in the limit of infinite variance in the `ignored` maps (map, pixel)."""
    inverse = mirrored(dpotri(_factor(covariance, white), lower=True, overwrite_c=True)[0])
    if ignored is not None and len(ignored):
        weighted = ignored @ inverse
        inverse -= weighted.T @ np.linalg.pinv(weighted @ ignored.T, 1e-10, hermitian=True) @ weighted
    return inverse


@dataclass(frozen=True)
class Components:
    """θ runs over the `matrices`, then E's multipoles from ℓ = 2, then B's."""

    matrices: Sequence[Matrix]
    harmonics: Matrix  # Y of E (pixel, mode), windowed
    cut_sky: CutSky | None = None  # the same as an operator, which is far quicker
    filtered_b: Matrix | None = None  # Y of B, if a filter makes it more than E's turned by 45°

    @classmethod
    def seen_through(cls, observation: Observation, matrices: Sequence[Matrix] = ()) -> "Components":
        """Return the components of noise that has gone through a map's operator, as the sky has."""
        if not observation.is_filtered:
            return cls.on(observation.mask, observation.window, matrices)
        e_modes, b_modes = observation.polarised_harmonics()
        return cls(matrices, e_modes, filtered_b=b_modes)

    @cached_property
    def _fields(self) -> tuple[Matrix, Matrix]:
        """Y of E and of B."""
        if self.filtered_b is not None:
            return self.harmonics, self.filtered_b
        q, u = np.split(self.harmonics, 2)
        return self.harmonics, np.concatenate([-u, q])

    @classmethod
    def on(cls, mask: Mask, window: Vector, matrices: Sequence[Matrix] = ()) -> "Components":
        """Return the components of maps on a mask, which have this window."""
        return cls(matrices, sky.harmonics("E", mask, window), CutSky(mask, window))

    @property
    def ell(self) -> Vector:
        """The multipoles that have a component."""
        return np.arange(2, sky.lmax_of_modes(self.harmonics.shape[1]) + 1)

    def spectra(self, theta: Vector) -> Matrix:
        """Return the isotropic part of θ as N_ℓ of E and of B, (2, ℓ from 0)."""
        return np.pad(theta[len(self.matrices) :].reshape(2, -1), ((0, 0), (2, 0)))

    def covariance(self, theta: Vector) -> Matrix:
        """Return M."""
        total = self._isotropic(self.spectra(theta))
        for amplitude, matrix in zip(theta, self.matrices, strict=False):
            total += amplitude * matrix
        return total

    def _isotropic(self, spectra: Matrix) -> Matrix:
        if self.cut_sky:
            return self.cut_sky.covariance(spectra)
        from_e, from_b = map(sky.isotropic_covariance, self._fields, spectra)
        return from_e + from_b

    def _isotropic_traces(self, kernel: Matrix) -> Array:
        if self.cut_sky:
            return self.cut_sky.traces(kernel)[:, 2:]
        modes = [np.einsum("pm,pm->m", kernel @ harmonics, harmonics) for harmonics in self._fields]
        return sky.sum_over_m(np.array(modes))

    def up_to(self, lmax: int) -> Matrix:
        """Return Y of E then B with ℓ ≤ lmax."""
        return np.hstack([harmonics[:, : sky.mode_count(lmax)] for harmonics in self._fields])

    def modes(self, maps: Matrix) -> Array:
        """Return Yᵀx of E and of B, (2, mode, map), for maps (pixel, map)."""
        return np.array([harmonics.T @ maps for harmonics in self._fields])

    def seen(self, weighted: Matrix) -> Vector:
        """Return each component's power in M⁻¹X, where N̂ = X Xᵀ."""
        isotropic = sky.sum_over_m((self.modes(weighted) ** 2).sum(axis=-1))
        return np.concatenate([[np.vdot(weighted, matrix @ weighted) for matrix in self.matrices], *isotropic])

    def expected(self, inverse: Matrix, white: float) -> Vector:
        """Return the mean of `seen` if the samples have covariance M. `inverse` is that of M plus the white noise."""
        return self.traces(inverse - white * (inverse @ inverse.T))

    def excess(self, weighted: Matrix, inverse: Matrix, white: float) -> Vector:
        """Return `seen` less `expected`, from one kernel, which for many samples is the quicker way."""
        kernel = dsyrk(white, inverse.T, beta=-1, c=inverse.T, lower=True)
        kernel = dsyrk(1, weighted.T, beta=1, c=kernel, trans=True, lower=True, overwrite_c=True)
        return self.traces(mirrored(kernel))

    def traces(self, kernel: Matrix) -> Vector:
        """Return tr(K P) for each component."""
        return np.concatenate([[np.vdot(kernel, matrix) for matrix in self.matrices], *self._isotropic_traces(kernel)])

    def applied(self, maps: Matrix) -> Array:
        """Return P x for each component, (component, pixel, map)."""
        products = [matrix @ maps for matrix in self.matrices]
        for harmonics, modes in zip(self._fields, self.modes(maps), strict=True):
            products += [harmonics[:, sky.modes_of(ell)] @ modes[sky.modes_of(ell)] for ell in self.ell]
        return np.array(products)
