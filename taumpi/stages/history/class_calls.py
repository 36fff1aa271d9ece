"""The calls to CLASS that a history's surrogate is fitted to.

A history is given by its *fractions*: x_e at each knot, as a share of full ionisation.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.config.history import History
from taumpi.config.schema import Config
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import UserError, error_prefix
from taumpi.inference.history_surrogate import design
from taumpi.inference.knots import Knots
from taumpi.products.hdf5 import Tree
from taumpi.spectra.class_theory import ClassTheory
from taumpi.spectra.theory import splined_lensing
from taumpi.tracing import traced_property

MAX_DISAGREEMENT = 0.01  # of CLASS's EE with CAMB's, for one history that both know
LEAST_RANGE = 0.01  # of τ, above that of the latest history
LENSING_NODES = 3  # values of τ at which CAMB gives the lensing


@dataclass
class ClassCalls:
    """Calls CLASS for the cosmology and the knots of a config."""

    config: Config
    world: World

    @traced_property
    def theory(self) -> ClassTheory:
        """CLASS, with the config's cosmology."""
        return ClassTheory(self.config.theory.cosmology)

    @traced_property
    def knots(self) -> Knots:
        """The redshifts at which x_e is free."""
        settings = self.config.history or History()
        with error_prefix("theory"):
            knots = Knots(np.array(settings.knots), self.theory.background)
        if self.config.theory.tau.max < knots.least_tau + LEAST_RANGE:
            raise UserError(
                f"theory.tau.max ends the prior, and no history has τ below {knots.least_tau:.3f}. Raise it."
            )
        return knots

    def call(self, fractions: Vector) -> Tree:
        """Return the unlensed spectra of one history."""
        return {"unlensed": self.theory.unlensed(self.knots.history(fractions))}

    def lensed(self, product: Tree, fractions: Matrix, calls: list[Tree]) -> Array:
        """Return the calls' spectra (history, spectrum, ℓ), with the lensing that the stored `product` holds."""
        lensing = dict(zip(product["lensing_tau"].tolist(), product["lensing"], strict=True))
        return np.array([call["unlensed"] for call in calls]) + splined_lensing(lensing, self.knots.tau(fractions))

    def _against_camb(self) -> Tree:
        """Measure how well the two codes agree on a tanh history, and refuse a cosmology for which they do not."""
        departure = self.theory.departure_from_camb()
        if departure > MAX_DISAGREEMENT:
            raise UserError(
                f"theory.camb: CLASS and CAMB disagree on this cosmology. For a tanh history their EE differ by "
                f"{departure:.1%}."
            )
        return {"departure": departure}

    def _lensing(self, tau: float) -> Tree:
        with error_prefix("theory"):
            return {"cl": self.theory.cosmology.lensing(tau)}

    def make(self, target: Target) -> None:
        """Spread the calls over the prior, and write them. Collective."""
        knots = self.knots
        keep = target.checkpoints.keep
        with error_prefix("theory.camb"):
            self.world.on_root(self.theory.refuse_lost_settings)
        fractions = design(knots, self.config.theory.tau.max, generator(self.config.seed, "history", "design"))
        lensing_tau = np.linspace(knots.least_tau, knots.tau(fractions).max(), LENSING_NODES)
        camb_tasks = [partial(keep, "camb", self._against_camb)]
        camb_tasks += [partial(keep, f"lensing {tau}", self._lensing, tau) for tau in lensing_tau.tolist()]
        comparison, *lensing = self.world.map(lambda task: task(), camb_tasks, "CAMB")
        calls = self.world.map(
            lambda number: keep(number, self.call, fractions[number]), range(len(fractions)), "CLASS"
        )
        if self.world.is_root:
            tree = {"lensing_tau": lensing_tau, "lensing": np.array([part["cl"] for part in lensing])}
            tree["fractions"] = fractions
            tree["spectra"] = self.lensed(tree, fractions, calls)
            target.write(tree | {"knots": knots.z, "departure_from_camb": comparison["departure"]})
