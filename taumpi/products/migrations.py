"""Bringing a stored product's tree to the current format as it is read. The file is left as it is.

To change a layout, add here the function that takes a tree of the last format to the new one. That raises the format.
"""

from collections.abc import Callable
from typing import Any

MIGRATIONS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []  # the first takes format 1 to format 2


def current_format() -> int:
    """Return the format_version that this release writes."""
    return 1 + len(MIGRATIONS)


def migrated(tree: dict[str, Any]) -> dict[str, Any]:
    """Return a stored tree in the current format."""
    for migration in MIGRATIONS[tree["format_version"] - 1 :]:
        tree = migration(tree)
    if "warnings" in tree:  # format 1 may hold a BB null at the fiducial τ, which the checks supersede
        tree["warnings"] = [warning for warning in tree["warnings"] if "fails the BB null test" not in warning]
    return tree
