"""What a check finds, and the trust that a likelihood's τ then deserves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SIGNIFICANT = 1e-3  # a check's probability to exceed (PTE), with all its trials counted
SUSPECTED = 5e-3  # the same, for a fault that the set-up already points to
MAX_SHIFT = 0.2  # of τ, in its own widths
MAX_SCATTER = 0.3  # of τ in its widths, for an effect that is not a plain shift
MAX_WIDTH_ERROR = 0.1  # as a fraction of the width


@dataclass(frozen=True)
class Check:
    """The result of one check.

    A failure bears on the likelihoods that start at `lmin`, use any of `spectra`, and are of any of `kinds`. An empty
    list stands for all.
    """

    name: str
    verdict: str  # "passed", "failed" or "not_applicable"
    message: str
    pte: float | None = None
    spectra: list[str] = field(default_factory=lambda: ["TE", "EE"])
    lmin: int = 2
    kinds: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        """Whether the verdict is "failed"."""
        return self.verdict == "failed"

    def bears_on(self, kind: str, spectra: Sequence[str], lmin: int) -> bool:
        """Say whether this check concerns a likelihood of this kind, these spectra and this lmin."""
        used = set(spectra)
        if "BB" in used:  # what spoils EE spoils BB, which comes from the same Q and U
            used.add("EE")
        concerns_kind = not self.kinds or kind in self.kinds
        concerns_spectra = not self.spectra or not used.isdisjoint(self.spectra)
        return lmin == self.lmin and concerns_kind and concerns_spectra


def judged(name: str, failed: bool, finding: str, advice: str, **details: Any) -> Check:
    """Return a check that states its `finding`, and if it `failed` adds `advice`: the likely cause and the remedy."""
    if failed:
        return Check(name, "failed", f"{finding} {advice}", **details)
    return Check(name, "passed", finding, **details)


def not_applicable(name: str, reason: str) -> Check:
    """Return a check that could not be made, with the reason as its message."""
    return Check(name, "not_applicable", reason)


def span(ell: Iterable[int]) -> str:
    """Write multipoles as in "ℓ = 2–7, 12"."""
    ordered = np.unique(list(ell))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return "ℓ = " + ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


@dataclass(frozen=True)
class Trust:
    """The verdict on one likelihood's τ. `failures` holds each failed check's message by its name."""

    maps_checked: bool = False
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def word(self) -> str:
        """The verdict as "failed", "passed" or "unchecked"."""
        if self.failures:
            return "failed"
        return "passed" if self.maps_checked else "unchecked"

    @property
    def fields(self) -> dict[str, Any]:
        """The verdict as members of a JSON entry."""
        return {"trust": self.word, "failed_checks": list(self.failures)}

    def __str__(self) -> str:
        return f"FAILED: {', '.join(self.failures)}" if self.failures else self.word

    def warning(self, subject: str) -> str:
        """Return the text that tells a user not to trust the τ of `subject`, and why."""
        causes = "".join(f"\n  {name}: {message}" for name, message in self.failures.items())
        failed = "these checks, of which later ones may follow from the first" if len(self.failures) > 1 else "a check"
        return f"Do not trust the τ of {subject}. It failed {failed}:{causes}"
