"""Tables of the likelihoods' results on many skies."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import astuple

from taumpi.inference.many_skies import OnManySkies
from taumpi.report.tables import Table

KEY = {"pair": "", "likelihood": ""}
OF_TAU = {"mean": "mean τ", "std": "width", "ml": "peak", "lower": "68% from", "upper": "to"}
OF_R = {"r_mean": "mean r", "r_std": "its width", "r_upper_95": "95% below"}
OVER_THE_SKIES = {"of": "", "skies": "", "mean": ".4g", "scatter": ".2g", "mean width": ".2g", "failed": ""}
# Headings must differ, hence the spaces.
RECOVERY = {"bias": "+.2g", "±": ".2g", "68% covers": ".1%", " ±": ".1%", "95% covers": ".1%", "  ±": ".1%"}


def table_of_skies(results: Sequence[OnManySkies]) -> Table:
    """Return a row for each likelihood and sky."""
    columns = dict.fromkeys(OF_TAU.values(), ".4f")
    keys = list(OF_TAU)
    if any(result.values("r_mean") is not None for result in results):
        columns |= dict.fromkeys(OF_R.values(), ".3g")
        keys += OF_R
    rows = []
    for result in results:
        for number, sky in enumerate(result.skies):
            numbers = ["" if sky.entry[key] is None else sky.entry[key] for key in keys]
            if "grid_edge" in sky.trust.failures:
                numbers = [""] * len(keys)  # they would be the grid's, and not the sky's
            rows.append([result.pair, result.likelihood, number, *numbers, str(sky.trust)])
    return Table(KEY | {"sky": ""} | columns | {"trust": ""}, rows)


def summary_table(results: Sequence[OnManySkies]) -> Table:
    """Return a row for τ, and one for r, of each likelihood. Where the truth is known, they have bias and coverage."""
    knows_truth = any(result.skies[0].against_truth for result in results)
    rows = []
    for result in results:
        failed = sum(bool(sky.trust.failures) for sky in result.skies)
        for parameter, prefix in (("τ", ""), ("r", "r_")):
            means = result.values(f"{prefix}mean")
            widths = result.values(f"{prefix}std")
            if means is None or widths is None:
                continue
            scatter = means.std(ddof=1) if len(means) > 1 else ""
            row = [result.pair, result.likelihood, parameter, len(means), means.mean(), scatter, widths.mean(), failed]
            if knows_truth:
                recovery = result.recovery(parameter)
                row += astuple(recovery) if recovery else [""] * len(RECOVERY)
            rows.append(row)
    return Table(KEY | OVER_THE_SKIES | (RECOVERY if knows_truth else {}), rows)


def failure_warnings(result: OnManySkies) -> list[str]:
    """Return a warning for each check that some sky has failed, with the first such sky's message."""
    counts = Counter(name for sky in result.skies for name in sky.trust.failures)
    warnings = []
    for name, count in counts.items():
        number = next(number for number, sky in enumerate(result.skies) if name in sky.trust.failures)
        warnings.append(
            f"Do not trust the τ of {result.pair} {result.likelihood} in {count} of {len(result.skies)} skies, which "
            f"failed {name}. In sky {number}: {result.skies[number].trust.failures[name]}"
        )
    return warnings
