"""Tables of validation products, which come by (pair, likelihood)."""

from collections.abc import Mapping
from dataclasses import asdict, astuple
from itertools import combinations
from typing import Any

import numpy as np

from taumpi.inference.criteria import Verdict, criteria_of_r, judge
from taumpi.inference.validation import Calibration, calibrate, rank_test
from taumpi.report.tables import Table

Trees = Mapping[tuple[str, ...], Mapping[str, Any]]
KEY = {"pair": "", "likelihood": ""}
CALIBRATION = {"τ in": "g", "mean peak": ".4f", "mean width": ".4f", "scatter": ".4f"}
CALIBRATION |= {"68% covers": ".1%", "95% covers": ".1%", "skies": ""}
OF_R = {"τ in": "g", "r in": "g", "mean peak": ".4f", "mean width": ".4f", "scatter": ".4f"}
OF_R |= {"68% covers": ".1%", "95% covers": ".1%", "95% limit holds": ".1%"}
R_KEYS = "r_mean_ml", "r_mean_std", "r_scatter_ml", "r_coverage_68", "r_coverage_95", "r_coverage_upper_95"
NEAR = 2.5  # widths from an end of r's range, within which that end bears on the coverage
PEAKS = {"against": "", "mean difference": "+.4f", "scatter": ".4f", "in widths": ".2f"}
VERDICTS = {"noise": "", "effective skies": "", "mean rank": ".3f", "rank KS distance": ".3f", "verdict": ""}


def calibrations(tree: Mapping[str, Any]) -> list[Calibration]:
    return list(map(calibrate, tree["tau_in"].tolist(), tree["peak"], tree["width"], tree["rank"]))


def verdict(tree: Mapping[str, Any]) -> Verdict:
    tau_in, r_in, noises, of_r = tree["tau_in"], tree.get("r_in"), tree["held_out"], []
    if r := tree.get("r"):
        near = np.minimum(tree["r_in"] - r["min"], r["max"] - tree["r_in"]) < NEAR * r["width"].mean(axis=1)
        of_r = criteria_of_r(tau_in, tree["r_in"], r["ratio_rank"], near, r["prior_rank"], noises)
    return judge(tau_in, tree["rank"], tree["prior_rank"], noises, r_in=r_in, also=of_r)


def _of_r(tree: Mapping[str, Any], place: int) -> dict[str, float]:
    """Return the true r of a row, and how the likelihood finds it, as far as there is either."""
    found = {"r_in": float(tree["r_in"][place])} if "r_in" in tree else {}
    if r := tree.get("r"):
        row = astuple(calibrate(0, *(r[name][place] for name in ("peak", "width", "ratio_rank"))))[1:-1]
        found |= dict(zip(R_KEYS, [*row, float(np.mean(r["rank"][place] <= 0.95))], strict=True))
    return found


def entries(trees: Trees) -> list[dict[str, Any]]:
    return [
        {"pair": key[0], "likelihood": key[1], **asdict(row), **_of_r(trees[key], place), "verdict": found.word}
        | {name: getattr(found, name) for name in ("effective_skies", "more_skies", "more_noise_simulations")}
        for key, found in zip(trees, map(verdict, trees.values()), strict=True)
        for place, row in enumerate(calibrations(trees[key]))
    ]


def tables(trees: Trees) -> dict[str, tuple[str, Table]]:
    """Return each table with its title, by the name of its file."""
    rows, of_r, peaks, verdicts = [], [], [], []
    columns = {"τ in": "g"} | ({"r in": "g"} if any("r_in" in tree for tree in trees.values()) else {}) | CALIBRATION
    for key, tree in trees.items():
        for place, row in enumerate(calibrations(tree)):
            r = list(_of_r(tree, place).values())
            rows.append([*key, row.tau_in, *r[:1], *astuple(row)[1:]])
            of_r += [[*key, row.tau_in, *r]] * ("r" in tree)
        noise, ranks = f"{tree['held_out']} held out" if tree["held_out"] else "drawn", tree["prior_rank"]
        found = verdict(tree)
        verdicts.append([*key, noise, found.effective_skies, ranks.mean(), rank_test(ranks)[0], str(found)])
    for a, b in (both for both in combinations(trees, 2) if both[0][0] == both[1][0]):
        change = trees[a]["peak"] - trees[b]["peak"]
        peaks.append([*a, b[1], np.mean(change), np.std(change), np.std(change) / trees[a]["width"].mean()])
    return {
        "validation": ("Validation on simulated skies", Table(KEY | columns, rows)),
        "validation r": ("Validation of r, with intervals by the likelihood ratio", Table(KEY | OF_R, of_r)),
        "validation peaks": ("Peaks of one method against another", Table(KEY | PEAKS, peaks)),
        "validation verdicts": ("Ranks with τ from the prior, and verdicts", Table(KEY | VERDICTS, verdicts)),
    }
