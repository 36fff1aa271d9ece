"""Tables of the maps, their noise, their spectra, a chain and a run's cost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from taumpi.arrays import dl_factor
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Trust
from taumpi.products.layouts import noise_in
from taumpi.report.tables import Table
from taumpi.sky.observation import Observation


def cleaning_table(trees: Mapping[str, Any], holds_cmb: Mapping[str, str]) -> Table:
    """Return each map's coefficient of each template that cleans it, with a word on whether that holds the CMB."""
    rows = []
    for name, tree in trees.items():
        for field in ("temperature", "polarisation"):
            if field not in tree:
                continue
            fits = zip(tree["templates"], tree[field]["coefficients"], tree[field]["errors"], strict=True)
            for template, coefficient, error in fits:
                if coefficient or error:
                    rows.append([name, field, template, coefficient, error or "fixed", holds_cmb[template]])
    columns = {"map": "", "field": "", "template": "", "coefficient": ".5f", "error": ".5f", "holds the CMB": ""}
    return Table(columns, rows, errors={"coefficient": "error"})


def kept_table(by_map: Mapping[str, Observation], lmax: int) -> Table:
    """Return a row for each ℓ, with the share of E's and of B's power that each map keeps."""
    columns = {"ℓ": ""}
    values = [np.arange(2, lmax + 1)]
    for name, observation in by_map.items():
        for field, kept in zip(observation.fields, observation.kept, strict=True):
            columns[f"{name}: {field}"] = ".3f"
            values.append(kept[2 : lmax + 1])
    return Table(columns, [list(row) for row in zip(*values, strict=True)])


def noise_table(trees: Mapping[str, Any]) -> Table:
    """Return each map's noise level, its fit, and the χ² of the simulations that were held out of it."""
    rows = []
    for name, tree in trees.items():
        rms = np.sqrt(noise_in(tree).diagonal().mean())
        source = tree.get("fitted", "from maps" if "partner" in tree else "given")
        chi2 = tree.get("held_out_chi2", [])
        held_out = [len(chi2), np.mean(chi2), np.std(chi2)] if len(chi2) else ["", "", ""]
        amplitudes = [tree["alpha"], tree["beta"]] if "fitted" in tree else ["", ""]
        rows.append([name, rms, source, *amplitudes, *held_out])
    columns = {"map": "", "rms (µK)": ".3f", "simulations": "", "α": ".4g", "β": ".4g"}
    return Table(columns | {"held out": "", "χ²/dof": ".3f", "scatter": ".3f"}, rows).without_empty_columns()


def spectra_title(pair: str) -> str:
    """Return the title of a pair's `spectra_table`."""
    return f"{pair}: D_ℓ in µK², with errors predicted at the fiducial"


def spectra_table(tree: Mapping[str, Any]) -> Table:
    """Return a row for each ℓ: each spectrum's D_ℓ and error, beside a published table's error if there is one."""
    columns = {"ℓ": ""}
    values = [tree["ell"]]
    for name in tree["spectra"]:
        for suffix, label in (("", name), ("_sigma", f"σ {name}"), ("_sigma_table", f"table's σ {name}")):
            if name + suffix in tree:
                columns[label] = ".4g" if name in ("TT", "TE") else ".4f"
                values.append(tree[name + suffix] * dl_factor(tree["ell"]))
        if f"{name}_sigma_table" in tree:
            columns[f"ratio {name}"] = ".2f"
            values.append(values[-2] / values[-1])
    errors = {name: f"σ {name}" for name in tree["spectra"] if f"σ {name}" in columns}
    return Table(columns, [list(row) for row in zip(*values, strict=True)], errors)


def share_title(combination: str) -> str:
    """Return the title of a combination's `share_table`."""
    return f"{combination}: the Fisher error of τ from EE at the fiducial, and each pair's share of EE at ℓ = 2–7"


def share_table(tree: Mapping[str, Any]) -> Table:
    """Return what each pair of a combination contributes, and what the combination achieves."""
    errors = tree["tau_error"]
    shares = tree["shares"]["EE"][:, :6].sum(axis=1)
    shares /= shares.sum() or 1  # no pair has a share of a gap
    rows = [[pair, error, share] for pair, error, share in zip(tree["pairs"], errors["pairs"], shares, strict=True)]
    rows += [["their weighted sum", errors["combined"], ""], ["every pair's EE kept", errors["all_statistics"], ""]]
    return Table({"from": "", "σ(τ)": ".6f", "share": ".2f"}, rows)


def stated_limits(chain: Chain) -> dict[str, str]:
    """Return the 95% limit, in words, of each parameter whose posterior meets an end of its prior."""
    summary = chain.summary()
    stated = {}
    for name, kind in chain.limits().items():
        words = {"upper": f"< {summary[name]['upper_95']:.3g}", "lower": f"> {summary[name]['lower_95']:.3g}"}
        stated[name] = f"{words[kind]} (95%)" if kind in words else kind
    return stated


def parameter_table(chain: Chain, trust: Trust) -> Table:
    """Return a row for each parameter of a chain: a value, or else a limit. τ's has the verdict."""
    limits = stated_limits(chain)
    columns = {"parameter": "", "mean": ".6g", "width": ".3g", "68% from": ".6g", "to": ".6g"}
    if limits:
        columns["limit"] = ""
    rows = []
    for name, values in chain.summary().items():
        row: list[Any] = [name]
        row += ["" if name in limits else values[key] for key in ("mean", "std", "lower", "upper")]
        if limits:
            row.append(limits.get(name, ""))
        rows.append([*row, str(trust) if name == "tau" else ""])
    return Table(columns | {"trust": ""}, rows, errors={"mean": "width"})


def _with_error(mean: float, std: float) -> str:
    """Write a value with its error, which has two figures. Tiny values, such as A_s, share an exponent."""
    size = max(abs(mean), std)
    if 0 < size < 1e-4:
        exponent = int(np.floor(np.log10(size)))
        return f"({_with_error(mean / 10.0**exponent, std / 10.0**exponent)})e{exponent}"
    digits = max(0, 1 - int(np.floor(np.log10(std)))) if std else 4
    return f"{mean:.{digits}f} ± {std:.{digits}f}"


def stated_results(chain: Chain) -> dict[str, str]:
    """Return each parameter's value with its error, or else its limit."""
    values = {name: _with_error(entry["mean"], entry["std"]) for name, entry in chain.summary().items()}
    return values | stated_limits(chain)


def chain_sentence(chain: Chain, trust: Trust) -> str:
    """Return the sentence that gives a chain's τ, and any limit that it sets."""
    results = stated_results(chain)
    limits = stated_limits(chain)
    stated = [f"{name} {results[name]}" for name in limits if name != "tau"]
    tau = f"τ {results['tau']}" if "tau" in limits else f"τ = {results['tau']}"
    return f"With other cosmological parameters free, a chain gives {', and '.join([tau, *stated])} ({trust})."


def chains_table(chains: Mapping[str, Chain], trusts: Sequence[Trust]) -> Table:
    """Return a row for each parameter, and a column for each chain."""
    columns = [stated_results(chain) for chain in chains.values()]
    names: list[str] = []
    for column in columns:
        names += [name for name in column if name not in names]
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    rows.append(["trust", *map(str, trusts)])
    headings = [f"{label} " if label == "parameter" else label for label in chains]  # headings must differ
    return Table(dict.fromkeys(["parameter", *headings], ""), rows)


def cost_table(estimates: Mapping[str, tuple[int, Any]], slowness: float = 1) -> Table:
    """Return a row for each stage, which comes with its number of products to make and their cost."""
    rows = []
    for stage, (count, cost) in estimates.items():
        if count:
            minutes = slowness * cost.seconds / 60
            rows.append([stage, count, minutes, cost.memory / 1e9, cost.shared / 1e9, cost.disk / 1e9, cost.tasks])
        else:
            rows.append([stage, "up to date", "", "", "", "", ""])
    columns = dict.fromkeys(("work (core-min)", "memory a rank (GB)", "shared a node (GB)", "disk (GB)"), ".2f")
    return Table({"stage": "", "products": ""} | columns | {"most ranks": ""}, rows)
