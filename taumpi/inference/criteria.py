"""When simulated skies show a likelihood to be calibrated, show it not to be, or are too few to say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import scipy

from taumpi.arrays import Matrix, Vector
from taumpi.inference.posteriors import ONE_SIGMA

# Miscalibration that matters: a width that is off by 13%, or a shift of a fifth of a width.
LIMITS = {0.68: (0.62, 0.745), 0.95: (0.90, 1.0)}
MEAN_RANK = (0.444, 0.556)
MAX_RANK_DISTANCE = 0.08
SURE = 0.95  # the one-sided confidence with which a limit must be kept
SIGNIFICANT = 0.002  # a departure is real if chance would give it less often than this
FEWEST_NOISES = 30  # fewer simulations cannot show how much the result varies with the noise


@dataclass(frozen=True)
class Criterion:
    """A mean over skies, which should be `nominal` and matters outside `limits`."""

    label: str
    value: float
    nominal: float
    limits: tuple[float, float]
    by_sky: float  # the variance of one independent sky
    by_noise: float  # the variance between noise simulations, which more skies do not average down
    skies: int
    noises: int

    @classmethod
    def of(
        cls, label: str, scores: Vector, nominal: float, limits: tuple[float, float], least: float, noises: int
    ) -> "Criterion":
        """Return the mean of the skies' `scores`.

        Sky i has noise simulation i mod `noises`. `least` is the variance of a calibrated score.
        """
        noises = min(noises or len(scores), len(scores))
        group = np.arange(len(scores)) % noises
        by_sky = max(scores.var(), least)
        sums = np.bincount(group, scores - scores.mean())
        of_mean = (sums**2).sum() / len(scores) ** 2 * noises / max(noises - 1, 1)
        by_noise = max(of_mean - by_sky / len(scores), 0) * noises
        return cls(label, float(scores.mean()), nominal, limits, float(by_sky), float(by_noise), len(scores), noises)

    @property
    def error(self) -> float:
        """The standard error of the value."""
        return np.sqrt(self.by_sky / self.skies + self.by_noise / self.noises)

    def _quantile(self, level: float) -> float:
        return float(scipy.special.stdtrit(max(self.noises - 1, 1), level))

    def _room(self, value: float) -> float:
        """Return how far a value lies inside the limits. An upper limit of 1 is none."""
        low, high = self.limits
        return min(value - low, high - value) if high < 1 else value - low

    @property
    def is_broken(self) -> bool:
        """Whether the value is outside the limits, and further from the nominal one than chance would put it."""
        is_significant = abs(self.value - self.nominal) > self._quantile(1 - SIGNIFICANT / 2) * self.error
        return self._room(self.value) < 0 and is_significant

    @property
    def is_kept(self) -> bool:
        """Whether the value is inside the limits with confidence."""
        return self._room(self.value) > self._quantile(SURE) * self.error

    @property
    def error_needed(self) -> float:
        """The error that would settle it, if the truth lies midway between the value and the nominal one."""
        room = max(self._room((self.value + self.nominal) / 2), self._room(self.nominal) / 2)
        return min(room / 3, self.error / 1.3)


@dataclass(frozen=True)
class Verdict:
    """What the skies say of a likelihood, and what more it would take if they cannot say."""

    word: str  # "calibrated", "miscalibrated" or "undecided"
    reason: str
    effective_skies: int  # the independent skies that these are worth
    more_skies: int = 0
    more_noise_simulations: int = 0

    def __str__(self) -> str:
        return f"{self.word}: {self.reason}" if self.reason else self.word


def coverages(place: str, ranks: Vector, noises: int) -> list[Criterion]:
    """Return how often the central 68% and 95% intervals hold the truth. `place` starts their labels."""
    both = []
    for name, level in ((0.68, ONE_SIGMA), (0.95, 0.95)):
        covered = (np.abs(ranks - 0.5) <= level / 2).astype(float)
        label = f"{place} {name:.0%} intervals cover {covered.mean():.1%}"
        both.append(Criterion.of(label, covered, level, LIMITS[name], level * (1 - level), noises))
    return both


def _places(tau_in: Vector, r_in: Vector | None) -> list[str]:
    if r_in is None:
        return [f"at τ = {tau:g}" for tau in tau_in]
    return [f"at τ = {tau:g} and r = {r:g}" for tau, r in zip(tau_in, r_in, strict=True)]


def _under_the_prior(name: str, ranks: Vector, noises: int) -> list[Criterion]:
    """The coverages, and the mean rank, which shows a bias."""
    label = f"under the prior the true {name} has a mean rank of {ranks.mean():.3f}"
    place = "under the prior" if name == "τ" else f"under the prior {name}'s"
    return [*coverages(place, ranks, noises), Criterion.of(label, ranks, 0.5, MEAN_RANK, 1 / 12, noises)]


def criteria(
    tau_in: Vector, ranks: Matrix | list[Vector], prior_ranks: Vector, noises: int, r_in: Vector | None = None
) -> list[Criterion]:
    """Return the criteria of τ: coverage at each true value, and under the prior."""
    at_true_values = []
    for place, ranks_there in zip(_places(tau_in, r_in), ranks, strict=True):
        at_true_values += coverages(place, ranks_there, noises)
    return at_true_values + _under_the_prior("τ", prior_ranks, noises)


def criteria_of_r(
    tau_in: Vector, r_in: Vector, ranks: Matrix, near_an_end: Vector, prior_ranks: Vector, noises: int
) -> list[Criterion]:
    """Return the criteria of r, from `ranks` by the likelihood ratio.

    Near an end of the range its intervals should cover more, up to 84%, so there the coverage has no upper limit.
    """
    at_true_values = []
    for place, ranks_there, is_near in zip(_places(tau_in, r_in), ranks, near_an_end, strict=True):
        for criterion in coverages(f"{place} r's", ranks_there, noises):
            limits = (criterion.limits[0], 1.0) if is_near else criterion.limits
            at_true_values.append(replace(criterion, limits=limits))
    return at_true_values + _under_the_prior("r", prior_ranks, noises)


def judge(
    tau_in: Vector,
    ranks: Matrix | list[Vector],
    prior_ranks: Vector,
    noises: int = 0,
    *,
    r_in: Vector | None = None,
    also: Sequence[Criterion] = (),
) -> Verdict:
    """Judge the ranks of the true τ, (τ, sky) and (sky). `noises` simulations were reused in turn; 0 means none were.

    "calibrated" needs every criterion to lie inside its limits with confidence. A peak's bias is no criterion: a
    skewed likelihood peaks off the truth even when it is exact.
    """
    tested = [*criteria(tau_in, ranks, prior_ranks, noises, r_in), *also]
    effective = round(min(criterion.by_sky / criterion.error**2 for criterion in tested))
    faults = [criterion.label for criterion in tested if criterion.is_broken]
    distance = scipy.stats.kstest(prior_ranks, "uniform").statistic
    if distance > MAX_RANK_DISTANCE and scipy.stats.kstwo.sf(distance, max(effective, 1)) < SIGNIFICANT:
        faults.append("under the prior the ranks of the true τ are not uniform")
    if faults:
        return Verdict("miscalibrated", "; ".join(faults), effective)

    unsettled = [criterion for criterion in tested if not criterion.is_kept]
    more_skies, more_noises = _shortfall(unsettled, len(prior_ranks), noises)
    needs = []
    if more_skies:
        needs.append(f"{more_skies} more skies")
    if more_noises:
        needs.append(f"{more_noises} more held-out simulations")
    if not needs:
        return Verdict("calibrated", "", effective)
    return Verdict("undecided", f"it needs about {' and '.join(needs)}", effective, more_skies, more_noises)


def _shortfall(unsettled: Sequence[Criterion], skies: int, noises: int) -> tuple[int, int]:
    """Return how many more skies, in hundreds, and how many more noise simulations would settle these criteria."""
    more_skies = 0
    more_noises = max(FEWEST_NOISES - noises, 0) if noises else 0
    for criterion in unsettled:
        allowed = criterion.error_needed**2
        from_noise = criterion.by_noise / criterion.noises
        if from_noise > allowed / 2:
            more_noises = max(more_noises, ceil(2 * criterion.by_noise / allowed) - noises)
        left_for_skies = max(allowed - from_noise, allowed / 2)
        more_skies = max(more_skies, ceil(criterion.by_sky / left_for_skies) - skies, 1)
    return 100 * ceil(more_skies / 100), more_noises
