"""Changing keys of a config before it is checked: `--set KEY=VALUE`."""

import re
import tomllib
from itertools import pairwise
from typing import Any

from taumpi.config.toml import loads
from taumpi.errors import UserError
from taumpi.files.in_memory import InMemoryArray, InMemoryArrays


def split(override: str) -> tuple[str, Any]:
    """Return the key and the value of KEY=VALUE. The value is TOML, or else a plain string."""
    match = re.fullmatch(r"""((?:"[^"]*"|[^="])+)=(.*)""", override, re.DOTALL)
    if not match:
        raise UserError(f"--set {override}: expected KEY=VALUE, as in --set simulations.realisations=1000")
    try:
        return match[1], loads(f"value = {match[2]}", f"the value of {match[1][:80]}")["value"]
    except tomllib.TOMLDecodeError:
        return match[1], match[2]


def _as_table(name: str, value: Any, gained: str) -> dict[str, Any]:
    """Return the table that a bare path or word stands for, now that it has `gained` a key."""
    if name not in ("window", "beam"):
        return {"path": value}
    if gained in ("shape", "fwhm_arcmin", "path"):  # each of these replaces the window
        return {}
    return {"shape" if value in ("cosine", "none") else "path": value}


def parts_of(key: str) -> list[str]:
    """Split a dotted key by TOML's own rules, in which a part may be quoted."""
    try:
        nested: Any = loads(f"{key} = 0", "a key that is set")
    except tomllib.TOMLDecodeError:
        nested = {}
    parts = []
    while isinstance(nested, dict) and len(nested) == 1:
        ((name, nested),) = nested.items()
        parts.append(name)
    if nested != 0:
        raise UserError(f"{key!r} cannot be set: expected a key such as simulations.realisations.")
    return parts


def override(tree: dict[str, Any], parts: list[str], value: Any) -> None:
    """Set the key of these `parts` in a parsed config, in place."""
    for name, gained in pairwise(parts):
        if isinstance(tree.get(name), str | InMemoryArray | InMemoryArrays):  # a bare path that now gains keys
            tree[name] = _as_table(name, tree[name], gained)
        tree = tree.setdefault(name, {})
        if not isinstance(tree, dict):
            raise UserError(f"{'.'.join(parts)} cannot be set: {name} is not a table.")
    tree[parts[-1]] = value
