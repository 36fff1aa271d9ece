"""Tables of validation products, which come by (pair, likelihood)."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, astuple
from itertools import combinations
from typing import Any

import numpy as np

from taumpi.inference.criteria import Verdict, criteria_of_r, judge
from taumpi.inference.many_skies import recovery
from taumpi.inference.validation import Calibration, calibrate, rank_test
from taumpi.report.tables import Table

Trees = Mapping[tuple[str, ...], Mapping[str, Any]]
KEY = {"pair": "", "likelihood": ""}
BIAS = {"bias": "+.5f", "±": ".5f"}
RECOVERY = {"mean peak": ".4f", "mean width": ".4f", "scatter": ".4f", "68% covers": ".1%", "95% covers": ".1%"}
OF_R = {"τ in": "g", "r in": "g", **RECOVERY, "95% limit holds": ".1%", **BIAS}
NEAR = 2.5  # widths from an end of r's range, within which that end bears on the coverage
PEAKS = {"against": "", "mean difference": "+.4f", "scatter": ".4f", "in widths": ".2f"}
VERDICTS = {"noise": "", "effective skies": "", "mean rank": ".3f", "rank KS distance": ".3f", "verdict": ""}


def calibrations(tree: Mapping[str, Any]) -> list[Calibration]:
    """Return a product's calibration at each true τ."""
    return list(map(calibrate, tree["tau_in"].tolist(), tree["peak"], tree["width"], tree["rank"]))


def verdict(tree: Mapping[str, Any]) -> Verdict:
    """Judge a product, by the criteria of τ and, if the likelihood knows it, of r."""
    noises = tree["held_out"]
    of_r = []
    r = tree.get("r")
    if r:
        from_an_end = np.minimum(tree["r_in"] - r["min"], r["max"] - tree["r_in"])
        is_near = from_an_end < NEAR * r["width"].mean(axis=1)
        of_r = criteria_of_r(tree["tau_in"], tree["r_in"], r["ratio_rank"], is_near, r["prior_rank"], noises)
    return judge(tree["tau_in"], tree["rank"], tree["prior_rank"], noises, r_in=tree.get("r_in"), also=of_r)


def _true_r(tree: Mapping[str, Any], place: int) -> dict[str, float]:
    """Return the true r of a row, if the analysis has r."""
    return {"r_in": float(tree["r_in"][place])} if "r_in" in tree else {}


def _bias(tree: Mapping[str, Any], place: int) -> dict[str, float]:
    """Return the mean peak of a row less its true τ, with an error that allows for noise that is used many times."""
    found = recovery(tree["peak"][place] - tree["tau_in"][place], tree["rank"][place], tree["held_out"])
    return {"bias": found.bias, "bias_error": found.bias_error}


def _recovery_of_r(tree: Mapping[str, Any], place: int) -> dict[str, float]:
    """Return how well the likelihood finds the true r of a row, if it knows r."""
    r = tree.get("r")
    if not r:
        return {}
    row = calibrate(0, r["peak"][place], r["width"][place], r["ratio_rank"][place])
    found = recovery(r["peak"][place] - tree["r_in"][place], r["ratio_rank"][place], tree["held_out"])
    return {
        "r_mean_ml": row.mean_ml,
        "r_mean_std": row.mean_std,
        "r_scatter_ml": row.scatter_ml,
        "r_coverage_68": row.coverage_68,
        "r_coverage_95": row.coverage_95,
        "r_coverage_upper_95": float(np.mean(r["rank"][place] <= 0.95)),
        "r_bias": found.bias,
        "r_bias_error": found.bias_error,
    }


def entries(trees: Trees) -> list[dict[str, Any]]:
    """Return what --json gives: an entry for each likelihood and true τ."""
    listed = []
    for (pair, likelihood), tree in trees.items():
        judged = verdict(tree)
        for place, row in enumerate(calibrations(tree)):
            listed.append(
                {
                    "pair": pair,
                    "likelihood": likelihood,
                    **asdict(row),
                    **_bias(tree, place),
                    **_true_r(tree, place),
                    **_recovery_of_r(tree, place),
                    "verdict": judged.word,
                    "effective_skies": judged.effective_skies,
                    "more_skies": judged.more_skies,
                    "more_noise_simulations": judged.more_noise_simulations,
                }
            )
    return listed


def _table_of_tau(trees: Trees) -> Table:
    truths = {"τ in": "g"}
    if any("r_in" in tree for tree in trees.values()):
        truths["r in"] = "g"
    rows = []
    for key, tree in trees.items():
        for place, row in enumerate(calibrations(tree)):
            tau_in, *found = astuple(row)
            rows.append([*key, tau_in, *_true_r(tree, place).values(), *found, *_bias(tree, place).values()])
    return Table(KEY | truths | RECOVERY | {"skies": ""} | BIAS, rows, errors={"bias": "±"})


def _table_of_r(trees: Trees) -> Table:
    rows = []
    for key, tree in trees.items():
        if "r" in tree:
            for place, tau_in in enumerate(tree["tau_in"].tolist()):
                rows.append([*key, tau_in, *_true_r(tree, place).values(), *_recovery_of_r(tree, place).values()])
    return Table(KEY | OF_R, rows, errors={"bias": "±"})


def _table_of_peaks(trees: Trees) -> Table:
    rows = []
    for (pair, name), (other_pair, other) in combinations(trees, 2):
        if pair == other_pair:
            change = trees[pair, name]["peak"] - trees[pair, other]["peak"]
            width = trees[pair, name]["width"].mean()
            rows.append([pair, name, other, np.mean(change), np.std(change), np.std(change) / width])
    return Table(KEY | PEAKS, rows)


def _table_of_verdicts(trees: Trees) -> Table:
    rows = []
    for key, tree in trees.items():
        noise = f"{tree['held_out']} held out" if tree["held_out"] else "drawn"
        if tree.get("learnt_from_them"):
            noise += ", its own residuals"
        distance, _ = rank_test(tree["prior_rank"])
        judged = verdict(tree)
        rows.append([*key, noise, judged.effective_skies, tree["prior_rank"].mean(), distance, str(judged)])
    return Table(KEY | VERDICTS, rows)


def tally(trees: Trees) -> str:
    """Return a sentence that counts the likelihoods of each verdict."""
    counts = Counter(verdict(tree).word for tree in trees.values())
    listed = ", ".join(f"{count} {word}" for word, count in counts.items())
    return f"Likelihoods: {listed}. The report and tau-validate give their bias and coverage."


def tables(trees: Trees) -> dict[str, tuple[str, Table]]:
    """Return each table with its title, by the name of its file."""
    return {
        "validation": ("Validation on simulated skies", _table_of_tau(trees)),
        "validation r": ("Validation of r, with intervals by the likelihood ratio", _table_of_r(trees)),
        "validation peaks": ("Peaks of one method against another", _table_of_peaks(trees)),
        "validation verdicts": ("Ranks with τ from the prior, and verdicts", _table_of_verdicts(trees)),
    }
