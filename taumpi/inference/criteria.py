"""When simulated skies show a likelihood to be calibrated, show it not to be, or are too few to say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import scipy

from taumpi.arrays import Matrix, Vector
from taumpi.inference.scan import ONE_SIGMA

# Miscalibration that matters: a width that is off by 13%, or a shift of a fifth of a width.
LIMITS = {0.68: (0.62, 0.745), 0.95: (0.90, 1.0)}
MEAN_RANK, MAX_RANK_DISTANCE = (0.444, 0.556), 0.08
SURE, SIGNIFICANT = 0.95, 0.002  # one-sided confidence that a limit is kept; the chance of a departure that is real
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
        """Sky i has noise simulation i mod `noises`. `least` is the variance of a calibrated score."""
        noises = min(noises or len(scores), len(scores))
        group, by_sky = np.arange(len(scores)) % noises, max(scores.var(), least)
        sums = np.bincount(group, scores - scores.mean())
        of_mean = (sums**2).sum() / len(scores) ** 2 * noises / max(noises - 1, 1)
        by_noise = max(of_mean - by_sky / len(scores), 0) * noises
        return cls(label, float(scores.mean()), nominal, limits, float(by_sky), float(by_noise), len(scores), noises)

    @property
    def error(self) -> float:
        return np.sqrt(self.by_sky / self.skies + self.by_noise / self.noises)

    def _quantile(self, level: float) -> float:
        return float(scipy.special.stdtrit(max(self.noises - 1, 1), level))

    def _room(self, value: float) -> float:
        return min(value - self.limits[0], self.limits[1] - value if self.limits[1] < 1 else np.inf)

    @property
    def is_broken(self) -> bool:
        return (
            self._room(self.value) < 0
            and abs(self.value - self.nominal) > self._quantile(1 - SIGNIFICANT / 2) * self.error
        )

    @property
    def is_kept(self) -> bool:
        return self._room(self.value) > self._quantile(SURE) * self.error

    @property
    def error_needed(self) -> float:
        """The error that would settle it, if the truth lies midway between the value and the nominal one."""
        room = max(self._room((self.value + self.nominal) / 2), self._room(self.nominal) / 2)
        return min(room / 3, self.error / 1.3)


@dataclass(frozen=True)
class Verdict:
    word: str  # "calibrated", "miscalibrated" or "undecided"
    reason: str
    effective_skies: int  # the independent skies that these are worth
    more_skies: int = 0
    more_noise_simulations: int = 0

    def __str__(self) -> str:
        return f"{self.word}: {self.reason}" if self.reason else self.word


def coverages(place: str, ranks: Vector, noises: int) -> list[Criterion]:
    found = []
    for name, level in ((0.68, ONE_SIGMA), (0.95, 0.95)):
        covered = (np.abs(ranks - 0.5) <= level / 2) * 1.0
        label = f"{place} {name:.0%} intervals cover {covered.mean():.1%}"
        found.append(Criterion.of(label, covered, level, LIMITS[name], level * (1 - level), noises))
    return found


def _places(tau_in: Vector, r_in: Vector | None) -> list[str]:
    return [f"at τ = {tau:g}" + ("" if r_in is None else f" and r = {r_in[i]:g}") for i, tau in enumerate(tau_in)]


def _under_the_prior(name: str, ranks: Vector, noises: int) -> list[Criterion]:
    """The coverages, and the mean rank, which shows a bias."""
    label = f"under the prior the true {name} has a mean rank of {ranks.mean():.3f}"
    place = "under the prior" + f" {name}'s" * (name != "τ")
    return [*coverages(place, ranks, noises), Criterion.of(label, ranks, 0.5, MEAN_RANK, 1 / 12, noises)]


def criteria(
    tau_in: Vector, ranks: Matrix | list[Vector], prior_ranks: Vector, noises: int, r_in: Vector | None = None
) -> list[Criterion]:
    """Those of τ: coverage at each true value, and under the prior."""
    places = zip(_places(tau_in, r_in), ranks, strict=True)
    return [c for place, own in places for c in coverages(place, own, noises)] + _under_the_prior(
        "τ", prior_ranks, noises
    )


def criteria_of_r(
    tau_in: Vector, r_in: Vector, ranks: Matrix, near_an_end: Vector, prior_ranks: Vector, noises: int
) -> list[Criterion]:
    """`ranks` are by the likelihood ratio. Near an end of the range its intervals should cover more, up to 84%."""
    found = []
    for place, own, is_near in zip(_places(tau_in, r_in), ranks, near_an_end, strict=True):
        found += [
            replace(c, limits=(c.limits[0], 1.0)) if is_near else c for c in coverages(f"{place} r's", own, noises)
        ]
    return found + _under_the_prior("r", prior_ranks, noises)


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
    found, skies = [*criteria(tau_in, ranks, prior_ranks, noises, r_in), *also], len(prior_ranks)
    effective = round(min(criterion.by_sky / criterion.error**2 for criterion in found))
    faults, distance = (
        [criterion.label for criterion in found if criterion.is_broken],
        scipy.stats.kstest(prior_ranks, "uniform").statistic,
    )
    if distance > MAX_RANK_DISTANCE and scipy.stats.kstwo.sf(distance, max(effective, 1)) < SIGNIFICANT:
        faults.append("under the prior the ranks of the true τ are not uniform")
    if faults:
        return Verdict("miscalibrated", "; ".join(faults), effective)
    more_skies, more_noises = 0, max(FEWEST_NOISES - noises, 0) if noises else 0
    for criterion in (criterion for criterion in found if not criterion.is_kept):
        allowed = criterion.error_needed**2
        if criterion.by_noise / criterion.noises > allowed / 2:
            more_noises = max(more_noises, ceil(2 * criterion.by_noise / allowed) - noises)
        more_skies = max(
            more_skies,
            ceil(criterion.by_sky / max(allowed - criterion.by_noise / criterion.noises, allowed / 2)) - skies,
            1,
        )
    if not (more_skies or more_noises):
        return Verdict("calibrated", "", effective)
    more_skies = 100 * ceil(more_skies / 100)
    needs = [
        f"{count} more {what}"
        for count, what in ((more_skies, "skies"), (more_noises, "held-out simulations"))
        if count
    ]
    return Verdict("undecided", f"it needs about {' and '.join(needs)}", effective, more_skies, more_noises)
