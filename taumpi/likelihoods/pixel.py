"""The exact Gaussian likelihood of two or more Q and U maps, reduced to the E modes that vary.

With C = C₀ + V D Vᵀ, V those modes and D their C_ℓ, only b = VᵀC₀⁻¹x and H = VᵀC₀⁻¹V are needed:
ln L = ½ bᵀ G b − ½ ln |1 + D H|,  G = (D⁻¹ + H)⁻¹.  White noise regularises the maps' covariance; it is
added to the data in expectation, bbᵀ → bbᵀ + Cov(b_white), so that no random draw enters the result.

A map holds every multipole, and τ changes them all, so a scan varies EE up to the band limit. A caller gives EE
only up to lmax. The rest then follows the τ of the grid that has as much power in the given multipoles.
Multipoles below lmin get no weight, in E or in B.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsymm
from scipy.linalg.lapack import dpotrf, dpotri

from taumpi.arrays import Matrix, Spectra, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood, is_covariance, through_nodes
from taumpi.likelihoods.joined_maps import MeanMap, joined_maps, stacked_harmonics
from taumpi.noise.shared import SharedNoise
from taumpi.sky import harmonics as sky
from taumpi.spectra.theory import TheoryGrid
from taumpi.spectra.weights import IGNORED, Geometry

SINGULAR = "the maps' covariance is singular. Raise sky.regularisation_uk.polarisation."


@dataclass(frozen=True, kw_only=True)
class PixelLikelihood(Likelihood):
    """The exact likelihood of EE."""

    method = "pixel"
    assumes = frozenset({Assumption.AUTO_POWER})
    projection: Matrix  # b from the pixels of each map in turn, Q then U on the mask
    information: Matrix  # H
    regularisation: Matrix  # Cov(b_white)
    observed: Vector  # b
    grid: Matrix  # EE (τ, ℓ from 0)
    nodes: Vector | None = None  # τ of the grid, if a scan may be splined
    whole: "PixelLikelihood | None" = None  # the same, up to the band limit
    rest: Vector | None = None  # what the multipoles above lmax add to the data's ln L, over the grid

    def _evaluate(self, cl: Vector, modes: Matrix) -> Vector:
        """Return ln L for each column b of `modes`."""
        root = np.sqrt(np.repeat(cl[self.ell], 2 * self.ell + 1))
        scale = np.outer(root, root)
        factor, _ = dpotrf(add_to_diagonal(self.information * scale, 1).T, lower=True, overwrite_a=True)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        lower = dpotri(factor, lower=True, overwrite_c=True)[0] * scale.T  # G's lower triangle
        trace = 2 * np.vdot(lower.T, self.regularisation) - lower.diagonal() @ self.regularisation.diagonal()
        quadratic_form = (modes * dsymm(1, lower, modes, lower=True)).sum(axis=0)
        return (quadratic_form + trace - log_determinant) / 2

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        cl = self._theory(cls)["EE"]
        if not is_covariance({"EE": cl[self.ell]}):
            return -np.inf
        return float(self._evaluate(cl, self.observed[:, None])[0]) + self._beyond_lmax(cl)

    def _beyond_lmax(self, cl: Vector) -> float:
        """Return what the multipoles above lmax add to ln L, at the τ whose power up to lmax is that of `cl`."""
        if self.rest is None:
            return 0.0
        weights = 1 / self.grid[:, self.ell].mean(axis=0)
        log_power = np.log(self.grid[:, self.ell] @ weights)
        # A spline needs a rising abscissa, so points at which the power does not rise are dropped.
        log_power, rising = np.unique(np.maximum.accumulate(log_power), return_index=True)
        spline = scipy.interpolate.make_interp_spline(log_power, self.rest[rising], k=min(3, len(log_power) - 1))
        lowest, highest = np.exp(log_power[[0, -1]])
        return float(spline(np.log(np.clip(cl[self.ell] @ weights, lowest, highest))))

    def scan(self, skies: Spectra) -> Matrix:
        """Return ln L (sky, τ) from maps, not spectra: skies["pixels"], shaped (sky, pixel)."""
        if self.whole:
            return self.whole.scan(skies)
        modes = (skies["pixels"] @ self.projection.T).T
        if self.nodes is None:
            return np.column_stack([self._evaluate(cl, modes) for cl in self.grid])
        return through_nodes(self.nodes, lambda point: self._evaluate(self.grid[point], modes)).T

    def over(self, theory: TheoryGrid) -> Self:
        if self.whole:
            return replace(self, whole=self.whole.over(theory))
        return replace(self, grid=theory.spectra["EE"], nodes=theory.tau)


def build_pixel(
    geometry: Geometry,
    noise: Sequence[Matrix],
    theory: TheoryGrid,
    pixels: Vector,
    *,
    ell: Vector,
    shared: Sequence[SharedNoise] = (),
) -> PixelLikelihood:
    """Return the likelihood of the maps' `pixels`.

    `noise` is each map's whole covariance, and `shared` the parts of it that several maps hold. The maps are those
    that `geometry` knows as A, B and so on.
    """
    try:
        mean, observations = joined_maps(geometry, noise, shared, theory.fiducial)
        reduce = partial(_reduce, geometry, mean, stacked_harmonics(observations), theory, pixels)
        whole = reduce(np.arange(ell[0], geometry.band_limit + 1)).over(theory)
        if ell[-1] == geometry.band_limit:
            return whole
        part = reduce(ell)
    except np.linalg.LinAlgError:
        raise UserError(SINGULAR) from None
    data = {"pixels": pixels[None]}
    rest = whole.scan(data)[0] - part.scan(data)[0]
    return replace(part, projection=np.empty(0), whole=whole, rest=rest)


def _reduce(
    geometry: Geometry, mean: MeanMap, harmonics: Sequence[Matrix], theory: TheoryGrid, pixels: Vector, ell: Vector
) -> PixelLikelihood:
    """Return the likelihood of EE at `ell`, with the multipoles above them at the fiducial."""
    e_modes, b_modes = harmonics
    varied = e_modes[:, sky.mode_count(ell[0] - 1) : sky.mode_count(ell[-1])]
    fixed_ee = theory.fiducial["EE"].copy()
    fixed_bb = theory.fiducial["BB"].copy()
    fixed_ee[ell] = 0
    fixed_ee[: ell[0]] = IGNORED
    fixed_bb[: ell[0]] = IGNORED  # a cut sky would take these B modes for E
    fixed = mean.noise + sky.isotropic_covariance(e_modes, fixed_ee)
    weighted = cho_solve(cho_factor(fixed + sky.isotropic_covariance(b_modes, fixed_bb)), varied).T
    projection = mean.of_each_map(weighted)
    return PixelLikelihood(
        spectra=["EE"],
        lmin=int(ell[0]),
        lmax=int(ell[-1]),
        projection=projection,
        information=weighted @ varied,
        regularisation=geometry.polarisation_regularisation**2 * (projection @ projection.T),
        observed=projection @ pixels,
        grid=theory.spectra["EE"],
    )
