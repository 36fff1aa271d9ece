"""Plain arrays in users' files: .npy, headerless binary and FITS. Each comes back as native float64."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.errors import UserError
from taumpi.files.held import File, spelling
from taumpi.files.text import open_binary
from taumpi.sky.harmonics import grid


def read_npy(path: File) -> Array:
    array, names = read_named_npy(path)
    if names:
        raise UserError(f"{path} has the fields {', '.join(names)}, and only a table may. Give a plain array.")
    return array


def read_named_npy(path: File) -> tuple[Array, list[str] | None]:
    """Return the array, and the names of its fields if it has any. Those become its last axis."""
    with open_binary(path) as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
            names = array.dtype.names and list(array.dtype.names)
            array = np.stack([array[name] for name in names], axis=-1) if names else array
            return array.astype(float, casting="same_kind"), names or None
        except (ValueError, TypeError) as error:
            raise UserError(f"{path} is truncated, or is not an array of real numbers ({error}).") from None


def read_bytes(path: File) -> bytes:
    with open_binary(path) as file:
        return file.read()


@contextmanager
def open_fits(path: File) -> Iterator[Any]:
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy only warns of truncation, and the readers raise
        try:
            with fits.open(path, memmap=False) as hdus:
                yield hdus
        except UserError:
            raise
        except (OSError, ValueError, TypeError, EOFError, fits.VerifyError) as error:
            raise UserError(f"{path} is truncated or is not valid FITS ({error}). Download it again.") from None


def first_data(hdus: Any, path: File) -> Any:
    """Return the first header-data unit that holds anything."""
    for hdu in hdus:
        if hdu.header.get("NAXIS"):
            return hdu
    raise UserError(f"{path} is truncated, or holds no table or image.")


def read_fits_columns(path: File) -> Array:
    """Return a small table as (column, row), or an image as it is."""
    with open_fits(path) as hdus:
        hdu = first_data(hdus, path)
        return np.array(hdu.data if hdu.is_image else [hdu.data[name].ravel() for name in hdu.columns.names], float)


def header_ordering(header: Any) -> str | None:
    return {"RING": "ring", "NEST": "nested"}.get(str(header.get("ORDERING", "")).strip().upper()[:4])


def challenge_ring_order(path: File, nside: int, roughness: Callable[[Vector, Vector], float]) -> None:
    """Refuse a file taken as RING by default whose neighbouring pixels are far more alike as NESTED.

    `roughness` gives the mean squared difference between two lists of pixels.
    """
    pixels = np.arange(0, 12 * nside**2, max(1, nside // 64) ** 2 | 1)
    found = []
    for ordering in ("RING", "NEST"):
        neighbours = grid(nside, ordering).neighbors(pixels)[:, ::2]  # the four that share an edge
        found.append(roughness(np.repeat(pixels, 4), neighbours.ravel()))
    if found[1] < min(0.85, 1 - 6 / np.sqrt(len(pixels))) * found[0]:
        raise UserError(
            f"{path} does not state its ordering, and looks NESTED.\n"
            f'Say which it is: {{ path = {spelling(path)}, ordering = "nested" }}'
        )
