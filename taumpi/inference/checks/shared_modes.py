"""The modes that two maps both see, in which their difference holds almost no sky.

A map's weighted modes a = Wᵀx respond to the same modes of the sky by H = WᵀY. If two maps see the sky differently, so
do their H. But 2 H_B (H_A + H_B)⁻¹ a_A and 2 H_A (H_A + H_B)⁻¹ a_B have one response, the harmonic mean of the two.
It is small wherever either map is blind. What other multipoles and the strays leave in the difference is modelled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taumpi.arrays import Matrix, Spectra, Vector, add_to_diagonal, sandwich
from taumpi.sky.harmonics import mode_count, mode_ells
from taumpi.sky.observation import stray_covariance
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.terms import slot_of

RIDGE = 1e-6  # of its own diagonal, added to H_A + H_B, which a cut sky makes singular


@dataclass(frozen=True)
class SharedModes:
    """Two maps of an estimator in common modes. These run over the `fields`, and within each over the `modes`."""

    estimator: Estimator
    letters: str  # of the two maps
    fields: str  # E, B or both
    modes: Vector  # their places in a slot

    def _slots(self, place: int) -> list[str]:
        return [slot_of(field, self.letters[place]) for field in self.fields]

    def own_weights(self, place: int) -> Matrix:
        """Return W (pixel, mode) of the first map or the second."""
        return np.hstack([self.estimator.weights[slot][:, self.modes] for slot in self._slots(place)])

    def _own_response(self, place: int) -> Matrix:
        return np.vstack([self.estimator.modes.response[slot][self.modes] for slot in self._slots(place)])

    @cached_property
    def _mixing(self) -> list[Matrix]:
        """For each map, the matrix (own mode, common mode)."""
        per_field = mode_count(self.estimator.modes.band_limit)
        sky_modes = np.concatenate(["EB".index(field) * per_field + self.modes for field in self.fields])
        of_first, of_second = (self._own_response(place)[:, sky_modes] for place in range(2))
        total = of_first + of_second
        add_to_diagonal(total, RIDGE * total.diagonal())
        return [2 * np.linalg.solve(total, of_second), 2 * np.linalg.solve(total, of_first)]

    @cached_property
    def weights(self) -> list[Matrix]:
        """For each map, the matrix (pixel, mode) that gives its common modes."""
        return [self.own_weights(place) @ mixing for place, mixing in enumerate(self._mixing)]

    @cached_property
    def _responses(self) -> list[Matrix]:
        return [mixing.T @ self._own_response(place) for place, mixing in enumerate(self._mixing)]

    def sky(self, first: int, second: int, theory: Spectra, fiducial: Spectra) -> Matrix:
        """Return the covariance that the sky gives the common modes of the maps at two places."""
        ell = mode_ells(self.estimator.modes.band_limit)
        power = np.concatenate([theory["EE"][ell], theory["BB"][ell]])
        total = sandwich(self._responses[first], power, self._responses[second])
        observations = [self.estimator.geometry.observation(self.letters[place]) for place in (first, second)]
        strays = stray_covariance(observations[0], observations[1], fiducial)
        return total + self.weights[first].T @ (strays @ self.weights[second]) if np.ndim(strays) else total

    def sky_of_both(self, theory: Spectra, fiducial: Spectra) -> Matrix:
        """Return the covariance of the sky in the first map's common modes and then the second's."""
        between = self.sky(0, 1, theory, fiducial)
        return np.block([[self.sky(0, 0, theory, fiducial), between], [between.T, self.sky(1, 1, theory, fiducial)]])


def of_difference(of_both: Matrix) -> Matrix:
    """Return the covariance of a − b, from that of a and then b."""
    (aa, ab), (ba, bb) = (np.hsplit(rows, 2) for rows in np.vsplit(of_both, 2))
    return aa + bb - ab - ba
