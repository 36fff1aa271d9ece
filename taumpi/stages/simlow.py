"""Fit SimLow to the simulations, and export it as a table for Cobaya."""

from collections.abc import Collection
from pathlib import Path
from typing import Literal

import numpy as np

from taumpi.arrays import Array
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.likelihoods.simlow import SimLow, build_simlow
from taumpi.likelihoods.tailed_cubic import TailedCubic, fit_density
from taumpi.products.exports import export_table, table_files
from taumpi.products.layouts import CUBIC, SIMLOW
from taumpi.report.diagnostics import simlow_fits
from taumpi.report.tables import Table
from taumpi.stages.shared import Method, Sizes
from taumpi.stages.shared.base import Cost, Effort, Held, Page, Summary, Target, Tree
from taumpi.stages.shared.kinds import SIMULATIONS

MAX_KS_DISTANCE, MAX_MISFIT = 0.02, 0.1  # each beyond what sampling noise explains
EXPORT = ".cobaya"
COLUMNS = {"pair": "", "likelihood": "", "worst KS distance": ".3f", "worst misfit in ln L": ".3f"}


class SimLowSettings(LikelihoodSettings):
    from_simulations = True
    abscissa: Literal["log", "linear"] = "log"


class FitSimLow(Method):
    method, Settings, layouts = "simlow", SimLowSettings, {"simlow": SIMLOW}
    pooled = piecemeal = True
    sizes: Sizes

    def cost(self, target: Target) -> Cost:
        count, column = len(self.multipoles(target)), self.sizes.simulations / self.sizes.estimates
        each = 0.01 + (0 if self.ranges.wider(*target.key) else 3e-4 * self.sizes.taus + 1e-8 * column)
        return Cost(count, count * each, 1e8 + 14 * column, self.sizes.simulations, 1e6)

    def seconds_to_scan(self, target: Target) -> float:
        return super().seconds_to_scan(target) + 0.01 * len(self.multipoles(target))

    def _simulated(self, target: Target) -> Array:
        return self.plan(SIMULATIONS, target.key[0]).read(["EE"])["EE"]

    def _fit_multipole(self, target: Target, ell: int) -> Tree:
        if wider := self.ranges.wider(*target.key):
            fit = SIMLOW.unpack(wider.read())
            return CUBIC.pack(fit.densities[ell - fit.lmin]) | {"ks_distance": fit.ks_distance[ell - fit.lmin]}
        densities, distance = fit_density(self._simulated(target)[:, :, ell - 2])
        return CUBIC.pack(densities) | {"ks_distance": distance}

    def _warnings(self, target: Target, fit: SimLow) -> list[str]:
        noise, label = 1 / np.sqrt(self.config.simulations.realisations), " ".join(target.key)
        # Where the data lie beyond every simulation, SimLow extrapolates its tails.
        drawn, data = self._simulated(target)[:, :1000, fit.ell - 2], self.observed(target)["EE"][fit.ell - 2]
        faults = {
            "the fitted density departs from the simulations": fit.ks_distance.max(1) > MAX_KS_DISTANCE + 1.6 * noise,
            "the fit in C_ℓ is poor": fit.misfit > MAX_MISFIT + 5 * noise,
            "the data lie outside the simulations": (data < drawn.min(axis=(0, 1))) | (data > drawn.max(axis=(0, 1))),
        }
        return [
            f"{label}: {fault} at ℓ = {', '.join(map(str, fit.ell[bad]))}. Look at the fits in tau-report."
            for fault, bad in faults.items()
            if bad.any()
        ]

    def build(self, stale: list[Target]) -> None:
        self.check_data(stale)
        tasks = [(target, ell) for target in stale for ell in self.multipoles(target)]
        efforts = [Effort((cost := self.cost(target)).seconds / cost.tasks) for target, _ in tasks]
        for target, ell in self.pool.take(tasks, "simlow", efforts):
            target.checkpoints.keep(ell, self._fit_multipole, target, ell)
        for target in self.world.share(stale, "joining"):
            parts = target.checkpoints.read(ells := self.multipoles(target))
            densities, distance = TailedCubic.stack(list(map(CUBIC.unpack, parts))), [p["ks_distance"] for p in parts]
            theory, data = self.made.theory.spectra["EE"][:, ells].T, self.observed(target)["EE"][ells - 2]
            abscissa = self.settings(target).abscissa
            likelihood = build_simlow(ells, theory, densities, np.array(distance), data, abscissa=abscissa)
            self.write(target, likelihood, warnings=self._warnings(target, likelihood))

    def exported_files(self, target: Target) -> list[Path]:
        return table_files(target.path.with_suffix(EXPORT))

    def export(self, target: Target, likelihood: SimLow, failed: Collection[str]) -> None:
        export_table(likelihood, target.path.with_suffix(EXPORT), mock=target.mock, failed=failed)

    def summary(self, targets: list[Target]) -> Summary:
        fits = {target: SIMLOW.unpack(target.read()) for target in targets}
        rows = [[*t.key, f.ks_distance.max(), f.misfit.max(), str(t.path.with_suffix(EXPORT))] for t, f in fits.items()]
        return Summary({"SimLow": Table(COLUMNS | {"Cobaya packages_path": ""}, rows).text()})

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Fits")
        for target in held(self.targets()):
            if held(target.parents[:3]) == list(target.parents[:3]):
                sources = SIMLOW.unpack(target.read()), self._simulated(target), self.observed(target)["EE"]
                figure = simlow_fits(target.key[0], *sources, self.made.theory, mock=page.mock)
                page.figure(f"SimLow fits: {' '.join(target.key)}", figure)
