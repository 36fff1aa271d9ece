"""One likelihood's results on many skies, and how well they recover a known truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.criteria import Criterion, coverages


@dataclass(frozen=True)
class Recovery:
    """The bias of the posteriors' peaks, and how often their intervals hold the truth, with standard errors."""

    bias: float
    bias_error: float
    coverage_68: float
    coverage_68_error: float
    coverage_95: float
    coverage_95_error: float


def recovery(offsets: Vector, ranks: Vector, noises: int = 0) -> Recovery:
    """Summarise skies, from each one's peak less its truth and the rank of that truth.

    If `noises` simulations of the noise were reused in turn, the errors allow for that.
    """
    variance = offsets.var(ddof=1) if len(offsets) > 1 else np.nan
    bias = Criterion.of("bias", offsets, 0, (-np.inf, np.inf), variance, noises)
    inner, outer = coverages("", ranks, noises)
    bias_error = bias.error if len(offsets) > 1 else np.nan
    return Recovery(*map(float, (bias.value, bias_error, inner.value, inner.error, outer.value, outer.error)))


@dataclass(frozen=True)
class OnOneSky:
    """What a likelihood finds in one sky."""

    entry: dict[str, Any]  # as tau-scan --json gives it, but for the verdict
    trust: Trust
    # By "τ" and "r", if the truth is known: the peak less the truth, and the truth's rank.
    against_truth: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class OnManySkies:
    """What one likelihood finds in each sky."""

    pair: str
    likelihood: str
    skies: list[OnOneSky]

    def values(self, key: str) -> Vector | None:
        """Return one number of the entries for each sky, or None if they lack it."""
        if self.skies[0].entry.get(key) is None:
            return None
        return np.array([sky.entry[key] for sky in self.skies])

    @property
    def entries(self) -> list[dict[str, Any]]:
        """What --json gives."""
        return [{"sky": number} | sky.entry | sky.trust.fields for number, sky in enumerate(self.skies)]

    def recovery(self, parameter: str) -> Recovery | None:
        """Return how well "τ" or "r" is recovered, if its truth is known."""
        if parameter not in self.skies[0].against_truth:
            return None
        offsets, ranks = np.transpose([sky.against_truth[parameter] for sky in self.skies])
        return recovery(offsets, ranks)
