"""Fisher forecasts on a cut sky. Each `slopes` holds ∂C_ℓ/∂θ for τ, and then for r if that is free."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy
from scipy.linalg import cho_factor, solve_triangular

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.errors import UserError
from taumpi.likelihoods.joint_pixel import JointPixelLikelihood
from taumpi.likelihoods.moments import mean_response, varied_spectra
from taumpi.likelihoods.pixel import SINGULAR
from taumpi.sky.harmonics import mode_ells
from taumpi.spectra.estimator import Estimator


def _inverse(fisher: Matrix) -> Matrix:
    scale = np.sqrt(fisher.diagonal())
    if not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e10:
        raise UserError("its multipoles are too few to tell τ from r. Give it more, or more spectra.")
    return np.linalg.inv(fisher)


def of_spectra(estimator: Estimator, slopes: Sequence[Spectra], spectra: Sequence[str], ell: Vector) -> Matrix:
    """Return the parameters' covariance from cross-spectra: the inverse of ∂⟨Ĉ⟩ᵀ Cov(Ĉ)⁻¹ ∂⟨Ĉ⟩."""
    unmixing = estimator.unmixing
    ell = unmixing.without_gaps(spectra, ell)
    if not len(ell):
        raise UserError("the filters have removed all its multipoles. Raise its lmax.")
    index = unmixing.index(spectra, ell)

    def stacked(names: Sequence[str], multipoles: Vector) -> Matrix:
        return np.transpose([np.concatenate([slope[name][multipoles] for name in names]) for slope in slopes])

    change = stacked(spectra, ell)
    if unmixing.is_gap.any():  # what is left of a gap's multipole shows in its neighbours
        varied = varied_spectra(spectra, with_bb=True)
        every_ell = np.arange(2, estimator.modes.band_limit + 1)
        change = mean_response(estimator.modes, unmixing, varied)[index] @ stacked(varied, every_ell)
    return _inverse(change.T @ np.linalg.solve(estimator.covariance[np.ix_(index, index)], change))


def _varied_harmonics(likelihood: JointPixelLikelihood) -> dict[str, Matrix]:
    """Return Y (pixel, mode) of each field whose spectrum varies, over the pixels of T and then those of Q and U."""
    t, e, b = likelihood.harmonics
    harmonics = {}
    if len(t):
        harmonics["T"] = np.pad(t, ((0, len(e)), (0, 0)))
    harmonics["E"] = np.pad(e, ((len(t), 0), (0, 0)))
    if "BB" in likelihood.varied:
        harmonics["B"] = np.pad(b, ((len(t), 0), (0, 0)))
    return harmonics


def of_maps(likelihood: JointPixelLikelihood, slopes: Sequence[Spectra]) -> tuple[Matrix, Matrix]:
    """Return the covariance of the pixel likelihood's peak, F⁻¹ V F⁻¹, and that of its posterior, F⁻¹.

    With W = C⁻¹Y, H = WᵀY and D = ∂C_ℓ/∂θ among the modes, F = ½ tr(H D H D). V is the same with the covariance that
    Wᵀx really has in place of H. It is the smaller, by the white noise that regularises C and is not in the maps.
    """
    try:
        factor, _ = cho_factor(likelihood.covariance(likelihood.fiducial).T, lower=True, overwrite_a=True)
    except np.linalg.LinAlgError:
        raise UserError(SINGULAR) from None
    ell = mode_ells(likelihood.geometry.band_limit)
    harmonics = _varied_harmonics(likelihood)
    whitened = solve_triangular(factor, np.hstack(list(harmonics.values())), lower=True, check_finite=False)
    information = whitened.T @ whitened
    weights = solve_triangular(factor, whitened, trans="T", lower=True, check_finite=False)
    of_white = likelihood.white_noise(weights)

    def among_modes(slope: Spectra) -> scipy.sparse.csr_array:
        """Return D."""
        blocks = {}
        for name in likelihood.varied:
            diagonal = scipy.sparse.diags_array(slope[name][ell] * (ell >= likelihood.lmin))
            blocks[name] = blocks[name[::-1]] = diagonal
        rows = []
        for first in harmonics:
            rows.append([blocks.get(first + second) for second in harmonics])
        return scipy.sparse.block_array(rows, format="csr")

    def traces(matrix: Matrix) -> Matrix:
        """Return ½ tr(D H D′ H) for each two parameters, with `matrix` as H."""
        products = [among_modes(slope) @ matrix for slope in slopes]
        values = [np.einsum("ij,ji", first, second) for first, second in product(products, repeat=2)]
        return np.reshape(values, (len(slopes), len(slopes))) / 2

    inverse = _inverse(traces(information))
    return inverse @ traces(information - of_white) @ inverse, inverse
