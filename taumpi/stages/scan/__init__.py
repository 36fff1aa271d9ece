"""Print the τ posteriors with their verdicts, and write their curves to scan.h5 and scan.png. Serial."""

import numpy as np

from taumpi.engine.console import Summary
from taumpi.inference.scan import Curve
from taumpi.products.hdf5 import Tree, write_product
from taumpi.products.kinds import CHECKS
from taumpi.products.writing import replacing
from taumpi.report import contours, posteriors, variants
from taumpi.report.figure import styled
from taumpi.report.page import Page
from taumpi.stages.scan.curves import CurveReader
from taumpi.stages.scan.shifts import ShiftReader
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, View


class Scan(View):
    """Presents the posterior of every likelihood that has been made."""

    awaits = ("validate",)  # a likelihood that proves miscalibrated fails its verdict

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.staleness = context.staleness
        self.request = context.request
        self.curves: CurveReader = CurveReader(context)
        self.shifts = ShiftReader(context, curves_of=lambda variant: variant.stage(Scan).curves)

    def wanted(self) -> bool:
        return bool(self.selection.likelihoods) and not self.config.is_forecast

    def present(self) -> None:
        curves = self.curves.of_all_made()
        for warning in [*posteriors.edge_warnings(curves), *posteriors.trust_warnings(curves)]:
            self.console.warn(warning)
        self._warn_of_unusable_checks()
        parameters = "τ and r, each marginalised over the other" if self.config.theory.r else "τ"
        title = f"Posteriors of {parameters}, with a flat prior over the grid"
        text = {title: posteriors.posterior_table(curves).text()}
        data = [curve.entry | {"variant": self.plan.name or None} for curve in curves]
        if self.request.variants:
            shifts = self.shifts.relative_to(curves)
            table = variants.table(shifts)
            if table.rows:
                text[variants.TITLE] = table.text()
            data += [shift.entry for shift in shifts]
            for note in self.shifts.notes_on_idle_variants(shifts):
                self.console.log(f"scan: {note}")
        self.console.show(Summary(text, data=data, failed=any(curve.trust.failures for curve in curves)))
        self._write(curves)

    def _warn_of_unusable_checks(self) -> None:
        """Say why a τ is unchecked, if its pair has been checked and that result cannot be used."""
        for pair in dict.fromkeys(target.key[0] for target in self.selection.likelihood_targets()):
            checks = self.plan(CHECKS, pair)
            problem = self.staleness.problem(checks) if checks.exists() else None
            if problem:
                self.console.warn(f"{problem.message} {pair} is unchecked until you run tau-check.")

    def _on_config_grid(self, curve: Curve) -> Tree:
        """Return a curve as scan.h5 holds it: on the config's grids, whatever finer one it was evaluated on."""
        step = round((len(curve.tau) - 1) / (len(self.config.theory.tau.values) - 1))
        tau = curve.tau[::step]
        tree: Tree = {
            "tau": tau,
            "z_re": curve.z_re[::step],
            "log_likelihood": curve.log_likelihood[::step],
            "posterior": np.interp(tau, curve.posterior.tau, curve.posterior.density[0]),
        }
        if curve.surface and self.config.theory.r:
            r = np.array(self.config.theory.r.values)
            of_r = curve.surface.of_r
            tree |= {"r": r, "r_posterior": np.interp(r, of_r.tau, of_r.density[0]), **curve.r_summary}
            tree["log_likelihood_tau_r"] = curve.surface.on(tau, r)[0]
        return tree | curve.summary | curve.trust.fields

    def _write(self, curves: list[Curve]) -> None:
        fingerprint = " ".join(target.fingerprint for target in self.selection.likelihood_targets())
        by_pair: Tree = {}
        for curve in curves:
            by_pair.setdefault(curve.pair, {})[curve.likelihood] = self._on_config_grid(curve)
        path = self.config.output / "scan.h5"
        write_product(path, {"stage": "scan", "mock": self.plan.mock, "fingerprint": fingerprint, "curves": by_pair})
        with replacing(path.with_suffix(".png")) as temporary, styled():
            posteriors.posteriors_by_pair(curves, mock=self.plan.mock).savefig(temporary, format="png", dpi=130)
        self.console.log(f"scan: curves in {path} and scan.png")

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("τ")
        targets = available(self.selection.likelihood_targets())
        curves = [curve for target in targets for curve in self.curves.of(target)]
        curves += self.curves.published_if(available)
        if not curves:
            return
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
        shifts = self.shifts.relative_to(curves, available)
        if any(shift.changed for shift in shifts):
            page.section("Variants")
            page.table(variants.TITLE, variants.table(shifts), name="variants")
            page.figure("Variants", variants.forest(shifts, mock=page.mock), name="variants")
        page.notices += self.shifts.notes_on_idle_variants(shifts)
        page.notices += posteriors.edge_warnings(curves)
