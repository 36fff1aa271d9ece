"""A map's inverse-covariance weights, W = C̃⁻¹Y, with their response R = WᵀY to the sky and WᵀNW to the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taumpi.arrays import Array, Mask, Matrix, Spectra, Vector, add_to_diagonal, slices
from taumpi.errors import UserError
from taumpi.noise.models import Covariance, IsotropicNoise
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky
from taumpi.spectra.terms import field_of, in_order, map_of, slots_of

if TYPE_CHECKING:
    from taumpi.spectra.estimator import Estimator

PANEL = 2400  # sky modes at a time
IGNORED = 100.0  # µK², the variance of a polarised mode that gets no weight
IGNORED_T = 1e7  # µK², the same for temperature


@dataclass(frozen=True)
class Geometry:
    """What both maps share: masks, windows (2, ℓ) for T and P, and the white noise added to weights, in µK."""

    temperature_mask: Mask
    polarisation_mask: Mask
    window: Array
    temperature_regularisation: float
    polarisation_regularisation: float

    @property
    def band_limit(self) -> int:
        """The highest ℓ that a map holds."""
        return self.window.shape[1] - 1


@dataclass(frozen=True)
class MapWeights:
    """The part of an estimator that belongs to one map, in any pair. The keys are fields: E and B, or T."""

    weights: dict[str, Matrix]  # W (pixel, mode)
    response: dict[str, Matrix]  # R (mode, sky mode)
    noise: dict[str, Matrix]  # WᵀNW, under "E,E", "E,B" and "B,B"

    @classmethod
    def taken_from(cls, estimator: "Estimator", letter: str) -> "MapWeights":
        """Return what an estimator holds of the map of this letter. With "", return what it holds of T."""
        slots = [slot for slot in in_order(estimator.weights) if map_of(slot) == letter]
        noise = {}
        if letter:
            for first, second in combinations_with_replacement(slots, 2):
                noise[f"{field_of(first)},{field_of(second)}"] = estimator.modes.noise[f"{first},{second}"]
        return cls(
            {field_of(slot): estimator.weights[slot] for slot in slots},
            {field_of(slot): estimator.modes.response[slot] for slot in slots},
            noise,
        )


@dataclass(frozen=True)
class InverseCovarianceWeighting:
    """Makes each map's weights for the `spectra` up to `lmax`. The one large matrix is C̃, which is factorised in place.

    The weights of the multipoles from `project_below` up are blind to all that a map holds below it, in T, E and B. The
    lower multipoles keep their own weights, and so are still measured.
    """

    geometry: Geometry
    fiducial: Spectra
    spectra: Sequence[str]
    lmax: int
    project_below: int = 2

    def _fiducial_of(self, *names: str) -> Matrix:
        return np.array([self.fiducial[name][: self.geometry.band_limit + 1] for name in names])

    def temperature(self) -> MapWeights:
        """Return the T weights: C̃⁻¹Y in the limit of infinite variance in the monopole and dipole."""
        mask = self.geometry.temperature_mask
        window = self.geometry.window[0]
        cut_sky = CutSky(mask, window, polarised=False)
        unwanted = sky.monopole_and_dipole(mask)
        signal = cut_sky.covariance(self._fiducial_of("TT"))
        harmonics = sky.harmonics("T", mask, window[: self.lmax + 1])
        white = self.geometry.temperature_regularisation
        weights, weighted_unwanted = _solved(signal, white, [harmonics, unwanted.copy()], "temperature")
        weights -= weighted_unwanted @ np.linalg.solve(unwanted.T @ weighted_unwanted, unwanted.T @ weights)
        if self.project_below > 2:
            low = sky.harmonics("T", mask, window[: self.project_below])
            count = low.shape[1]
            _project_out(weights[:, count:], low, weights[:, :count], IGNORED_T)
        return MapWeights({"T": weights}, {"T": cut_sky.modes(weights.T)}, {})

    def _signal_and_noise(self, cut_sky: CutSky, noise: Covariance) -> Matrix:
        if isinstance(noise, IsotropicNoise):
            return cut_sky.covariance(self._fiducial_of("EE", "BB") + noise.spectrum[: cut_sky.lmax + 1])
        total = cut_sky.covariance(self._fiducial_of("EE", "BB"))
        total += noise
        return total

    def _polarised_weights(self, cut_sky: CutSky, noise: Covariance) -> dict[str, Matrix]:
        mask = self.geometry.polarisation_mask
        window = self.geometry.window[1]
        fields = [field_of(slot) for slot in slots_of(self.spectra) if map_of(slot) == "A"]
        harmonics = [sky.harmonics(field, mask, window[: self.lmax + 1]) for field in fields]
        low = np.hstack(sky.polarised_harmonics(mask, window[: self.project_below]))
        covariance = self._signal_and_noise(cut_sky, noise)
        white = self.geometry.polarisation_regularisation
        *of_fields, weighted_low = _solved(covariance, white, [*harmonics, low.copy()], "polarisation")
        if self.project_below > 2:
            for weights in of_fields:
                _project_out(weights[:, sky.mode_count(self.project_below - 1) :], low, weighted_low, IGNORED)
        return dict(zip(fields, of_fields, strict=True))

    def polarisation(self, noise: Covariance) -> MapWeights:
        """Return the E and B weights of a map with this noise covariance, in µK² for Q then U on the mask."""
        cut_sky = CutSky(self.geometry.polarisation_mask, self.geometry.window[1])
        weights = self._polarised_weights(cut_sky, noise)
        response = {field: cut_sky.modes(matrix.T) for field, matrix in weights.items()}
        projected_noise = {}
        if isinstance(noise, IsotropicNoise):  # WᵀNW = R N_ℓ Rᵀ
            power = np.tile(noise.spectrum[sky.mode_ells(cut_sky.lmax)], 2)
            for first, second in combinations_with_replacement(weights, 2):
                projected_noise[f"{first},{second}"] = sandwich(response[first], power, response[second])
        else:
            noise_times_weights = {field: noise @ matrix for field, matrix in weights.items()}
            for first, second in combinations_with_replacement(weights, 2):
                projected_noise[f"{first},{second}"] = weights[first].T @ noise_times_weights[second]
        return MapWeights(weights, response, projected_noise)


def _solved(covariance: Matrix, white: float, right_sides: Sequence[Matrix], field: str) -> list[Matrix]:
    """Return (covariance + white²)⁻¹ times each of `right_sides`. All of them are overwritten."""
    try:
        factor = cho_factor(add_to_diagonal(covariance, white**2).T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise UserError(f"the {field} covariance is singular. Raise sky.regularisation_uk.{field}.") from None
    return [cho_solve(factor, matrix, overwrite_b=True, check_finite=False) for matrix in right_sides]


def _project_out(weights: Matrix, modes: Matrix, weighted_modes: Matrix, variance: float) -> None:
    """Turn `weights` = C⁻¹Y into (C + variance V Vᵀ)⁻¹Y in place, by Woodbury's identity.

    `modes` is V (pixel, mode), and `weighted_modes` is C⁻¹V.
    """
    information = add_to_diagonal(modes.T @ weighted_modes, 1 / variance)
    weights -= weighted_modes @ np.linalg.solve(information, modes.T @ weights)


def sandwich(left: Matrix, power: Vector, right: Matrix) -> Matrix:
    """Return left diag(power) rightᵀ over the columns that `power` has, with no large copy."""
    is_square = left is right and (power >= 0).all()  # which is half the work
    total = np.zeros((len(left), len(right)))
    for panel in slices(len(power), PANEL):
        if is_square:
            root = left[:, panel] * np.sqrt(power[panel])
            total += root @ root.T
        else:
            total += (left[:, panel] * power[panel]) @ right[:, panel].T
    return total
