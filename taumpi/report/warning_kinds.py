"""Saying a warning once, however many maps or pairs have it."""

import re
from collections.abc import Collection, Sequence

NUMBERS = re.compile(r"[-+−]?\d[\d.e%σ]*(?:(?:, | and | or |–)[-+−]?\d[\d.e%σ]*)*")


def _kind_of(warning: str, names: Collection[str]) -> str:
    """Return a warning without its names and numbers."""
    warning = re.sub(r"^variants\.\S+: ", "", warning)
    for name in sorted(names, key=len, reverse=True):
        warning = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "0", warning)
    return NUMBERS.sub("0", warning)


def one_of_each_kind(warnings: Sequence[str], names: Collection[str]) -> list[str]:
    """Return the first of the warnings that differ only in their numbers and in these `names`, with their count."""
    by_kind: dict[str, list[str]] = {}
    for warning in warnings:
        by_kind.setdefault(_kind_of(warning, names), []).append(warning)
    return [f"{first} ({len(others)} more like this)" if others else first for first, *others in by_kind.values()]
