"""Plain arrays in users' files: .npy, headerless binary and FITS. Each comes back as native float64."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.errors import UserError
from taumpi.files.text import open_binary
from taumpi.sky.harmonics import grid


def read_npy(path: Path) -> Array:
    with open_binary(path) as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False).astype(float, casting="same_kind")
        except (ValueError, TypeError) as error:
            raise UserError(f"{path} is truncated, or is not an array of real numbers ({error}).") from None


def read_bytes(path: Path) -> bytes:
    with open_binary(path) as file:
        return file.read()


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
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


def first_data(hdus: Any, path: Path) -> Any:
    """Return the first header-data unit that holds anything."""
    for hdu in hdus:
        if hdu.header.get("NAXIS"):
            return hdu
    raise UserError(f"{path} is truncated, or holds no table or image.")


def read_fits_columns(path: Path) -> Array:
    """Return a small table as (column, row), or an image as it is."""
    with open_fits(path) as hdus:
        hdu = first_data(hdus, path)
        return np.array(hdu.data if hdu.is_image else [hdu.data[name].ravel() for name in hdu.columns.names], float)


def header_ordering(header: Any) -> str | None:
    return {"RING": "ring", "NEST": "nested"}.get(str(header.get("ORDERING", "")).strip().upper()[:4])


def challenge_ring_order(path: Path, nside: int, roughness: Callable[[Vector, Vector], float]) -> None:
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
            f'Say which it is: {{ path = "{path.name}", ordering = "nested" }}'
        )
