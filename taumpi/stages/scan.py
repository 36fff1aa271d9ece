"""Print the τ posteriors with their verdicts, and write their curves to scan.h5 and scan.png. Serial."""

from dataclasses import replace

import numpy as np

from taumpi.arrays import Vector
from taumpi.errors import UserError, blame
from taumpi.files.published import read_published_table
from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import Curve
from taumpi.likelihoods.base import Likelihood
from taumpi.products.hdf5 import write_product
from taumpi.products.writing import replacing
from taumpi.report import posteriors
from taumpi.report.figure import styled
from taumpi.stages.shared import Made, Selection, Verdicts
from taumpi.stages.shared.base import Held, Page, Staleness, Summary, Target, Tree, View
from taumpi.stages.shared.kinds import FINE_THEORY, THEORY
from taumpi.stages.shared.likelihood_files import likelihood_from

PUBLISHED = "published"  # stands for the pair of a table


class Scan(View):
    selection: Selection
    made: Made
    verdicts: Verdicts
    staleness: Staleness

    def wanted(self) -> bool:
        return bool(self.selection.likelihoods)

    def _evaluated(self, likelihood: Likelihood) -> tuple[Vector, Vector, Vector]:
        """Return τ, z_re and ln L on a grid that is fine enough to interpolate."""
        if unmade := self.plan(FINE_THEORY) != self.plan(THEORY) and self.staleness.problem(self.plan(FINE_THEORY)):
            remedy = self.console.how_to_run(self.plan(FINE_THEORY).stage)
            self.console.warn(f"theory.tau.step is coarse, and τ may be off. Make a finer grid with {remedy}.")
        theory = self.made.theory if unmade else self.made.fine_theory
        curve = [likelihood.log_likelihood(theory.at(point)) for point in range(len(theory.tau))]
        return theory.tau, theory.z_re, np.array(curve)

    def _judged(self, curve: Curve, trust: Trust) -> Curve:
        failures = trust.failures | grid_failures(curve.posterior, curve.method, self.config.theory.tau.step)
        return replace(curve, trust=replace(trust, failures=failures))

    def _curves_of(self, target: Target) -> list[Curve]:
        """Between the points of a coarse grid a likelihood is evaluated afresh, if it takes spectra."""
        tree, (pair, name) = target.read(["tau", "z_re", "log_likelihood", "network_curves"]), target.key
        labelled = {name: (tree["tau"], tree["z_re"], tree["log_likelihood"])}
        coarse = self.config.theory.tau.subdivisions > 1 and not self.staleness.problem(self.plan(THEORY))
        if coarse and (likelihood := likelihood_from(target.read())).requirements:
            labelled[name] = self._evaluated(likelihood)
        if self.selection.choice.networks and "network_curves" in tree:
            for label, curve in zip(tree["network_labels"], tree["network_curves"], strict=True):
                labelled[f"{name} {label}"] = tree["tau"], tree["z_re"], curve
        curves = [Curve(pair, label, tree["method"], tree["spectra"], *curve) for label, curve in labelled.items()]
        trust = self.verdicts.on(target, tree)
        return [self._judged(curve, trust) for curve in curves]

    def _published(self) -> list[Curve]:
        found = []
        for name, settings in self.selection.tables.items():
            self.plan.inputs.describe(settings.file)
            with blame(f"likelihoods.{name}.file"):
                curve = self._evaluated(read_published_table(settings.file, self.config.multipoles(settings)))
                if np.isfinite(curve[-1]).sum() < 3:
                    raise UserError("the τ grid lies beyond the table's last row.")
            found.append(self._judged(Curve(PUBLISHED, name, "table", ["EE"], *curve), Trust()))
        return found

    def curves(self) -> list[Curve]:
        """Return the curve of each likelihood that has been made, with its verdict."""
        self.selection.leave_out_unmade(published=True)
        targets = self.selection.likelihood_targets()
        self.staleness.require([*[self.plan(THEORY)] * bool(self.selection.tables), *targets])
        if found := [curve for target in targets for curve in self._curves_of(target)] + self._published():
            return found
        raise UserError('the config has no likelihood to scan. Add one, as in [likelihoods.ee] method = "momento".')

    def present(self) -> None:
        found = self.curves()
        for warning in [*posteriors.edge_warnings(found), *posteriors.trust_warnings(found)]:
            self.console.warn(warning)
        text = {"Posteriors of τ, with a flat prior over the grid": posteriors.posterior_table(found).text()}
        names = "pair", "likelihood", "method", "spectra"
        data = [{name: getattr(c, name) for name in names} | c.summary | c.trust.fields for c in found]
        self.console.show(Summary(text, data=data, failed=any(curve.trust.failures for curve in found)))
        self._write(found)

    def _write(self, found: list[Curve]) -> None:
        fingerprint = " ".join(target.fingerprint for target in self.selection.likelihood_targets())
        tree: Tree = {"stage": "scan", "mock": self.plan.mock, "fingerprint": fingerprint, "curves": {}}
        for curve in found:
            step = round((len(curve.tau) - 1) / (len(self.config.theory.tau.values) - 1))
            on_grid = {name: getattr(curve, name)[::step] for name in ("tau", "z_re", "log_likelihood")}
            on_grid["posterior"] = np.interp(on_grid["tau"], curve.posterior.tau, curve.posterior.density[0])
            tree["curves"].setdefault(curve.pair, {})[curve.likelihood] = on_grid | curve.summary | curve.trust.fields
        write_product(self.config.output / "scan.h5", tree)
        with replacing(self.config.output / "scan.png") as temporary, styled():
            posteriors.posteriors_by_pair(found, mock=self.plan.mock).savefig(temporary, format="png", dpi=130)
        self.console.log(f"scan: curves in {self.config.output / 'scan.h5'} and scan.png")

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("τ")
        targets = held(self.selection.likelihood_targets())
        curves = [curve for target in targets for curve in self._curves_of(target)]
        if curves := curves + (self._published() if held([self.plan(THEORY)]) else []):
            if targets or not page.banner:
                page.verdict(*posteriors.headline(curves))
            page.figure("Posteriors by pair", posteriors.posteriors_by_pair(curves, mock=page.mock))
            if len({target.key[0] for target in targets}) > 1:
                page.figure("Posteriors by likelihood", posteriors.posteriors_by_likelihood(curves, mock=page.mock))
            in_mean = [name for name, pair in self.config.pairs.items() if pair.in_mean]
            page.table("τ by pair and likelihood", posteriors.pair_table(curves, in_mean))
            page.table("Posteriors", posteriors.posterior_table(curves))
            page.notices += posteriors.edge_warnings(curves)
