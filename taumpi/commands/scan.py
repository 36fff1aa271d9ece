"""tau-scan."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.trust import trust_of_data
from taumpi.errors import UserError, blame
from taumpi.files.config import TableSettings
from taumpi.files.likelihoods import likelihood_from, read_published_table, stamped_failures
from taumpi.files.products import Tree, replacing, write_product
from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import Curve
from taumpi.likelihoods.base import Likelihood
from taumpi.report.tables import Table
from taumpi.spectra.theory import TheoryGrid

PUBLISHED = "published"  # stands for the pair of a table
EDGE = 0.02  # of the peak density


def _published(run: Run) -> dict[str, TableSettings]:
    chosen = {name: run.config.likelihoods[name] for name in run.likelihoods}
    return {name: settings for name, settings in chosen.items() if isinstance(settings, TableSettings)}


def _resolving_theory(run: Run) -> TheoryGrid:
    """Return the theory on a grid that is fine enough to interpolate ln L."""
    target = run.plan.fine_theory()
    if target != run.plan.theory() and run.problem(target):
        run.warn(f"theory.tau.step is coarse, and τ may be off until `{run.options.command('theory')}` has been run.")
        return run.theory
    return run.fine_theory


def _evaluated(likelihood: Likelihood, theory: TheoryGrid) -> tuple[Vector, Vector, Vector]:
    curve = [likelihood.log_likelihood(theory.at(point)) for point in range(len(theory.tau))]
    return theory.tau, theory.z_re, np.array(curve)


def _with_own_checks(run: Run, curve: Curve, trust: Trust) -> Curve:
    failures = trust.failures | grid_failures(curve.posterior, curve.method, run.config.theory.tau.step)
    return replace(curve, trust=replace(trust, failures=failures))


def curves_of(run: Run, target: Target, *, networks: bool = False) -> list[Curve]:
    """Return a likelihood's curve with its verdict. Between the points of a coarse grid it is evaluated afresh."""
    tree, (pair, name) = run.read(target, ["tau", "z_re", "log_likelihood", "network_curves"]), target.key
    labelled = {name: (tree["tau"], tree["z_re"], tree["log_likelihood"])}
    if run.config.theory.tau.subdivisions > 1 and tree["method"] != "delfi" and not run.problem(run.plan.theory()):
        labelled[name] = _evaluated(likelihood_from(run.read(target)), _resolving_theory(run))
    if networks and "network_curves" in tree:
        labelled |= {
            f"{name} {label}": (tree["tau"], tree["z_re"], curve)
            for label, curve in zip(tree["network_labels"], tree["network_curves"], strict=True)
        }
    trust = trust_of_data(run, target, stamped=stamped_failures(tree))
    return [
        _with_own_checks(run, Curve(pair, label, tree["method"], tree["spectra"], *curve), trust)
        for label, curve in labelled.items()
    ]


def published_curves(run: Run) -> list[Curve]:
    found = []
    for name, settings in _published(run).items():
        run.plan.inputs.describe(settings.file)
        with blame(f"likelihoods.{name}.file"):
            curve = _evaluated(
                read_published_table(settings.file, run.config.multipoles(settings)), _resolving_theory(run)
            )
            if np.isfinite(curve[-1]).sum() < 3:
                raise UserError("the τ grid lies beyond the table's last row.")
        found.append(_with_own_checks(run, Curve(PUBLISHED, name, "table", ["EE"], *curve), Trust()))
    return found


def trust_warnings(found: list[Curve]) -> list[str]:
    """Return one warning for each set of likelihoods of a pair that failed alike."""
    groups: dict[tuple[str, str], list[Curve]] = {}
    for curve in found:
        if curve.trust.failures:
            groups.setdefault((curve.pair, repr(curve.trust.failures)), []).append(curve)
    return [
        curves[0].trust.warning(f"{pair} {', '.join(curve.likelihood for curve in curves)}")
        for (pair, _), curves in groups.items()
    ]


def posterior_table(found: list[Curve]) -> Table:
    columns = {
        "pair": "",
        "likelihood": "",
        "spectra": "",
        "mean τ": ".4f",
        "width": ".4f",
        "peak": ".4f",
        "68% from": ".4f",
        "to": ".4f",
        "z_re": ".2f",
        "±": ".2f",
        "trust": "",
    }
    return Table(
        columns,
        [[c.pair, c.likelihood, " ".join(c.spectra), *c.summary.values(), *c.redshift, str(c.trust)] for c in found],
    )


def edge_warnings(found: list[Curve]) -> list[str]:
    return [
        f"{curve.pair} {curve.likelihood}: the posterior runs into the edge of the τ grid, at "
        f"{curve.posterior.at_edge[0]:.0%} of its peak, so its mean and width depend on theory.tau."
        for curve in found
        if curve.posterior.at_edge[0] > EDGE and "grid_edge" not in curve.trust.failures
    ]


def _write(run: Run, found: list[Curve]) -> None:
    from taumpi.report.posteriors import posteriors_by_pair

    tree: Tree = {
        "stage": "scan",
        "mock": run.plan.mock,
        "fingerprint": " ".join(t.fingerprint for t in run.likelihood_targets()),
    }
    for curve in found:
        on_grid = slice(None, None, round((len(curve.tau) - 1) / (len(run.config.theory.tau.values) - 1)))
        density = np.interp(curve.tau[on_grid], curve.posterior.tau, curve.posterior.density[0])
        tree.setdefault("curves", {}).setdefault(curve.pair, {})[curve.likelihood] = {
            "tau": curve.tau[on_grid],
            "z_re": curve.z_re[on_grid],
            "log_likelihood": curve.log_likelihood[on_grid],
            "posterior": density,
            **curve.summary,
            **curve.trust.fields,
        }
    write_product(run.config.output / "scan.h5", tree)
    with replacing(run.config.output / "scan.png") as temporary:
        posteriors_by_pair(found, mock=run.plan.mock).savefig(temporary, format="png", dpi=130)
    run.log(f"scan: curves in {run.config.output / 'scan.h5'} and scan.png")


def main(run: Run, networks: bool) -> None:
    run.leave_out_unmade(published=True)
    run.require([*[run.plan.theory()] * bool(_published(run)), *run.likelihood_targets()])
    found = [curve for target in run.likelihood_targets() for curve in curves_of(run, target, networks=networks)]
    found += published_curves(run)
    if not found:
        raise UserError(
            'the config has no likelihood to scan. Add one, as in [likelihoods.momento_ee] method = "momento".'
        )
    for warning in [*edge_warnings(found), *trust_warnings(found)]:
        run.warn(warning)
    run.distrusted.update(f"{curve.pair} {curve.likelihood}" for curve in found if curve.trust.failures)
    if run.json:
        label: dict[str, Any] = {"mock": True} if run.plan.mock else {}
        print(
            json.dumps(
                [
                    {
                        "pair": c.pair,
                        "likelihood": c.likelihood,
                        "method": c.method,
                        "spectra": c.spectra,
                        **c.summary,
                        **c.trust.fields,
                        **label,
                    }
                    for c in found
                ],
                indent=1,
            )
        )
    run.show("Posteriors of τ, with a flat prior over the grid", posterior_table(found).text())
    _write(run, found)
