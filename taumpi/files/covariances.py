"""Users' noise covariances, brought to Q then U on the mask's pixels, RING, COSMO and µK²."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpocon, dpotrf, dpotri

from taumpi.arrays import Mask, Matrix, Vector, mirrored
from taumpi.config.files import MatrixFile
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.arrays import Stored, only_dataset, open_hdf5, open_image, open_npy, open_text
from taumpi.files.fits_files import extensions
from taumpi.files.headers import Header, Reading, bare, mark_unset
from taumpi.files.held import File
from taumpi.files.pixels import challenge_ring_order
from taumpi.files.text import file_kind, open_binary, read_bytes, unpacked_size
from taumpi.files.units import BELIEVABLE, Unit, challenge, parse_unit
from taumpi.noise.models import is_positive
from taumpi.sky.harmonics import grid, nside_of

UNCONSTRAINED = 100  # a mode that an inverse gives no weight gets this many times the largest other variance
INVERSE = r"\binv(erse|erted|cov|noise)?(\b|_)|\b[NC]_?inv|\b[NC] ?(\^|\*\*) ?[({]?-1|[NC]⁻¹|(precision|weight) matrix"


class CovarianceReader:
    """It settles all that a header can tell when it is made, and `read` takes the matrix."""

    def __init__(self, spec: MatrixFile, mask: Mask) -> None:
        self.spec, self.mask, self.reading, kind = spec, mask, Reading(spec.path), file_kind(spec.path)
        sizes = (2 * int(mask.sum()), 2 * len(mask), 3 * len(mask))
        self._stored = _open(spec, kind, sizes)
        header, shape, reading = self._stored.header, self._stored.shape, self.reading
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] not in sizes:
            raise _wrong_size(spec.path, f"has shape {shape}", sizes)
        self._check_layout(header, "IQU" if shape[0] == sizes[2] else "QU")
        reading.note("", {sizes[0]: "Q, U on the mask", sizes[1]: "Q, U", sizes[2]: "Q, U of I, Q, U"}[shape[0]])
        unit = reading.unit(header, spec.unit, None if kind in ("fits", "hdf5") else Unit(1.0, text="µK²"))
        if unit is None:
            raise reading.ask("has no known unit in its header", 'unit = "mK"')
        self._factor = reading.microkelvin(unit, header, spec.frequency_ghz) ** 2
        self._is_inverse = self._settle_inverse(header, unit)
        self._ordering = reading.settle(keywords.ORDERING, header, spec.ordering)
        if self._ordering is None:
            reading.note(keywords.ORDERING.title, "ring", "assumed")
        if (frame := reading.settle(keywords.FRAME, header, spec.coordinates, "galactic")) != "galactic":
            raise UserError(f"{spec.path} is in {frame} coordinates, and a covariance must be Galactic. Rotate it.")
        self._is_iau = reading.settle(keywords.CONVENTION, header, spec.convention, "cosmo") == "iau"
        self._missing = reading.missing(header, spec.missing)

    def _check_layout(self, header: Header, stokes: str) -> None:
        card, nside = self.reading.stated(keywords.NSIDE, header)
        if nside not in (None, nside_of(len(self.mask))):
            raise UserError(f"{self.spec.path} has {card}, and sky.nside is {nside_of(len(self.mask))}.")
        stated = bare(header.get("STOKES")).replace("T", "I")
        if stated and set(stated) <= set("IQUS") and stated != stokes:
            raise UserError(
                f"{self.spec.path} has STOKES = {stated}. A matrix of its size must hold {stokes}, in that order."
            )

    def _settle_inverse(self, header: Header, unit: Unit) -> bool:
        """An inverse unit says so. A remark may, and then the config must."""
        flags = [
            (f"{key} = {text}", keywords.WEIGHTED.parse(text)) for key, text in header.cards if bare(key) == "INVERSE"
        ]
        units = [unit, *filter(None, (parse_unit(header.get(key)) for key in ("BUNIT", "TUNIT")))]
        said = [card for card, is_set in flags if is_set] + [f"the unit {own}" for own in units if own.power < 0]
        if "inverse" not in self.spec.model_fields_set:
            if not said and not flags:
                names = [header.get(key) for key in ("EXTNAME", "TTYPE1", "OBJECT")] + [self._stored.title]
                self.reading.doubt(
                    INVERSE, replace(header, remarks="\n".join([header.remarks, *names])), "inverse = true"
                )
        elif said and not self.spec.inverse:
            raise UserError(f"{self.spec.path} has {said[0]}, so it is an inverse, against inverse = false. Mend one.")
        if said or self.spec.inverse:
            self.reading.note("", "inverted", "config" if self.spec.inverse else said[0])
        return bool(said) or self.spec.inverse

    def read(self, regularisation: float) -> Matrix:
        path, mask, matrix = self.spec.path, self.mask, self._stored.load()
        kept, npix = int(mask.sum()), len(mask)
        whole_sky = len(matrix) >= 2 * npix
        if whole_sky and self._ordering is None and not self._is_inverse:
            q = matrix[-2 * npix : -npix, -2 * npix : -npix]
            challenge_ring_order(self.reading, nside_of(npix), lambda i, j: q[i, i] + q[j, j] - 2 * q[i, j])
        pixels = np.flatnonzero(mask)
        pixels = grid(nside_of(npix)).ring2nest(pixels) if self._ordering == "nested" else pixels
        place, stride = (pixels + len(matrix) - 2 * npix, npix) if whole_sky else (np.argsort(np.argsort(pixels)), kept)
        rows = np.concatenate([place, place + stride])
        if self._is_inverse:
            covariance = _invert(matrix, rows, path, self._missing)
        else:
            mark_unset(covariance := matrix[np.ix_(rows, rows)].astype(float), filter(None, self._missing))
        _check_symmetric(covariance, path)
        covariance = (covariance + covariance.T) * (self._factor / 2)
        if self._is_iau:
            covariance[:kept, kept:] *= -1
            covariance[kept:, :kept] *= -1
        if self.spec.check_unit:
            rms = np.sqrt(np.median(np.abs(covariance.diagonal())))
            challenge(f"the noise rms in {path}", rms, BELIEVABLE["maps", "P"], ", say inverse = true if it is one")
        if not is_positive(covariance, regularisation):
            raise UserError(
                f"{path} is not positive definite on the mask, even with {regularisation} µK of white noise added. "
                "Check its dtype and layout (Q then U)."
            )
        return covariance


def read_covariance(spec: MatrixFile, mask: Mask, regularisation: float) -> Matrix:
    return CovarianceReader(spec, mask).read(regularisation)


def _wrong_size(path: File, found: str, sizes: tuple[int, ...]) -> UserError:
    return UserError(
        f"{path} {found}, the wrong size. Expected a square matrix of side {sizes[0]} (Q, U on the mask), "
        f"{sizes[1]} (Q, U) or {sizes[2]} (I, Q, U). Check sky.nside and sky.polarisation_mask."
    )


def _check_symmetric(matrix: Matrix, path: File) -> None:
    if not np.isfinite(matrix).all():
        raise UserError(f"{path} has unset, NaN or infinite entries on the mask. Check its dtype and byte order.")
    if np.abs(matrix - matrix.T).max() > 1e-4 * np.abs(matrix.diagonal()).max():
        raise UserError(f"{path} is not symmetric, so it is not a covariance.")


def _open(spec: MatrixFile, kind: str, sizes: tuple[int, ...]) -> Stored:
    path = spec.path
    if kind == "raw":
        return _raw(spec, sizes)
    if kind == "npy":
        stored = open_npy(path)
    elif kind == "text":
        stored = open_text(path, 32 * sizes[2] ** 2, "a text matrix at this sky.nside")
    elif kind == "hdf5":
        found = open_hdf5(path, spec.dataset)
        stored = only_dataset(path, [own for own in found if own.size in [side**2 for side in sizes]] or found[:1])
    elif (part := extensions(path)[0]).kind == "IMAGE":
        stored = open_image(part)
    else:
        count = part.shape[0] * math.prod(part.columns().dtype[0].shape)
        stored = Stored((count,), lambda: part.data(32 * count, "a matrix")[0], part.column_header(0))
    side, load = math.isqrt(stored.size), stored.load
    if stored.names and kind == "npy":
        raise UserError(f"{path} has the fields {', '.join(stored.names)}. Give a plain array.")
    return (
        replace(stored, shape=(side, side), load=lambda: load().reshape(side, side))
        if side**2 == stored.size
        else stored
    )


def _raw(spec: MatrixFile, sizes: tuple[int, ...]) -> Stored:
    """Open a headerless matrix, or one in Fortran records: one for all of it, or one a row."""
    path, limit, what = spec.path, 8 * sizes[2] * (sizes[2] + 1), "a matrix at this sky.nside"
    size = unpacked_size(path, limit, what)
    with open_binary(path) as file:
        start = file.read(4)

    def matrix(side: int, dtype: np.dtype, offset: int, stride: int) -> Stored:
        shape, strides = (side, side), (stride, dtype.itemsize)
        return Stored(shape, lambda: np.ndarray(shape, dtype, read_bytes(path, limit, what), offset, strides))

    for dtype in map(np.dtype, [spec.dtype] if spec.dtype else ["<f4", "<f8"]):
        for side in sizes:
            row = side * dtype.itemsize
            if size == side * row:
                return matrix(side, dtype, 0, row)
            for record, stride in ((side * row, row), (row, row + 8)):
                for order in "<>":  # a record starts with its length, which also shows the byte order
                    if size == side * row // record * (record + 8) and np.frombuffer(start, f"{order}u4")[0] == record:
                        return matrix(side, np.dtype(order + dtype.str[1:]), 4, stride)
    raise _wrong_size(path, f"has {size} bytes, so it is truncated or", sizes)


def _invert(inverse: Matrix, rows: Vector, path: File, missing: list[float]) -> Matrix:
    """Return the covariance of `rows`. All of it is inverted first, since cutting an inverse would fix the rest."""
    mark_unset(diagonal := inverse.diagonal().astype(float), missing)
    used = np.nan_to_num(diagonal) != 0
    if not used[rows].all():
        raise UserError(f"{path} gives no weight to {(~used[rows]).sum()} values inside the mask. Mask those pixels.")
    rows, inverse = (np.cumsum(used) - 1)[rows], inverse[np.ix_(used, used)].astype(float)
    _check_symmetric(inverse, path)
    factor, failure = dpotrf(inverse, lower=True)
    if not failure and dpocon(factor, np.abs(inverse).sum(axis=0).max(), uplo="L")[0] > 1e-8:
        return mirrored(dpotri(factor, lower=True, overwrite_c=True)[0])[np.ix_(rows, rows)]
    weights, vectors = eigh(inverse, driver="evd", overwrite_a=True)
    if weights[0] < -1e-5 * weights[-1]:
        raise UserError(f"{path} is not positive definite, so it is not an inverse covariance.")
    # Rounding scatters the null modes about zero; the negative side shows how far.
    null = weights <= max(1e-13 * weights[-1], -10 * weights[0], 1e-7 * np.median(weights))
    weights[null] = weights[~null].min() / UNCONSTRAINED
    return (vectors[rows] / weights) @ vectors[rows].T
