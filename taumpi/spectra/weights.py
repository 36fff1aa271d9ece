"""A map's inverse-covariance weights, W = C̃⁻¹Y, with their response R = WᵀY to the sky and WᵀNW to the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taumpi.arrays import Array, Mask, Matrix, Spectra, add_to_diagonal, sandwich
from taumpi.errors import UserError
from taumpi.noise.models import Covariance, IsotropicNoise
from taumpi.sky import harmonics as sky
from taumpi.sky.observation import Observation, stray_covariance
from taumpi.spectra.terms import field_of, in_order, map_of, slots_of

if TYPE_CHECKING:
    from taumpi.spectra.estimator import Estimator

IGNORED = 100.0  # µK², the variance of a polarised mode that gets no weight
IGNORED_T = 1e7  # µK², the same for temperature


@dataclass(frozen=True)
class Geometry:
    """How the maps see the sky, and the white noise that is added to their weights, in µK.

    The masks, and the windows (2, ℓ) for T and P, serve every map that has no operator of its own in `observations`.
    """

    temperature_mask: Mask
    polarisation_mask: Mask
    window: Array
    temperature_regularisation: float
    polarisation_regularisation: float
    observations: Mapping[str, Observation] | None = None  # of Q and U by the map's letter, and of T under ""

    @property
    def band_limit(self) -> int:
        """The highest ℓ that a map holds."""
        return self.window.shape[1] - 1

    @cached_property
    def _common(self) -> Observation:
        return Observation(self.polarisation_mask, self.window[1])

    def observation(self, letter: str) -> Observation:
        """Return the operator of the Q and U of the map with this letter. With "", return that of T."""
        if self.observations and letter in self.observations:
            return self.observations[letter]
        return self._common if letter else Observation(self.temperature_mask, self.window[0], polarised=False)

    @property
    def is_filtered(self) -> bool:
        """Whether any map has lost some of the sky."""
        return any(observation.is_filtered for observation in (self.observations or {}).values())

    def are_alike(self, letters: Sequence[str]) -> bool:
        """Say whether these maps all see the sky in one way."""
        return all(self.observation(letter).is_like(self.observation(letters[0])) for letter in letters[1:])


@dataclass(frozen=True)
class MapWeights:
    """The part of an estimator that belongs to one map, in any pair. The keys are fields: E and B, or T."""

    weights: dict[str, Matrix]  # W (pixel, mode)
    response: dict[str, Matrix]  # R (mode, sky mode)
    noise: dict[str, Matrix]  # WᵀNW, under "E,E", "E,B" and "B,B". The map's strays count as noise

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
        observation = self.geometry.observation("")
        unwanted = observation.monopole_and_dipole()
        signal = observation.covariance(self._fiducial_of("TT"))
        harmonics = observation.harmonics("T", self.lmax)
        white = self.geometry.temperature_regularisation
        weights, weighted_unwanted = _solved(signal, white, [harmonics, unwanted.copy()], "temperature")
        weights -= weighted_unwanted @ np.linalg.solve(unwanted.T @ weighted_unwanted, unwanted.T @ weights)
        if self.project_below > 2:
            low = observation.harmonics("T", self.project_below - 1)
            count = low.shape[1]
            _project_out(weights[:, count:], low, weights[:, :count], IGNORED_T)
        return MapWeights({"T": weights}, {"T": observation.modes(weights.T)}, {})

    def _signal_and_noise(self, observation: Observation, noise: Covariance) -> Matrix:
        fiducial = self._fiducial_of("EE", "BB")
        if isinstance(noise, IsotropicNoise):
            return observation.covariance(fiducial + noise.spectrum[: observation.band_limit + 1])
        total = observation.covariance(fiducial)
        total += noise
        return total

    def _polarised_weights(self, observation: Observation, noise: Covariance) -> dict[str, Matrix]:
        fields = [field_of(slot) for slot in slots_of(self.spectra) if map_of(slot) == "A"]
        harmonics = [observation.harmonics(field, self.lmax) for field in fields]
        low = np.hstack(observation.polarised_harmonics(self.project_below - 1))
        covariance = self._signal_and_noise(observation, noise)
        white = self.geometry.polarisation_regularisation
        *of_fields, weighted_low = _solved(covariance, white, [*harmonics, low.copy()], "polarisation")
        if self.project_below > 2:
            for weights in of_fields:
                _project_out(weights[:, sky.mode_count(self.project_below - 1) :], low, weighted_low, IGNORED)
        return dict(zip(fields, of_fields, strict=True))

    def polarisation(self, noise: Covariance, letter: str = "A") -> MapWeights:
        """Return the E and B weights of the map of this letter, whose noise is in µK² for Q then U on its mask."""
        observation = self.geometry.observation(letter)
        if observation.is_filtered:  # then even isotropic noise does not reach the map as the sky does
            noise = np.asarray(noise) + stray_covariance(observation, observation, self.fiducial)
            observation = observation.without_strays(self.fiducial)
        weights = self._polarised_weights(observation, noise)
        response = {field: observation.modes(matrix.T) for field, matrix in weights.items()}

        projected_noise = {}
        if isinstance(noise, IsotropicNoise):  # WᵀNW = R N_ℓ Rᵀ
            power = np.tile(noise.spectrum[sky.mode_ells(observation.band_limit)], 2)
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
