"""Each likelihood's curve over τ, with its verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from taumpi.arrays import Vector
from taumpi.engine.console import Console
from taumpi.errors import UserError, blame
from taumpi.files.published import read_published_table
from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import Curve
from taumpi.inference.surfaces import Surfaces, scanner_over
from taumpi.likelihoods.base import Likelihood
from taumpi.products.layouts import SURFACES
from taumpi.stages.shared import Made, Selection, Verdicts
from taumpi.stages.shared.base import Held, Service, Staleness, Target
from taumpi.stages.shared.kinds import FINE_THEORY, THEORY
from taumpi.stages.shared.likelihood_files import likelihood_from

PUBLISHED = "published"  # stands for the pair of a table


class Curves(Service):
    selection: Selection
    made: Made
    verdicts: Verdicts
    staleness: Staleness
    console: Console

    def _evaluated(self, likelihood: Likelihood) -> tuple[Vector, Vector, Vector]:
        """Return τ, z_re and ln L on a grid that is fine enough to interpolate."""
        if unmade := self.plan(FINE_THEORY) != self.plan(THEORY) and self.staleness.problem(self.plan(FINE_THEORY)):
            remedy = self.console.how_to_run(self.plan(FINE_THEORY).stage)
            self.console.warn(f"theory.tau.step is coarse, and τ may be off. Make a finer grid with {remedy}.")
        theory = self.made.theory if unmade else self.made.fine_theory
        curve = [likelihood.log_likelihood(theory.at(point)) for point in range(len(theory.tau))]
        return theory.tau, theory.z_re, np.array(curve)

    def _marginal(self, surface: Surfaces) -> tuple[Vector, Vector, Vector]:
        theory = self.made.fine_theory
        return theory.tau, theory.z_re, surface.of_tau(theory.tau)[0]

    def _judged(self, curve: Curve, trust: Trust, surface: Surfaces | None) -> Curve:
        of_r = surface.of_r if surface and "BB" in curve.spectra else None
        failures = trust.failures | grid_failures(curve.posterior, curve.method, self.config.theory.tau.step, of_r)
        return replace(
            curve, trust=replace(trust, failures=failures), surface=surface, has_r=bool(self.config.theory.r)
        )

    def _read(self, target: Target) -> list[Curve]:
        """Between the points of a coarse grid a likelihood is evaluated afresh, if it takes spectra."""
        tree, (pair, name) = target.read(["tau", "z_re", "log_likelihood", "network_curves", "surface"]), target.key
        labelled = {name: (tree["tau"], tree["z_re"], tree["log_likelihood"])}
        coarse = self.config.theory.tau.subdivisions > 1 and not self.staleness.problem(self.plan(THEORY))
        surface = SURFACES.unpack(tree["surface"]) if "surface" in tree else None
        if coarse and surface:
            labelled[name] = self._marginal(surface)
        elif coarse and (likelihood := likelihood_from(target.read())).requirements:
            labelled[name] = self._evaluated(likelihood)
        if self.selection.choice.networks and "network_curves" in tree:
            for label, curve in zip(tree["network_labels"], tree["network_curves"], strict=True):
                labelled[f"{name} {label}"] = tree["tau"], tree["z_re"], curve
        curves = [Curve(pair, label, tree["method"], tree["spectra"], *curve) for label, curve in labelled.items()]
        trust = self.verdicts.on(target, tree)
        return [self._judged(curve, trust, surface) for curve in curves]

    @cached_property
    def of(self) -> Callable[[Target], list[Curve]]:
        """A likelihood's curve, and its networks' if they are asked for. The scan and the report share them."""
        return cache(self._read)

    def theory_of_tables(self) -> list[Target]:
        """Return what `published` reads."""
        return [self.plan(THEORY), *self.made.tensors()] if self.selection.tables else []

    @cached_property
    def published(self) -> list[Curve]:
        found = []
        for name, settings in self.selection.tables.items():
            self.plan.inputs.describe(settings.file)
            with blame(f"likelihoods.{name}.file"):
                table, plane = read_published_table(settings.file, self.config.multipoles(settings)), self.made.plane
                surface = scanner_over(plane, table)({}) if plane else None
                curve = self._marginal(surface) if surface else self._evaluated(table)
                if np.isfinite(curve[-1]).sum() < 3:
                    raise UserError("the τ grid lies beyond the table's last row.")
            found.append(self._judged(Curve(PUBLISHED, name, "table", ["EE"], *curve), Trust(), surface))
        return found

    def published_if(self, held: Held) -> list[Curve]:
        needed = self.theory_of_tables()
        return self.published if held(needed) == needed else []

    def made_ones(self) -> list[Curve]:
        """Return the curve of each likelihood that has been made, with its verdict."""
        self.selection.leave_out_unmade(published=True)
        targets = self.selection.likelihood_targets()
        self.staleness.require([*self.theory_of_tables(), *targets])
        if found := [curve for target in targets for curve in self.of(target)] + self.published:
            return found
        raise UserError('the config has no likelihood to scan. Add one, as in [likelihoods.ee] method = "momento".')
