"""Which simulated spectra come from the same realisation."""

import math
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix, Vector

# Realisations of the sky, over the whole grid. More cost time, and with fewer DELFI's flows learn them by heart.
DISTINCT = 30_000
DISTINCT_WITH_TEMPERATURE = 40_000  # since a flow of TT, TE and EE has three times as many variables


def group_count(taus: int, realisations: int, *, temperature: bool = False) -> int:
    """Return into how many groups a grid of τ is dealt, so that it has enough distinct realisations."""
    distinct = DISTINCT_WITH_TEMPERATURE if temperature else DISTINCT
    return min(taus, math.ceil(distinct / realisations))


@dataclass(frozen=True)
class Sharing:
    """The grid's points are dealt in turn into `groups`. Each group has its own realisations, which all its points use.

    If the noise is the user's `residuals`, the realisations take those in turn.
    """

    taus: int
    realisations: int  # at each τ
    groups: int
    residuals: int = 0  # their number, or 0 if the noise is drawn

    @property
    def is_independent(self) -> bool:
        """Whether no two spectra have a sky or a noise in common."""
        return self.groups == self.taus and not self.residuals

    def points(self, group: int) -> range:
        """Return the points of the grid that are in one group."""
        return range(group, self.taus, self.groups)

    def origins(self, group: int | Vector, places: Vector) -> Vector:
        """Return a number for each of a group's realisations. Spectra are independent if theirs differ.

        With residuals, it says which of them a realisation has.
        """
        numbers = group * self.realisations + places
        return numbers % self.residuals if self.residuals else numbers

    def spread(self, count: int) -> tuple[Matrix, Matrix]:
        """Choose `count` realisations at each τ, with as few in common as can be. Return their places and origins."""
        turn, group = np.divmod(np.arange(self.taus)[:, None], self.groups)
        places = (turn * count + np.arange(count)) % self.realisations
        return places, self.origins(group, places)
