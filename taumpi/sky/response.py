"""The response of a degraded map's pixels to the sky's harmonics, when a filter comes between them.

A filter and degrading do not commute, so the filter must meet each harmonic at its own Nside. There are far fewer
pixels than harmonics, so the chain is run backwards: each pixel goes through the transpose of every step.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Vector
from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader, rotated
from taumpi.sky.masks import to_nested, to_ring

LEAST_LEAK = 1e-7  # an entry from I to Q or U that is smaller is rounding


@dataclass(frozen=True)
class ObservationMatrix:
    """A filter F, which turns the sky that a map would hold into the one that it does: out = F @ in.

    `values` is dense or sparse. Its index is Stokes × pixels + pixel, over Q and U or over I, Q and U. The methods take
    and return RING maps (map, Stokes, pixel) in the COSMO convention, however the matrix is laid out.
    """

    values: Any
    nside: int
    nested: bool = False
    iau: bool = False

    @property
    def stokes(self) -> int:
        """The number of Stokes parameters: 3, 2 for Q and U, or 1 for I."""
        return self.values.shape[0] // (12 * self.nside**2)

    def for_field(self, *, polarised: bool) -> "ObservationMatrix":
        """Return as little of the matrix as Q and U need, or as I does. What Q and U leak into I is negligible."""
        if self.stokes < 3 or (polarised and self.leaks_temperature):
            return self
        pixels = 12 * self.nside**2
        part = slice(pixels, None) if polarised else slice(pixels)
        return replace(self, values=self.values[part, part])

    def _product(self, values: Any, maps: Array) -> Array:
        signs = np.ones((self.stokes, 1))
        signs[-1] = -1 if self.iau else 1
        stored = signs * (to_nested(maps) if self.nested else maps)
        columns = np.ascontiguousarray(stored.reshape(len(maps), -1).T, values.dtype)
        product = signs * (values @ columns).T.reshape(maps.shape)
        return to_ring(product) if self.nested else product

    def __call__(self, maps: Array) -> Array:
        """Return F x."""
        return self._product(self.values, maps)

    def transposed(self, maps: Array) -> Array:
        """Return Fᵀx."""
        return self._product(self.values.T, maps)

    def _largest_response(self, is_given: list[bool]) -> Matrix:
        """Return the size (Stokes, pixel) of the response to white noise in some Stokes parameters."""
        probes = np.random.default_rng(0).standard_normal((2, self.stokes, 12 * self.nside**2))
        return np.abs(self(probes * np.array(is_given)[:, None])).max(axis=0)

    @cached_property
    def observed(self) -> Mask:
        """The pixels that hold any sky in Q or U, or in I if the matrix has no more."""
        return np.asarray(self._largest_response([True] * self.stokes)[-2:].any(axis=0))

    @cached_property
    def leaks_temperature(self) -> bool:
        """Whether it turns any I into Q or U."""
        return self.stokes == 3 and bool(self._largest_response([True, False, False])[1:].max() > LEAST_LEAK)


@lru_cache(1)
def _rotations(coordinates: str, lmax: int) -> list[Matrix]:
    """Return, for each ℓ from 2, the matrix by which rows of its real modes are turned to Galactic coordinates."""
    ell = sky.mode_ells(lmax)
    place_in_multipole = np.arange(len(ell)) + 4 - ell**2
    matrices = [np.empty((2 * multipole + 1,) * 2) for multipole in range(2, lmax + 1)]
    for place in range(2 * lmax + 1):  # multipoles do not mix, so one rotation gives a row of every matrix
        turned = sky.real_modes(rotated(sky.complex_alm(1.0 * (place_in_multipole == place)), coordinates))
        for multipole, matrix in enumerate(matrices, 2):
            if place < len(matrix):
                matrix[place] = turned[sky.modes_of(multipole)]
    return matrices


class Rows(NamedTuple):
    """The response of some pixels. The first three are the members of an Observation, before any beam."""

    response: Array  # (pixel, field, mode)
    leak: Matrix | None
    offsets: Matrix | None
    of_pixels: Array  # (pixel, Stokes, pixel of the file), to the unfiltered map


@dataclass(frozen=True)
class MapMaking:
    """The steps from the sky to a map's pixels: sampling at `nside`, a matrix, zeroing what is unseen, degrading."""

    mask: Mask  # of the analysis
    polarised: bool
    nside: int  # of the file
    coordinates: str  # of the file
    lmax: int  # of the harmonics that are followed
    matrix: ObservationMatrix | None
    coverage: Mask | None  # the file's pixels that are kept. The rest are set to zero
    degrader: Degrader | None  # None for a map that is taken as it is

    def _impulses(self, rows: Vector) -> Array:
        """Return whole-sky maps (row, Stokes, pixel) that are 1 in one value of the masked map, and 0 elsewhere."""
        pixels = np.flatnonzero(self.mask)
        stokes, places = np.divmod(rows, len(pixels))
        impulses = np.zeros((len(rows), 2 if self.polarised else 1, len(self.mask)))
        impulses[np.arange(len(rows)), stokes, pixels[places]] = 1
        return impulses

    def _modes(self, maps: Array) -> Array:
        """Return the sum over a map's pixels of its product with each Galactic harmonic, (map, field, mode)."""
        alm = sky.analyse(np.ascontiguousarray(maps), self.lmax) * maps.shape[-1] / (4 * np.pi)
        modes = np.ascontiguousarray(sky.real_modes(alm))
        if self.coordinates != "galactic":
            rows = modes.reshape(-1, modes.shape[-1])
            for ell, rotation in enumerate(_rotations(self.coordinates, self.lmax), 2):
                rows[:, sky.modes_of(ell)] = rows[:, sky.modes_of(ell)] @ rotation
        return modes

    def rows(self, rows: Vector) -> Rows:
        """Return the response of some values of the masked map, whose order is Q then U."""
        maps = self._impulses(rows)
        if self.degrader:
            maps = self.degrader.transposed(maps, self.nside)
        if self.coverage is not None:
            maps *= self.coverage
        leak = None
        if self.matrix:
            own_stokes = slice(-2, None) if self.polarised else slice(1)
            every_stokes = np.zeros((len(maps), self.matrix.stokes, maps.shape[-1]))
            every_stokes[:, own_stokes] = maps
            every_stokes = self.matrix.transposed(every_stokes)
            maps = every_stokes[:, own_stokes]
            if self.polarised and self.matrix.leaks_temperature:
                leak = self._modes(every_stokes[:, :1])[:, 0]
        offsets = None if self.polarised else maps[:, 0] @ sky.monopole_and_dipole(np.ones(maps.shape[-1], bool))
        return Rows(self._modes(maps), leak, offsets, maps)
