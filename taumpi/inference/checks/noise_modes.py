"""Noise as the estimator's weighted modes see it, band by band, and what an error in it does to τ.

One χ² over all the pixels would be blind to the few modes that carry τ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, add_to_diagonal
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.shared_modes import SharedModes, of_difference
from taumpi.inference.checks.tails import DRAWS
from taumpi.inference.checks.verdicts import MAX_SHIFT, SIGNIFICANT, Check, judged, span
from taumpi.noise.models import Covariance, square_root
from taumpi.old_names import keep_old_names
from taumpi.sky.harmonics import mode_ells
from taumpi.spectra.terms import E_OF_A, E_OF_B, slot_of

CARRYING_TAU = 11  # the highest ℓ of the low band, in which an error of the noise is sized
LEAST_NOISE_SHARE = 0.2  # of the power of A − B, for the checks that look at it
TOO_LITTLE_SHARED = "The maps see too few modes in common for their difference to be free of the sky."
BUMP_LMAX = 7  # the highest ℓ of the lowest pooled band


@dataclass(frozen=True)
class MapNoise:
    """One map, Q then U on the mask in µK, with what is known of its noise."""

    name: str
    pixels: Vector  # less the mean template
    covariance: Covariance  # without the marginalised templates
    mean_template: Vector
    marginalised: Matrix  # (template, pixel)
    held_out: Matrix  # (simulation, pixel), less the mean template
    fitted: int = 0  # simulations, which come before the held-out ones
    from_maps: bool = False
    whole_mean: bool = False  # the template is the simulations' mean itself, with its noise
    residuals: Matrix | None = None  # (simulation, pixel), if these stand for the noise in place of its covariance


@dataclass(frozen=True)
class NoiseModes:
    """Both maps in one set of E and B modes, blind to marginalised templates.

    Maps that see the sky alike have the mean of their weights. Others have the modes that both see, unless they are
    taken `apart`, when each has its own.

    The modes run over the fields, and within each over the checked multipoles.
    """

    reference: Reference
    maps: Sequence[MapNoise]
    is_apart: bool = False

    @cached_property
    def apart(self) -> "NoiseModes":
        """The modes for a test that takes no difference, and so can use all that each map sees."""
        return self if self.reference.maps_are_alike else replace(self, is_apart=True)

    @cached_property
    def _checked(self) -> Vector:
        """The modes of the checked multipoles, within one slot."""
        return np.flatnonzero(np.isin(mode_ells(self.reference.lmax), self.reference.ell))

    @cached_property
    def _shared(self) -> SharedModes:
        return SharedModes(self.reference.estimator, "AB", self.fields, self._checked)

    @cached_property
    def fields(self) -> str:
        """The letters of the fields that the estimator has: E, B or both."""
        return "".join(field for field in "EB" if slot_of(field, "A") in self.reference.estimator.weights)

    @cached_property
    def weights(self) -> Matrix:
        """W (pixel, mode) of maps that see the sky alike, by which the modes of a map x are x @ W."""
        of_slots = self.reference.estimator.weights
        sums = [
            of_slots[slot_of(field, "A")][:, self._checked] + of_slots[slot_of(field, "B")][:, self._checked]
            for field in self.fields
        ]
        weights = np.hstack(sums) / 2
        templates = np.concatenate([noisy_map.marginalised for noisy_map in self.maps])
        if len(templates):
            weights -= np.linalg.pinv(templates, 1e-6) @ (templates @ weights)
        return weights

    @cached_property
    def weights_of_maps(self) -> list[Matrix]:
        """Each map's W."""
        if self.reference.maps_are_alike:
            return [self.weights] * 2
        return [self._shared.own_weights(place) for place in range(2)] if self.is_apart else self._shared.weights

    @cached_property
    def of_data(self) -> list[Vector]:
        """The modes of each map."""
        return [each.pixels @ weights for each, weights in zip(self.maps, self.weights_of_maps, strict=True)]

    @cached_property
    def difference(self) -> Vector:
        """The modes of A − B."""
        return self.of_data[0] - self.of_data[1]

    @cached_property
    def covariances(self) -> list[Matrix]:
        """The covariance of each map's noise. A floor far below the signal stands for rounding, where that is zero."""
        signal = np.tile(self.reference.blocks[E_OF_A, E_OF_B].diagonal()[self._checked], len(self.fields))
        floor = 1e-9 * np.abs(signal)
        projected = self.reference.once(("noise", self.is_apart, *self.reference.ell.tolist()), self._projected_noise)
        return [add_to_diagonal(matrix.copy(), floor) for matrix in projected]

    def _projected_noise(self) -> list[Matrix]:
        """Return WᵀNW of each map."""
        of_maps = zip(self.maps, self.weights_of_maps, strict=True)
        return [weights.T @ (each.covariance @ weights) for each, weights in of_maps]

    @cached_property
    def sky_of_both(self) -> Matrix:
        """The covariance of the sky in A's modes and then B's, if they see it differently."""
        return self._shared.sky_of_both(self.reference.cl, self.reference.theory.fiducial)

    @cached_property
    def difference_covariance(self) -> Matrix:
        """The covariance of A − B: the noise of both, and any sky that they do not share."""
        noise = self.covariances[0] + self.covariances[1]
        return noise if self.reference.maps_are_alike else noise + of_difference(self.sky_of_both)

    @cached_property
    def noise_share(self) -> Matrix:
        """The share (field, ℓ) of the power of A − B that is noise."""
        noise = self.covariances[0].diagonal() + self.covariances[1].diagonal()
        return self.by_multipole(noise) / self.by_multipole(self.difference_covariance.diagonal())

    @property
    def share_too_little(self) -> bool:
        """Whether the sky so fills A − B, at the multipoles that carry τ, that it says nothing of the noise."""
        return bool(np.average(self.noise_share.mean(axis=0), weights=self.reference.share) < LEAST_NOISE_SHARE)

    def draw_skies(self) -> list[Matrix]:
        """Return the modes (draw, mode) that simulated skies have in each map."""
        if self.reference.maps_are_alike:
            return [self.draw(self.sky_covariance(self.fields))] * 2
        return np.hsplit(self.draw(self.sky_of_both), 2)

    def sky_covariance(self, fields: str) -> Matrix:
        """Return the covariance of the sky in the modes of like maps, for these fields: "E", or all of them."""
        modes = self.reference.estimator.modes
        responses = [
            (modes.response[slot_of(field, "A")] + modes.response[slot_of(field, "B")])[self._checked] / 2
            for field in fields
        ]
        ell = mode_ells(modes.band_limit)
        power = np.concatenate([self.reference.cl["EE"][ell], self.reference.cl["BB"][ell]])
        root = np.vstack(responses) * np.sqrt(power)
        return root @ root.T

    @cached_property
    def signal(self) -> Matrix:
        """The covariance of the sky in the E modes."""
        return self.sky_covariance("E")

    def draw(self, covariance: Matrix) -> Matrix:
        """Return Gaussian modes (draw, mode) with this covariance, in float32."""
        sigma = np.sqrt(covariance.diagonal())
        root = (square_root(covariance / np.outer(sigma, sigma)) * sigma[:, None]).astype(np.float32)
        return self.reference.rng.standard_normal((DRAWS, root.shape[1]), np.float32) @ root.T

    @cached_property
    def drawn_differences(self) -> Matrix:
        """The modes (draw, mode) of A − B, as the noise model or the residuals have them."""
        first, second = (each.residuals for each in self.maps)
        if first is None or second is None:
            return self.draw(self.difference_covariance)
        differences = first @ self.weights_of_maps[0] - second @ self.weights_of_maps[1]
        if not self.reference.maps_are_alike:
            in_first, in_second = self.draw_skies()
            differences += (in_first - in_second)[np.arange(len(differences)) % DRAWS]
        return differences

    @cached_property
    def expected_difference(self) -> Matrix:
        """The mean power (field, ℓ) of those."""
        if self.maps[0].residuals is None:
            return self.by_multipole(self.difference_covariance.diagonal())
        return self.by_multipole(np.mean(self.drawn_differences**2, axis=0)) + 1e-300

    def by_multipole(self, values: Array) -> Array:
        """Sum (..., mode) within each ℓ, into (..., field, ℓ)."""
        ell = self.reference.ell
        by_field = values.reshape(*values.shape[:-1], len(self.fields), -1)
        first_modes = np.cumsum(2 * ell + 1) - (2 * ell + 1)
        return np.add.reduceat(by_field, first_modes, axis=-1)

    @cached_property
    def bands(self) -> Array:
        """Masks (band, field, ℓ): first the bands that are pooled over both fields, then the narrow ones of each."""
        ell = self.reference.ell
        field_count = len(self.fields)
        bands = []
        for highest in sorted({BUMP_LMAX, CARRYING_TAU, ell[-1]}):
            if ell[0] <= highest <= ell[-1]:
                bands.append(np.tile(ell <= highest, (field_count, 1)))
        for band in self.reference.bands(ell):
            for one_field in np.eye(field_count, dtype=bool):
                bands.append(np.outer(one_field, np.isin(ell, band)))
        return np.array(bands)

    @property
    def pooled(self) -> int:
        """The number of pooled bands."""
        return len(self.bands) - len(self.fields) * len(self.reference.bands(self.reference.ell))

    def averaged(self, ratios: Array, bands: Array) -> Array:
        """Return the mean (..., band) over each band's modes of `ratios` (..., field, ℓ)."""
        weights = bands * (2 * self.reference.ell + 1)
        return np.tensordot(ratios, weights / weights.sum(axis=(1, 2), keepdims=True), ((-2, -1), (1, 2)))

    def profile(self, ratios: Matrix, probabilities: Vector) -> Vector:
        """Return the noise's ratio to its model at each ℓ, from the `ratios` (field, ℓ) and each band's probability.

        A narrow band stands alone if it is significant, and the other field then speaks for the one that matters.
        The rest are pooled.
        """
        ell = self.reference.ell
        significant_bands = self.bands[self.pooled :][probabilities[self.pooled :] < SIGNIFICANT]
        stands_alone = np.asarray(significant_bands.any(axis=(0, 1)))
        profile = np.ones(len(ell))
        for pool in (~stands_alone & (ell <= CARRYING_TAU), ~stands_alone & (ell > CARRYING_TAU)):
            if pool.any():
                profile[pool] = self.averaged(ratios, np.tile(pool, (1, len(self.fields), 1)))[0]
        field_that_matters = self.fields.index(self.reference.spectrum[0])
        band_ratios = self.averaged(ratios, significant_bands)
        is_in_that_field = significant_bands[:, field_that_matters].any(axis=1)
        for place in np.argsort(is_in_that_field, kind="stable"):  # its bands come last, and so prevail
            profile[significant_bands[place].any(axis=0)] = band_ratios[place]
        return profile

    def worst(self, found: Vector, probabilities: Vector) -> str:
        """Describe the most significant band. `found` holds each band's ratio to the model."""
        place = np.lexsort((-np.abs(np.log(found)), probabilities))[0]
        band = self.bands[place]
        fields = " and ".join(field for field, row in zip(self.fields, band, strict=True) if row.any())
        return f"{found[place]:.2f} times the model's power in {fields} at {span(self.reference.ell[band.any(axis=0)])}"


def effects(reference: Reference, noise: Matrix) -> tuple[float, float]:
    """Return two effects of the maps' N_ℓ really being `noise` (map, checked ℓ).

    They are the rms error of σ(Ĉ_ℓ) over the multipoles that carry τ, and the pixel likelihood's shift in its widths.
    """
    cl = reference.cl[reference.spectrum][reference.ell]
    true_variance = cl**2 + np.prod(cl + noise, axis=0)
    assumed_variance = cl**2 + np.prod(cl + reference.noise, axis=0)
    width_error = np.sqrt(np.average((np.sqrt(true_variance / assumed_variance) - 1) ** 2, weights=reference.share))
    weights_in_mean_map = (reference.noise[::-1] + 1e-30) / (reference.noise + 1e-30).sum(axis=0)
    excess_in_mean_map = (weights_in_mean_map**2 * (noise - reference.noise)).sum(axis=0)
    return float(width_error), abs(float(reference.shift(excess_in_mean_map)))


def width_finding(reference: Reference, width_error: float) -> str:
    """Return the sentence that gives the first of `effects`."""
    return f" The errors that set {reference.parameter}'s width are off by {width_error:.0%}."


@dataclass(frozen=True)
class NoiseFault:
    """A significant error in the noise model, with its size."""

    name: str
    finding: str
    advice: str
    pte: float
    matters: bool  # to every likelihood
    auto_power_shift: float  # in widths, of a likelihood that uses each map's own power

    def as_check(self, auto_power_kinds: Sequence[str], parameter: str) -> Check:
        """Return the verdict. An error can matter to the likelihoods that use each map's own power, and to no other."""
        if self.matters or not auto_power_kinds or self.auto_power_shift <= MAX_SHIFT:
            return judged(self.name, self.matters, self.finding, self.advice, pte=self.pte)
        finding = f"{self.finding} It moves the pixel likelihood's {parameter} by {self.auto_power_shift:.2g}σ."
        return judged(self.name, True, finding, self.advice, pte=self.pte, kinds=list(auto_power_kinds))


keep_old_names(__name__)
