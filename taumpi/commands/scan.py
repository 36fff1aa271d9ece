"""tau-scan."""

import json
from typing import Any

import numpy as np

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.errors import UserError, blame
from taumpi.files.config import TableSettings
from taumpi.files.likelihoods import read_published_table
from taumpi.files.products import Tree, replacing, write_product
from taumpi.inference.scan import Curve
from taumpi.report.tables import Table

PUBLISHED = "published"  # stands for the pair of a table
EDGE = 0.02  # of the peak density


def _published(run: Run) -> dict[str, TableSettings]:
    chosen = {name: run.config.likelihoods[name] for name in run.likelihoods}
    return {name: settings for name, settings in chosen.items() if isinstance(settings, TableSettings)}


def curves_of(run: Run, target: Target, *, networks: bool = False) -> list[Curve]:
    tree, (pair, name) = run.read(target, ["tau", "z_re", "log_likelihood", "network_curves"]), target.key
    labelled = {name: tree["log_likelihood"]}
    if networks and "network_curves" in tree:
        labelled |= {
            f"{name} {label}": curve
            for label, curve in zip(tree["network_labels"], tree["network_curves"], strict=True)
        }
    return [
        Curve(pair, label, tree["method"], tree["spectra"], tree["tau"], tree["z_re"], curve)
        for label, curve in labelled.items()
    ]


def published_curves(run: Run) -> list[Curve]:
    found = []
    for name, settings in _published(run).items():
        run.plan.inputs.describe(settings.file)
        with blame(f"likelihoods.{name}.file"):
            table = read_published_table(settings.file, run.config.multipoles(settings))
            curve = np.array([table.log_likelihood({"ee": cl}) for cl in run.theory.spectra["EE"]])
            if np.isfinite(curve).sum() < 3:
                raise UserError("the τ grid lies beyond the table's last row.")
        found.append(Curve(PUBLISHED, name, "table", ["EE"], run.theory.tau, run.theory.z_re, curve))
    return found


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
    }
    return Table(
        columns, [[c.pair, c.likelihood, " ".join(c.spectra), *c.summary.values(), *c.redshift] for c in found]
    )


def edge_warnings(found: list[Curve]) -> list[str]:
    return [
        f"{curve.pair} {curve.likelihood}: the posterior runs into the edge of the τ grid, at "
        f"{curve.posterior.at_edge[0]:.0%} of its peak, so its mean and width depend on theory.tau."
        for curve in found
        if curve.posterior.at_edge[0] > EDGE
    ]


def _write(run: Run, found: list[Curve]) -> None:
    from taumpi.report.posteriors import posteriors_by_pair

    tree: Tree = {
        "stage": "scan",
        "mock": run.plan.mock,
        "fingerprint": " ".join(t.fingerprint for t in run.likelihood_targets()),
    }
    for curve in found:
        density = np.interp(curve.tau, curve.posterior.tau, curve.posterior.density[0])
        tree.setdefault("curves", {}).setdefault(curve.pair, {})[curve.likelihood] = {
            "tau": curve.tau,
            "z_re": curve.z_re,
            "log_likelihood": curve.log_likelihood,
            "posterior": density,
            **curve.summary,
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
    for warning in edge_warnings(found):
        run.warn(warning)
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
                        **label,
                    }
                    for c in found
                ],
                indent=1,
            )
        )
    run.show("Posteriors of τ, with a flat prior over the grid", posterior_table(found).text())
    _write(run, found)
