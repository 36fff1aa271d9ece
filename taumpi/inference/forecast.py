"""Fisher forecasts on a cut sky. Each `slopes` holds ∂C_ℓ/∂θ for τ, and then for r if that is free."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.linalg import cho_factor, solve_triangular

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.errors import UserError
from taumpi.likelihoods.joint_pixel import JointPixelLikelihood
from taumpi.likelihoods.pixel import SINGULAR
from taumpi.sky.harmonics import mode_ells
from taumpi.spectra.estimator import Estimator


def _inverse(fisher: Matrix) -> Matrix:
    scale = np.sqrt(fisher.diagonal())
    if not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e10:
        raise UserError("its multipoles are too few to tell τ from r. Give it more, or more spectra.")
    return np.linalg.inv(fisher)


def of_spectra(estimator: Estimator, slopes: Sequence[Spectra], spectra: Sequence[str], ell: Vector) -> Matrix:
    """Return the parameters' covariance from cross-spectra: the inverse of ∂Cᵀ Cov(Ĉ)⁻¹ ∂C."""
    index = estimator.unmixing.index(spectra, ell)
    change = np.transpose([np.concatenate([slope[name][ell] for name in spectra]) for slope in slopes])
    return _inverse(change.T @ np.linalg.solve(estimator.covariance[np.ix_(index, index)], change))


def of_maps(likelihood: JointPixelLikelihood, slopes: Sequence[Spectra]) -> tuple[Matrix, Matrix]:
    """Return the covariance of the pixel likelihood's peak, F⁻¹ V F⁻¹, and that of its posterior, F⁻¹.

    With W = C⁻¹Y, H = WᵀY and D = ∂C_ℓ/∂θ among the modes, F = ½ tr(H D H D). V is the same with the covariance that
    Wᵀx really has in place of H. It is the smaller, by the white noise that regularises C and is not in the maps.
    """
    try:
        factor, _ = cho_factor(likelihood.covariance(likelihood.fiducial).T, lower=True, overwrite_a=True)
    except np.linalg.LinAlgError:
        raise UserError(SINGULAR) from None
    (t, e, b), ell = likelihood.harmonics, mode_ells(likelihood.geometry.band_limit)
    fields = [name[0] for name in likelihood.varied if name != "TE"]
    padded = {"T": np.pad(t, ((0, len(e)), (0, 0)))} if len(t) else {}
    padded |= {field: np.pad(own, ((len(t), 0), (0, 0))) for field, own in (("E", e), ("B", b)) if field in fields}
    whitened = solve_triangular(factor, np.hstack(list(padded.values())), lower=True, check_finite=False)
    information = whitened.T @ whitened
    of_white = likelihood.white_noise(solve_triangular(factor, whitened, trans="T", lower=True, check_finite=False))

    def among_modes(slope: Spectra) -> scipy.sparse.csr_array:
        own = {
            name: scipy.sparse.diags_array(slope[name][ell] * (ell >= likelihood.lmin)) for name in likelihood.varied
        }
        return scipy.sparse.block_array(
            [[own.get(f + g, own.get(g + f)) for g in fields] for f in fields], format="csr"
        )

    def traces(matrix: Matrix) -> Matrix:
        products = [among_modes(slope) @ matrix for slope in slopes]
        return np.array([[np.einsum("ij,ji", first, second) for second in products] for first in products]) / 2

    inverse = _inverse(traces(information))
    return inverse @ traces(information - of_white) @ inverse, inverse
