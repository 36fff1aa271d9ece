"""Noise that several maps hold: that of a template which cleans them, or of one file that is cleaned in two ways."""

from collections.abc import Sequence
from dataclasses import dataclass

from taumpi.arrays import Matrix, Vector
from taumpi.noise.models import positive_part, square_root


@dataclass(frozen=True)
class SharedNoise:
    """Map i holds `amplitudes[i]` times one realisation of `covariance`.

    Maps that see the sky differently see this noise differently too. Then `covariance` is empty, and the realisation
    in map i is `roots[i]` times unit normals that all the maps share.
    """

    covariance: Matrix
    amplitudes: Vector
    roots: Sequence[Matrix] | None = None  # (pixel, normal)

    def between(self, first: int, second: int) -> Matrix:
        """Return the covariance that it gives the maps at two places."""
        covariance = self.covariance if self.roots is None else self.roots[first] @ self.roots[second].T
        return self.amplitudes[first] * self.amplitudes[second] * covariance

    def root_of_each_map(self) -> Sequence[Matrix]:
        """Return each map's root (pixel, normal), before its amplitude."""
        return self.roots or [square_root(self.covariance)] * len(self.amplitudes)


def covariance_between(shared: Sequence[SharedNoise], first: int, second: int) -> Matrix | float:
    """Return the covariance that the shared parts give two maps, or 0 if they share none."""
    return sum(part.between(first, second) for part in shared if part.amplitudes[first] * part.amplitudes[second])


def rest_of(covariance: Matrix, shared: Sequence[SharedNoise], which: int) -> Matrix:
    """Return a map's noise without its shared parts. Errors of the fits may leave that short of positive: it is cut."""
    return positive_part(covariance - covariance_between(shared, which, which))
