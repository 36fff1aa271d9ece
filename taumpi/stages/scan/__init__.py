"""Print the τ posteriors with their verdicts, and write their curves to scan.h5 and scan.png. Serial."""

import numpy as np

from taumpi.engine.console import Summary
from taumpi.inference.scan import Curve
from taumpi.products.hdf5 import Tree, write_product
from taumpi.products.kinds import CHECKS
from taumpi.products.writing import replacing
from taumpi.report import captions, contours, posteriors, tau_tables, tau_verdicts, variants
from taumpi.report.figure import styled
from taumpi.report.page import Page
from taumpi.stages.scan.curves import PUBLISHED, CurveReader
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
        for warning in tau_verdicts.edge_warnings(curves):
            self.console.warn(warning)
        for warning, curve in tau_verdicts.trust_warnings(curves):
            self.console.distrust(warning, curve.pair, curve.trust.failures)
        self._warn_of_unusable_checks()
        parameters = "τ and r, each marginalised over the other" if self.config.theory.r else "τ"
        title = f"Posteriors of {parameters}, with a flat prior over the grid"
        text = {title: tau_tables.posterior_table(curves).text()}
        result = [tau_tables.short_table(curves).text(), *tau_verdicts.legend(curves, self._why_unchecked(curves))]
        data = [curve.entry | {"variant": self.plan.name or None} for curve in curves]
        if self.request.variants:
            shifts = self.shifts.relative_to(curves)
            table = variants.table(shifts)
            if table.rows:
                text[variants.TITLE] = table.text()
                result.append(variants.sentence(shifts))
            data += [shift.entry for shift in shifts]
            for note in self.shifts.notes_on_idle_variants(shifts):
                self.console.inform(note)
        failed = any(curve.trust.failures for curve in curves)
        headline = {"The optical depth τ, as the mean ± width of its posterior": "\n".join(result)}
        self.console.show(Summary(text, result=headline, data=data, failed=failed))
        self._write(curves)

    def _why_unchecked(self, curves: list[Curve]) -> str:
        """Return the reason why the maps behind some of these curves have not been checked."""
        pairs = {curve.pair for curve in curves if curve.trust.word == "unchecked"}
        if all(pair == PUBLISHED or self.config.is_measured(pair) for pair in pairs):
            return "there were no maps to check"
        return "tau-check has not checked the maps"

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
        if targets or not page.failures:
            page.verdict(*tau_verdicts.headline(curves, self._why_unchecked(curves)))
        for curve in curves:
            for check, message in curve.trust.failures.items():
                page.add_failure(check, curve.pair, message)
        page.result = tau_verdicts.result_sentences(curves, self.config.combinations)
        page.figure("Posteriors by pair", posteriors.posteriors_by_pair(curves, mock=page.mock), captions.POSTERIORS)
        if len({target.key[0] for target in targets}) > 1:
            figure = posteriors.posteriors_by_likelihood(curves, mock=page.mock)
            page.figure("Posteriors by likelihood", figure, captions.POSTERIORS_BY_LIKELIHOOD)
        if any(curve.surface for curve in curves):
            figure = contours.tau_and_r(curves, mock=page.mock)
            page.figure("τ and r: 68% and 95% contours", figure, captions.TAU_AND_R, name="τ and r")
        in_mean = [name for name, pair in self.config.pairs.items() if pair.in_mean]
        page.table("τ by pair and likelihood", tau_tables.pair_table(curves, in_mean), captions.BY_PAIR)
        page.table("Posteriors", tau_tables.posterior_table(curves), captions.POSTERIOR_TABLE)
        shifts = self.shifts.relative_to(curves, available)
        if any(shift.changed for shift in shifts):
            page.section("Variants")
            page.table(variants.TITLE, variants.table(shifts), captions.VARIANTS, name="variants")
            page.figure("Variants", variants.forest(shifts, mock=page.mock), captions.FOREST, name="variants")
            page.further_results.append(variants.sentence(shifts))
        page.notices += self.shifts.notes_on_idle_variants(shifts)
        page.notices += [*self.curves.warnings, *tau_verdicts.edge_warnings(curves)]
