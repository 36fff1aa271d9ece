"""A likelihood's curve over τ, what it says, and its shift in a variant."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.inference.chain import DENSITY_AT_AN_END
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.posteriors import ONE_SIGMA as ONE_SIGMA  # these three are public under this module's name too
from taumpi.inference.posteriors import Posteriors as Posteriors
from taumpi.inference.posteriors import posteriors as posteriors
from taumpi.inference.surfaces import R_KEYS, Surfaces

DETECTED = 3  # widths above zero, from which r is stated as a value
CUT_OFF = "at the grid's edge"


@dataclass(frozen=True)
class Curve:
    """One likelihood of the data over the grid. If it has a `surface`, it is marginalised over r."""

    pair: str
    likelihood: str
    method: str
    spectra: list[str]
    tau: Vector
    z_re: Vector
    log_likelihood: Vector
    trust: Trust = field(default_factory=Trust)
    surface: Surfaces | None = None
    has_r: bool = False  # the analysis has, whether or not this likelihood knows it

    @cached_property
    def posterior(self) -> Posteriors:
        """The posterior of τ, under a flat prior across the grid."""
        return posteriors(self.tau, self.log_likelihood[None])

    @cached_property
    def summary(self) -> dict[str, float]:
        """The posterior's mean, standard deviation, peak and central 68% interval."""
        posterior = self.posterior
        lower, upper = posterior.interval
        values = {"mean": posterior.mean, "std": posterior.std, "ml": posterior.peak, "lower": lower, "upper": upper}
        return {key: float(value[0]) for key, value in values.items()}

    @cached_property
    def limit(self) -> str | None:
        """What the data say of τ if the posterior lies against an end of the grid, whose mean and width mean little.

        That is a 95% limit, unless the grid has cut off values that the data would allow.
        """
        if "grid_edge" in self.trust.failures:
            return CUT_OFF
        posterior = self.posterior
        density = posterior.density[0]
        at_low_end, at_high_end = density[np.flatnonzero(density)[[0, -1]]] > DENSITY_AT_AN_END * density.max()
        lower_95, upper_95 = np.interp([0.05, 0.95], posterior.cumulative[0], posterior.tau)
        if at_low_end and at_high_end:
            return "unconstrained"
        if at_low_end:
            return f"< {upper_95:.3f} (95%)"
        return f"> {lower_95:.3f} (95%)" if at_high_end else None

    @property
    def stated(self) -> str:
        """τ as it is printed: its mean and width, or else its `limit`."""
        return self.limit or f"{self.summary['mean']:.4f} ± {self.summary['std']:.4f}"

    @property
    def equation(self) -> str:
        """The same with its symbol, as in "τ = 0.0561 ± 0.0062"."""
        return f"τ {self.limit}" if self.limit else f"τ = {self.stated}"

    @property
    def stated_r(self) -> str:
        """r as it is printed: its mean and width if it is detected, or else its limit. Without r it is empty."""
        if not self.surface:
            return ""
        if "r_edge" in self.trust.failures:
            return CUT_OFF
        mean, std, upper_95 = self.surface.summary.values()
        return f"{mean:.3g} ± {std:.2g}" if mean > DETECTED * std else f"< {upper_95:.2g} (95%)"

    @property
    def equation_of_r(self) -> str:
        """The same with its symbol."""
        return f"r = {self.stated_r}" if "±" in self.stated_r else f"r {self.stated_r}"

    @property
    def r_summary(self) -> dict[str, Any]:
        """What the posterior says of r. The values are None if the analysis has r and this likelihood does not."""
        if self.surface:
            return self.surface.summary
        return dict.fromkeys(R_KEYS) if self.has_r else {}

    @property
    def entry(self) -> dict[str, Any]:
        """What --json gives."""
        names = {name: getattr(self, name) for name in ("pair", "likelihood", "method", "spectra")}
        return names | self.summary | self.r_summary | self.trust.fields

    @property
    def redshift(self) -> tuple[float, float]:
        """The posterior mean and width of z_re."""
        z_re = np.interp(self.posterior.tau, self.tau, self.z_re)
        weights = self.posterior.density[0]
        mean = np.average(z_re, weights=weights)
        return float(mean), float(np.sqrt(np.average((z_re - mean) ** 2, weights=weights)))


@dataclass(frozen=True)
class Shift:
    """A variant's curve, and how far its mean lies from that of `base`, the main analysis's curve of the same name."""

    variant: str
    curve: Curve
    base: Curve | None = None
    scatter: float | None = None  # of the shift, over simulated skies
    changed: bool = True  # False if the variant's keys do not bear on this likelihood

    @property
    def shift(self) -> float | None:
        """The variant's mean τ less the main analysis's, if that has such a curve."""
        return self.curve.summary["mean"] - self.base.summary["mean"] if self.base else None

    @property
    def entry(self) -> dict[str, Any]:
        """What --json gives."""
        return self.curve.entry | {"variant": self.variant, "shift": self.shift, "expected_scatter": self.scatter}
