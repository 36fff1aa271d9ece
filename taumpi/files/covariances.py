"""Users' noise covariances, brought to Q then U on the mask's pixels, RING, COSMO and µK²."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpocon, dpotrf, dpotri

from taumpi.arrays import Mask, Matrix, Vector, mirrored
from taumpi.config.files import MatrixFile
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.arrays import Stored, only_dataset, open_hdf5, open_image, open_npy, open_text
from taumpi.files.fits_files import Extension, ask_for_extension, extensions, refuse_extension_unless_fits
from taumpi.files.headers import Header, Reading, bare, mark_unset
from taumpi.files.in_memory import File
from taumpi.files.pixels import refuse_if_it_looks_nested
from taumpi.files.text import file_kind, open_binary, read_bytes, unpacked_size
from taumpi.files.units import PLAUSIBLE_RMS, Unit, parse_unit, require_plausible_rms
from taumpi.noise.models import is_positive
from taumpi.sky.harmonics import grid, nside_of

UNCONSTRAINED = 100  # a mode that an inverse gives no weight gets this many times the largest other variance
LEAST_RECIPROCAL_CONDITION = 1e-8  # of an inverse that is inverted by Cholesky's method
MARKER_BYTES = 4  # before and after a Fortran record, which give its length
# Words in a remark which suggest that a matrix is an inverse.
INVERSE = r"\binv(erse|erted|cov|noise)?(\b|_)|\b[NC]_?inv|\b[NC] ?(\^|\*\*) ?[({]?-1|[NC]⁻¹|(precision|weight) matrix"


class Sides(NamedTuple):
    """The lengths that the side of a matrix can have."""

    on_mask: int  # Q and U
    qu: int
    iqu: int


class CovarianceReader:
    """Reads one matrix. All that a header can tell is settled when it is made, and `read` takes the numbers."""

    def __init__(self, spec: MatrixFile, mask: Mask) -> None:
        self.spec = spec
        self.mask = mask
        self.reading = Reading(spec.path)
        kind = file_kind(spec.path)
        sides = Sides(2 * int(mask.sum()), 2 * len(mask), 3 * len(mask))
        self._stored = _open(spec, kind, sides)
        header = self._stored.header
        self._check_layout(sides)

        unit = self.reading.unit(header, spec.unit, None if kind in ("fits", "hdf5") else Unit(1.0, text="µK²"))
        if unit is None:
            raise self.reading.ask("has no known unit in its header", 'unit = "mK"')
        self._factor = self.reading.microkelvin(unit, header, spec.frequency_ghz) ** 2
        self._is_inverse = self._settle_inverse(header, unit)
        self._ordering = self.reading.settle(keywords.ORDERING, header, spec.ordering)
        if self._ordering is None:
            self.reading.note(keywords.ORDERING.title, "ring", "assumed")
        frame = self.reading.settle(keywords.FRAME, header, spec.coordinates, "galactic")
        if frame != "galactic":
            raise UserError(f"{spec.path} is in {frame} coordinates, and a covariance must be Galactic. Rotate it.")
        self._is_iau = self.reading.settle(keywords.CONVENTION, header, spec.convention, "cosmo") == "iau"
        self._unset_marks = self.reading.missing(header, spec.missing)

    def _check_layout(self, sides: Sides) -> None:
        path = self.spec.path
        shape = self._stored.shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] not in sides:
            raise _wrong_size(path, f"has shape {shape}", sides)
        card, nside = self.reading.stated(keywords.NSIDE, self._stored.header)
        if nside not in (None, nside_of(len(self.mask))):
            raise UserError(f"{path} has {card}, and sky.nside is {nside_of(len(self.mask))}.")
        stokes = "IQU" if shape[0] == sides.iqu else "QU"
        stated = bare(self._stored.header.get("STOKES")).replace("T", "I")
        if stated and set(stated) <= set("IQUS") and stated != stokes:
            raise UserError(f"{path} has STOKES = {stated}. A matrix of its size must hold {stokes}, in that order.")
        taken = {sides.on_mask: "Q, U on the mask", sides.qu: "Q, U", sides.iqu: "Q, U of I, Q, U"}
        self.reading.note("", taken[shape[0]])

    def _settle_inverse(self, header: Header, unit: Unit) -> bool:
        """Say whether the matrix is an inverse. A flag or a unit settles that. After a remark, the config must."""
        flags = [(key, text) for key, text in header.cards if bare(key) == "INVERSE"]
        signs = [f"{key} = {text}" for key, text in flags if keywords.parse_truth(text)]
        units = [unit, parse_unit(header.get("BUNIT")), parse_unit(header.get("TUNIT"))]
        signs += [f"the unit {each}" for each in units if each and each.power < 0]
        is_in_config = "inverse" in self.spec.model_fields_set
        if is_in_config and signs and not self.spec.inverse:
            raise UserError(f"{self.spec.path} has {signs[0]}, so it is an inverse, against inverse = false. Mend one.")
        if not is_in_config and not signs and not flags:
            names = [header.get(key) for key in ("EXTNAME", "TTYPE1", "OBJECT")]
            remarks = "\n".join([header.remarks, *names, self._stored.title])
            self.reading.doubt(INVERSE, replace(header, remarks=remarks), "inverse = true")
        if signs or self.spec.inverse:
            self.reading.note("", "inverted", "config" if self.spec.inverse else signs[0])
        return bool(signs) or self.spec.inverse

    def _refuse_if_it_looks_nested(self, matrix: Matrix) -> None:
        pixel_count = len(self.mask)
        of_q = slice(-2 * pixel_count, -pixel_count)
        qq = matrix[of_q, of_q]

        def variance_of_steps(first: Vector, second: Vector) -> Vector:
            return qq[first, first] + qq[second, second] - 2 * qq[first, second]

        refuse_if_it_looks_nested(self.reading, nside_of(pixel_count), variance_of_steps)

    def _rows_of_mask(self, side: int) -> Vector:
        """Return the rows that hold Q and then U of the mask's pixels, in RING order."""
        pixel_count = len(self.mask)
        pixels = np.flatnonzero(self.mask)
        if self._ordering == "nested":
            pixels = grid(nside_of(pixel_count)).ring2nest(pixels)
        if side >= 2 * pixel_count:
            q_rows = pixels + side - 2 * pixel_count
            return np.concatenate([q_rows, q_rows + pixel_count])
        q_rows = np.argsort(np.argsort(pixels))  # each pixel's rank among the mask's
        return np.concatenate([q_rows, q_rows + len(pixels)])

    def read(self, regularisation: float) -> Matrix:
        """Return the covariance. It must be positive definite with `regularisation`, in µK, of white noise added."""
        path = self.spec.path
        matrix = self._stored.load()
        covers_whole_sky = len(matrix) >= 2 * len(self.mask)
        if covers_whole_sky and self._ordering is None and not self._is_inverse:
            self._refuse_if_it_looks_nested(matrix)
        rows = self._rows_of_mask(len(matrix))
        if self._is_inverse:
            covariance = _invert(matrix, rows, path, self._unset_marks)
        else:
            covariance = matrix[np.ix_(rows, rows)].astype(float)
            mark_unset(covariance, [mark for mark in self._unset_marks if mark != 0])
        _check_symmetric(covariance, path)
        covariance = (covariance + covariance.T) * (self._factor / 2)
        if self._is_iau:
            q_count = len(rows) // 2
            covariance[:q_count, q_count:] *= -1
            covariance[q_count:, :q_count] *= -1
        if self.spec.check_unit:
            rms = np.sqrt(np.median(np.abs(covariance.diagonal())))
            remedy = ", say inverse = true if it is one"
            require_plausible_rms(f"the noise rms in {path}", rms, PLAUSIBLE_RMS["maps", "P"], remedy)
        if not is_positive(covariance, regularisation):
            raise UserError(
                f"{path} is not positive definite on the mask, even with {regularisation} µK of white noise added. "
                "Check its dtype and layout (Q then U)."
            )
        return covariance


def read_covariance(spec: MatrixFile, mask: Mask, regularisation: float) -> Matrix:
    """Return a file's noise covariance in µK², Q then U on the mask."""
    return CovarianceReader(spec, mask).read(regularisation)


def _wrong_size(path: File, finding: str, sides: Sides) -> UserError:
    return UserError(
        f"{path} {finding}, the wrong size. Expected a square matrix of side {sides.on_mask} (Q, U on the mask), "
        f"{sides.qu} (Q, U) or {sides.iqu} (I, Q, U). Check sky.nside and sky.polarisation_mask."
    )


def _check_symmetric(matrix: Matrix, path: File) -> None:
    if not np.isfinite(matrix).all():
        raise UserError(f"{path} has unset, NaN or infinite entries on the mask. Check its dtype and byte order.")
    if np.abs(matrix - matrix.T).max() > 1e-4 * np.abs(matrix.diagonal()).max():
        raise UserError(f"{path} is not symmetric, so it is not a covariance.")


def _open_extension(extension: Extension) -> Stored:
    """Open an image, or a table whose first column holds the whole matrix."""
    if extension.kind == "IMAGE":
        return open_image(extension)
    count = extension.shape[0] * math.prod(extension.columns().dtype[0].shape)
    header = extension.column_header(0)
    return Stored((count,), lambda: extension.data(32 * count, "a matrix")[0], header, extension_key=extension.key)


def _open_fits(spec: MatrixFile, sizes: list[int]) -> Stored:
    """Open the one extension that has as many values as a matrix can."""
    first, *others = extensions(spec.path, spec.extension)
    parts = [_open_extension(first), *(_open_extension(other) for other in others if other.kind != "TABLE")]
    candidates = [part for part in parts if part.size in sizes] or parts[:1]
    if len(candidates) > 1:
        raise ask_for_extension(spec.path, "the matrix", [part.extension_key for part in candidates])
    return candidates[0]


def _open(spec: MatrixFile, kind: str, sides: Sides) -> Stored:
    """Open a matrix of any format. One that is stored flat is made square."""
    path = spec.path
    sizes = [side**2 for side in sides]
    refuse_extension_unless_fits(path, kind, spec.extension)
    if kind == "raw":
        return _open_raw(spec, sides)
    if kind == "npy":
        stored = open_npy(path)
        if stored.names:
            raise UserError(f"{path} has the fields {', '.join(stored.names)}. Give a plain array.")
    elif kind == "text":
        stored = open_text(path, 32 * sides.iqu**2, "a text matrix at this sky.nside")
    elif kind == "hdf5":
        datasets = open_hdf5(path, spec.dataset)
        stored = only_dataset(path, [dataset for dataset in datasets if dataset.size in sizes] or datasets[:1])
    else:
        stored = _open_fits(spec, sizes)
    side = math.isqrt(stored.size)
    if side**2 != stored.size:
        return stored
    return replace(stored, shape=(side, side), load=lambda: stored.load().reshape(side, side))


def _open_raw(spec: MatrixFile, sides: Sides) -> Stored:
    """Open a headerless matrix, or one in Fortran records: one for all of it, or one a row."""
    path = spec.path
    limit = 8 * sides.iqu * (sides.iqu + 1)
    what = "a matrix at this sky.nside"
    size = unpacked_size(path, limit, what)
    with open_binary(path) as file:
        first_marker = file.read(MARKER_BYTES)

    def matrix(side: int, dtype: np.dtype, offset: int, row_stride: int) -> Stored:
        shape = side, side
        strides = row_stride, dtype.itemsize
        return Stored(shape, lambda: np.ndarray(shape, dtype, read_bytes(path, limit, what), offset, strides))

    dtypes = [np.dtype(name) for name in ([spec.dtype] if spec.dtype else ["<f4", "<f8"])]
    for dtype, side in product(dtypes, sides):
        row_bytes = side * dtype.itemsize
        if size == side * row_bytes:
            return matrix(side, dtype, 0, row_bytes)
        for records, row_stride in ((1, row_bytes), (side, row_bytes + 2 * MARKER_BYTES)):
            record_bytes = side * row_bytes // records
            if size != records * (record_bytes + 2 * MARKER_BYTES):
                continue
            for byte_order in "<>":  # which the marker shows
                if np.frombuffer(first_marker, f"{byte_order}u4")[0] == record_bytes:
                    return matrix(side, dtype.newbyteorder(byte_order), MARKER_BYTES, row_stride)  # type: ignore[arg-type]
    raise _wrong_size(path, f"has {size} bytes, so it is truncated or", sides)


def _invert(inverse: Matrix, rows: Vector, path: File, unset_marks: list[float]) -> Matrix:
    """Return the covariance of `rows`. All of it is inverted first, since cutting an inverse would fix the rest."""
    diagonal = inverse.diagonal().astype(float)
    mark_unset(diagonal, unset_marks)
    has_weight = np.nan_to_num(diagonal) != 0
    if not has_weight[rows].all():
        count = (~has_weight[rows]).sum()
        raise UserError(f"{path} gives no weight to {count} values inside the mask. Mask those pixels.")
    inverse = inverse[np.ix_(has_weight, has_weight)].astype(float)
    rows = (np.cumsum(has_weight) - 1)[rows]
    _check_symmetric(inverse, path)

    factor, failed = dpotrf(inverse, lower=True)
    if not failed:
        reciprocal_condition, _ = dpocon(factor, np.abs(inverse).sum(axis=0).max(), uplo="L")
        if reciprocal_condition > LEAST_RECIPROCAL_CONDITION:
            covariance, _ = dpotri(factor, lower=True, overwrite_c=True)
            return mirrored(covariance)[np.ix_(rows, rows)]

    weights, vectors = eigh(inverse, driver="evd", overwrite_a=True)
    if weights[0] < -1e-5 * weights[-1]:
        raise UserError(f"{path} is not positive definite, so it is not an inverse covariance.")
    # Rounding scatters the null modes about zero; the negative side shows how far.
    is_null = weights <= max(1e-13 * weights[-1], -10 * weights[0], 1e-7 * np.median(weights))
    weights[is_null] = weights[~is_null].min() / UNCONSTRAINED
    return (vectors[rows] / weights) @ vectors[rows].T
