"""Checks of a posterior against the τ grid that it was made on."""

import numpy as np

from taumpi.inference.checks.verdicts import Check, judged
from taumpi.inference.scan import Posteriors
from taumpi.spectra.theory import FINE_STEP

CUT = 0.3  # of the peak density. A Gaussian cut there moves by 0.13 of its width and narrows by 12%
# Quasars need τ of about 0.04, so a grid that starts at FLOOR cuts off nothing that is possible.
FLOOR, LEAST_POSSIBLE = 0.01, 0.04


def grid_edge(posterior: Posteriors) -> Check:
    """The grid is also the prior. At the floor that is meant, unless the data rule out every possible τ."""
    density, tau = posterior.density[0], posterior.tau
    ends = np.flatnonzero(density)[[0, -1]]  # a table may end before the grid does
    heights = density[ends] / density.max()
    impossible = np.interp(LEAST_POSSIBLE, tau, posterior.cumulative[0]) > 1 - 1e-3
    cut = (heights > CUT) & [tau[0] > FLOOR or impossible, True]
    side = int(np.argmax(heights + cut))
    finding = f"At the edge of the τ grid, {tau[ends[side]]:.3g}, the posterior is {heights[side]:.0%} of its peak."
    advice = "Its mean and width are the grid's, not the data's. Widen theory.tau, and check the maps' unit."
    return judged("grid_edge", bool(cut.any()), finding, advice, spectra=[])


def r_edge(posterior: Posteriors) -> Check:
    """A range that starts at r = 0 cuts off nothing that is possible."""
    heights = posterior.density[0, [0, -1]] / posterior.density.max() * [posterior.tau[0] > 0, True]
    edge = posterior.tau[-heights.argmax()]
    finding = f"At the edge of theory.r, {edge:.3g}, the posterior is {heights.max():.0%} of its peak."
    return judged(
        "r_edge", heights.max() > CUT, finding, "Its limit on r is the grid's, not the data's. Widen theory.r."
    )


def grid_failures(posterior: Posteriors, method: str, step: float, of_r: Posteriors | None = None) -> dict[str, str]:
    """Return the messages, by name, of the checks that one likelihood's posteriors fail."""
    checks = [
        grid_edge(posterior),
        *([r_edge(of_r)] if of_r else []),
        *[grid_step(posterior, step)] * (method in ("simlow", "delfi")),
    ]
    return {check.name: check.message for check in checks if check.failed}


def grid_step(posterior: Posteriors, step: float) -> Check:
    """A likelihood that is learnt from simulations knows τ only at the grid's points."""
    finding = f"The τ grid's step, {step:.3g}, is {step / posterior.std[0]:.1f} times the posterior's width."
    advice = "That is too coarse for a likelihood learnt from simulations. Lower theory.tau.step."
    return judged("grid_step", step > max(2 * posterior.std[0], 1.001 * FINE_STEP), finding, advice, spectra=[])
