"""What is said in words of the τ posteriors: the result, the verdict on it, and the warnings."""

from collections.abc import Collection, Iterator, Sequence

from taumpi.inference.scan import Curve

EDGE = 0.02  # of the peak density, above which a posterior runs into the grid's edge


def _worst_verdict(curves: Sequence[Curve]) -> str:
    return min((curve.trust.word for curve in curves), key=("failed", "unchecked", "passed").index)


def worst_verdict_mark(curves: Sequence[Curve]) -> str:
    """Return the worst of the curves' verdicts, as it stands after a value of τ."""
    return {"failed": " (FAILED)", "unchecked": " (unchecked)", "passed": " (passed)"}[_worst_verdict(curves)]


def trust_warnings(curves: Sequence[Curve]) -> list[tuple[str, Curve]]:
    """Return one warning for each set of likelihoods of a pair that failed alike, with the first curve of that set."""
    groups: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        if curve.trust.failures:
            groups.setdefault((curve.pair, repr(curve.trust.failures)), []).append(curve)
    warnings = []
    for group in groups.values():
        names = ", ".join(curve.likelihood for curve in group)
        warnings.append((group[0].trust.warning(f"{group[0].pair} {names}"), group[0]))
    return warnings


def _warnings_on_r(curves: Sequence[Curve]) -> Iterator[str]:
    for curve in curves:
        if not curve.has_r or "r_edge" in curve.trust.failures:
            continue
        if not curve.surface:
            yield f"{curve.pair} {curve.likelihood} knows τ alone, so it holds r at theory.fiducial_r."
            continue
        density = curve.surface.of_r.density[0]
        height = density[-1] / density.max()
        if height > EDGE:
            yield (
                f"{curve.pair} {curve.likelihood}: the posterior of r runs into the top of its range, at {height:.0%} "
                "of its peak, so its limit, and τ, depend on theory.r.max."
            )


def edge_warnings(curves: Sequence[Curve]) -> list[str]:
    """Warn of each posterior that reaches an end of its range, unless a check has already failed for that."""
    warnings = list(_warnings_on_r(curves))
    for curve in curves:
        height = curve.posterior.at_edge[0]
        if height > EDGE and "grid_edge" not in curve.trust.failures:
            consequence = "so it gives only a limit" if curve.limit else "so its mean and width depend on theory.tau"
            warnings.append(
                f"{curve.pair} {curve.likelihood}: the posterior runs into the edge of the τ grid, at "
                f"{height:.0%} of its peak, {consequence}."
            )
    return warnings


def legend(curves: Sequence[Curve], why_unchecked: str) -> list[str]:
    """Return a line that explains each verdict that the curves have, but for a failure, which is explained in full."""
    meanings = {
        "passed": "passed: the maps and spectra were checked, and no fault was found.",
        "unchecked": f"unchecked: no check has failed, but {why_unchecked}.",
    }
    return [meaning for word, meaning in meanings.items() if any(curve.trust.word == word for curve in curves)]


def headline(curves: Sequence[Curve], why_unchecked: str) -> tuple[str, str]:
    """Return the verdict on a whole run, and a sentence that states it."""
    ours = [curve for curve in curves if curve.method != "table" or curve.trust.failures] or curves
    word = _worst_verdict(ours)
    count = sum(curve.trust.word == word for curve in ours)
    if len(ours) == 1:
        which = "this τ"
    else:
        which = "every τ here" if count == len(ours) else f"{count} of the {len(ours)} values of τ"
    sentences = {
        "failed": f"FAILED: a check has failed for {which}, which cannot be trusted.",
        "unchecked": f"Unchecked: no check has failed for {which}, but {why_unchecked}.",
        "passed": f"Passed: the maps and spectra behind {which} were checked, and no fault was found.",
    }
    return word, sentences[word]


def result_sentences(curves: Sequence[Curve], combinations: Collection[str]) -> str:
    """Return the result in words: the first τ of the config, or of its first combination, and the range of the rest."""
    first = min(curves, key=lambda curve: curve.pair not in combinations)
    source = (
        f"The published table {first.likelihood}"
        if first.method == "table"
        else f"{first.pair} with {first.likelihood}"
    )
    of_r = f", and {first.equation_of_r}" if first.surface else ""
    text = f"{source} gives {first.equation}{of_r}."
    if first.trust.failures:
        text += " That value has FAILED a check."
    if first.limit:
        text += " Its posterior lies against an end of the τ grid, so it is no measurement."
    means = [curve.summary["mean"] for curve in curves if curve is not first and not curve.limit]
    if len(means) == 1:
        text += f" The other value is {means[0]:.4f}."
    elif means:
        text += f" The other {len(means)} values lie between {min(means):.4f} and {max(means):.4f}."
    return text
