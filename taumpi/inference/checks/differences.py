"""The difference between two values of τ from one sky, against its scatter over simulated skies that both have seen.

Two likelihoods that share a sky share its cosmic variance, and those that share a map share its noise. So they should
agree far better than their widths, and by how much follows from no formula in the widths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Vector
from taumpi.inference.checks.tails import upper_tail, with_trials
from taumpi.inference.checks.verdicts import MAX_SHIFT, SIGNIFICANT, Check, judged

SKIES = 600
NEAREST = 240  # the scatter depends on τ, so it is taken from the skies that came out most like the data
TAIL = 0.1  # of those skies, beyond which the tail is taken as exponential
PAIR_CONSISTENCY = "pair_consistency"
METHOD_CONSISTENCY = "method_consistency"
ADVICE = {
    PAIR_CONSISTENCY: "A map of one of them has a foreground, a gain or noise that the others lack.",
    METHOD_CONSISTENCY: "The data hold something that the model lacks, and the methods weigh it differently.",
}


@dataclass(frozen=True)
class Replicas:
    """A likelihood's posterior mean of τ on the data, and on each simulated sky.

    `streams` names how each source of randomness was drawn: the sky, and each map's noise.
    """

    mean: float
    std: float
    simulated: Vector
    streams: Mapping[str, str]
    noise_realisations: int  # fewer than the skies, if they are held-out simulations

    def is_comparable(self, other: "Replicas") -> bool:
        """Say whether the sources of randomness that the two have in common were drawn alike."""
        return all(other.streams.get(source, how) == how for source, how in self.streams.items())


@dataclass(frozen=True)
class Difference:
    """The first τ less the second. The scatter and the PTE are None if the two saw different skies or noise."""

    value: float
    width: float  # of the narrower posterior
    scatter: float | None = None
    pte: float | None = None

    @property
    def in_scatters(self) -> float | None:
        """The difference over its expected scatter."""
        return self.value / self.scatter if self.scatter else None


def difference(first: Replicas, second: Replicas) -> Difference:
    """Return the difference between two likelihoods' τ, with its scatter and PTE from the simulated skies."""
    value = first.mean - second.mean
    width = min(first.std, second.std)
    if not first.is_comparable(second):
        return Difference(value, width)
    distance_from_data = np.abs(np.log((first.simulated + second.simulated) / (first.mean + second.mean)))
    drawn = (first.simulated - second.simulated)[np.argsort(distance_from_data)[:NEAREST]]
    scatter = float(np.sqrt(np.mean(drawn**2)))
    if not scatter:
        return Difference(value, width, 0.0, 1.0)
    # The draws show a heavy tail, and Student's t allows for a scatter that few noise realisations have given.
    dof = min(len(drawn), first.noise_realisations, second.noise_realisations)
    by_draws = upper_tail(np.abs(drawn)[:, None], np.abs([value]), TAIL)[0]
    by_student = 2 * scipy.special.stdtr(dof, -abs(value) / scatter)
    return Difference(value, width, scatter, float(max(by_draws, by_student)))


def discordant(differences: Sequence[Difference]) -> tuple[Vector, list[bool]]:
    """Return each PTE, allowing for having looked at all, and whether the difference is significant and matters."""
    ptes = with_trials(np.array([each.pte for each in differences], float))
    matter = [abs(each.value) > MAX_SHIFT * each.width for each in differences]
    return ptes, [bool(pte < SIGNIFICANT and matters) for pte, matters in zip(ptes, matter, strict=True)]


def agreement(name: str, sides: Sequence[str], found: Difference, pte: float, *, failed: bool) -> Check:
    """Return the check of this `name` for the difference that was `found` between the two `sides`."""
    finding = (
        f"The τ of {' and '.join(sides)} differ by {abs(found.value):.4f}, where simulated skies make them scatter by "
        f"{found.scatter:.2g}."
    )
    return judged(name, failed, finding, f"{ADVICE[name]} tau-compare lists every difference.", pte=pte)
