"""Checks of a chain of histories: does the best one fit, and does the likelihood hold so far from the tanh family?"""

from dataclasses import dataclass, replace

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.inference.checks import setups, spectra
from taumpi.inference.checks.grid import CUT
from taumpi.inference.checks.reference import OF_HISTORY, Reference
from taumpi.inference.checks.verdicts import Check, judged
from taumpi.inference.history_surrogate import HistorySurrogate
from taumpi.likelihoods.momento import Momento
from taumpi.spectra.theory import TheoryGrid

MOST_DEPARTURE = 0.5  # of a posterior's width, above which a likelihood is refused


def through(surrogate: HistorySurrogate, fractions: Vector, tanh: TheoryGrid) -> TheoryGrid:
    """Return a family in τ that scales one history, to stand where the tanh family does."""
    scaled = np.minimum(np.linspace(0.5, 1.5, 21)[:, None] * fractions, 1)
    tau, first = np.unique(surrogate.terms.knots.tau(scaled), return_index=True)
    return replace(tanh, tau=tau, z_re=np.full(len(tau), np.nan), spectra=surrogate(scaled[first]))


def of_the_fit(reference: Reference, *, from_fiducial: bool) -> list[Check]:
    """Return those of a pair's checks that depend on the family of theories, for the one that `reference` has."""
    reference = replace(reference, wording=OF_HISTORY)
    checks = [spectra.bb_null(reference)]
    checks += [spectra.goodness_of_fit(reference, name) for name in ("EE", "TE", "TT")]
    checks.append(setups.check_fiducial(reference, [Momento.method] if from_fiducial else []))
    return [replace(check, lmin=reference.lmin) for check in checks]


def prior_edge(tau: Vector, most: float) -> Check:
    """Check that samples of τ have thinned out at `most`, where theory.tau.max ends the prior."""
    bin_edges = most - np.arange(60, 0, -1) * tau.std() / 3
    counts, _ = np.histogram(tau, np.append(bin_edges, np.inf))
    height = counts[-1] / counts.max() if counts.any() else 0.0
    finding = f"At the top of the prior, τ = {most:g}, the posterior is {height:.0%} of its peak."
    return judged("grid_edge", height > CUT, finding, "Raise theory.tau.max, and check the maps' unit.", spectra=[])


@dataclass(frozen=True)
class Departure:
    """How far a likelihood strays from a better one over a chain, beyond what it does for the nearest tanh."""

    chi2: float  # the rms
    shifts: Vector  # of the parameters' means if the better one were used, in their widths

    @classmethod
    def of(cls, parameters: Matrix, excess: Vector) -> "Departure":
        """Return the departure, from the `excess` in ln L at each sample of the `parameters` (sample, parameter)."""
        weights = np.exp(excess - excess.max())
        shifts = np.average(parameters, axis=0, weights=weights) - parameters.mean(axis=0)
        return cls(float(2 * excess.std()), shifts / parameters.std(axis=0))
