"""Noise as the estimator's weighted modes see it, band by band, and what an error in it does to τ.

One χ² over all the pixels would be blind to the few modes that carry τ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, add_to_diagonal
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import DRAWS
from taumpi.inference.checks.verdicts import (
    MAX_SHIFT,
    SIGNIFICANT,
    Check,
    judged,
    span,
)
from taumpi.noise.models import Covariance, square_root
from taumpi.sky.harmonics import mode_count, mode_ells

CARRYING_TAU = 11  # the highest ℓ of the low band, in which an error of the noise is sized


@dataclass(frozen=True)
class MapNoise:
    """One map, Q then U on the mask, with what is known of its noise."""

    name: str
    pixels: Vector  # less the mean template
    covariance: Covariance  # without the marginalised templates
    mean_template: Vector
    marginalised: Matrix  # (template, pixel)
    held_out: Matrix  # (simulation, pixel), less the mean template
    fitted: int = 0  # simulations, which come before the held-out ones
    from_maps: bool = False
    whole_mean: bool = False  # the template is the simulations' mean itself, with its noise


@dataclass(frozen=True)
class NoiseModes:
    """Both maps in one set of E and B modes, with the mean of their weights, blind to marginalised templates."""

    reference: Reference
    maps: Sequence[MapNoise]

    @cached_property
    def _rows(self) -> slice:
        return slice(mode_count(self.reference.ell[0] - 1), mode_count(self.reference.lmax))

    @cached_property
    def fields(self) -> str:
        return "".join(field for field in "EB" if field + "A" in self.reference.estimator.weights)

    @cached_property
    def weights(self) -> Matrix:
        own = self.reference.estimator.weights
        weights = (
            np.hstack([own[field + "A"][:, self._rows] + own[field + "B"][:, self._rows] for field in self.fields]) / 2
        )
        if len(templates := np.concatenate([noise.marginalised for noise in self.maps])):
            weights -= np.linalg.pinv(templates, 1e-6) @ (templates @ weights)
        return weights

    @cached_property
    def covariances(self) -> list[Matrix]:
        """Of each map's noise. A floor far below the signal stands for rounding, where the noise is zero."""
        signal = np.tile(self.reference.blocks["EA", "EB"].diagonal()[self._rows], len(self.fields))
        return [
            add_to_diagonal(self.weights.T @ (m.covariance @ self.weights), 1e-9 * np.abs(signal)) for m in self.maps
        ]

    def sky_covariance(self, fields: str) -> Matrix:
        """Return the covariance of the sky in the modes of these fields: "E", or all of them."""
        modes = self.reference.estimator.modes
        means = [(modes.response[field + "A"] + modes.response[field + "B"])[self._rows] / 2 for field in fields]
        ell = mode_ells(modes.band_limit)
        response = np.vstack(means) * np.sqrt(np.concatenate([self.reference.cl[name][ell] for name in ("EE", "BB")]))
        return response @ response.T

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
        """The modes (draw, mode) of A − B, as the noise model has them."""
        return self.draw(self.covariances[0] + self.covariances[1])

    def by_multipole(self, values: Array) -> Array:
        """Sum (..., mode) within each ℓ, into (..., field, ℓ)."""
        ell = self.reference.ell
        return np.add.reduceat(values.reshape(*values.shape[:-1], len(self.fields), -1), ell**2 - ell[0] ** 2, axis=-1)

    @cached_property
    def bands(self) -> Array:
        """(band, field, ℓ): first the ones that are pooled over both fields, then the narrow ones of each field."""
        ell, count = self.reference.ell, len(self.fields)
        pooled = [
            np.tile(ell <= top, (count, 1)) for top in sorted({7, CARRYING_TAU, ell[-1]}) if ell[0] <= top <= ell[-1]
        ]
        narrow = [
            np.outer(row, np.isin(ell, band)) for band in self.reference.bands(ell) for row in np.eye(count, dtype=bool)
        ]
        return np.array(pooled + narrow)

    @property
    def pooled(self) -> int:
        return len(self.bands) - len(self.fields) * len(self.reference.bands(self.reference.ell))

    def averaged(self, ratios: Array, bands: Array) -> Array:
        """Return the mean over each band's modes of `ratios` (..., field, ℓ)."""
        weights = bands * (2 * self.reference.ell + 1)
        return np.tensordot(ratios, weights / weights.sum(axis=(1, 2), keepdims=True), ((-2, -1), (1, 2)))

    def profile(self, ratios: Matrix, probabilities: Vector) -> Vector:
        """Return the noise's ratio to its model at each ℓ, as far as it is known.

        A narrow band stands alone if it is significant, and the other field then speaks for the one that matters.
        The rest are pooled.
        """
        ell, significant = self.reference.ell, probabilities < SIGNIFICANT
        narrow = self.bands[self.pooled :][significant[self.pooled :]]
        profile, alone = np.ones(len(ell)), np.asarray(narrow.any(axis=(0, 1)))
        for part in (~alone & (ell <= CARRYING_TAU), ~alone & (ell > CARRYING_TAU)):
            if part.any():
                profile[part] = self.averaged(ratios, np.tile(part, (1, len(self.fields), 1)))[0]
        own, found = (
            self.fields.index(self.reference.spectrum[0]),
            zip(narrow, self.averaged(ratios, narrow), strict=True),
        )
        for band, ratio in sorted(found, key=lambda item: item[0][own].any()):
            profile[band.any(axis=0)] = ratio
        return profile

    def worst(self, found: Vector, probabilities: Vector) -> str:
        """Describe the most significant band's ratio."""
        place = np.lexsort((-np.abs(np.log(found)), probabilities))[0]
        fields = " and ".join(field for field, row in zip(self.fields, self.bands[place], strict=True) if row.any())
        ell = self.reference.ell[self.bands[place].any(axis=0)]
        return f"{found[place]:.2f} times the model's power in {fields} at {span(ell)}"


def effects(reference: Reference, noise: Matrix) -> tuple[float, float]:
    """Return two effects of the maps' N_ℓ really being `noise`.

    They are the rms error of σ(Ĉ_ℓ) over the multipoles that carry τ, and the pixel likelihood's shift in its widths.
    """
    cl = reference.cl[reference.spectrum][reference.ell]
    true, assumed = (cl**2 + np.prod(cl + n, axis=0) for n in (noise, reference.noise))
    width_error = np.sqrt(np.average((np.sqrt(true / assumed) - 1) ** 2, weights=reference.share))
    weights = (reference.noise[::-1] + 1e-30) / (reference.noise + 1e-30).sum(axis=0)  # of the maps' best mean
    return float(width_error), abs(float(reference.shift((weights**2 * (noise - reference.noise)).sum(axis=0))))


def sized(name: str, finding: str, advice: str, pte: float, matters: bool, pixel_shift: float) -> Check:
    """The pixel likelihood alone uses each map's own power, so an error can matter to it and not to the others."""
    if matters or pixel_shift <= MAX_SHIFT:
        return judged(name, matters, finding, advice, pte=pte)
    finding += f" It moves the pixel likelihood's τ by {pixel_shift:.2g}σ."
    return judged(name, True, finding, advice, pte=pte, kinds=["pixel"])
