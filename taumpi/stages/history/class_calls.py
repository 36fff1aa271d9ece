"""The calls to CLASS that a history's surrogate is fitted to."""

from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.config.history import History
from taumpi.errors import UserError, blame
from taumpi.inference.history_surrogate import design
from taumpi.inference.knots import Knots
from taumpi.spectra.class_theory import ClassTheory
from taumpi.spectra.theory import splined_lensing
from taumpi.stages.shared.base import Service, Target, Tree, World
from taumpi.tracing import traced_property

AGREEMENT = 0.01  # of CLASS's EE with CAMB's, for one history that both know
LEAST_RANGE = 0.01  # of τ, above that of the latest history


class ClassCalls(Service):
    world: World

    @traced_property
    def theory(self) -> ClassTheory:
        return ClassTheory(self.config.theory.cosmology)

    @traced_property
    def knots(self) -> Knots:
        with blame("theory"):
            knots = Knots(np.array((self.config.history or History()).knots), self.theory.background)
        if self.config.theory.tau.max < knots.least_tau + LEAST_RANGE:
            raise UserError(
                f"theory.tau.max ends the prior, and no history has τ below {knots.least_tau:.3f}. Raise it."
            )
        return knots

    def call(self, fractions: Vector) -> Tree:
        return {"unlensed": self.theory.unlensed(self.knots.history(fractions))}

    def lensed(self, made: Tree, fractions: Matrix, calls: list[Tree]) -> Array:
        """Return the calls' spectra (history, spectrum, ℓ), with the lensing that `made` holds."""
        lensing = dict(zip(made["lensing_tau"].tolist(), made["lensing"], strict=True))
        return np.array([call["unlensed"] for call in calls]) + splined_lensing(lensing, self.knots.tau(fractions))

    def _against_camb(self) -> Tree:
        """Measure how well the two codes agree on a tanh history, and refuse a cosmology for which they do not."""
        if (departure := self.theory.departure_from_camb()) > AGREEMENT:
            raise UserError(
                f"theory.camb: CLASS and CAMB disagree on this cosmology. For a tanh history their EE differ by "
                f"{departure:.1%}."
            )
        return {"departure": departure}

    def make(self, target: Target) -> None:
        """Spread the calls over the prior. Collective."""
        knots, most, keep = self.knots, self.config.theory.tau.max, target.checkpoints.keep
        with blame("theory.camb"):
            self.world.once(self.theory.refuse_lost_settings)
        fractions = design(knots, most, generator(self.config.seed, "history", "design"))
        tau = np.linspace(knots.least_tau, knots.tau(fractions).max(), 3)
        first: list[Any] = [("camb", self._against_camb), *((f"lensing {t}", self._lensing, t) for t in tau.tolist())]
        departure, *lensing = self.world.map(lambda task: keep(*task), first, "CAMB")
        calls = self.world.map(lambda i: keep(i, self.call, fractions[i]), range(len(fractions)), "CLASS")
        if self.world.is_root:
            tree = {"lensing_tau": tau, "lensing": np.array([own["cl"] for own in lensing]), "fractions": fractions}
            tree["spectra"] = self.lensed(tree, fractions, calls)
            target.write(tree | {"knots": knots.z, "departure_from_camb": departure["departure"]})

    def _lensing(self, tau: float) -> Tree:
        with blame("theory"):
            return {"cl": self.theory.cosmology.lensing(tau)}
