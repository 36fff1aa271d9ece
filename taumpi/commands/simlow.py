"""tau-simlow."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from taumpi.commands.context import Run
from taumpi.commands.likelihoods import check_data, multipoles, observed, write_likelihood
from taumpi.commands.plan import Target
from taumpi.commands.trust import trust_of_data
from taumpi.files.config import SimLowSettings
from taumpi.files.likelihoods import export_table
from taumpi.files.products import Tree
from taumpi.files.trees import from_tree, to_tree
from taumpi.likelihoods.simlow import SimLow, build_simlow
from taumpi.likelihoods.tailed_cubic import TailedCubic, fit_density
from taumpi.report.tables import Table

MAX_KS_DISTANCE, MAX_MISFIT = 0.02, 0.1  # each beyond what sampling noise explains


def targets(run: Run) -> list[Target]:
    return run.likelihood_targets("simlow")


def _fit_multipole(run: Run, target: Target, ell: int) -> Tree:
    densities, distance = fit_density(run.read(run.plan.simulations(target.key[0]), ["EE"])["EE"][:, :, ell - 2])
    return to_tree(densities) | {"ks_distance": distance}


def _warnings(run: Run, target: Target, likelihood: SimLow) -> list[str]:
    noise, label = 1 / np.sqrt(run.config.simulations.realisations), " ".join(target.key)
    # Where the data lie beyond every simulation, SimLow extrapolates its tails.
    simulated = run.read(run.plan.simulations(target.key[0]), ["EE"])["EE"][:, :1000, likelihood.ell - 2]
    data = observed(run, target)["EE"][likelihood.ell - 2]
    faults = {
        "the fitted density departs from the simulations": likelihood.ks_distance.max(axis=1)
        > MAX_KS_DISTANCE + 1.6 * noise,
        "the fit in C_ℓ is poor": likelihood.misfit > MAX_MISFIT + 5 * noise,
        "the data lie outside the simulations": (data < simulated.min(axis=(0, 1)))
        | (data > simulated.max(axis=(0, 1))),
    }
    return [
        f"{label}: {fault} at ℓ = {', '.join(map(str, likelihood.ell[bad]))}. Look at the fits in tau-report."
        for fault, bad in faults.items()
        if bad.any()
    ]


def build(run: Run, stale: Sequence[Target]) -> None:
    check_data(run, stale)
    tasks = [(target, ell) for target in stale for ell in multipoles(run, target)]
    for target, ell in run.world.share(tasks, "simlow"):
        run.checkpointed(target, ell, partial(_fit_multipole, run, target, ell))
    for target in run.world.share(stale, "joining"):
        ells, settings = multipoles(run, target), run.config.likelihoods[target.key[1]]
        assert isinstance(settings, SimLowSettings)
        parts = run.parts(target, list(ells))
        densities = TailedCubic.stack([from_tree(TailedCubic, part) for part in parts])
        likelihood = build_simlow(
            ells,
            run.theory.spectra["EE"][:, ells].T,
            densities,
            np.array([part["ks_distance"] for part in parts]),
            observed(run, target)["EE"][ells - 2],
            abscissa=settings.abscissa,
        )
        failed = trust_of_data(run, target).failures
        export_table(likelihood, target.path.with_suffix(".cobaya"), mock=run.plan.mock, failed=failed)
        write_likelihood(run, target, likelihood, {"warnings": _warnings(run, target, likelihood)})


def report(run: Run, targets: Sequence[Target]) -> None:
    trees = [run.read(target, ["ks_distance", "misfit"]) for target in targets]
    rows = [
        [*target.key, tree["ks_distance"].max(), tree["misfit"].max(), str(target.path.with_suffix(".cobaya"))]
        for target, tree in zip(targets, trees, strict=True)
    ]
    columns = {
        "pair": "",
        "likelihood": "",
        "worst KS distance": ".3f",
        "worst misfit in ln L": ".3f",
        "Cobaya packages_path": "",
    }
    if not run.brief:
        run.show("SimLow", Table(columns, rows).text())
