"""Print the τ posteriors with their verdicts, and write their curves to scan.h5 and scan.png. Serial."""

import numpy as np

from taumpi.inference.scan import Curve
from taumpi.products.hdf5 import write_product
from taumpi.products.writing import replacing
from taumpi.report import contours, posteriors, variants
from taumpi.report.figure import styled
from taumpi.stages.scan.curves import Curves
from taumpi.stages.scan.shifts import Shifts
from taumpi.stages.shared import Selection
from taumpi.stages.shared.base import Held, Page, Staleness, Summary, Tree, View
from taumpi.stages.shared.kinds import CHECKS


class Scan(View):
    awaits = ("validate",)  # a likelihood that proves miscalibrated fails its verdict
    selection: Selection
    curves: Curves
    shifts: Shifts
    staleness: Staleness

    def wanted(self) -> bool:
        return bool(self.selection.likelihoods) and not self.config.is_forecast

    def present(self) -> None:
        found = self.curves.made_ones()
        for warning in [*posteriors.edge_warnings(found), *posteriors.trust_warnings(found)]:
            self.console.warn(warning)
        self._warn_of_unusable_checks()
        title = "Posteriors of τ" + " and r, each marginalised over the other" * bool(self.config.theory.r)
        text = {f"{title}, with a flat prior over the grid": posteriors.posterior_table(found).text()}
        data = [curve.entry | {"variant": self.plan.name or None} for curve in found]
        if shifts := self.shifts.beside(found) if self.selection.choice.variants else []:
            text |= {variants.TITLE: table.text()} if (table := variants.table(shifts)).rows else {}
            data += [shift.entry for shift in shifts]
            for note in self.shifts.without_effect(shifts):
                self.console.log(f"scan: {note}")
        self.console.show(Summary(text, data=data, failed=any(curve.trust.failures for curve in found)))
        self._write(found)

    def _warn_of_unusable_checks(self) -> None:
        """Say why a τ is unchecked, if its pair has been checked and that result cannot be used."""
        for pair in dict.fromkeys(target.key[0] for target in self.selection.likelihood_targets()):
            checks = self.plan(CHECKS, pair)
            problem = self.staleness.problem(checks) if checks.path.exists() else None
            if problem:
                self.console.warn(f"{problem.message} {pair} is unchecked until you run tau-check.")

    def _write(self, found: list[Curve]) -> None:
        fingerprint = " ".join(target.fingerprint for target in self.selection.likelihood_targets())
        tree: Tree = {"stage": "scan", "mock": self.plan.mock, "fingerprint": fingerprint, "curves": {}}
        for curve in found:
            step = round((len(curve.tau) - 1) / (len(self.config.theory.tau.values) - 1))
            on_grid = {name: getattr(curve, name)[::step] for name in ("tau", "z_re", "log_likelihood")}
            on_grid["posterior"] = np.interp(on_grid["tau"], curve.posterior.tau, curve.posterior.density[0])
            if curve.surface and (grid := self.config.theory.r):
                r, of_r = np.array(grid.values), curve.surface.of_r
                on_grid |= {"r": r, "r_posterior": np.interp(r, of_r.tau, of_r.density[0]), **curve.r_summary}
                on_grid["log_likelihood_tau_r"] = curve.surface.on(on_grid["tau"], r)[0]
            tree["curves"].setdefault(curve.pair, {})[curve.likelihood] = on_grid | curve.summary | curve.trust.fields
        write_product(self.config.output / "scan.h5", tree)
        with replacing(self.config.output / "scan.png") as temporary, styled():
            posteriors.posteriors_by_pair(found, mock=self.plan.mock).savefig(temporary, format="png", dpi=130)
        self.console.log(f"scan: curves in {self.config.output / 'scan.h5'} and scan.png")

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("τ")
        targets = held(self.selection.likelihood_targets())
        curves = [curve for target in targets for curve in self.curves.of(target)]
        if curves := curves + self.curves.published_if(held):
            if targets or not page.banner:
                page.verdict(*posteriors.headline(curves))
            page.figure("Posteriors by pair", posteriors.posteriors_by_pair(curves, mock=page.mock))
            if len({target.key[0] for target in targets}) > 1:
                page.figure("Posteriors by likelihood", posteriors.posteriors_by_likelihood(curves, mock=page.mock))
            if any(curve.surface for curve in curves):
                page.figure("τ and r: 68% and 95% contours", contours.tau_and_r(curves, mock=page.mock), name="τ and r")
            in_mean = [name for name, pair in self.config.pairs.items() if pair.in_mean]
            page.table("τ by pair and likelihood", posteriors.pair_table(curves, in_mean))
            page.table("Posteriors", posteriors.posterior_table(curves))
            shifts = self.shifts.beside(curves, held)
            if any(shift.changed for shift in shifts):
                page.section("Variants")
                page.table(variants.TITLE, variants.table(shifts), name="variants")
                page.figure("Variants", variants.forest(shifts, mock=page.mock), name="variants")
            page.notices += self.shifts.without_effect(shifts)
            page.notices += posteriors.edge_warnings(curves)
