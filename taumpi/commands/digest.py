"""The problems of a whole run, with each distinct one said once."""

import math
from collections.abc import Collection, Sequence

from taumpi.engine.console import Failure
from taumpi.errors import first_few
from taumpi.inference.checks.remedies import causes_first, remedy_for
from taumpi.report.warning_kinds import one_of_each_kind

WIDTH = 100  # of a usual terminal
MOST_LINES = 18  # for the failures' own messages. Beyond that, each gets its remedy alone


def failure_lines(failures: Sequence[Failure]) -> list[str]:
    """Return an entry for each check that has failed: with its first message if all those fit, or else its remedy."""
    by_check: dict[str, dict[str, str]] = {}
    for failure in failures:
        by_check.setdefault(failure.name, {}).setdefault(failure.subject, failure.message)
    if not by_check:
        return []
    in_full = []
    in_brief = []
    for check in causes_first(by_check):
        messages = by_check[check]
        first_subject, first_message = next(iter(messages.items()))
        example = f"For {first_subject}: " if len(messages) > 1 else ""
        in_full.append(f"- {check} failed for {first_few(list(messages))}. {example}{first_message}")
        where = first_subject if len(messages) == 1 else f"{len(messages)} pairs"
        in_brief.append(f"- {check} ({where}): {remedy_for(check)}")
    heading = "Do not trust a τ that has failed a check."
    if len(by_check) > 1:
        heading += " Mend the first of these, since later ones may follow from it."
    lines_in_full = sum(math.ceil(len(entry) / WIDTH) for entry in in_full)
    return [heading, *(in_full if lines_in_full <= MOST_LINES else in_brief)]


def warning_lines(warnings: Sequence[str], names: Collection[str]) -> list[str]:
    """Return the first warning of each kind. `names` are those of the config's maps, pairs and so on."""
    return [f"warning: {line}" for line in one_of_each_kind(warnings, names)]
