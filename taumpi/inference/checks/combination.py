"""Checks of a combination: that its maps are independent, that its pairs agree, and what each pair has found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from taumpi.arrays import Matrix, Spectra
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import DRAWS, either_tail, with_trials
from taumpi.inference.checks.verdicts import MAX_SHIFT, SIGNIFICANT, Check, judged, not_applicable
from taumpi.likelihoods.base import select
from taumpi.noise.shared import SharedNoise, covariance_between
from taumpi.spectra.combination import Mixture
from taumpi.spectra.estimator import Estimator

# A channel that is the mean of two sets leaves a third of the expected power in its difference from either.
# Each limit is the power over the expected, and the probability of so little.
DEPENDENT, SUSPICIOUS = (0.7, 1e-6), (0.85, SIGNIFICANT)
# A pair's failure of these says nothing of the combination.
OF_ITS_OWN = ("fiducial", "drift", "correlation", "grid_edge")


@dataclass(frozen=True)
class Likeness:
    """The power in the difference of two maps, over what independent noise would give, and its degrees of freedom."""

    maps: tuple[str, str]
    ratio: float
    dof: float

    def pte(self, baseline: float) -> float:
        return float(scipy.stats.chi2.cdf(self.dof * self.ratio / baseline, self.dof))

    def __str__(self) -> str:
        return f"{' − '.join(self.maps)} has {self.ratio:.2f} of the power that independent noise would give"


def likenesses(
    estimator: Estimator,
    pixels: Mapping[str, Matrix],
    noise: Mapping[str, Matrix],
    letters: Mapping[str, str],
    shared: Sequence[SharedNoise],
) -> list[Likeness]:
    """Compare each two maps, whose `pixels` are (1, pixel), in the weighted E modes of the first."""
    found = []
    for (i, first), (j, second) in combinations(enumerate(pixels), 2):
        weights = next(
            estimator.weights[s] for s in (field + letters[first] for field in "EB") if s in estimator.weights
        )
        model = weights.T @ ((noise[first] + noise[second] - 2 * covariance_between(shared, i, j)) @ weights)
        if (variance := model.diagonal()).all():
            power = ((pixels[first] - pixels[second])[0] @ weights) ** 2 / variance
            dof = len(model) ** 2 / np.sum(model**2 / np.outer(variance, variance))
            found.append(Likeness((first, second), float(power.mean()), float(dof)))
    return found


def most_alike(found: Sequence[Likeness], limits: tuple[float, float]) -> tuple[Likeness, float, bool]:
    """Return the two maps that are most alike, the PTE, and whether that is beyond the limits.

    Noise that is overstated in every map lowers every ratio, so they are taken against the highest, or against 1.
    """
    baseline = min(1.0, max(own.ratio for own in found)) or 1.0
    ptes = with_trials(np.array([own.pte(baseline) for own in found]))
    worst = found[int(np.lexsort((np.array([own.ratio for own in found]), ptes))[0])]
    return worst, float(ptes.min()), worst.ratio < limits[0] * baseline and ptes.min() < limits[1]


def independence(found: Sequence[Likeness]) -> Check:
    if not found:
        return not_applicable("independence", "There are no Q, U maps.")
    worst, pte, failed = most_alike(found, SUSPICIOUS)
    advice = "They share noise, or theirs is overstated. Leave one of them out, or correct their noise."
    return judged("independence", failed, f"Of the maps' differences, {worst}.", advice, pte=pte)


def consistency(reference: Reference, mixture: Mixture, measured: Mapping[str, Spectra]) -> Check:
    """Each pair's τ is taken as linear in its EE, so no likelihood is needed. One sky under all makes them agree."""
    if not len(ell := reference.known("EE")):
        return not_applicable("consistency", "EE was not measured.")
    factor, batches = reference.mode_factor, []
    for _ in range(8):
        modes = reference.simulator.draw_modes(factor, DRAWS // 8, reference.rng)
        batches.append([select(own.estimate(modes, modes), ["EE"], ell) for own in mixture.unmixings])
    slope, taus = reference.slope["EE"][ell], []
    for drawn, data in zip(np.concatenate(batches, axis=1), measured.values(), strict=True):
        score = np.linalg.solve(np.atleast_2d(np.cov(drawn.T)), slope)
        taus.append((np.vstack([drawn, select(data, ["EE"], ell)]) - drawn.mean(axis=0)) @ score / (score @ slope))
    differences = np.transpose([first - second for first, second in combinations(taus, 2)])
    ptes = with_trials(either_tail(differences[:-1], differences[-1]))
    worst = int(ptes.argmin())
    (first, second), found = list(combinations(measured, 2))[worst], differences[-1, worst]
    width = (slope @ np.linalg.solve(reference.covariance(["EE"], ell), slope)) ** -0.5
    finding = (
        f"The pairs that agree least are {first} and {second}: their τ from EE differ by {abs(found):.4f}, where one "
        f"sky would make them scatter by {differences[:-1, worst].std():.4f}."
    )
    advice = "A map of one of them has a foreground, a gain or noise that the others lack. Find it, or leave it out."
    return judged(
        "consistency",
        ptes.min() < SIGNIFICANT and abs(found) > MAX_SHIFT * width,
        finding,
        advice,
        pte=float(ptes.min()),
    )


def with_those_of_pairs(own: Sequence[Check], pairs: Mapping[str, Sequence[Check]]) -> list[Check]:
    """A combination fails what any of its pairs fails. A check that only pairs can have passes if theirs do."""
    merged = []
    for check in own:
        theirs = [(pair, c) for pair in pairs for c in pairs[pair] if (c.name, c.lmin) == (check.name, check.lmin)]
        failed = [replace(c, message=f"In {pair}: {c.message}") for pair, c in theirs if c.failed]
        passed = [pair for pair, c in theirs if c.verdict == "passed"]
        if check.name in OF_ITS_OWN or not theirs:
            merged.append(check)
        elif failed:
            merged += failed + [check] * check.failed
        elif check.verdict != "not_applicable":
            merged.append(check)
        else:
            merged.append(
                replace(check, verdict="passed", message=f"It passes in {', '.join(passed)}.")
                if passed
                else theirs[0][1]
            )
    return merged
