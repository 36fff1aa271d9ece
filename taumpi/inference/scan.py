"""A likelihood's curve over τ, what it says, and its shift in a variant."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.posteriors import ONE_SIGMA as ONE_SIGMA  # these three are public under this module's name too
from taumpi.inference.posteriors import Posteriors as Posteriors
from taumpi.inference.posteriors import posteriors as posteriors
from taumpi.inference.surfaces import R_KEYS, Surfaces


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
