"""Parsing TOML, within the limit on nesting."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from taumpi.errors import UserError
from taumpi.files.limits import CONFIG_DEPTH

# tomllib takes quadratic time over the parts of a dotted key.
LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{{0,80}}"|'[^'\n]{{0,80}}')[ \t]*+){{{4 * CONFIG_DEPTH}}}""")


def _too_deep(what: object) -> UserError:
    return UserError(f"{what} is nested too deeply: the limit is {CONFIG_DEPTH} levels of tables and lists.")


def check_depth(value: Any, what: object) -> None:
    """Refuse tables and lists that are nested beyond the limit. It goes level by level, so a cycle does no harm."""
    level = [value]
    for _ in range(CONFIG_DEPTH + 1):
        containers = {id(item): item for item in level if isinstance(item, Mapping | list | tuple)}
        level = []
        for container in containers.values():
            level += container.values() if isinstance(container, Mapping) else container
    if level:
        raise _too_deep(what)


def loads(text: str, what: object) -> dict[str, Any]:
    """Parse TOML. `what` names the text in a message."""
    if LONG_KEY.search(text):
        raise _too_deep(what)
    try:
        tree = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(what) from None
    except ValueError as error:
        if isinstance(error, tomllib.TOMLDecodeError):
            raise
        raise UserError(f"{what} has a number that is too long.") from None
    check_depth(tree, what)
    return tree
