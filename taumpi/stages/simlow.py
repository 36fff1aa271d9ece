"""Fit SimLow to the simulations, and export it as a table for Cobaya."""

from collections.abc import Collection
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from taumpi.arrays import Array
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.targets import Target
from taumpi.likelihoods.simlow import SimLow, build_simlow
from taumpi.likelihoods.tailed_cubic import TailedCubic, fit_density
from taumpi.products.exports import export_table, table_files
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import SIMULATIONS, SPECTRA, THEORY
from taumpi.products.layouts import CUBIC, SIMLOW
from taumpi.report import captions
from taumpi.report.diagnostics import simlow_fits
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.workflow.likelihood_stage import LikelihoodStage
from taumpi.workflow.stage import Available

# The user is warned of a fit that exceeds one of these by more than sampling noise explains.
MAX_KS_DISTANCE = 0.02
MAX_MISFIT = 0.1
RANGE_SAMPLES = 1000  # realisations at each τ, whose range should hold the data
EXPORT_SUFFIX = ".cobaya"
COLUMNS = {
    "pair": "",
    "likelihood": "",
    "worst KS distance": ".3f",
    "worst misfit in ln L": ".3f",
    "Cobaya packages_path": "",
}


class SimLowSettings(LikelihoodSettings):
    """The keys of a likelihood with method = "simlow"."""

    from_simulations = True
    abscissa: Literal["log", "linear"] = "log"


class FitSimLow(LikelihoodStage):
    """Fits the density of each multipole of EE. The ranks share the multipoles."""

    doing = "Fitting the SimLow likelihood"
    method = "simlow"
    Settings = SimLowSettings
    layouts: ClassVar = {"simlow": SIMLOW}

    def cost(self, target: Target) -> Cost:
        multipoles = len(self.asked_multipoles(target))
        bytes_per_multipole = self.sizes.simulation_bytes / self.sizes.estimates
        seconds_per_multipole = 0.01
        if not self.narrowing.wider(*target.key):
            seconds_per_multipole += 3e-4 * self.sizes.taus + 1e-8 * bytes_per_multipole
        return Cost(
            tasks=multipoles,
            seconds=multipoles * seconds_per_multipole,
            memory=1e8 + 14 * bytes_per_multipole,
            shared=self.sizes.simulation_bytes,
            disk=1e6,
        )

    def seconds_to_scan(self, target: Target) -> float:
        return super().seconds_to_scan(target) + 0.01 * len(self.asked_multipoles(target))

    def _simulated(self, target: Target) -> Array:
        """Return the simulated EE, (τ, realisation, ℓ)."""
        return self.plan(SIMULATIONS, target.key[0]).read(["EE"])["EE"]

    def _fit_multipole(self, target: Target, ell: int) -> Tree:
        wider = self.narrowing.wider(*target.key)
        if wider:
            fit = SIMLOW.unpack(wider.read())
            row = fit.ell.tolist().index(ell)
            return CUBIC.pack(fit.densities[row]) | {"ks_distance": fit.ks_distance[row]}
        densities, ks_distance = fit_density(self._simulated(target)[:, :, ell - 2])
        return CUBIC.pack(densities) | {"ks_distance": ks_distance}

    def _warnings(self, target: Target, fit: SimLow) -> list[str]:
        sampling_noise = 1 / np.sqrt(self.config.simulations.realisations)
        simulated = self._simulated(target)[:, :RANGE_SAMPLES, fit.ell - 2]
        data = self.observed(target)["EE"][fit.ell - 2]
        # Where the data lie beyond every simulation, SimLow extrapolates its tails.
        is_outside = (data < simulated.min(axis=(0, 1))) | (data > simulated.max(axis=(0, 1)))
        density_departs = fit.ks_distance.max(axis=1) > MAX_KS_DISTANCE + 1.6 * sampling_noise
        faults = {
            "the fitted density departs from the simulations": density_departs,
            "the fit in C_ℓ is poor": fit.misfit > MAX_MISFIT + 5 * sampling_noise,
            "the data lie outside the simulations": is_outside,
        }
        label = " ".join(target.key)
        return [
            f"{label}: {fault} at ℓ = {', '.join(map(str, fit.ell[is_bad]))}. Look at the fits in tau-report."
            for fault, is_bad in faults.items()
            if is_bad.any()
        ]

    def _join_multipoles(self, target: Target) -> SimLow:
        ell = self.multipoles(target)
        fits = target.checkpoints.read(ell)
        densities = TailedCubic.stack([CUBIC.unpack(fit) for fit in fits])
        ks_distance = np.array([fit["ks_distance"] for fit in fits])
        theory = self.stored.theory.spectra["EE"][:, ell].T
        data = self.observed(target)["EE"][ell - 2]
        return build_simlow(ell, theory, densities, ks_distance, data, abscissa=self.settings(target).abscissa)

    def build(self, stale: list[Target]) -> None:
        self.check_data(stale)
        tasks = []
        costs = []
        for target in stale:
            cost = self.cost(target)
            multipoles = self.multipoles(target)
            tasks += [(target, ell) for ell in multipoles]
            costs += [cost.seconds / cost.tasks] * len(multipoles)
        for target, ell in self.world.share(tasks, "simlow", costs=costs):
            target.checkpoints.keep(ell, self._fit_multipole, target, ell)
        for target in self.world.share(stale, "joining"):
            likelihood = self._join_multipoles(target)
            self.write(target, likelihood, warnings=self._warnings(target, likelihood))

    def exported_files(self, target: Target) -> list[Path]:
        return table_files(target.path.with_suffix(EXPORT_SUFFIX))

    def export(self, target: Target, likelihood: SimLow, failed: Collection[str]) -> None:
        export_table(likelihood, target.path.with_suffix(EXPORT_SUFFIX), mock=target.mock, failed=failed)

    def summary(self, targets: list[Target]) -> Summary:
        rows = []
        for target in targets:
            fit = SIMLOW.unpack(target.read())
            exported = str(target.path.with_suffix(EXPORT_SUFFIX))
            rows.append([*target.key, fit.ks_distance.max(), fit.misfit.max(), exported])
        return Summary({"SimLow": Table(COLUMNS, rows).text()})

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Fits")
        for target in available(self.targets()):
            pair, name = target.key
            needed = [self.plan(THEORY), self.plan(SPECTRA, pair), self.plan(SIMULATIONS, pair)]
            if available(needed) == needed:
                fit = SIMLOW.unpack(target.read())
                data = self.observed(target)["EE"]
                figure = simlow_fits(pair, fit, self._simulated(target), data, self.stored.theory, mock=page.mock)
                page.figure(f"SimLow fits: {pair} {name}", figure, captions.SIMLOW)
