"""The posteriors of many skies, each as tau-scan would give it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from taumpi.arrays import Array, Vector
from taumpi.config.schema import Config
from taumpi.errors import UserError
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.many_skies import OnOneSky
from taumpi.inference.scan import Curve
from taumpi.products.kinds import LIKELIHOOD
from taumpi.stages.scan.curves import with_verdict
from taumpi.trust.consistency import LikelihoodKey
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import assumptions_of


def truths_of_skies(config: Config, count: int, tau: ArrayLike | None, r: ArrayLike | None) -> dict[str, Vector]:
    """Return each sky's true "τ" and "r", as far as they are given. Each may be one number for all."""
    truths = {}
    for parameter, given, grid in (("τ", tau, config.theory.tau), ("r", r, config.theory.r)):
        if given is None:
            continue
        if grid is None:
            raise UserError("a true r needs theory.r, which frees it.")
        try:
            values = np.broadcast_to(np.asarray(given, float), count)
        except (TypeError, ValueError):
            raise UserError(f"the true {parameter} must be one number, or one for each of the {count} skies.") from None
        outside = values[~((grid.min <= values) & (values <= grid.max))]
        if len(outside):
            raise UserError(f"a true {parameter} of {outside[0]:g} is outside the grid, {grid.min:g} to {grid.max:g}.")
        truths[parameter] = values
    return truths


class Scanner:
    """Scans stored likelihoods on blocks of skies, whose `truths` may be known."""

    def __init__(self, context: Context, truths: Mapping[str, Vector]) -> None:
        self.config = context.config
        self.plan = context.plan
        self.truths = truths
        self._scanner_of = cache(context.simulated_skies.scanner)

    def _against_truth(self, curve: Curve, number: int) -> dict[str, tuple[float, float]]:
        against = {}
        if "τ" in self.truths:
            tau = self.truths["τ"][number]
            against["τ"] = curve.summary["ml"] - tau, curve.posterior.rank(np.array([tau]))[0]
        if "r" in self.truths and curve.surface:
            r = self.truths["r"][number]
            peak, _, _, rank_by_ratio = curve.surface.against(np.array([r]))[:, 0]
            against["r"] = peak - r, rank_by_ratio
        return against

    def scan(self, key: LikelihoodKey, numbers: range, data: Sequence[Mapping[str, Array]]) -> list[OnOneSky]:
        """Return what a likelihood finds in the skies of these numbers. Their verdicts are those of the grids alone."""
        settings = self.config.likelihoods[key[1]]
        assumptions = assumptions_of(self.plan, settings)
        skies = {name: np.array([of_sky[name] for of_sky in data]) for name in data[0]}
        tau, curves, surfaces = self._scanner_of(self.plan(LIKELIHOOD, *key))(skies)
        no_redshifts = np.full(len(tau), np.nan)

        found = []
        for place, number in enumerate(numbers):
            if np.isnan(curves[place]).any():
                raise UserError(f"sky {number}: {' '.join(key)} has no value for it. Check the unit of its maps.")
            surface = replace(surfaces, log_likelihood=surfaces.log_likelihood[[place]]) if surfaces else None
            curve = Curve(*key, settings.method, list(settings.spectra), tau, no_redshifts, curves[place])
            curve = with_verdict(self.config, curve, Trust(), assumptions, surface)
            found.append(OnOneSky(curve.entry, curve.trust, self._against_truth(curve, number)))
        return found
