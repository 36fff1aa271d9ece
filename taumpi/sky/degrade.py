"""From a map at any resolution to the analysis Nside, through spin-weighted harmonics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, slices
from taumpi.errors import UserError
from taumpi.sky.harmonics import alm_ells, analyse, grid, monopole_and_dipole, nside_of, synthesise
from taumpi.sky.masks import to_nested, to_ring

CHUNK = 1 << 20  # pixels handled at once, which bounds the temporary arrays


def pixel_chunks(nside: int) -> Iterator[tuple[slice, Matrix]]:
    """Yield runs of RING pixels with their unit vectors (pixel, 3)."""
    for pixels in slices(12 * nside**2, CHUNK):
        yield pixels, grid(nside).pix2vec(np.arange(pixels.start, pixels.stop))


def fill_unset(ring: Vector) -> int:
    """Give each NaN pixel, in place, the mean of the smallest enclosing pixel that has data. Count them."""
    count = int(np.isnan(ring).sum())
    if count == 0:
        return 0
    if count > len(ring) // 100:
        ring[:] = to_ring(_filled(to_nested(ring)))
        return count
    # A few scattered pixels: look only at their surroundings.
    geometry = grid(nside_of(len(ring)))
    where = np.flatnonzero(np.isnan(ring))
    nested = geometry.ring2nest(where)
    values = np.full(count, np.nan)
    size = 4  # of the enclosing pixels that are tried
    while np.isnan(values).any():
        left = np.isnan(values)
        parents, parent_of = np.unique(nested[left] // size, return_inverse=True)
        children = ring[geometry.nest2ring(parents[:, None] * size + np.arange(size))]
        values[left] = _mean_of_set(children)[parent_of]
        size *= 4
    ring[where] = values
    return count


def _mean_of_set(groups: Matrix) -> Vector:
    with np.errstate(invalid="ignore"):
        return np.nansum(groups, axis=1) / (~np.isnan(groups)).sum(axis=1, dtype=groups.dtype)


def _filled(nested: Vector) -> Vector:
    unset = np.isnan(nested)
    if not unset.any():
        return nested
    if len(nested) == 12:
        return np.where(unset, np.nanmean(nested), nested)
    return np.where(unset, np.repeat(_filled(_mean_of_set(nested.reshape(-1, 4))), 4), nested)


def remove_dipole(temperature: Vector, weights: Vector) -> None:
    """Subtract, in place, the monopole and dipole fitted with `weights`, before a mask can spread them."""
    nside = nside_of(len(temperature))
    odd_stride = len(temperature) // CHUNK | 1
    sample = np.arange(0, len(temperature), odd_stride)
    basis = np.column_stack([np.ones(len(sample)), grid(nside).pix2vec(sample)])
    weighted = basis.T * weights[sample]
    try:
        fit = np.linalg.solve(weighted @ basis, weighted @ temperature[sample])
    except np.linalg.LinAlgError:
        raise UserError("the processing mask keeps too few pixels to fit a monopole and a dipole.") from None
    for pixels, vectors in pixel_chunks(nside):
        temperature[pixels] -= fit[0] + vectors @ fit[1:]


def rotation_to_galactic(coordinates: str) -> Matrix:
    """Return the matrix that takes vectors from "ecliptic" or "equatorial" axes to Galactic ones."""
    return np.eye(3) if coordinates == "galactic" else _rotator(coordinates).mat


def _rotator(coordinates: str) -> Any:
    from healpy import Rotator  # a second to import, and seldom needed

    return Rotator(coord=[{"ecliptic": "E", "equatorial": "C"}[coordinates], "G"])


def rotated(alm: Array, coordinates: str, *, back: bool = False) -> Array:
    """Return a_ℓm (..., lm) turned from these `coordinates` to Galactic ones, or `back` from Galactic ones to these."""
    if coordinates == "galactic":
        return alm
    rotator = _rotator(coordinates).get_inverse() if back else _rotator(coordinates)
    return np.reshape([rotator.rotate_alm(one) for one in alm.reshape(-1, alm.shape[-1])], alm.shape)


def sample_weights(weight_at: Callable[[Matrix], Vector], nside: int, coordinates: str) -> Vector:
    """Evaluate a function of Galactic direction on the pixels of a map in `coordinates`."""
    weights = np.empty(12 * nside**2, np.float32)
    rotation = rotation_to_galactic(coordinates)
    for pixels, vectors in pixel_chunks(nside):
        weights[pixels] = weight_at(vectors @ rotation.T)
    return weights


@dataclass(frozen=True)
class Degrader:
    """Multiplies a map's harmonics by `transfer` (2, ℓ), for T and P, and samples it at `nside`."""

    nside: int
    transfer: Array
    coordinates: str = "galactic"
    weights: Vector | None = None  # the processing mask on the input's pixels

    @property
    def lmax(self) -> int:
        """The highest ℓ that is kept."""
        return self.transfer.shape[1] - 1

    def _iterations(self, input_nside: int) -> int:
        """The quadrature error falls as (ℓ/Nside)², so only coarse inputs need refining."""
        return 3 if input_nside < 8 * self.lmax else 0

    def _times_transfer(self, alm: Array) -> Array:
        polarised = alm.shape[-2] == 2
        return alm * self.transfer[int(polarised)][alm_ells(self.lmax)]

    def harmonics(self, maps: Array) -> Array:
        """Return the Galactic a_ℓm that are sampled, for maps as `__call__` takes them."""
        polarised = len(maps) == 2
        if not polarised:
            maps -= maps.mean(dtype=float)  # HEALPix quadrature leaks a large monopole
        if self.weights is not None:
            if not polarised:
                remove_dipole(maps[0], self.weights)
            maps *= self.weights
        alm = analyse(maps, self.lmax, iterations=self._iterations(nside_of(maps.shape[-1])))
        return self._times_transfer(rotated(alm, self.coordinates))

    def __call__(self, maps: Array) -> Array:
        """Degrade T (1, pixel) or Q, U (2, pixel), RING and without NaN. `maps` is overwritten."""
        return synthesise(self.harmonics(maps), self.nside)

    def transposed(self, maps: Array, input_nside: int) -> Array:
        """Apply the transpose of degrading to maps (map, Stokes, pixel). Each step of `__call__` comes in reverse."""
        alm = analyse(maps, self.lmax) * maps.shape[-1] / (4 * np.pi)
        alm = rotated(self._times_transfer(alm), self.coordinates, back=True)
        residual = alm
        for _ in range(self._iterations(input_nside)):
            residual = residual - analyse(synthesise(residual, input_nside), self.lmax)
            alm = alm + residual
        inputs = synthesise(alm, input_nside) * 4 * np.pi / (12 * input_nside**2)

        polarised = maps.shape[-2] == 2
        if self.weights is not None:
            inputs *= self.weights
            if not polarised:
                basis = monopole_and_dipole(np.ones(len(self.weights), bool))
                weighted = basis.T * self.weights
                inputs -= inputs @ basis @ np.linalg.solve(weighted @ basis, weighted)
        return inputs if polarised else inputs - inputs.mean(axis=-1, keepdims=True)
