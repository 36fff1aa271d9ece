"""Users' noise covariances, brought to Q then U on the mask's pixels, RING, COSMO and µK²."""

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpocon, dpotrf, dpotri

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.config.files import MatrixFile
from taumpi.errors import UserError
from taumpi.files.arrays import challenge_ring_order, first_data, header_ordering, open_fits, read_bytes, read_npy
from taumpi.files.held import File
from taumpi.files.text import file_kind
from taumpi.files.units import BELIEVABLE, challenge, to_microkelvin
from taumpi.noise.models import is_positive
from taumpi.sky.harmonics import grid, nside_of

UNCONSTRAINED = 100  # a mode that an inverse gives no weight gets this many times the largest other variance


def read_covariance(spec: MatrixFile, mask: Mask, regularisation: float) -> Matrix:
    path, kept, npix = spec.path, int(mask.sum()), len(mask)
    matrix, unit, ordering = _load(spec, sizes := (2 * kept, 2 * npix, 3 * npix))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) not in sizes:
        raise _wrong_size(path, f"has shape {matrix.shape}", sizes)
    whole_sky = len(matrix) >= 2 * npix
    if whole_sky and ordering is None and not spec.inverse:
        q = matrix[-2 * npix : -npix, -2 * npix : -npix]
        challenge_ring_order(path, nside_of(npix), lambda i, j: float(np.nansum(q[i, i] + q[j, j] - 2 * q[i, j])))
    pixels = np.flatnonzero(mask)
    pixels = grid(nside_of(npix)).ring2nest(pixels) if ordering == "nested" else pixels
    place, stride = (pixels + len(matrix) - 2 * npix, npix) if whole_sky else (np.argsort(np.argsort(pixels)), kept)
    rows = np.concatenate([place, place + stride])
    covariance = _invert(matrix, rows, path) if spec.inverse else matrix[np.ix_(rows, rows)].astype(float)
    _check_symmetric(covariance, path)
    covariance = (covariance + covariance.T) * (unit**2 / 2)
    if spec.convention == "iau":
        covariance[:kept, kept:] *= -1
        covariance[kept:, :kept] *= -1
    if spec.check_unit:
        rms = np.sqrt(np.median(np.abs(covariance.diagonal())))
        challenge(f"the noise rms in {path}", rms, BELIEVABLE["maps", "P"], ", say inverse = true if it is one")
    if not is_positive(covariance, regularisation):
        raise UserError(
            f"{path} is not positive definite on the mask, even with {regularisation} µK of white noise added. "
            "Check its dtype and layout (Q then U)."
        )
    return covariance


def _wrong_size(path: File, found: str, sizes: tuple[int, ...]) -> UserError:
    return UserError(
        f"{path} {found}, the wrong size. Expected a square matrix of side {sizes[0]} (Q, U on the mask), "
        f"{sizes[1]} (Q, U) or {sizes[2]} (I, Q, U). Check sky.nside and sky.polarisation_mask."
    )


def _check_symmetric(matrix: Matrix, path: File) -> None:
    if not np.isfinite(matrix).all():
        raise UserError(f"{path} has NaN or infinite entries on the mask. Check its dtype and byte order.")
    if np.abs(matrix - matrix.T).max() > 1e-4 * np.abs(matrix.diagonal()).max():
        raise UserError(f"{path} is not symmetric, so it is not a covariance.")


def _load(spec: MatrixFile, sizes: tuple[int, ...]) -> tuple[Matrix, float, str | None]:
    """Return the matrix, the factor from its unit's root to µK, and its ordering if that is stated."""
    kind, unit, ordering = file_kind(spec.path), spec.unit or "uK", spec.ordering
    if kind != "fits":
        matrix = read_npy(spec.path) if kind == "npy" else _raw(spec, sizes)
        return matrix, to_microkelvin(unit) or 1, ordering
    with open_fits(spec.path) as hdus:
        hdu = first_data(hdus, spec.path)
        matrix = hdu.data if hdu.is_image else hdu.data.field(0)
        side = round(np.sqrt(matrix.size))
        scale = to_microkelvin(spec.unit or str(hdu.header.get("BUNIT", hdu.header.get("TUNIT1", ""))))
        if scale is None:
            raise UserError(f'{spec.path} has no known unit in its header. Say which it is, as in unit = "mK".')
        matrix = matrix.reshape(side, side) if side**2 == matrix.size else matrix
        return matrix, scale, ordering or header_ordering(hdu.header)


def _raw(spec: MatrixFile, sizes: tuple[int, ...]) -> Matrix:
    """Read a headerless matrix, or one in Fortran records: one for all of it, or one a row."""
    data = read_bytes(spec.path)
    for dtype in map(np.dtype, [spec.dtype] if spec.dtype else ["<f4", "<f8"]):
        for side in sizes:
            row = side * dtype.itemsize
            if len(data) == side * row:
                return np.frombuffer(data, dtype).reshape(side, side)
            for record, stride in ((side * row, row), (row, row + 8)):
                for order in "<>":  # a record starts with its length, which also shows the byte order
                    fits = len(data) == side * row // record * (record + 8)
                    if fits and np.frombuffer(data, f"{order}u4", 1)[0] == record:
                        return np.ndarray((side, side), order + dtype.str[1:], data, 4, (stride, dtype.itemsize))
    raise _wrong_size(spec.path, f"has {len(data)} bytes, so it is truncated or", sizes)


def _invert(inverse: Matrix, rows: Vector, path: File) -> Matrix:
    """Return the covariance of `rows`. All of it is inverted first, since cutting an inverse would fix the rest."""
    used = inverse.diagonal() != 0
    if not used[rows].all():
        raise UserError(f"{path} gives no weight to {(~used[rows]).sum()} values inside the mask. Mask those pixels.")
    rows, inverse = (np.cumsum(used) - 1)[rows], inverse[np.ix_(used, used)].astype(float)
    _check_symmetric(inverse, path)
    factor, failure = dpotrf(inverse, lower=True)
    if not failure and dpocon(factor, np.abs(inverse).sum(axis=0).max(), uplo="L")[0] > 1e-8:
        lower = dpotri(factor, lower=True, overwrite_c=True)[0]
        return (lower + np.tril(lower, -1).T)[np.ix_(rows, rows)]
    weights, vectors = eigh(inverse, driver="evd", overwrite_a=True)
    if weights[0] < -1e-5 * weights[-1]:
        raise UserError(f"{path} is not positive definite, so it is not an inverse covariance.")
    # Rounding scatters the null modes about zero; the negative side shows how far.
    null = weights <= max(1e-13 * weights[-1], -10 * weights[0], 1e-7 * np.median(weights))
    weights[null] = weights[~null].min() / UNCONSTRAINED
    return (vectors[rows] / weights) @ vectors[rows].T
