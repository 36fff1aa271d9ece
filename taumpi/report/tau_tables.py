"""Tables of the τ posteriors."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from taumpi.inference.scan import CUT_OFF, Curve
from taumpi.report.tables import Table
from taumpi.report.tau_verdicts import worst_verdict_mark

MOST_ROWS = 12  # of the table that a whole run prints


def posterior_table(curves: Sequence[Curve]) -> Table:
    """Return a row for each curve: τ, z_re, r if the analysis has it, and the verdict."""
    columns = {"pair": "", "likelihood": "", "spectra": ""}
    columns |= dict.fromkeys(("mean τ", "width", "peak", "68% from", "to"), ".4f")
    columns |= {"z_re": ".2f", "±": ".2f"}
    if any(curve.has_r for curve in curves):
        columns |= dict.fromkeys(("mean r", "its width", "95% below"), ".3g")
    rows = []
    for curve in curves:
        names = curve.pair, curve.likelihood, " ".join(curve.spectra)
        r = ["" if value is None else value for value in curve.r_summary.values()]
        tau: list[float | str] = [*curve.summary.values(), *curve.redshift]
        if curve.limit:
            tau = [curve.limit, *[""] * (len(tau) - 1)]
        rows.append([*names, *tau, *r, str(curve.trust)])
    errors = {"mean τ": "width", "z_re": "±"} | ({"mean r": "its width"} if "mean r" in columns else {})
    return Table(columns | {"trust": ""}, rows, errors)


def pair_table(curves: Sequence[Curve], in_mean: Sequence[str]) -> Table:
    """Return τ by pair and likelihood. The last row averages the means, and the widths, of the pairs `in_mean`."""
    ours = {(curve.pair, curve.likelihood): curve for curve in curves if curve.method != "table"}
    pairs = list(dict.fromkeys(pair for pair, _ in ours))
    names = list(dict.fromkeys(name for _, name in ours))

    def cell(members: Sequence[str], name: str) -> str:
        group = [ours[pair, name] for pair in members if (pair, name) in ours]
        if not group:
            return ""
        if len(group) == 1:
            return group[0].stated + worst_verdict_mark(group)
        if any(curve.limit for curve in group):
            return "no mean" + worst_verdict_mark(group)
        mean, std = np.mean([(curve.summary["mean"], curve.summary["std"]) for curve in group], axis=0)
        return f"{mean:.4f} ± {std:.4f}{worst_verdict_mark(group)}"

    members_by_label = {pair: [pair] for pair in pairs}
    averaged = [pair for pair in pairs if pair in in_mean]
    if len(averaged) > 1:
        members_by_label[f"mean of {len(averaged)}"] = averaged
    rows = []
    for label, members in members_by_label.items():
        rows.append([label, *(cell(members, name) for name in names)])
    heading = "pair " if "pair" in names else "pair"  # headings must differ, and a likelihood may be called "pair"
    return Table(dict.fromkeys([heading, *names], ""), rows)


def _verdict(curve: Curve) -> str:
    return "FAILED" if curve.trust.failures else curve.trust.word


def _range_of_means(curves: Sequence[Curve]) -> str:
    measured = [curve.summary for curve in curves if not curve.limit]
    parts = []
    if measured:
        means = [summary["mean"] for summary in measured]
        width = np.median([summary["std"] for summary in measured])
        span = f"{min(means):.4f} to {max(means):.4f}," if len(means) > 1 else f"{means[0]:.4f}"
        parts.append(f"{span} ± {width:.4f}")
    if len(measured) < len(curves):
        parts.append(f"{len(curves) - len(measured)} {CUT_OFF}")
    return "; ".join(parts)


def short_table(curves: Sequence[Curve]) -> Table:
    """Return τ and its verdict for each curve. If they are many, a row stands for all the pairs of one likelihood."""
    if len(curves) <= MOST_ROWS:
        rows = [[curve.pair, curve.likelihood, curve.stated, curve.stated_r, _verdict(curve)] for curve in curves]
        return Table(dict.fromkeys(["pair", "likelihood", "τ", "r", "verdict"], ""), rows).without_empty_columns()
    by_likelihood: dict[str, list[Curve]] = {}
    for curve in curves:
        by_likelihood.setdefault(curve.likelihood, []).append(curve)
    rows = []
    for name, group in by_likelihood.items():
        counts = Counter(_verdict(curve) for curve in group)
        verdicts = ", ".join(f"{count} {word}" for word, count in counts.items())
        rows.append([name, str(len(group)), _range_of_means(group), verdicts])
    return Table(dict.fromkeys(["likelihood", "pairs", "τ over the pairs (tau-scan lists each)", "verdicts"], ""), rows)
