"""How one map sees the sky: the linear operator Y from the sky's real harmonics to the map's pixels.

    Y = mask · degrade · observation matrix · (harmonics × beam × transfer)

Without a matrix, degrading replaces the beam by the map's window, so Y is mask · (harmonics × window × transfer) and is
never formed whole. With one, Y is held as an array, which response.py computes.

A matrix also brings in *strays*: the sky's multipoles above the band limit, and any temperature that it turns into Q
and U. They depend little on τ, so they are held at the fiducial, as a noise that the maps share. The part of that
temperature which is correlated with E is no stray: it follows E, in the fiducial's ratio TE/EE.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Spectra, Vector, extended, sandwich
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky


@dataclass(frozen=True, eq=False)
class Observation:
    """The operator Y of one map's Q and U, or of its T.

    If it is `polarised`, pixels are Q then U on the mask, and the fields are E and B. Spectra run from ℓ = 0.
    """

    mask: Mask
    window: Vector  # the smoothing of the map's pixels, whose length sets the band limit
    polarised: bool = True
    transfer: Matrix | None = None  # (field, ℓ), the amplitude that is left of the sky. The noise has none
    # The rest belong to a map that has a matrix, or whose unobserved sky is modelled.
    response: Array | None = None  # (pixel, field, mode), to the harmonics in the map's file, before the matrix
    beam: Vector | None = None  # the smoothing of the sky in that file, up to the highest ℓ of the response
    leak: Matrix | None = None  # (pixel, mode), the response of Q and U to the sky's T
    offsets: Matrix | None = None  # (pixel, 4), the response of T to a monopole and a dipole

    @property
    def fields(self) -> str:
        """The letters of the fields."""
        return "EB" if self.polarised else "T"

    @property
    def pixels(self) -> int:
        """The length of a map on the mask."""
        return len(self.fields) * int(self.mask.sum())

    @property
    def band_limit(self) -> int:
        """The highest ℓ at which the theory is varied."""
        return len(self.window) - 1

    @property
    def highest_ell(self) -> int:
        """The highest ℓ that reaches the map, if only as a stray."""
        return self.band_limit if self.response is None else sky.lmax_of_modes(self.response.shape[-1])

    @property
    def is_filtered(self) -> bool:
        """Whether it does more to the sky than smooth and mask it."""
        return self.transfer is not None or self.response is not None

    @property
    def has_strays(self) -> bool:
        """Whether more reaches the map than its own fields up to the band limit."""
        return self.highest_ell > self.band_limit or self.leak is not None

    def is_like(self, other: "Observation") -> bool:
        """Say whether two maps see the sky in one way, so that their difference holds none of it."""
        if self is other:
            return True
        members = ("mask", "window", "transfer", "beam", "response", "leak")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in members)

    def unfiltered(self) -> "Observation":
        """Return the operator of the mask and the window alone."""
        return Observation(self.mask, self.window, self.polarised)

    def within(self, mask: Mask) -> Self:
        """Return the operator of those of its pixels that a smaller mask keeps."""
        if np.array_equal(mask, self.mask):
            return self
        rows = np.tile(mask[self.mask], len(self.fields))
        response, leak, offsets = (
            None if part is None else part[rows] for part in (self.response, self.leak, self.offsets)
        )
        return replace(self, mask=mask, response=response, leak=leak, offsets=offsets)

    def without_strays(self, fiducial: Spectra) -> Self:
        """Return the operator of the map's own fields to the band limit. E's includes the T that leaks in with it."""
        if self.response is None:
            return self
        ell = sky.mode_ells(self.band_limit)
        response = self.response[..., : len(ell)]
        if self.leak is not None:
            gain = self.gain(self.band_limit)[0, ell]
            per_e = np.divide(fiducial["TE"][ell], fiducial["EE"][ell] * gain, out=np.zeros(len(ell)), where=gain != 0)
            response = response.astype(float)
            response[:, 0] += self.leak[:, : len(ell)] * per_e
        return replace(self, response=response, leak=None)

    @cached_property
    def _cut_sky(self) -> CutSky:
        return CutSky(self.mask, self.window, self.polarised)

    def _transfer_to(self, lmax: int) -> Matrix:
        return np.ones((len(self.fields), lmax + 1)) if self.transfer is None else self.transfer[:, : lmax + 1]

    def gain(self, lmax: int) -> Matrix:
        """Return the factor (field, ℓ) on the sky's harmonics, before they are sampled or meet the matrix."""
        smoothing = self.window if self.beam is None else self.beam
        return smoothing[: lmax + 1] * self._transfer_to(lmax)

    def harmonics(self, field: str, lmax: int | None = None) -> Matrix:
        """Return Y (pixel, mode) of one field, up to `lmax` or the band limit."""
        lmax = lmax or self.band_limit
        place = self.fields.index(field)
        gain = self.gain(lmax)[place]
        if self.response is None:
            return sky.harmonics(field, self.mask, gain)
        return self.response[:, place, : sky.mode_count(lmax)] * gain[sky.mode_ells(lmax)]

    def polarised_harmonics(self, lmax: int | None = None) -> tuple[Matrix, Matrix]:
        """Return Y of E and of B."""
        lmax = lmax or self.band_limit
        if self.is_filtered:
            return self.harmonics("E", lmax), self.harmonics("B", lmax)
        return sky.polarised_harmonics(self.mask, self.window[: lmax + 1])

    def monopole_and_dipole(self) -> Matrix:
        """Return four maps (pixel, 4) that span what T holds of ℓ < 2."""
        if self.offsets is None:
            return sky.monopole_and_dipole(self.mask)
        return np.linalg.qr(self.offsets.astype(float)).Q * np.sqrt(self.pixels)

    def observe(self, modes: Array) -> Matrix:
        """Return Y a (sky, pixel) for the sky's real modes (sky, field, mode), which may reach `highest_ell`."""
        lmax = sky.lmax_of_modes(modes.shape[-1])
        smoothed = modes * self.gain(lmax)[:, sky.mode_ells(lmax)]
        if self.response is None:
            maps = sky.synthesise(sky.complex_alm(smoothed), sky.nside_of(len(self.mask)))
            return maps[..., self.mask].reshape(len(modes), -1)
        response = self.response[..., : modes.shape[-1]]
        smoothed = smoothed.astype(response.dtype)
        of_fields = [smoothed[:, place] @ response[:, place].T for place in range(len(self.fields))]
        return np.sum(of_fields, axis=0, dtype=float)

    def modes(self, maps: Matrix) -> Matrix:
        """Return Yᵀx (map, mode of each field in turn) for maps (map, pixel)."""
        if self.response is not None:
            return np.hstack([maps @ self.harmonics(field) for field in self.fields])
        modes = self._cut_sky.modes(maps)
        if self.transfer is not None:
            modes *= self.transfer[:, sky.mode_ells(self.band_limit)].ravel()
        return modes

    def covariance(self, spectra: Matrix) -> Matrix:
        """Return Y C Yᵀ (pixel, pixel) up to the band limit, for the sky's C_ℓ (field, ℓ)."""
        spectra = spectra[:, : self.band_limit + 1]
        if self.response is None:
            return self._cut_sky.covariance(spectra * self._transfer_to(self.band_limit) ** 2)
        return self.through_matrix(spectra * self.gain(self.band_limit) ** 2)

    def through_matrix(self, spectra: Matrix) -> Matrix:
        """Return the covariance in the map of a field that has these spectra (field, ℓ) in the map's file."""
        assert self.response is not None
        ell = sky.mode_ells(spectra.shape[1] - 1)
        total = np.zeros((self.pixels, self.pixels))
        for place, spectrum in enumerate(spectra):
            response = self.response[:, place]
            total += sandwich(response, spectrum[ell], response)
        return total

    @cached_property
    def kept(self) -> Matrix:
        """The share (field, ℓ) of each multipole's power on the mask that the transfer function and matrix leave."""
        if self.response is None:
            return self._transfer_to(self.band_limit) ** 2
        power = [sky.sum_over_m((self.harmonics(field) ** 2).sum(axis=0)) for field in self.fields]
        ell = np.arange(2, self.band_limit + 1)
        if_unfiltered = (2 * ell + 1) / (4 * np.pi) * self.mask.sum() * self.window[ell] ** 2
        kept = np.divide(power, if_unfiltered, out=np.full(np.shape(power), np.nan), where=if_unfiltered > 0)
        return np.pad(kept, ((0, 0), (2, 0)))


def stray_covariance(first: Observation, second: Observation, fiducial: Spectra) -> Matrix | float:
    """Return the covariance in µK² that the strays give the Q and U of two maps, or 0 if there is none."""
    if not (first.has_strays or second.has_strays):
        return 0.0
    return _stray_covariance(first, second, tuple(tuple(fiducial[name]) for name in ("TT", "TE", "EE", "BB")))


@lru_cache(3)  # a pair has three, and each of its stages asks for them
def _stray_covariance(first: Observation, second: Observation, spectra: tuple[tuple[float, ...], ...]) -> Matrix:
    lmax = min(first.highest_ell, second.highest_ell)
    tt, te, ee, bb = extended(np.array(spectra), lmax)
    ell = sky.mode_ells(lmax)
    in_band = slice(2, first.band_limit + 1)
    tt[in_band] -= te[in_band] ** 2 / ee[in_band]
    te[in_band] = 0

    total = np.zeros((first.pixels, second.pixels))
    if first.response is not None and second.response is not None:
        above = slice(sky.mode_count(first.band_limit), len(ell))
        power = (np.array([ee, bb]) * first.gain(lmax) * second.gain(lmax))[:, ell[above]].astype(np.float32)
        for place in range(2):
            left = first.response[:, place, above]
            right = left if first is second else second.response[:, place, above]
            total += sandwich(left, power[place], right)
    if first.leak is not None and second.leak is not None:
        total += sandwich(first.leak, tt[ell], second.leak)
    if first.leak is not None and lmax > first.band_limit:
        total += sandwich(first.leak, te[ell], second.harmonics("E", lmax))
    if second.leak is not None and lmax > first.band_limit:
        total += sandwich(first.harmonics("E", lmax), te[ell], second.leak)
    return total
