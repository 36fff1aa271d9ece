"""Users' observation matrices: a dense .npy, or a sparse .npz as SciPy and TOAST write it."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from taumpi.arrays import Array
from taumpi.config.files import ObservationMatrixFile
from taumpi.errors import UserError
from taumpi.files import keywords, limits
from taumpi.files.arrays import open_npy
from taumpi.files.fits_maps import nside_for
from taumpi.files.headers import Reading
from taumpi.files.in_memory import File
from taumpi.files.text import open_binary
from taumpi.sky.harmonics import directions, grid
from taumpi.sky.response import ObservationMatrix

WHAT = "an observation matrix"
DOUBLE_PRECISION_ENTRIES = 1 << 23  # a larger matrix is held in float32
ROUGHER = 2.0  # the factor by which the stated ordering must be the rougher, before it is refused
ROUNDING = 1e-10  # a roughness that is none
PLAUSIBLE_GAIN = 0.01, 3.0  # of white noise in the pixels that a filter keeps


@contextmanager
def _npz(path: File) -> Iterator[Any]:
    with open_binary(path) as file:
        try:
            yield file
        except UserError:
            raise
        except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, KeyError, NotImplementedError) as error:
            raise UserError(f"{path} is damaged, or is not a matrix from scipy.sparse.save_npz ({error}).") from None


def _sparse_shape(path: File) -> tuple[int, ...]:
    with _npz(path) as file, zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_size(path, unpacked, limits.OBSERVATION_MATRIX_BYTES, WHAT)
        if "format.npy" not in archive.namelist():
            raise UserError(f"{path} holds no sparse matrix. Write it with scipy.sparse.save_npz, or if dense as .npy.")
        return tuple(np.lib.format.read_array(archive.open("shape.npy")).tolist())


def _load_sparse(path: File) -> Any:
    with _npz(path) as file:
        values = scipy.sparse.load_npz(file)
        if values.dtype.kind not in "fiub":
            raise ValueError(f"its type is {values.dtype}")
        if hasattr(values, "check_format"):  # an index out of range would crash a product
            values.check_format(full_check=True)
        return values.tocsr()


def _roughness(matrix: ObservationMatrix) -> float:
    """Return the mean squared step between neighbouring observed pixels, in what a matrix makes of some smooth maps."""
    smooth = np.vstack([np.ones(12 * matrix.nside**2), directions(matrix.nside).T])
    maps = np.zeros((len(smooth), matrix.stokes, smooth.shape[1]))
    maps[:, -2] = smooth
    maps[:, -1] = np.roll(smooth, 1, axis=0)
    filtered: Array = matrix(maps)[:, -2:]
    neighbours = grid(matrix.nside).neighbors(np.arange(smooth.shape[1]))[:, ::2]  # the four that share an edge
    steps = filtered[..., None] - filtered[..., neighbours]
    are_observed = matrix.observed[:, None] & matrix.observed[neighbours]
    return float(np.sum(steps**2 * are_observed) / max(are_observed.sum(), 1))


class ObservationMatrixReader:
    """Reads one matrix. Its size and layout are settled when it is made, and `read` takes the numbers."""

    def __init__(self, spec: ObservationMatrixFile) -> None:
        self.spec = spec
        self.path = spec.path
        self.reading = Reading(spec.path)
        if "noiseweighted" in spec.path.name.lower().replace("_", ""):
            raise UserError(
                f"{self.path} is named as TOAST names N⁻¹M, the matrix before the pixels' weights are divided out. "
                "Multiply it by the pixels' covariance, as toast_obsmatrix_coadd does, and give the result."
            )

        with open_binary(self.path) as file:
            start = file.read(6)
        self._is_sparse = start.startswith(b"PK")
        if not self._is_sparse and start != b"\x93NUMPY":
            raise UserError(f"{self.path} is neither a dense .npy nor a sparse .npz, which {WHAT} must be.")
        shape = _sparse_shape(self.path) if self._is_sparse else open_npy(self.path).shape
        self.stokes, self.nside = self._layout(shape)
        if not self._is_sparse:
            limits.check_size(self.path, 8 * shape[0] ** 2, limits.OBSERVATION_MATRIX_BYTES, f"{WHAT} in float64")

        if spec.ordering is None:
            raise self.reading.ask("cannot state its ordering. TOAST's is nested", 'ordering = "nested"')
        form = "sparse" if self._is_sparse else "dense"
        self.reading.note("", f"{form}, for {', '.join('IQU'[-self.stokes :])} at Nside {self.nside}")
        self.reading.note(keywords.ORDERING.title, spec.ordering, "config")

    def _layout(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the number of Stokes parameters and the Nside."""
        is_square = len(shape) == 2 and shape[0] == shape[1]
        for stokes in (2, 3) if is_square else ():
            nside = nside_for(shape[0] // stokes) if shape[0] % stokes == 0 else None
            if nside and nside > limits.OBSERVATION_MATRIX_NSIDE:
                raise UserError(
                    f"{self.path} is too large: it has Nside {nside}, and the limit for {WHAT} is "
                    f"{limits.OBSERVATION_MATRIX_NSIDE}."
                )
            if nside:
                return stokes, nside
        raise UserError(
            f"{self.path} has shape {shape}. Expected a square matrix over the whole sphere, whose side is "
            "2 × 12 Nside² for Q and U, or 3 × 12 Nside² for I, Q and U."
        )

    def _values(self) -> Any:
        values: Any = _load_sparse(self.path) if self._is_sparse else open_npy(self.path).load()
        dtype = float if values.size <= DOUBLE_PRECISION_ENTRIES else np.float32
        if self._is_sparse:
            values.data = values.data.astype(dtype, copy=False)
        else:
            values = values.astype(dtype, copy=False)
        if not np.isfinite(values.data if self._is_sparse else values).all():
            raise UserError(f"{self.path} has NaN or infinite entries. A pixel that is not observed has zeros.")
        return values

    def _refuse_wrong_scale(self, matrix: ObservationMatrix) -> None:
        if not matrix.observed.any():
            raise UserError(f"{self.path} keeps nothing of Q and U: all those rows are zero.")
        white = np.zeros((1, self.stokes, 12 * self.nside**2))
        white[:, -2:] = np.random.default_rng(0).standard_normal(white[:, -2:].shape)
        gain = matrix(white)[0, -2:, matrix.observed].std()
        if not PLAUSIBLE_GAIN[0] < gain < PLAUSIBLE_GAIN[1]:
            raise UserError(
                f"{self.path} multiplies a map by about {gain:.2g}, and a filter's factor is near 1 or below. "
                "If it holds the pixels' weights, divide them out."
            )

    def _refuse_wrong_ordering(self, matrix: ObservationMatrix) -> None:
        """A filter leaves a smooth map smooth, and one whose pixels are shuffled does not."""
        if _roughness(matrix) > ROUGHER * _roughness(replace(matrix, nested=not matrix.nested)) + ROUNDING:
            other = "ring" if matrix.nested else "nested"
            raise UserError(
                f'{self.path} looks {other.upper()}: with ordering = "{self.spec.ordering}" it makes a smooth map '
                f'rough. Set ordering = "{other}", or check_ordering = false if you are sure.'
            )

    def read(self, *, iau: bool = False) -> ObservationMatrix:
        """Return the matrix, which acts on Q and U in the IAU's convention or in COSMO's."""
        matrix = ObservationMatrix(self._values(), self.nside, nested=self.spec.ordering == "nested", iau=iau)
        self._refuse_wrong_scale(matrix)
        if self.spec.check_ordering:
            self._refuse_wrong_ordering(matrix)
        return matrix
