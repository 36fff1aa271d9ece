"""tau-theory."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.errors import blame
from taumpi.files.products import Tree
from taumpi.files.trees import to_tree
from taumpi.spectra.theory import SPECTRA, Cosmology, TheoryGrid, assemble, plan_calls

LENSED_COST = 5  # in unlensed calls


def targets(run: Run) -> list[Target]:
    return list(dict.fromkeys([run.plan.theory(), run.plan.fine_theory()]))


def build(run: Run, stale: Sequence[Target]) -> None:
    grid = run.config.theory.tau
    for target in stale:
        _build(run, target, (grid if target == run.plan.theory() else grid.refined).values)


def _build(run: Run, target: Target, tau: list[float]) -> None:
    settings = run.config.theory
    cosmology = Cosmology(settings.amplitude, settings.camb)
    # The fiducial has its own call, so that the estimator does not depend on the grid.
    calls = [*plan_calls(tau), (settings.fiducial_tau, True)]

    def call(value: float, lensed: bool) -> Tree:
        return {"cl": cosmology.spectra(value, lensed=lensed)}

    with blame("theory"):
        z_re = run.world.once(lambda: [cosmology.z_re(value) for value in [*tau, settings.fiducial_tau]][:-1])
        for index in run.world.share(
            range(len(calls)), "theory", costs=[LENSED_COST if lensed else 1 for _, lensed in calls]
        ):
            run.checkpointed(target, index, partial(call, *calls[index]))
    if run.world.is_root:
        *results, fiducial = (part["cl"] for part in run.parts(target, range(len(calls))))
        spectra = assemble(calls[:-1], results, np.array(tau))
        grid = TheoryGrid(
            np.array(tau), np.array(z_re), spectra, settings.fiducial_tau, dict(zip(SPECTRA, fiducial, strict=True))
        )
        run.write(target, to_tree(grid))


def report(run: Run, targets: Sequence[Target]) -> None:
    tau, z_re = run.theory.tau, run.theory.z_re
    if not run.brief:
        run.show(
            f"Theory: {len(tau)} values of τ from {tau[0]:g} to {tau[-1]:g}, z_re from {z_re[0]:.1f} to {z_re[-1]:.1f}"
        )
