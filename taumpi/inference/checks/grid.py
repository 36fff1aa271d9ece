"""Checks of a posterior against the τ grid that it was made on."""

from collections.abc import Collection

import numpy as np

from taumpi.inference.checks.verdicts import Check, judged
from taumpi.inference.scan import Posteriors
from taumpi.likelihoods.assumptions import Assumption
from taumpi.old_names import keep_old_names
from taumpi.spectra.theory import FINE_STEP

CUT = 0.3  # of the peak density. A Gaussian cut there moves by 0.13 of its width and narrows by 12%
LEAST_POSSIBLE = 0.04  # about the τ that quasars need
FLOOR = 0.01  # a grid that starts here cuts off nothing that is possible


def grid_edge(posterior: Posteriors) -> Check:
    """Check that the posterior has fallen off at both ends of the τ grid, which is also the prior.

    An end at the floor is meant, unless the data rule out every possible τ.
    """
    tau = posterior.tau
    density = posterior.density[0]
    ends = np.flatnonzero(density)[[0, -1]]  # a table may end before the grid does
    heights = density[ends] / density.max()
    is_impossibly_low = np.interp(LEAST_POSSIBLE, tau, posterior.cumulative[0]) > 1 - 1e-3
    is_cut = heights > CUT
    if tau[0] <= FLOOR and not is_impossibly_low:
        is_cut[0] = False
    side = int(np.argmax(heights + is_cut))  # an end that is cut, or else the higher
    finding = f"At the edge of the τ grid, {tau[ends[side]]:.3g}, the posterior is {heights[side]:.0%} of its peak."
    advice = "Its mean and width are the grid's, not the data's. Widen theory.tau, and check the maps' unit."
    return judged("grid_edge", bool(is_cut.any()), finding, advice, spectra=[])


def r_edge(posterior: Posteriors) -> Check:
    """Check that the posterior of r has fallen off at the ends of its range. An end at r = 0 is meant."""
    r = posterior.tau
    heights = posterior.density[0, [0, -1]] / posterior.density.max()
    if r[0] <= 0:
        heights[0] = 0
    edge = r[[0, -1]][heights.argmax()]
    finding = f"At the edge of theory.r, {edge:.3g}, the posterior is {heights.max():.0%} of its peak."
    advice = "Its limit on r is the grid's, not the data's. Widen theory.r."
    return judged("r_edge", heights.max() > CUT, finding, advice)


def grid_step(posterior: Posteriors, step: float) -> Check:
    """Check that the grid resolves the posterior of a likelihood that knows τ only at the grid's points."""
    finding = f"The τ grid's step, {step:.3g}, is {step / posterior.std[0]:.1f} times the posterior's width."
    advice = "That is too coarse for a likelihood learnt from simulations. Lower theory.tau.step."
    return judged("grid_step", step > max(2 * posterior.std[0], 1.001 * FINE_STEP), finding, advice, spectra=[])


def failures_on_grid(
    posterior: Posteriors, assumptions: Collection[Assumption], step: float, of_r: Posteriors | None = None
) -> dict[str, str]:
    """Return the messages, by name, of the checks that one likelihood's posteriors of τ and of r fail."""
    checks = [grid_edge(posterior)]
    if of_r:
        checks.append(r_edge(of_r))
    if Assumption.FINE_GRID in assumptions:
        checks.append(grid_step(posterior, step))
    return {check.name: check.message for check in checks if check.failed}


keep_old_names(__name__)
