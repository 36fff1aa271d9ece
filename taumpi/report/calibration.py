"""Tables of validation products, which come by (pair, likelihood)."""

from collections.abc import Mapping
from dataclasses import asdict, astuple
from itertools import combinations
from typing import Any

import numpy as np

from taumpi.inference.criteria import Verdict, judge
from taumpi.inference.validation import Calibration, calibrate, rank_test
from taumpi.report.tables import Table

Trees = Mapping[tuple[str, ...], Mapping[str, Any]]
KEY = {"pair": "", "likelihood": ""}
CALIBRATION = {"τ in": "g", "mean peak": ".4f", "mean width": ".4f", "scatter": ".4f"}
CALIBRATION |= {"68% covers": ".1%", "95% covers": ".1%", "skies": ""}
PEAKS = {"against": "", "mean difference": "+.4f", "scatter": ".4f", "in widths": ".2f"}
VERDICTS = {"noise": "", "effective skies": "", "mean rank": ".3f", "rank KS distance": ".3f", "verdict": ""}


def calibrations(tree: Mapping[str, Any]) -> list[Calibration]:
    return list(map(calibrate, tree["tau_in"].tolist(), tree["peak"], tree["width"], tree["rank"]))


def verdict(tree: Mapping[str, Any]) -> Verdict:
    return judge(tree["tau_in"], tree["rank"], tree["prior_rank"], tree["held_out"])


def entries(trees: Trees) -> list[dict[str, Any]]:
    return [
        {"pair": key[0], "likelihood": key[1], **asdict(row), "verdict": found.word}
        | {name: getattr(found, name) for name in ("effective_skies", "more_skies", "more_noise_simulations")}
        for key, found in zip(trees, map(verdict, trees.values()), strict=True)
        for row in calibrations(trees[key])
    ]


def tables(trees: Trees) -> dict[str, tuple[str, Table]]:
    """Return each table with its title, by the name of its file."""
    rows, peaks, verdicts = [], [], []
    for key, tree in trees.items():
        rows += [[*key, *astuple(row)] for row in calibrations(tree)]
        noise, ranks = f"{tree['held_out']} held out" if tree["held_out"] else "drawn", tree["prior_rank"]
        found = verdict(tree)
        verdicts.append([*key, noise, found.effective_skies, ranks.mean(), rank_test(ranks)[0], str(found)])
    for a, b in (both for both in combinations(trees, 2) if both[0][0] == both[1][0]):
        change = trees[a]["peak"] - trees[b]["peak"]
        peaks.append([*a, b[1], np.mean(change), np.std(change), np.std(change) / trees[a]["width"].mean()])
    return {
        "validation": ("Validation on simulated skies", Table(KEY | CALIBRATION, rows)),
        "validation peaks": ("Peaks of one method against another", Table(KEY | PEAKS, peaks)),
        "validation verdicts": ("Ranks with τ from the prior, and verdicts", Table(KEY | VERDICTS, verdicts)),
    }
