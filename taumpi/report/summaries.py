"""Tables of the maps, their noise, their spectra, their checks, a chain and a run's cost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from taumpi.arrays import dl_factor
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.products.layouts import noise_in
from taumpi.report.tables import Table

SMALLEST_PTE = 1e-9  # that is shown; beyond it the tails are guesses


def cleaning_table(trees: Mapping[str, Any]) -> Table:
    rows = [
        [name, field, template, coefficient, error or "fixed"]
        for name, tree in trees.items()
        for field, fit in ((field, tree[field]) for field in ("temperature", "polarisation") if field in tree)
        for template, coefficient, error in zip(tree["templates"], fit["coefficients"], fit["errors"], strict=True)
        if coefficient or error
    ]
    return Table({"map": "", "field": "", "template": "", "coefficient": ".5f", "error": ".5f"}, rows)


def noise_table(trees: Mapping[str, Any]) -> Table:
    rows = []
    for name, tree in trees.items():
        chi2, source = tree.get("held_out_chi2", []), tree.get("fitted", "from maps" if "partner" in tree else "given")
        rows.append([name, np.sqrt(noise_in(tree).diagonal().mean()), source, tree["alpha"], tree["beta"]])
        rows[-1] += [len(chi2), np.mean(chi2), np.std(chi2)] if len(chi2) else [0, "", ""]
    columns = {"map": "", "rms (µK)": ".3f", "simulations": "", "α": ".4g", "β": ".4g"}
    return Table(columns | {"held out": "", "χ²/dof": ".3f", "scatter": ".3f"}, rows)


def spectra_title(pair: str) -> str:
    return f"{pair}: D_ℓ in µK², with errors predicted at the fiducial"


def spectra_table(tree: Mapping[str, Any]) -> Table:
    columns, values = {"ℓ": ""}, [tree["ell"]]
    for name in tree["spectra"]:
        for suffix, label in (("", name), ("_sigma", f"σ {name}"), ("_sigma_table", f"table's σ {name}")):
            if name + suffix in tree:
                columns[label] = ".4g" if name in ("TT", "TE") else ".4f"
                values.append(tree[name + suffix] * dl_factor(tree["ell"]))
        if f"{name}_sigma_table" in tree:
            columns[f"ratio {name}"] = ".2f"
            values.append(values[-2] / values[-1])
    return Table(columns, list(map(list, zip(*values, strict=True))))


def share_title(combination: str) -> str:
    return f"{combination}: the Fisher error of τ from EE at the fiducial, and each pair's share of EE at ℓ = 2–7"


def share_table(tree: Mapping[str, Any]) -> Table:
    errors, shares = tree["tau_error"], tree["shares"]["EE"][:, :6].mean(axis=1)
    rows = [[pair, error, share] for pair, error, share in zip(tree["pairs"], errors["pairs"], shares, strict=True)]
    rows += [["their weighted sum", errors["combined"], ""], ["every pair's EE kept", errors["all_statistics"], ""]]
    return Table({"from": "", "σ(τ)": ".6f", "share": ".2f"}, rows)


def check_table(checks: Sequence[tuple[str, Check]], *, messages: bool = True) -> Table:
    """Each check comes with its pair."""
    columns, rows = {"pair": "", "check": "", "verdict": "", "PTE": ".2g"} | ({"finding": ""} if messages else {}), []
    for pair, check in checks:
        verdict = "FAILED" if check.failed else check.verdict.replace("_", " ")
        pte = "" if check.pte is None else check.pte if check.pte > SMALLEST_PTE else f"< {SMALLEST_PTE:g}"
        rows.append([pair, check.name, verdict, pte, check.message][: len(columns)])
    return Table(columns, rows)


def parameter_table(chain: Chain, trust: Trust) -> Table:
    rows = [[name, *values.values(), str(trust) * (name == "tau")] for name, values in chain.summary().items()]
    return Table({"parameter": "", "mean": ".6g", "width": ".3g", "68% from": ".6g", "to": ".6g", "trust": ""}, rows)


def _with_error(mean: float, std: float) -> str:
    """The error has two figures. Tiny values, such as A_s, share an exponent."""
    if 0 < (size := max(abs(mean), std)) < 1e-4:
        exponent = int(np.floor(np.log10(size)))
        return f"({_with_error(mean / 10.0**exponent, std / 10.0**exponent)})e{exponent}"
    digits = max(0, 1 - int(np.floor(np.log10(std)))) if std else 4
    return f"{mean:.{digits}f} ± {std:.{digits}f}"


def chains_table(chains: Mapping[str, Chain], trusts: Sequence[Trust]) -> Table:
    """A column for each chain."""
    found = {f"{label} " if label == "parameter" else label: chain.summary() for label, chain in chains.items()}
    rows = [
        [name, *(_with_error(own[name]["mean"], own[name]["std"]) if name in own else "" for own in found.values())]
        for name in dict.fromkeys(name for own in found.values() for name in own)
    ]
    return Table(dict.fromkeys(["parameter", *found], ""), [*rows, ["trust", *map(str, trusts)]])


def cost_table(estimates: Mapping[str, tuple[int, Any]], slowness: float = 1) -> Table:
    """Each stage comes with its number of products to make, and their cost."""
    rows = [
        [stage, count, slowness * cost.seconds / 60, cost.memory / 1e9, cost.shared / 1e9, cost.disk / 1e9, cost.tasks]
        if count
        else [stage, "up to date", *[""] * 5]
        for stage, (count, cost) in estimates.items()
    ]
    columns = dict.fromkeys(("work (core-min)", "memory a rank (GB)", "shared a node (GB)", "disk (GB)"), ".2f")
    return Table({"stage": "", "products": ""} | columns | {"most ranks": ""}, rows)
