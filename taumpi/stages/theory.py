"""Compute lensed CAMB spectra over the τ grid, at fixed A_s exp(-2τ), and the tensors' if there is an r."""

import numpy as np

from taumpi.arrays import Vector
from taumpi.config.theory import TauGrid
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import error_prefix
from taumpi.products import layouts
from taumpi.products.camb_cache import CachedCosmology
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import FINE_THEORY, TENSORS, THEORY
from taumpi.spectra.theory import SPECTRA, TheoryGrid, assemble, plan_calls
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Stage

# Seconds for one call.
UNLENSED_SECONDS = 0.5
LENSED_SECONDS = 2.4
CACHED_SECONDS = 0.01
REDSHIFTS_PER_TASK = 50


class ComputeTheory(Stage):
    """Makes the theory grids. A *call* to CAMB is a τ, and whether its spectra are lensed."""

    doing = "Computing the theory for each τ, with CAMB"
    needs_data = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored

    def _recipe(self, grid: TauGrid, *, of_tensors: bool = False) -> Recipe:
        theory = self.config.theory
        settings = theory.of_fiducial | {"tau": grid}
        parents = []
        if of_tensors:
            settings["fiducial_r"] = None
        elif theory.fiducial_r:
            parents.append(self.plan(TENSORS))
        # Revision 2 follows the contents of the files that theory.camb names.
        return Recipe(settings, parents, unaffected_by=[] if theory.camb_files else [2])

    @makes(THEORY)
    def theory(self) -> Recipe:
        return self._recipe(self.config.theory.tau)

    @makes(FINE_THEORY)
    def fine_theory(self) -> Recipe | Target:
        """The fine theory is the theory itself unless theory.tau is coarse."""
        grid = self.config.theory.tau
        return self._recipe(grid.refined) if grid.is_coarse else self.plan(THEORY)

    @makes(TENSORS)
    def tensors(self) -> Recipe:
        return self._recipe(self.config.theory.tau.refined, of_tensors=True)

    def targets(self) -> list[Target]:
        return [self.plan(THEORY), self.plan(FINE_THEORY), *self.stored.plane_targets()]

    def wanted(self) -> bool:
        return bool(self.config.pairs or self.config.likelihoods)

    def _taus(self, target: Target) -> list[float]:
        grid = self.config.theory.tau
        return grid.values if target.product == THEORY else grid.refined.values

    @property
    def _cosmology(self) -> CachedCosmology:
        return CachedCosmology(self.config.theory.amplitude, self.config.theory.camb)

    def _calls(self, target: Target) -> list[tuple[float, bool]]:
        """Return a grid's calls, and last the fiducial's own, by which the estimator does not depend on the grid."""
        calls = plan_calls(self._taus(target))
        fiducial_tau = self.config.theory.fiducial_tau
        if target.product == TENSORS:
            unlensed_calls = [(tau, lensed) for tau, lensed in calls if not lensed]
            return [*unlensed_calls, (fiducial_tau, False)]
        return [*calls, (fiducial_tau, True)]

    def _seconds_of_calls(self, target: Target) -> list[float]:
        # The fine theory follows the theory, so it finds that one's calls in the cache.
        earlier_calls = self._calls(self.plan(THEORY)) if target.product == FINE_THEORY else []
        seconds = []
        for tau, lensed in self._calls(target):
            is_cached = self._cosmology.holds(tau, lensed=lensed, tensors=target.product == TENSORS)
            if is_cached or (tau, lensed) in earlier_calls:
                seconds.append(CACHED_SECONDS)
            else:
                seconds.append(LENSED_SECONDS if lensed else UNLENSED_SECONDS)
        return seconds

    def cost(self, target: Target) -> Cost:
        seconds = self._seconds_of_calls(target)
        return Cost(tasks=len(seconds), seconds=sum(seconds), memory=2e8, disk=4200 * len(self._taus(target)))

    def _call_camb(self, target: Target, tau: float, lensed: bool) -> Tree:
        if target.product == TENSORS:
            return {"cl": self._cosmology.tensors(tau)}
        return {"cl": self._cosmology.spectra(tau, lensed=lensed)}

    def _redshifts(self, taus: list[float]) -> Vector:
        """Return z_re at each τ. The fiducial is tried too, so that one which CAMB cannot reach costs no time."""
        pieces = [taus[start : start + REDSHIFTS_PER_TASK] for start in range(0, len(taus), REDSHIFTS_PER_TASK)]
        pieces.append([self.config.theory.fiducial_tau])
        return np.concatenate(self.world.map(self._cosmology.redshifts, pieces, "redshifts")[:-1])

    def _write(self, target: Target, z_re: Vector) -> None:
        settings = self.config.theory
        calls = self._calls(target)
        tau = np.array(self._taus(target))
        *results, of_fiducial = (part["cl"] for part in target.checkpoints.read(range(len(calls))))
        fiducial = dict(zip(SPECTRA, of_fiducial, strict=True))
        grid = TheoryGrid(tau, z_re, assemble(calls[:-1], results, tau), settings.fiducial_tau, fiducial)
        if target.parents:
            tensors = layouts.THEORY.unpack(target.parents[0].read())
            points_of_this_grid = np.searchsorted(tensors.tau, tau - 1e-9)
            grid = grid.plus(tensors.only(points_of_this_grid), settings.fiducial_r)
        target.write(layouts.THEORY.pack(grid))

    def _build(self, target: Target) -> None:
        calls = self._calls(target)
        with error_prefix("theory"):
            z_re = self._redshifts(self._taus(target))
            seconds = self.world.on_root(lambda: self._seconds_of_calls(target))
            for number in self.world.share(range(len(calls)), "theory", costs=seconds):
                target.checkpoints.keep(number, self._call_camb, target, *calls[number])
        if self.world.is_root:
            self._write(target, z_re)

    def build(self, stale: list[Target]) -> None:
        for target in stale:
            self._build(target)

    def summary(self, targets: list[Target]) -> Summary:
        tree = self.plan(THEORY).read(["tau", "z_re"])
        tau = tree["tau"]
        z_re = tree["z_re"]
        ranges = f"τ from {tau[0]:g} to {tau[-1]:g}, z_re from {z_re[0]:.1f} to {z_re[-1]:.1f}"
        return Summary({f"Theory: {len(tau)} values of {ranges}": ""})
