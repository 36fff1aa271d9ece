"""Each likelihood's curve over τ, with its verdict."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Vector
from taumpi.config.schema import Config
from taumpi.engine.targets import Target
from taumpi.errors import UserError, error_prefix
from taumpi.files.published import read_published_table
from taumpi.inference.checks.grid import failures_on_grid
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import Curve
from taumpi.inference.surfaces import Surfaces, scanner_over
from taumpi.likelihoods.assumptions import Assumption
from taumpi.likelihoods.base import Likelihood
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import FINE_THEORY, THEORY
from taumpi.products.layouts import SURFACES
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available

PUBLISHED = "published"  # stands for the pair of a table


class _Points(NamedTuple):
    """ln L along a grid."""

    tau: Vector
    z_re: Vector
    log_likelihood: Vector


def with_verdict(
    config: Config, curve: Curve, trust: Trust, assumptions: frozenset[Assumption], surface: Surfaces | None
) -> Curve:
    """Return a curve with its surface, and with the `trust` in its likelihood less what it fails on the grids."""
    of_r = surface.of_r if surface and "BB" in curve.spectra else None
    failures = trust.failures | failures_on_grid(curve.posterior, assumptions, config.theory.tau.step, of_r)
    return replace(curve, trust=replace(trust, failures=failures), surface=surface, has_r=bool(config.theory.r))


class CurveReader:
    """Reads the curves of one analysis. The scan and the report share it, so each curve is read once."""

    def __init__(self, context: Context) -> None:
        self.config = context.config
        self.plan = context.plan
        self.request = context.request
        self.selection = context.selection
        self.stored = context.stored
        self.verdicts = context.verdicts
        self.staleness = context.staleness
        self.console = context.world.console
        self.warnings: list[str] = []
        self._curves: dict[Target, list[Curve]] = {}

    def _evaluated(self, likelihood: Likelihood) -> _Points:
        """Evaluate a likelihood on a grid that is fine enough to interpolate, if there is one."""
        fine = self.plan(FINE_THEORY)
        if fine != self.plan(THEORY) and self.staleness.problem(fine):
            remedy = self.console.how_to_run(fine.stage)
            self.warnings.append(f"theory.tau.step is coarse, and τ may be off. Make a finer grid with {remedy}.")
            self.console.warn(self.warnings[-1])
            theory = self.stored.theory
        else:
            theory = self.stored.fine_theory
        values = [likelihood.log_likelihood(theory.at(point)) for point in range(len(theory.tau))]
        return _Points(theory.tau, theory.z_re, np.array(values))

    def _marginalised(self, surface: Surfaces) -> _Points:
        theory = self.stored.fine_theory
        return _Points(theory.tau, theory.z_re, surface.of_tau(theory.tau)[0])

    def _points(self, target: Target, tree: Tree, surface: Surfaces | None) -> _Points:
        """Return a stored curve. Between the points of a coarse grid it is evaluated afresh, if it takes spectra."""
        if self.config.theory.tau.is_coarse and not self.staleness.problem(self.plan(THEORY)):
            if surface:
                return self._marginalised(surface)
            likelihood = self.stored.likelihood(target)
            if likelihood.requirements:
                return self._evaluated(likelihood)
        return _Points(tree["tau"], tree["z_re"], tree["log_likelihood"])

    def _read(self, target: Target) -> list[Curve]:
        pair, name = target.key
        tree = target.read(["tau", "z_re", "log_likelihood", "network_curves", "surface"])
        surface = SURFACES.unpack(tree["surface"]) if "surface" in tree else None
        points_by_label = {name: self._points(target, tree, surface)}
        if self.request.networks and "network_curves" in tree:
            for label, values in zip(tree["network_labels"], tree["network_curves"], strict=True):
                points_by_label[f"{name} {label}"] = _Points(tree["tau"], tree["z_re"], values)
        trust = self.verdicts.on(target, tree)
        assumptions = self.stored.likelihood_layout(target, tree).stored_class.assumes
        curves = []
        for label, points in points_by_label.items():
            curve = Curve(pair, label, tree["method"], tree["spectra"], *points)
            curves.append(with_verdict(self.config, curve, trust, assumptions, surface))
        return curves

    def of(self, target: Target) -> list[Curve]:
        """Return a likelihood's curve, followed by those of its networks if they are asked for."""
        if target not in self._curves:
            self._curves[target] = self._read(target)
        return self._curves[target]

    def _theory_of_tables(self) -> list[Target]:
        return [self.plan(THEORY), *self.stored.plane_targets()] if self.selection.tables else []

    @cached_property
    def published(self) -> list[Curve]:
        """The curves of the published tables."""
        curves = []
        for name, settings in self.selection.tables.items():
            self.plan.inputs.describe(settings.file)  # a missing file is reported under its key
            with error_prefix(f"likelihoods.{name}.file"):
                table = read_published_table(settings.file, self.config.multipoles(settings))
                plane = self.stored.plane
                surface = scanner_over(plane, table)({}) if plane else None
                points = self._marginalised(surface) if surface else self._evaluated(table)
                if np.isfinite(points.log_likelihood).sum() < 3:
                    raise UserError("the τ grid lies beyond the table's last row.")
            curve = Curve(PUBLISHED, name, "table", ["EE"], *points)
            curves.append(with_verdict(self.config, curve, Trust(), table.assumes, surface))
        return curves

    def published_if(self, available: Available) -> list[Curve]:
        """Return the curves of the published tables, if the theory that they need is available."""
        needed = self._theory_of_tables()
        return self.published if available(needed) == needed else []

    def of_all_made(self) -> list[Curve]:
        """Return the curve of each likelihood that has been made, and of each table. A stale one is refused."""
        self.selection.leave_out_unmade(published=True)
        targets = self.selection.likelihood_targets()
        self.staleness.require([*self._theory_of_tables(), *targets])
        curves = [curve for target in targets for curve in self.of(target)] + self.published
        if not curves:
            raise UserError('the config has no likelihood to scan. Add one, as in [likelihoods.ee] method = "momento".')
        return curves
