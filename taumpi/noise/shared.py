"""Noise that several maps hold: that of a template which cleans them, or of one file that is cleaned in two ways."""

from collections.abc import Sequence
from dataclasses import dataclass

from taumpi.arrays import Matrix, Vector
from taumpi.noise.models import positive_part


@dataclass(frozen=True)
class SharedNoise:
    """Map i holds `amplitudes[i]` times one realisation of `covariance`."""

    covariance: Matrix
    amplitudes: Vector


def covariance_between(shared: Sequence[SharedNoise], first: int, second: int) -> Matrix | float:
    """Return the covariance that the shared parts give two maps, or 0 if they share none."""
    factors = [part.amplitudes[first] * part.amplitudes[second] for part in shared]
    return sum(factor * part.covariance for factor, part in zip(factors, shared, strict=True) if factor)


def rest_of(covariance: Matrix, shared: Sequence[SharedNoise], which: int) -> Matrix:
    """Return a map's noise without its shared parts. Errors of the fits may leave that short of positive: it is cut."""
    return positive_part(covariance - covariance_between(shared, which, which))
